"""Turn a file or a data frame into columns under headings, so that one rule reads them both."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .body import Body, Column
from .cells import Row, clean, text
from .delimited import TextRows
from .grid import open_table
from .header import find_extent, is_comment
from .options import TableOptions

_MAX_LEADING = 10  # columns of labels that are worth taking off the front of a wide table
_SPARE_SPACE = re.compile(" [ \0]")  # in cells that are joined by NUL


def read_body(source: Any, options: TableOptions) -> Body:
    """Return the columns of the file at a path, or of a pandas or polars frame."""
    body = _read_columns(source, options)
    for column in filter(None, [*body.columns, body.header]):
        column.date_order = options.date_order
    return body


def _read_columns(source: Any, options: TableOptions) -> Body:
    """Return the columns of a file or a frame, before any of them is read as times."""
    import pandas as pd

    table = open_table(source, options) if isinstance(source, Path) else source
    if not isinstance(table, list | TextRows):
        return _frame_body(table)._replace(decimal=options.decimal)
    extent = find_extent(table)
    decimal = options.decimal
    if isinstance(table, TextRows):
        frame, decimal = table.parse(extent.start, extent.stop, extent.sample, options)
    else:
        frame = pd.DataFrame(table[extent.start : extent.stop], dtype=object)
    headings = [*(extent.header or []), *[""] * frame.shape[1]]
    columns = [Column(headings[c], c, cells) for c, cells in enumerate(_take_arrays(frame))]
    body = Body(columns, extent.header is not None, tuple(extent.passed_over), decimal)
    body = _without_interruptions(body, extent.header_rows)
    used = [c for c in body.columns if c.heading != "" or any(map(text, c.cells))]
    if not used:
        raise ValueError("the table holds only marks of gaps; check the file")
    for position, column in enumerate(used):
        column.position = position
    return body._replace(columns=used)


def _without_interruptions(body: Body, header_rows: list[Row]) -> Body:
    """Return the table without the comments and repeated headers amid its data."""
    # Only a row whose cells are empty or repeat a heading can be one. Most columns rule out all.
    suspects = np.arange(len(body.columns[0].cells))
    n_skipped = min(len(body.columns) // 2, 2)  # a comment may fill the first two cells
    for column in reversed(body.columns[n_skipped:]):
        cells = column.cells[suspects]
        headings = [row[column.position] for row in header_rows if column.position < len(row)]
        if cells.dtype.kind == "O":
            suspects = suspects[np.isin(cells, np.array(["", *headings], object))]
        else:
            numbered = [float(heading) for heading in headings if text(heading).isdecimal()]
            suspects = suspects[np.isnan(cells) | np.isin(cells, numbered)]
        if len(suspects) == 0:
            return body
    headers = [[text(cell) for cell in row if cell != ""] for row in header_rows]
    dropped = []
    for i in suspects:
        texts: Row = [text(column.cells[i]) for column in body.columns]
        if is_comment(texts) or list(filter(None, texts)) in headers:
            dropped.append(i)
    if len(dropped) == len(body.columns[0].cells):
        raise ValueError("the table has a header but no rows of values under it; check the file")
    return body.take(np.delete(np.arange(len(body.columns[0].cells)), dropped)) if dropped else body


def _take_arrays(frame: Any) -> list[NDArray]:
    """Return each column as numbers, dates or clean cells. The frame may lose its first columns."""
    dtypes = frame.dtypes.to_numpy()
    # The columns before the final run of one dtype.
    n_leading = max((c + 1 for c, dtype in enumerate(dtypes) if dtype != dtypes[-1]), default=0)
    is_numeric = isinstance(dtypes[-1], np.dtype) and dtypes[-1].kind in "if"
    if len(frame) > 10 * len(dtypes) or n_leading > _MAX_LEADING or not is_numeric:
        return [_array(column) for _, column in frame.items()]
    # The like columns of a wide table are far faster to take as one block than one by one.
    leading = [_array(frame.pop(label)) for label in frame.columns[:n_leading]]
    return [*leading, *frame.to_numpy().T]


def _array(column: Any) -> NDArray:
    """Return a pandas Series or Index as numbers, dates, or clean cells."""
    import pandas as pd

    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "iufM":
        return column.to_numpy()
    if dtype.kind == "c":
        raise ValueError("the table must hold real numbers, not complex ones; convert it first")
    if dtype.kind in "iuf":
        return column.to_numpy(np.float64, na_value=np.nan)
    if dtype.kind == "m":
        return pd.TimedeltaIndex(column).total_seconds().to_numpy()
    if isinstance(dtype, pd.PeriodDtype):
        return pd.PeriodIndex(column).to_timestamp().to_numpy()
    if isinstance(dtype, pd.DatetimeTZDtype):
        dates = pd.DatetimeIndex(column)
        naive = dates.tz_localize(None) if _are_midnights(dates) else dates.tz_convert(None)
        return naive.to_numpy()
    return _clean_cells(column.to_numpy(object))


def _clean_cells(cells: NDArray) -> NDArray:
    """Return objects as clean cells, or as floats if none is text. Tidy text is not copied."""
    import pandas as pd

    try:
        joined = "\0".join(["", *cells, ""])
        is_spaced = " " in joined and ("\0 " in joined or _SPARE_SPACE.search(joined))
        if joined.isascii() and not is_spaced and not any(mark in joined for mark in "\t\n="):
            return cells
    except TypeError:
        cells = np.where(pd.isna(cells), "", cells)
    cells = np.array([clean(cell) for cell in cells], object)
    if all(isinstance(cell, float) or cell == "" for cell in cells):
        return np.where(cells == "", np.nan, cells).astype(np.float64)
    return cells


def _are_midnights(dates: Any) -> bool:
    """Return whether dates with a time zone name days, which UTC would move."""
    import pandas as pd

    local = pd.DatetimeIndex(dates).tz_localize(None).dropna()
    return bool((local == local.normalize()).all())


def label_column(labels: Any, position: int = 0) -> Column:
    """Return a pandas Index or Series as a column that is headed by its name."""
    cells = _array(labels)
    is_utc = getattr(labels.dtype, "tz", None) is not None and not _are_midnights(labels)
    heading = "" if labels.name is None else clean(labels.name)
    return Column(heading, position, cells, is_duration=labels.dtype.kind == "m", is_utc=is_utc)


def as_pandas(frame: Any) -> Any:
    """Return a pandas or polars frame, or one column of either, as a pandas DataFrame."""
    import pandas as pd

    if hasattr(frame, "collect_schema"):
        frame = frame.lazy().collect()
    elif frame.shape[1:] == ():
        frame = frame.to_frame()
    if isinstance(frame, pd.DataFrame):
        return frame
    converted = pd.DataFrame({column.name: column.to_numpy() for column in frame})
    for name, dtype in frame.schema.items():
        if zone := getattr(dtype, "time_zone", None):
            converted[name] = converted[name].dt.tz_localize("UTC").dt.tz_convert(zone)
    return converted


def _frame_body(frame: Any) -> Body:
    """Return the levels of a frame's index, unless it only numbers the rows, and its columns."""
    frame = as_pandas(frame)
    if 0 in frame.shape:
        raise ValueError(f"the frame is empty, with shape {frame.shape}; pass one with values")
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    if len(levels) == 1 and levels[0].name is None and levels[0].dtype.kind in "iu":
        levels = []
    columns = [label_column(level, position) for position, level in enumerate(levels)]
    labels = frame.columns
    if labels.nlevels > 1:
        labels = labels.map(lambda parts: " ".join(filter(None, map(text, parts))))
    header = label_column(labels)
    arrays = _take_arrays(frame.set_axis(range(frame.shape[1]), axis=1))  # of a copy
    for c, (cells, dtype) in enumerate(zip(arrays, frame.dtypes, strict=True)):
        column = Column(text(header.cells[c]), len(columns), cells)
        if dtype.kind in "mM":
            column = label_column(frame.iloc[:, c].rename(column.heading), column.position)
        elif dtype.kind == "b":
            column.cells = frame.iloc[:, c].to_numpy(float, na_value=np.nan)
        columns.append(column)
    return Body(columns, has_header=True, header=header)
