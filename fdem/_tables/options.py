"""What a user or a caller may ask of the reading of a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class TableOptions:
    """The options of `fdem.read_table`, which describes each. None leaves one to be worked out."""

    encoding: str | None = None
    separator: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing: Sequence[str] = ()
    layout: str | None = None
    names: str | None = None
    time: str | None = None
    value: str | None = None
    where: Sequence[str] = ()
    drop: Sequence[str] = ()
    first: str | None = None
    last: str | None = None
    gaps: str = "keep"
    growth: bool = False
    difference: bool = False
    baseline: str | None = None
    all_measures: bool = False  # no flag: a recording takes every kind of measure as a channel


class EvenTimes(NamedTuple):
    """A request for series on even times.

    Regular times that the labels skip become NaN. Irregular times are resampled, or if they are too
    few for that, give no rate.
    """

    rate: float | None = None  # to resample at, if it is near the mean rate, as a fitted model's is
