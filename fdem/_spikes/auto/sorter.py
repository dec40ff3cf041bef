"""All that sorting a further recording takes, as arrays that can be saved."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ..cleaning.traces import Traces
from ..neighbours import Neighbours
from .filter_bank import FilterBank
from .matching import Matcher
from .space import Space
from .templates import Firing, Template
from .units import UnitMap
from .whitening import Whitener


def to_arrays(matcher: Matcher, units: UnitMap) -> dict[str, NDArray]:
    space, templates = matcher.space, matcher.templates
    return {
        "step": np.array(space.step),
        "white_noise": np.array(space.noise),
        "adjacent": space.adjacent,
        "nearest": space.channels,
        "in_group": space.in_group,
        "homes": matcher.homes,
        "firing": np.array([template.firing for template in templates]),
        **{f"whitening/{name}": a for name, a in space.whitener.filters._asdict().items()},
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
    space = Space(traces, top_hz, whitener)
    space.place(Neighbours(arrays["adjacent"], arrays["nearest"], arrays["in_group"]))
    templates = [
        Template.of(space, int(home), low_rank, 0, Firing(*firing))
        for home, low_rank, firing in zip(
            arrays["homes"], bank.each(), arrays["firing"], strict=True
        )
    ]
    return Matcher(space, templates), UnitMap(
        *(arrays[f"units/{name}"] for name in UnitMap._fields)
    )
