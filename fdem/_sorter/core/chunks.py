"""Cutting a recording into pieces of work. The cuts depend on its samples alone."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._io.recording import Recording

_CHUNK_VALUES = 1 << 21  # fewer spend more time in Python, and more outgrow the cache


class Chunk(NamedTuple):
    """Samples start to stop, counted within one segment."""

    segment: int
    start: int
    stop: int

    @property
    def length(self) -> int:
        return self.stop - self.start

    def read(self, recording: Recording) -> NDArray:
        return recording._segments[self.segment].read(self.start, self.stop)

    def is_live(self, recording: Recording) -> bool:
        """Whether it is not all gap. Its first few samples usually tell."""
        head = self._replace(stop=min(self.stop, self.start + 16))
        return not (is_silent(head.read(recording)) and is_silent(self.read(recording)))

    def split(self, length: int) -> list["Chunk"]:
        starts = range(self.start, self.stop, length)
        return [Chunk(self.segment, start, min(start + length, self.stop)) for start in starts]


def chunk_length(n_channels: int) -> int:
    return min(max(_CHUNK_VALUES // nominal_width(n_channels), 1 << 14), 1 << 18)


def nominal_width(n_channels: int) -> int:
    """A power of two, so that a sync channel or two moves no cut, and so no spike."""
    return 1 << (n_channels.bit_length() - 1)


class Chunks:
    """Every chunk of a recording, made on demand."""

    def __init__(self, recording: Recording, longest: int | None = None) -> None:
        self._length = min(chunk_length(recording.n_channels), longest or 1 << 62)
        self._sizes = [segment.shape[0] for segment in recording._segments]
        counts = (math.ceil(size / self._length) for size in self._sizes)
        self._firsts = list(accumulate(counts, initial=0))

    def __len__(self) -> int:
        return self._firsts[-1]

    def __iter__(self) -> Iterator[Chunk]:
        return map(self._chunk, range(len(self)))

    def index(self, chunk: Chunk) -> int:
        return self._firsts[chunk.segment] + chunk.start // self._length

    def middles(self) -> NDArray:
        """In samples, counted through all segments."""
        lengths = np.array([chunk.length for chunk in self])
        return lengths.cumsum() - lengths / 2

    def interleaved(self) -> Iterator[Chunk]:
        """Every chunk once, in an order whose every beginning covers the recording evenly."""
        count = len(self)
        # Steps of the golden ratio leave the most even gaps.
        stride = max(1, round(count * (math.sqrt(5) - 1) / 2))
        while math.gcd(stride, count) > 1:
            stride += 1
        return (self._chunk((count // 2 + i * stride) % count) for i in range(count))

    def _chunk(self, index: int) -> Chunk:
        segment = bisect_right(self._firsts, index) - 1
        start = (index - self._firsts[segment]) * self._length
        return Chunk(segment, start, min(start + self._length, self._sizes[segment]))


class ListedChunks(Chunks):
    """Every chunk of a recording, cut where its motion called for it."""

    def __init__(self, chunks: list[Chunk]) -> None:
        self._chunks = chunks

    def __len__(self) -> int:
        return len(self._chunks)

    def index(self, chunk: Chunk) -> int:
        return bisect_left(self._chunks, chunk)

    def _chunk(self, index: int) -> Chunk:
        return self._chunks[index]


class LiveChunks:
    """The chunks that are not all gap, interleaved. Each is looked for only once."""

    def __init__(self, recording: Recording, chunks: Chunks) -> None:
        self._recording, self._found = recording, list[Chunk]()
        self._unseen = chunks.interleaved()

    def __iter__(self) -> Iterator[Chunk]:
        yield from self._found
        while chunk := next(self._unseen, None):
            if chunk.is_live(self._recording):
                self._found.append(chunk)
                yield chunk

    def first(self, seconds: float) -> list[Chunk]:
        """As many as make up `seconds`, or all."""
        chunks, missing = [], seconds * self._recording.sampling_rate
        for chunk in self:
            chunks.append(chunk)
            if (missing := missing - chunk.length) <= 0:
                break
        return chunks


def is_silent(x: NDArray) -> bool:
    """Whether no channel of x (n, channels) ever changes."""
    middle = x[len(x) // 2 :][:8]
    if (np.isfinite(middle) & (middle != middle[0])).any():
        return False
    return bool(((x[1:] == x[:-1]).all()) or not np.isfinite(x).any())
