"""All that sorting a further recording takes, as arrays that can be saved."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ..curation.units import UnitMap
from ..matching.matcher import Matcher
from ..preprocessing.filter_bank import FilterBank
from ..preprocessing.neighbours import Neighbours
from ..preprocessing.traces import Traces
from ..preprocessing.whitened import WhitenedTraces
from ..preprocessing.whitening import Whitener
from ..templates.template import SpikeStats, Template


def to_arrays(matcher: Matcher, units: UnitMap) -> dict[str, NDArray]:
    whitened, templates = matcher.whitened, matcher.templates
    return {
        "step": np.array(whitened.step),
        "white_noise": np.array(whitened.noise),
        "adjacent": whitened.adjacent,
        "nearest": whitened.channels,
        "in_group": whitened.in_group,
        "homes": matcher.peak_channels,
        "firing": np.array([template.stats for template in templates]),
        **{f"whitening/{name}": a for name, a in whitened.whitener.filters._asdict().items()},
        **{f"templates/{name}": a for name, a in matcher.filters._asdict().items()},
        **{f"units/{name}": a for name, a in units._asdict().items()},
    }


def from_arrays(
    traces: Traces, top_hz: float, arrays: Mapping[str, NDArray]
) -> tuple[Matcher, UnitMap]:
    arrays = {name: array.copy() for name, array in arrays.items()}  # unpickled, may be unaligned
    whitening, bank = (
        FilterBank(*(arrays[f"{prefix}/{name}"] for name in FilterBank._fields))
        for prefix in ("whitening", "templates")
    )
    whitener = Whitener(int(arrays["step"]), whitening, float(arrays["white_noise"]))
    whitened = WhitenedTraces(traces, top_hz, whitener)
    whitened.place(Neighbours(arrays["adjacent"], arrays["nearest"], arrays["in_group"]))
    templates = [
        Template.of(whitened, int(peak_channel), low_rank, 0, SpikeStats(*stats))
        for peak_channel, low_rank, stats in zip(
            arrays["homes"], bank.each(), arrays["firing"], strict=True
        )
    ]
    return Matcher(whitened, templates), UnitMap(
        *(arrays[f"units/{name}"] for name in UnitMap._fields)
    )
