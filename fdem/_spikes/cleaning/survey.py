"""A first look at a sample of the recording: which channels are good, and how noisy."""

import math
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from ..._io.recording import Recording
from ..chunks import Chunk, is_silent
from ..job import Job
from .bandpass import Bandpass
from .damage import gap_length, runs
from .traces import Piece, Traces

_MAD_TO_SD = 1.4826
_CHUNKS = 16
_PIECE_S = 0.125
_SAMPLE_VALUES = 1 << 21
_SAMPLE_S = (1.0, 8.0)
_MOSTLY = 0.6
_NOISIER, _QUIETER = 5, 20  # than the median channel


class NothingToDetect(Exception):
    """Why a recording has no spikes to look for. Not an error: it becomes a note."""


@dataclass(frozen=True, eq=False)
class Survey:
    traces: Traces
    noise: NDArray  # per good channel, the sd of the filtered noise
    sample: list[Piece]  # spread over the recording, without margins


def survey(job: Job) -> Survey:
    """Channels that turn out bad are added to `job.excluded`, with the reason."""
    recording, excluded, threads = job.recording, job.excluded, job.threads
    bandpass = Bandpass.design(*job.band_hz, recording.sampling_rate)
    pieces = _live_pieces(job)
    if not pieces:
        raise NothingToDetect("the recording never changes: it is all gap")
    channels = np.setdiff1d(np.arange(recording.n_channels), list(excluded))
    raw = np.concatenate([steps for _, steps in pieces])
    baselines = _first_readings(recording, pieces[0][0])

    def measure_steps(channel: int) -> tuple[float, float]:
        steps = np.abs(raw[:, channel])
        moving = steps[steps > 0]
        moving = moving[np.isfinite(moving)]
        return len(moving) / len(steps), _MAD_TO_SD * _median(moving)

    activity, usual_steps = np.array(threads.map(measure_steps, channels)).T
    faults = {
        "dead or railed: it never changes": activity == 0,
        "mostly still: railed, a sync line, or noise below one bit": activity < 1 - _MOSTLY,
    }
    good = _leave_out(channels, faults, excluded)
    channels, usual_steps = channels[good], usual_steps[good]

    traces = Traces(recording, channels, baselines[channels], usual_steps, bandpass)
    sample = [piece for piece in threads.map(traces.read, [c for c, _ in pieces]) if piece]
    values = np.concatenate([piece.values for piece in sample] or [np.zeros((1, len(channels)))])
    sizes = np.ascontiguousarray(np.abs(values).T)
    noise = _MAD_TO_SD * np.array(threads.map(lambda row: _median(row[row > 0]), sizes))
    faults = {"blank wherever it was sampled": noise == 0}
    if np.count_nonzero(noise) > 2:
        typical = np.median(noise[noise > 0])
        faults[f"over {_NOISIER} times as noisy as the others"] = noise > _NOISIER * typical
        faults[f"dead: under 1/{_QUIETER} of the others' noise"] = noise < typical / _QUIETER
    good = _leave_out(channels, faults, excluded)
    if not good.all():
        channels = channels[good]
        traces = Traces(recording, channels, baselines[channels], usual_steps[good], bandpass)
        sample = [piece for piece in threads.map(traces.read, [c for c, _ in pieces]) if piece]
    return Survey(traces, noise[good].astype(np.float32), sample)


def _leave_out(channels: NDArray, faults: dict[str, NDArray], excluded: dict[int, str]) -> NDArray:
    for reason, faulty in faults.items():
        for channel in channels[faulty].tolist():
            excluded.setdefault(channel, reason)
    good = ~np.isin(channels, list(excluded))
    if not good.any():
        raise NothingToDetect("no channel is usable")
    return good


def _live_pieces(job: Job) -> list[tuple[Chunk, NDArray]]:
    """Short pieces from all over the recording, each with its steps from sample to sample."""
    recording, rate = job.recording, job.recording.sampling_rate
    seconds = np.clip(_SAMPLE_VALUES / (rate * recording.n_channels), *_SAMPLE_S)
    length, gap = math.ceil(_PIECE_S * rate), gap_length(rate / 1000)
    wanted = math.ceil(seconds / _PIECE_S)

    def live_parts(chunk: Chunk) -> list[Chunk]:
        x = chunk.read(recording)
        parts = chunk.split(length)
        return [p for p in parts if not is_silent(x[p.start - chunk.start : p.stop - chunk.start])]

    parts = sorted(p for chunk in islice(job.live_chunks, _CHUNKS) for p in live_parts(chunk))
    if len(parts) > wanted:
        parts = [parts[i * len(parts) // wanted] for i in range(wanted)]
    pieces = []
    for part in parts:
        x = part.read(recording)
        with np.errstate(invalid="ignore", over="ignore"):
            steps = np.subtract(x[1:], x[:-1], dtype=np.result_type(x, np.float32))
            moved = (np.abs(steps) > 0).any(axis=1)
        _, lengths = runs(moved[1:])
        pieces.append((part, steps[np.repeat(lengths < gap, lengths)]))
    return [(part, steps) for part, steps in pieces if len(steps)]


def _first_readings(recording: Recording, chunk: Chunk) -> NDArray:
    """Each channel's first sample that is not part of a gap."""
    x = chunk.read(recording).astype(np.float64)
    usable = np.isfinite(x) & (x != 0)
    return np.where(usable.any(axis=0), x[usable.argmax(axis=0), np.arange(x.shape[1])], 0)


def _median(values: NDArray) -> float:
    middle = len(values) // 2
    return float(np.partition(values, middle)[middle]) if len(values) else 0.0
