"""Prepare a table's series for `fdem cluster`: draw their gaps, and skip those that are unfit."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ._spectra.gaps import completed, shortfall, span
from ._tables.cells import text
from ._tables.even_times import on_even_times
from ._tables.options import TableOptions
from ._tables.pace import pace
from ._tables.series import SeriesTable, load_table

_ROUNDING = 1e-11  # a range below this fraction of a series' size is no variation


@dataclass(frozen=True, eq=False)
class NamedSeries:
    """The series of a table that can be clustered, and what to tell the user about the rest."""

    names: list[str]
    values: NDArray  # (n_series, n_times), with NaN where the table has no value
    complete: list[NDArray]  # each over its own span, with its gaps drawn
    time_unit: str
    sampling_rate: float  # samples in that unit
    skipped: list[tuple[str, str]]  # names, and why
    reading: str  # how the table was understood


def read_series(path: Path, options: TableOptions) -> NamedSeries:
    """Return the series of a table that can be clustered, and the reasons for the others."""
    table = load_table(path, options)
    sheet = on_even_times(table.sheet._replace(cells=table.values))
    table = table._replace(sheet=sheet, values=sheet.cells)
    order = 1 if options.growth or options.difference else 0  # of the differences
    complete, skipped = {}, []
    for row in table.wanted:
        fault = table.faults.get(row) or shortfall(table.values[row])
        if fault is None:
            # Gaps are drawn before differences are taken, which would make two of each.
            series = np.diff(completed(table.values[row]), order)
            if np.ptp(series) > _ROUNDING * np.nanmax(np.abs(table.levels[row])):
                complete[row] = series
                continue
        skipped.append((table.names[row], fault or "no variation"))
    if not complete:
        example = " ({} has {})".format(*skipped[0]) if skipped else ""
        raise ValueError(
            f"no series is left to cluster{example}; choose times with --from and --to"
        )
    names = [table.names[row] for row in complete]
    values = table.values[list(complete)]
    return NamedSeries(
        names,
        np.diff(values, order),
        list(complete.values()),
        *pace(table.sheet),
        skipped,
        _describe(table) + _describe_gaps(values),
    )


def _describe(table: SeriesTable) -> str:
    """Return a sentence on how the table was read."""
    labels = table.sheet.time.cells
    details = [f"{len(labels)} times", table.sheet.reading]
    if table.sheet.passed_over:
        details.append(f"passed over: {'; '.join(table.sheet.passed_over)}")
    extent = f"from {text(labels[0])} to {text(labels[-1])}"
    return f"{len(table.names)} series {extent} ({'; '.join(details)})"


def _describe_gaps(values: NDArray) -> str:
    """Return a further sentence on the series that lack values, if there are any."""
    gappy = [row for row in values if np.isnan(row).any()]
    if not gappy:
        return ""
    counts = {
        "with a late start or an early end": sum(len(row[span(row)]) < len(row) for row in gappy),
        "with gaps, which are estimated": sum(np.isnan(row[span(row)]).any() for row in gappy),
    }
    kinds = "; ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    return f". Kept {len(gappy)} with missing values, each over its own span: {kinds}"
