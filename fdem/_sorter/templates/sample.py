"""The bounded part of a recording that templates are learned from."""

import numpy as np
from numpy.typing import NDArray

from ..._kernels import kernels
from ..._kernels.arrays import FLOAT32, aligned_empty
from ..chunks import Chunk
from ..job import Job
from ..parameters import Learning
from ..preprocessing.whitened import WhitenedTraces

_KEPT_VALUES = 1 << 25  # 64 MB
_STEPS = 16  # to a noise sd, in the int16 that is kept: rounding adds 1/3000 to the variance


class Sample:
    """Chunks from all over the recording. Rounds read them often, so the first are kept."""

    def __init__(self, job: Job, whitened: WhitenedTraces) -> None:
        self._whitened, self.chunks = whitened, job.live_chunks.first(Learning.sample_s)
        sizes = [chunk.length // whitened.step * len(whitened.channels) for chunk in self.chunks]
        self._to_keep = set(self.chunks[: np.searchsorted(np.cumsum(sizes), _KEPT_VALUES)])
        self._kept: dict[Chunk, NDArray] = {}

    def read(self, chunk: Chunk) -> NDArray | None:
        """A new array (channels, n), or None if the chunk is all gap."""
        if (kept := self._kept.get(chunk)) is not None:
            x = aligned_empty(kept.shape, FLOAT32)
            kernels(FLOAT32).dequantise(kept, _STEPS, x)
            return x
        if (piece := self._whitened.read(chunk)) is None:
            return None
        x = self._whitened.whitener.apply(piece)
        if chunk in self._to_keep:
            # Rounded on this reading too, so that a worker with nothing kept gets the same.
            kept = np.empty(x.shape, np.int16)
            if kernels(FLOAT32).quantise(x, _STEPS, kept):
                self._kept[chunk] = kept
        return x
