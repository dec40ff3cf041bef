"""Read a table as series: find its body, arrange it, order its times, and transform its values."""

import difflib
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import listing
from .._notes import warn
from .cells import key, text
from .layout import arrange
from .names import make_distinct
from .options import TableOptions
from .pace import in_time_order, uneven_steps, within
from .reading import read_body
from .sheet import Sheet
from .totals import find_totals, named_as_totals
from .values import to_values

_MIN_TIMES = 4


class SeriesTable(NamedTuple):
    """The series of a table, before any differences are taken."""

    sheet: Sheet
    names: list[str]  # which are distinct
    values: NDArray  # (n_series, n_times): logarithms for growth rates, less any baseline
    levels: NDArray  # the same before the baseline is subtracted
    wanted: list[int]  # the series that the user has not left out
    faults: dict[int, str]  # why a series cannot be used


def load_table(source: Any, options: TableOptions) -> SeriesTable:
    """Return the series of a file or a frame, at the times that the options pick."""
    body = read_body(source, options)
    sheet = within(in_time_order(arrange(body, options)), options)
    values, stray_text = to_values(sheet.cells, body.decimal, options.missing)
    faults = {
        row: f"{text(sheet.cells[row, t])!r}, which is no number, at {text(sheet.time.cells[t])}"
        for row, t in stray_text.items()
    }
    sheet = _without_empty_times(sheet._replace(cells=values), options)
    values = sheet.cells
    totals = find_totals(sheet.names, values)
    checks = [(np.isinf(values), "a number that is too large at {}")]
    if options.gaps == "skip":
        checks.append((np.isnan(values), "no value at {}"))
    if options.growth:
        advice = "and so no growth rate (--difference needs none)"
        checks.append((values <= 0, f"a value of 0 or less at {{}}, {advice}"))
        with np.errstate(all="ignore"):
            values = np.log(values)
    for is_faulty, fault in checks:
        for row in np.flatnonzero(is_faulty.any(axis=1)).tolist():
            labels = [text(label) for label in sheet.time.cells[is_faulty[row]]]
            faults.setdefault(row, fault.format(listing(labels, 3)))
    levels = values
    names = make_distinct(sheet.names)

    def find(name: str, flag: str) -> list[int]:
        """Return the rows of the series that the user named in this flag."""
        return _find_series(sheet.names if name in sheet.names else names, name, flag)

    left_out = {row for name in options.drop for row in find(name, "--drop")}
    if options.baseline is not None:
        baseline, *others = find(options.baseline, "--baseline")
        if others or baseline in faults:
            cause = faults.get(baseline, "the name of several series")
            raise ValueError(
                f"--baseline {options.baseline} has {cause}; choose another, or other times"
            )
        with np.errstate(invalid="ignore"):
            values = values - values[baseline]
        left_out.add(baseline)
    for row in sorted(set(named_as_totals(sheet.names)) - left_out):
        name = names[row]
        if row in totals:
            warn(f"{name} is the sum of the other series, and is left out")
            left_out.add(row)
        else:
            warn(f"{name} is read as a series; --drop '{name}' leaves it out")
    wanted = [row for row in range(len(names)) if row not in left_out]
    return SeriesTable(sheet, names, values, levels, wanted, faults)


def _without_empty_times(sheet: Sheet, options: TableOptions) -> Sheet:
    """Drop the times that have no value, but for those that the rest would be uneven without."""
    is_kept = ~np.isnan(sheet.cells).all(axis=0)
    filled = np.flatnonzero(is_kept)
    has_holes = len(filled) > 1 and len(filled) <= filled[-1] - filled[0]
    if has_holes and options.gaps == "keep" and uneven_steps(sheet.times.take(filled)).any():
        is_kept[filled[0] : filled[-1]] = True
    if is_kept.sum() < _MIN_TIMES + (options.growth or options.difference):
        raise ValueError(
            f"read as {sheet.reading}, the table has {len(sheet.names)} series of {is_kept.sum()} "
            "values, which is too few; check --layout, --from and --to"
        )
    if empty := [text(label) for label in sheet.time.cells[~is_kept]]:
        noun = "time" if len(empty) == 1 else "times"
        passed_over = [*sheet.passed_over, f"the empty {noun} {listing(empty, 3)}"]
        return sheet.take(is_kept)._replace(passed_over=passed_over)
    return sheet


def _find_series(names: list[str], wanted: str, flag: str) -> list[int]:
    """Return the rows with this name: exactly, or else in any case and without footnote marks."""
    rows = [row for row, name in enumerate(names) if name == wanted]
    rows = rows or [row for row, name in enumerate(names) if key(name) == key(wanted)]
    if rows:
        return rows
    close = difflib.get_close_matches(wanted, names[:10_000], 3, 0.4) or names[:3]
    raise ValueError(f"{flag} {wanted!r} is not a series of the table; it has {', '.join(close)}")
