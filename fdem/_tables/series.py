"""From a file to the series that are to be clustered."""

import difflib
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .._checks import listing
from .body import find_body
from .cells import is_missing, key, numbers, text
from .grid import read_grid
from .layout import Sheet, arrange
from .options import TableOptions
from .times import within

_FEWEST_TIMES = 4
_SENTINELS = (-999, -9999, -99999, -999.9)
_UNITS_IN_A_YEAR = {"year": 1, "day": 365.2425, "hour": 8765.82, "second": 31_556_952}


@dataclass(frozen=True, eq=False)
class NamedSeries:
    names: list[str]
    values: NDArray  # (n_series, n_times)
    time_unit: str
    sampling_rate: float  # samples in that unit
    skipped: list[tuple[str, str]]  # names, and why
    reading: str  # how the table was understood


def read_series(path: Path, options: TableOptions) -> NamedSeries:
    sheet = _in_time_order(arrange(find_body(read_grid(path, options)), options))
    sheet = _at(
        sheet, np.flatnonzero(within(sheet.time_labels, sheet.times, options.first, options.last))
    )
    labels = [text(label) for label in sheet.time_labels]
    if len(labels) < _FEWEST_TIMES + options.growth or not sheet.names:
        raise ValueError(
            f"read as {sheet.reading}, the table has {len(sheet.names)} series of {len(labels)} "
            "values, which is too few; check --layout, --from and --to"
        )
    flat = [cell for row in sheet.cells for cell in row]
    values = numbers(flat, options.decimal, options.missing).reshape(len(sheet.names), -1)
    if (suspects := np.intersect1d(values, _SENTINELS)).size and np.nanmedian(values) > -100:
        mark = f"{suspects[0]:g}"
        warnings.warn(
            f"{mark} is read as a value; if it marks a gap, give --missing={mark}", stacklevel=2
        )
    faults = [_fault(*row, labels, options) for row in zip(values, sheet.cells, strict=True)]

    left_out = {i for name in options.drop for i in _named(sheet.names, name, "--drop")}
    if options.growth:
        with np.errstate(all="ignore"):
            values = np.diff(np.log(values), axis=1)
    scales = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(axis=1)
    if options.baseline is not None:
        baseline, *others = _named(sheet.names, options.baseline, "--baseline")
        if others or faults[baseline]:
            fault = faults[baseline] or "the name of several series"
            raise ValueError(
                f"--baseline {options.baseline} has {fault}; choose another, or other times"
            )
        with np.errstate(invalid="ignore"):
            values = values - values[baseline]
        left_out.add(baseline)

    kept, skipped = [], []
    for i, name in enumerate(sheet.names):
        if i in left_out:
            continue
        if fault := faults[i] or (np.ptp(values[i]) <= 1e-11 * scales[i] and "no variation"):
            skipped.append((name, fault))
        else:
            kept.append(i)
    for name in (sheet.names[i] for i in kept if key(sheet.names[i]) in ("total", "sum")):
        warnings.warn(f"{name} is clustered as a series; --drop {name} leaves it out", stacklevel=2)
    if not kept:
        example = " ({} has {})".format(*skipped[0]) if skipped else ""
        raise ValueError(
            f"no series is left to cluster{example}; choose times with --from and --to"
        )
    reading = f"{len(sheet.names)} series from {labels[0]} to {labels[-1]} ({sheet.reading})"
    return NamedSeries(
        [sheet.names[i] for i in kept], values[kept], *_pace(sheet), skipped, reading
    )


def _at(sheet: Sheet, indices: NDArray) -> Sheet:
    kept = indices.tolist()
    return sheet._replace(
        time_labels=[sheet.time_labels[i] for i in kept],
        times=sheet.times._replace(values=sheet.times.values[indices]),
        cells=[[row[i] for i in kept] for row in sheet.cells],
    )


def _in_time_order(sheet: Sheet) -> Sheet:
    times = sheet.times.values
    if not np.isfinite(times).any():
        return sheet
    for i in np.flatnonzero(np.isnan(times)).tolist():
        if any(not is_missing(row[i]) for row in sheet.cells):
            label = text(sheet.time_labels[i])
            warnings.warn(f"the values at {label!r} are left out, as that is no time", stacklevel=2)
    sheet = _at(sheet, np.argsort(times, kind="stable")[: np.isfinite(times).sum()])
    repeats = 1 + np.flatnonzero(np.diff(sheet.times.values) == 0)
    for i in repeats.tolist():
        if any(row[i] != row[i - 1] for row in sheet.cells):
            raise ValueError(
                f"the time {text(sheet.time_labels[i])} comes twice with other values; remove one, "
                "or pick rows with --where"
            )
    return _at(sheet, np.delete(np.arange(len(sheet.time_labels)), repeats))


def _pace(sheet: Sheet) -> tuple[str, float]:
    """A unit of time that suits the steps, and the samples in one."""
    steps = np.diff(sheet.times.values)
    if not np.isfinite(steps).all():
        return "step", 1.0
    usual = np.median(steps)
    uneven = np.abs(steps / usual - 1) > 0.25
    if uneven.any():
        after = listing([text(sheet.time_labels[i]) for i in np.flatnonzero(uneven).tolist()], 5)
        warnings.warn(
            f"the times are uneven after {after}, and are treated as even; --from and --to can "
            "pick an even stretch",
            stacklevel=2,
        )
    step = float(steps[~uneven].mean()) if not uneven.all() else float(usual)
    if sheet.times.unit != "year":
        return "step", 1 / step
    unit = next((u for u, n in _UNITS_IN_A_YEAR.items() if step * n > 0.045), "second")
    rate = 1 / (step * _UNITS_IN_A_YEAR[unit])
    return unit, round(rate) if abs(rate - round(rate)) < 0.005 * rate else rate


def _fault(values: NDArray, cells: list, labels: list[str], options: TableOptions) -> str | None:
    gaps = np.flatnonzero(~np.isfinite(values))
    for i in gaps:
        if not is_missing(cells[i]) and text(cells[i]) not in options.missing:
            return f"{text(cells[i])!r}, which is no number, at {labels[i]}"
    if len(gaps):
        return f"no value at {listing([labels[i] for i in gaps], 3)}"
    if options.growth and (values <= 0).any():
        return (
            f"a value of 0 or less, which has no growth rate, at {labels[np.argmax(values <= 0)]}"
        )
    return None


def _named(names: list[str], wanted: str, flag: str) -> list[int]:
    exact = [i for i, name in enumerate(names) if name == wanted]
    if found := exact or [i for i, name in enumerate(names) if key(name) == key(wanted)]:
        return found
    close = difflib.get_close_matches(wanted, names[:10_000], 3, 0.4) or names[:3]
    raise ValueError(f"{flag} {wanted!r} is not a series of the table; it has {', '.join(close)}")
