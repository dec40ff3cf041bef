"""All that labelling a recording takes, and its form as arrays."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._io.recording import Recording
from .chain import Chain
from .channels import Channels
from .frames import Framer
from .projection import Projection
from .signal import Signal
from .survey import Survey


class Model(NamedTuple):
    survey: Survey
    band: tuple[float, float] | None  # in cycles a sample
    frame: int  # in samples, as the next two are
    step: int
    window: int
    projection: Projection
    chain: Chain
    usual_distance: float  # of a window from its state, squared
    channels: Channels = Channels()
    classes: NDArray = np.empty(0, int)  # the state of each of the chain's modes, if it was taught

    @property
    def states(self) -> NDArray:
        """Of each of the chain's modes."""
        return self.classes if len(self.classes) else np.arange(len(self.chain.means))

    def framer(self, recording: Recording) -> Framer:
        return Framer.of(Signal(recording, self.survey), self.frame, self.step, self.band)

    def to_arrays(self) -> dict[str, NDArray]:
        parts = {
            name: getattr(self, name) for name in ("survey", "projection", "chain", "channels")
        }
        return {
            "classes": self.classes,
            "band": np.array(self.band or ()),
            "lengths": np.array([self.frame, self.step, self.window]),
            "usual_distance": np.array(self.usual_distance),
        } | {
            f"{part}/{name}": np.asarray(value)
            for part, fields in parts.items()
            for name, value in zip(fields._fields, fields, strict=True)
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray]) -> Self:
        def fields(part: str, names: tuple[str, ...]) -> list[NDArray]:
            """Earlier formats lack the last ones. Copying aligns them."""
            return [arrays[key].copy() for name in names if (key := f"{part}/{name}") in arrays]

        (means, weights, stay), (frame, step, window) = (
            fields("chain", Chain._fields),
            arrays["lengths"].tolist(),
        )
        return cls(
            Survey(*fields("survey", Survey._fields)),
            tuple(arrays["band"].tolist()) or None,
            frame,
            step,
            window,
            Projection(*fields("projection", Projection._fields)),
            Chain(means, weights, float(stay)),
            float(arrays["usual_distance"]),
            Channels(*fields("channels", Channels._fields)),
            arrays.get("classes", np.empty(0, int)),
        )
