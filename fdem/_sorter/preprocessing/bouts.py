"""Noise that is common to channels but comes in bouts, as from chewing.

Whitening is learned on quiet stretches, and so passes it. Its directions across the channels are
projected out of the whole recording, so that a spike has one waveform throughout. Channels that are
sampled at delays d see s - d s' + d^2 s'' / 2, which is just a direction or two more.
"""

from itertools import islice

import numpy as np
from numpy.typing import NDArray

from ..core.chunks import Chunk
from ..core.job import Job
from ..parameters import Channels, Noise
from .levels import FRAME, Frames
from .survey import Survey
from .traces import Piece
from .whitening import Whitener

_LENGTH = Noise.block_frames * FRAME


def glimpses(job: Job, survey: Survey, whitener: Whitener) -> NDArray:
    """Whitened blocks from all over the recording, side by side: (channels, n)."""
    traces, step, room = survey.traces, whitener.step, whitener.spare
    seconds = job.recording.n_samples / job.recording.sampling_rate
    wanted = int(np.clip(seconds / Noise.glimpse_every_s, *Noise.n_glimpses))
    chunks, parts = list(islice(job.live_chunks, wanted)), list[Chunk | Piece]()
    for chunk in chunks:
        whole = [part for part in chunk.split(_LENGTH * step) if part.length == _LENGTH * step]
        parts += whole[:: 1 + len(whole) * len(chunks) // wanted]

    def whiten(piece: Chunk | Piece) -> NDArray:
        if isinstance(piece, Piece):  # of the survey, which has every sample and no room
            x = np.ascontiguousarray(np.pad(piece.values[:, ::step], ((0, 0), (0, room))))
            x = whitener.apply(piece._replace(padded=x, n=x.shape[1] - room, blank=None))
            return x[:, : max(piece.n // step - 2 * whitener.lead, 0) // _LENGTH * _LENGTH]
        if (read := traces.read(piece, whitener.lead * step, step, room)) is None:
            return np.empty((len(traces.channels), 0), np.float32)
        return whitener.apply(read)[:, :_LENGTH]

    return np.hstack(job.threads.map(whiten, parts + survey.sample))


def usual_energies(x: NDArray, whitener: Whitener) -> NDArray:
    """Of a frame on each channel, from glimpses x. Faint spikes raise it above the noise's."""
    plain = whitener.frame_energies
    if x.shape[1] == 0:
        return plain
    # A block's level has an sd of 10%, so its lower quartile is 7% short.
    levels = np.quantile(Frames.of(x, plain).variances, 0.25, axis=1) / 0.93
    return plain * np.maximum(levels, 1).astype(np.float32)


def common_directions(x: NDArray, usual: NDArray, groups: NDArray) -> NDArray:
    """Orthonormal rows (k, channels) from glimpses x. None spans groups, as no template does."""
    rows = []
    for own in (groups == group for group in np.unique(groups) if x.size):
        for direction in _directions(x[own], usual[own]):
            rows.append(np.zeros(len(x), np.float32))
            rows[-1][own] = direction
    return np.array(rows, np.float32).reshape(-1, len(x))


def _directions(x: NDArray, usual: NDArray) -> list[NDArray]:
    """The strongest in the loud blocks, one by one, for as long as each quietens them."""
    frames = Frames.of(x, usual)
    is_loud = ((frames.variances > Noise.loud) & frames.is_even).mean(axis=0) >= 0.5
    # A direction holds about a third of a spike's energy on a tetrode, and little on a wide probe.
    if is_loud.sum() < (1 if len(x) >= Channels.many else 2):
        return []
    x, found = x[:, np.repeat(is_loud, _LENGTH)].copy(), list[NDArray]()
    level = np.median(frames.variances[:, is_loud], axis=0).max()
    while len(found) < min(len(x) // 3, Noise.most_directions):
        direction = np.linalg.eigh(x @ x.T)[1][:, -1]
        x -= np.outer(direction, direction @ x)
        earlier, level = level, np.median(Frames.of(x, usual).variances, axis=0).max()
        if level > earlier / Noise.quietening:
            break
        found.append(direction)
    return found
