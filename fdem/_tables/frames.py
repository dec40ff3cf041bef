"""Tables in Python: `read_table`, and the series of a data frame that is passed to fdem."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._checks import as_path, one_of
from .._notes import collect_warnings, warn
from .body import Body
from .cells import text
from .clocks import seconds_in, unix_unit
from .even_times import interpolate_at, on_even_times, without_pauses
from .layout import UNCLEAR, arrange, find_layout, has_calendar_across, times_across
from .options import EvenTimes, TableOptions
from .pace import (
    business_day_steps,
    even_step,
    has_rate,
    in_time_order,
    steps_spanned,
    uneven_steps,
)
from .reading import as_pandas, label_column, read_body
from .series import load_table
from .sheet import Sheet
from .time_columns import join_times, time_column
from .times import COUNTS, DATE_ORDERS, DATES, NUMBERED_WORDS, parse_times
from .values import to_values

if TYPE_CHECKING:
    import pandas as pd

# The labels that pandas, polars, scikit-learn, R and Weka give to the columns of a bare array.
_PLACEHOLDER = re.compile(r"(|x|v|att|col|column|feature)[ _]?\d+", re.IGNORECASE)
VIA_READ_TABLE = " (these are arguments of fdem.read_table, whose result you can pass instead)"
_FLAG = re.compile(
    r"--(encoding|separator|sheet|decimal|date-order|missing|layout|names|time|value|where|drop"
    r"|from|to|gaps|growth|difference|baseline)\b"
    r"(?:[ =]('[^']*'|rows|columns|long|\w+-first|NA|-\d+|[.,](?= |$)))?"
)


def read_table(
    path: Any,
    *,
    layout: str | None = None,
    names: str | None = None,
    time: str | None = None,
    value: str | None = None,
    where: Mapping[str, Any] | Sequence[str] = (),
    drop: Sequence[str] = (),
    first: Any = None,
    last: Any = None,
    gaps: str = "keep",
    growth: bool = False,
    difference: bool = False,
    baseline: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    missing: Sequence[str | float] = (),
) -> "pd.DataFrame":
    """Read a table in any common layout, and return it with a series in each column.

    The options are the flags of ``fdem cluster``. None is needed unless the table is ambiguous.

    Parameters
    ----------
    path : path, or pandas or polars DataFrame
        A CSV, TSV, Excel or Parquet file, which may be packed as gz, xz, bz2 or zip.
    layout : {"rows", "columns", "long"}, optional
        What holds one series.
    names, time, value : str, optional
        The columns of names ("A,B" for several), of times, and of the values in long form.
    where : dict, or sequence of "COLUMN=VALUE", optional
        Keep only the rows that match. A value may be a list, or "A,B".
    drop : sequence of str, optional
        The series to leave out.
    first, last : str, int or date, optional
        The first and last time to keep. A year means the whole of it.
    gaps : {"keep", "skip"}, default="keep"
        "skip" leaves out every series that lacks a value.
    growth, difference : bool, default=False
        Take differences of logarithms, or plain differences.
    baseline : str, optional
        A series to subtract from the others, and to leave out.
    sheet : str, optional
        A sheet of a workbook, or a file in a zip.
    encoding, separator, decimal : str, optional
        As "shift_jis", ";" and ",".
    date_order : {"day-first", "month-first"}, optional
        How to read dates such as 01/02/2024, if no number over 12 settles it.
    missing : sequence of str or float, optional
        Marks of gaps. They take the place of customary numbers such as -999.

    Returns
    -------
    pandas.DataFrame of shape (n_times, n_series)
        Floats, with NaN at the gaps. The index has the dates, years or numbers of the times.

    Examples
    --------
    >>> rows = ["town,2021,2022,2023,2024", "Oslo,1,2,4,3", "Bergen,5,..,7,9"]
    >>> np.savetxt("towns.csv", rows, "%s")
    >>> fdem.read_table("towns.csv")["Bergen"].to_dict()
    {2021: 5.0, 2022: nan, 2023: 7.0, 2024: 9.0}
    """
    import pandas as pd

    if isinstance(where, Mapping):
        where = [f"{column}={','.join(_texts(wanted))}" for column, wanted in where.items()]
    texts = {"names": names, "time": time, "value": value, "first": first, "last": last}
    texts |= {"baseline": baseline, "sheet": sheet, "encoding": encoding, "separator": separator}
    joined: dict[str, Any] = {
        name: ",".join(_texts(given)) for name, given in texts.items() if given is not None
    }
    options = TableOptions(
        layout=None if layout is None else one_of("layout", layout, ("rows", "columns", "long")),
        decimal=None if decimal is None else one_of("decimal", decimal, (".", ",")),
        date_order=None if date_order is None else one_of("date_order", date_order, DATE_ORDERS),
        gaps=one_of("gaps", gaps, ("keep", "skip")),
        where=_texts(where),
        drop=_texts(drop),
        missing=_texts(missing),
        growth=bool(growth),
        difference=bool(difference),
        **joined,
    )
    is_frame = hasattr(path, "columns") or hasattr(path, "to_frame")
    with flags_as_arguments():
        table = load_table(path if is_frame else as_path("path", path), options)
        if table.sheet.times.ambiguity:  # the index would state one of the two dates
            raise ValueError(table.sheet.times.order_doubt)
    for row in table.wanted:
        if row in table.faults:
            warn(f"{table.names[row]} is left out, since it has {table.faults[row]}")
    kept = [row for row in table.wanted if row not in table.faults]
    values = table.values if len(kept) == len(table.names) else table.values[kept]
    columns = pd.Index([table.names[row] for row in kept])
    if kept and parse_times(columns.to_numpy(object)).certainty >= COUNTS:
        columns.name = "series"  # or they would be taken for the times
    frame = pd.DataFrame(values.T, _time_index(table.sheet), columns, copy=is_frame)
    if not (growth or difference):
        return frame
    differences = frame.diff().iloc[1:]
    differences.iloc[steps_spanned(table.sheet.times) > 1] = np.nan  # the row before is missing
    return differences


def _texts(given: Any) -> list[str]:
    """Return one value, or each of several, as text."""
    is_one = isinstance(given, str) or not hasattr(given, "__iter__")
    return [text(item) for item in ([given] if is_one else given)]


def _time_index(sheet: Sheet) -> "pd.Index":
    """Return the times, under a name that marks them as such."""
    import pandas as pd

    times, name = sheet.times.as_written, text(sheet.time.heading)
    if not sheet.times.is_known.all():
        return pd.RangeIndex(len(times), name="step")
    if sheet.times.kind == "count" and sheet.times.certainty >= DATES:
        return pd.to_timedelta(times, unit="s").rename(name or "time")
    if sheet.times.kind == "date":
        name = "time" if sheet.time.parts else name or "time"
        return pd.DatetimeIndex(times, tz="UTC" if sheet.time.is_utc else None, name=name)
    if times.dtype.kind == "f" and (times != times.round()).any():
        return pd.Index(times, name=name or "time")
    default = "year" if sheet.times.kind == "year" else "step"
    return pd.Index(times.astype(np.int64), name=name or default)


@contextmanager
def flags_as_arguments(remedy: str = "") -> Iterator[None]:
    """Reword errors and warnings for Python, and add the remedy to those that name flags."""

    def argument(flag: re.Match) -> str:
        """Return a flag as a keyword argument, such as layout='rows' for --layout rows."""
        name = {"from": "first", "to": "last"}.get(flag[1], flag[1].replace("-", "_"))
        if not flag[2]:
            return name
        value = flag[2].strip("'")
        return f"{name}={value!r}"

    def reword(message: str) -> str:
        """Return a message with arguments in place of its flags."""
        reworded, n_flags = _FLAG.subn(argument, message)
        return reworded + remedy if n_flags else reworded

    try:
        with collect_warnings() as messages:
            yield
    except ValueError as error:
        raise ValueError(reword(str(error))) from None
    for message in messages:
        warn(reword(message))


def frame_series(
    data: Any, axis: int | None, default_axis: int, even: EvenTimes | None = None
) -> tuple[NDArray, int, float | None, tuple[str, ...]]:
    """Return a frame's values, their time axis, their rate, and the names of the series.

    `axis` is the user's time axis. `default_axis` holds where the labels show no times. With
    `even`, the series are put on even times.
    """
    frame = as_pandas(data)
    is_numeric = all(dtype.kind in "biuf" for dtype in frame.dtypes)
    has_plain_index = frame.index.nlevels == 1 and frame.index.dtype.kind in "iu"
    is_unlabelled = (
        has_plain_index
        and frame.index.name is None
        and frame.columns.name is None
        and all(_PLACEHOLDER.fullmatch(str(label)) for label in frame.columns)
        and parse_times(np.asarray(frame.columns)).kind != "year"
    )
    with flags_as_arguments(VIA_READ_TABLE):
        if 0 in frame.shape or (is_numeric and (axis is not None or is_unlabelled)):
            return _without_rearranging(frame, (default_axis if axis is None else axis) % 2, even)
        body = read_body(frame, TableOptions())
        layout = _frame_layout(body, default_axis) if axis is None else ["columns", "rows"][axis]
        if layout is None and is_numeric:
            return _without_rearranging(frame, 0, even)
        sheet = in_time_order(arrange(body, TableOptions(layout=layout or "columns")))
        values, stray_text = to_values(sheet.cells, None, ())
        if stray_text or values.size == 0:
            example = next((f", not {sheet.cells[place]!r}" for place in stray_text.items()), "")
            raise ValueError(f"the frame must hold numbers{example}; convert it first")
        if sheet.passed_over and values.shape not in (frame.shape, frame.shape[::-1]):
            warn(f"the frame is read as {sheet.reading}, without {'; '.join(sheet.passed_over)}")
        sheet, rate = _with_rate(sheet._replace(cells=values), even)
    if layout == "rows":
        return sheet.cells, 1, rate, tuple(sheet.names)
    return sheet.cells.T, 0, rate, tuple(sheet.names)


def _frame_layout(body: Body, default_axis: int) -> str | None:
    """Return the layout by the rule for files, or None to read a frame with no times downwards."""
    is_single = body.header is not None and len(body.header.cells) == 1
    across = times_across(body)[1].certainty
    if across <= COUNTS:
        body = join_times(body)
    has_times = across > COUNTS or time_column(body) is not None
    if not has_times and (default_axis == 0 or is_single):
        return None
    if has_times and has_calendar_across(body):  # as with years down the frame and months across
        raise ValueError(UNCLEAR)
    layout = find_layout(body, across)
    if layout == "columns" and not has_times and across >= NUMBERED_WORDS:
        raise ValueError(UNCLEAR)  # columns such as lag1, lag2 may be times as well as names
    return layout


def _without_rearranging(
    frame: Any, axis: int, even: EvenTimes | None
) -> tuple[NDArray, int, float | None, tuple[str, ...]]:
    """Return a numeric frame's values in their own shape, the time `axis`, the rate and the names.

    The rate is the one that the labels on that axis state, or None. If there is one, numbers that
    mark gaps, such as -999, become NaN. With `even`, the values are put on even times.
    """
    is_plain = all(isinstance(dtype, np.dtype) and dtype.kind != "b" for dtype in set(frame.dtypes))
    values = frame.to_numpy() if is_plain else frame.to_numpy(np.float64, na_value=np.nan)
    names = tuple(map(str, frame.columns)) if axis == 0 else ()
    values, rate = along_labels(values, axis, frame.axes[axis], even)
    if rate is not None and values.dtype.kind in "if":  # a table over time, and no bare array
        series = np.moveaxis(values, axis, -1)
        unmarked, _ = to_values(series, decimal=None, missing=())
        if np.isnan(unmarked).sum() > np.isnan(series).sum():
            values = np.moveaxis(unmarked, -1, axis)
    return values, axis, rate, names


def along_labels(
    values: NDArray, axis: int, labels: "pd.Index", even: EvenTimes | None = None
) -> tuple[NDArray, float | None]:
    """Return an array, and the rate of an axis if its labels are times in order, or else None.

    With `even`, the array is put on even times.
    """
    if labels.nlevels > 1 or len(labels) < 2 or (not labels.name and labels.dtype.kind in "iu"):
        return values, None
    positions = np.arange(len(labels), dtype=float)
    time = label_column(labels)
    if time.times.offsets[-1] < 0:  # the newest comes first
        time, positions = label_column(labels[::-1]), positions[::-1]
    times = time.times if time.is_utc else time.times.without_summer_time()
    is_rising = (np.diff(times.offsets) > 0).all()
    if times.certainty < COUNTS or times.has_ambiguous_steps or not is_rising:
        return values, None
    with flags_as_arguments():
        sheet, rate = _with_rate(Sheet([], positions[None], time, times, "", []), even)
    if not np.array_equal(sheet.cells[0], positions):
        values = interpolate_at(np.moveaxis(values, axis, -1), sheet.cells[0])
        values = np.moveaxis(values, -1, axis)
    return values, rate


def _with_rate(sheet: Sheet, even: EvenTimes | None) -> tuple[Sheet, float | None]:
    """Return the sheet, on even times if `even` is given, and its rate.

    The rate is in Hz if the unit of the times is known, and else per unit. Years are units.
    """
    if len(sheet.times.values) < 2 or not sheet.times.is_known.all():
        return sheet, None
    times, heading = sheet.times, sheet.time.heading
    unit = 1.0
    if times.kind == "count" and times.certainty < DATES:  # durations are in seconds already
        unit = unix_unit(times.values[0], heading) or seconds_in(heading) or 1.0
    if even is not None:
        sheet = on_even_times(sheet, 1 / (even.rate * unit) if even.rate else None)
    step = even_step(sheet)
    if even is not None and not has_rate(sheet.times):
        return sheet, None
    if even is None and uneven_steps(times).any() and business_day_steps(times) is None:
        step = np.diff(without_pauses(times)).mean()  # the rows are closed up, so all steps count
    rate = 1 / (step * unit)
    return sheet, float(f"{rate:.12g}") if rate > 1 else rate
