"""The spikes of a whole recording, gathered in 20 bytes each."""

from collections.abc import Container

import numpy as np
from numpy.typing import NDArray

from .chunks import Chunk
from .spike_table import SpikeTable

_DTYPES = tuple(map(np.dtype, (np.int64, np.int32, np.float32, np.int32)))


class SpikeLog:
    """Each column grows in place. Joining the chunks' own arrays would hold every spike twice."""

    def __init__(self) -> None:
        self._columns = [bytearray() for _ in _DTYPES]
        self._counts: dict[Chunk, int] = {}

    def add(self, chunk: Chunk, spikes: SpikeTable) -> None:
        self._counts[chunk] = len(spikes.times)
        for column, values, dtype in zip(self._columns, spikes[:4], _DTYPES, strict=True):
            column += values.astype(dtype).data

    def forget(self, chunks: Container[Chunk]) -> None:
        kept = {chunk: n for chunk, n in self._counts.items() if chunk not in chunks}
        for column, dtype in zip(self._columns, _DTYPES, strict=True):
            start = end = 0
            for chunk, n in self._counts.items():
                size = n * dtype.itemsize
                if chunk in kept:
                    column[end : end + size] = column[start : start + size]
                    end += size
                start += size
            del column[end:]
        self._counts = kept

    def take_columns(self) -> list[NDArray]:
        """Those of a SpikeTable. The log is left empty, so that the caller can free them."""
        columns, self._columns, self._counts = self._columns, [bytearray() for _ in _DTYPES], {}
        return [np.frombuffer(own, dtype) for own, dtype in zip(columns, _DTYPES, strict=True)]
