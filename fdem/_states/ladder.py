"""The lengths of window that are tried, and the frames that each is made of."""

from collections.abc import Iterator
from typing import NamedTuple

from .._threads import Threads
from .frames import HOPS, Framer, Frames, Workers
from .parameters import Describing, Ladder
from .projection import Projection
from .signal import Signal
from .views import fast_length


class Rung(NamedTuple):
    framer: Framer
    reduction: Projection | None  # that the frames' features have been through
    frames: Frames
    windows: Frames


def rungs(
    signal: Signal, band: tuple[float, float] | None, window: int | None, workers: Workers
) -> Iterator[Rung]:
    """From the longest. A small recording is read anew for each. A large one is read once, in
    frames that overlap by half, and its windows are means of those.
    """
    n_samples, survey = signal.recording.n_samples, signal.survey
    longest = int(Ladder.longest_share * n_samples)
    shortest = max(Ladder.shortest, HOPS * n_samples // Ladder.most)
    if band:
        needed = max(
            Describing.band_cycles / band[0] if band[0] else 0,
            Describing.band_bins / (band[1] - band[0]),
        )
        shortest = max(shortest, int(needed))
    shortest = min(shortest, longest // 2)
    if n_samples * len(survey.channels) <= Ladder.small:
        for length in [window] if window else reversed([*_lengths(shortest, longest)]):
            framer = Framer.of(signal, length, length // HOPS, band)
            frames = framer.frames(framer.stretches(), Threads(1))
            yield Rung(framer, None, frames, frames)
        return
    frame = window or fast_length(max(shortest if band else shortest // 2, Ladder.shortest))
    framer = Framer.of(signal, frame, frame // (HOPS if window else 2), band)
    run_length = Ladder.run_length * frame // (2 * framer.step)
    sample = framer.frames(framer.sample(Ladder.n_runs, run_length), workers)
    if len(sample.starts) < Ladder.fewest:
        return
    reduction = Projection.principal(sample, Ladder.n_axes)
    frames = framer.frames(framer.stretches(), workers, reduction.apply)
    doublings = reversed(range(1, (longest // frame).bit_length()))
    for length in [window] if window else (frame << n for n in doublings):
        yield Rung(framer, reduction, frames, frames.pooled(length))


def _lengths(shortest: int, longest: int) -> Iterator[int]:
    length = fast_length(max(shortest, 1))
    while length <= longest:
        yield length
        length = fast_length(length + 1)
