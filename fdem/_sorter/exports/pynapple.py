"""A sorting as pynapple's."""

from typing import Any

from ..._extras import require
from ..._io.recording import Recording
from ..core.indexing import members
from ..results.clock import Clock
from ..results.spikes import SortedSpikes


def to_pynapple(sorting: SortedSpikes, recording: Recording | None) -> Any:
    nap, clock, units = require("pynapple", "pynapple"), Clock.of(sorting, recording), sorting.units
    support, seconds = nap.IntervalSet(clock.observed(sorting)), clock.seconds(sorting.times)
    trains = {
        unit: nap.Ts(seconds[spikes], time_support=support)
        for unit, spikes in enumerate(members(sorting.labels, len(units)))
    }
    # It works out a rate of its own.
    figures = {name: units[name] for name in units.dtype.names or () if name != "rate_hz"}
    return nap.TsGroup(trains, time_support=support, metadata=figures if len(units) else None)
