"""Carrying the templates of one recording over to another, which may have moved since."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..core.chunks import Chunk
from ..core.job import Job
from ..core.probe import Probe
from ..core.trajectory import Trajectory
from ..learning.change import changes_over_time
from ..learning.collecting import collect_everywhere
from ..learning.sample import Sample
from ..matching.matcher import Matcher
from ..motion.estimation import estimate_motion, over_time, seems_to_move
from ..motion.localisation import Located, Locator
from ..parameters import Learning, Tracking
from ..templates.bank import Snapshot, TemplateBank
from ..templates.footprints import Observed
from .footprints import track
from .recognition import fits


def transferred(job: Job, bank: TemplateBank) -> tuple[TemplateBank, Trajectory] | None:
    """The same templates, with footprints for every drift of the job's recording; or None if they
    do not fit it. That is judged before they adapt, as they would adapt to any cell.
    """
    whitened, trajectory = bank.whitened, Trajectory.still(job.chunks)
    sample = Sample(job, whitened, trajectory)

    def fit(trajectory: Trajectory, bank: TemplateBank, chunks: list[Chunk]) -> bool:
        return fits(bank, collect_everywhere(job, sample, trajectory, bank, chunks))

    if not job.follows_motion:
        return (bank, trajectory) if fit(trajectory, bank, sample.chunks) else None
    probe = bank.probe or Probe.of(job.positions, job.groups, whitened.traces.channels)
    if probe and not bank.is_over_time:
        known = landmarks(bank, probe)
        if bank.probe or seems_to_move(job, whitened, probe, sample.read, known):
            trajectory = estimate_motion(job, whitened, probe, sample.read, known).covering(
                bank.knots
            )
            moved = along(bank, probe, trajectory.knots)
            sample = Sample(job, whitened, trajectory, sample)
            if not fit(trajectory, moved, job.live_chunks.first(Learning.first_round_s)):
                return None
            return track(job, sample, trajectory, moved, start=0)
    if not bank.is_over_time:
        results = collect_everywhere(job, sample, trajectory, bank, sample.chunks)
        if not changes_over_time(bank, results):
            return (bank, trajectory) if fits(bank, results) else None
    trajectory = over_time(job)
    sample = Sample(job, whitened, trajectory, sample)
    first = next(filter(lambda x: x is not None, map(sample.read, sorted(sample.chunks))), None)
    start = len(bank.knots) - 1 if first is None else best_knot(bank, first)
    bank = started_from(bank, start, trajectory.knots)
    if not fit(trajectory, bank, sorted(sample.chunks)[:2]):
        return None
    return track(job, sample, trajectory, bank, start=0)


def landmarks(bank: TemplateBank, probe: Probe) -> Located:
    """Spikes like those that the templates were learned from, placed at displacement 0."""
    rng, parts = np.random.default_rng(0), []
    locator, counts = Locator(bank.whitened, probe), np.array([t.counts for t in bank.templates])
    shares = Tracking.memory * len(bank) / counts.sum()
    for template, own in zip(bank.templates, counts, strict=True):
        drifts = np.repeat(bank.knots, rng.poisson(shares * own) + (own == own.max()))
        waveforms = template.waveforms_at(bank.knots, drifts)
        found = locator.of_waveforms(template.peak_channel, waveforms)
        scatter = rng.normal(0, template.stats.amplitude_sd, len(drifts))
        parts.append(
            found._replace(depths=found.depths - drifts, log_sizes=found.log_sizes + scatter)
        )
    return Located(*map(np.concatenate, zip(*parts, strict=True)))


def along(bank: TemplateBank, probe: Probe, knots: NDArray) -> TemplateBank:
    """With footprints predicted at these displacements."""
    templates = [
        t.refitted(bank.whitened, probe, knots, t.observed(bank.knots)) for t in bank.templates
    ]
    templates = [replace(t, counts=np.minimum(t.counts, Tracking.memory)) for t in templates]
    return TemplateBank(bank.whitened, templates, knots, probe)


def started_from(bank: TemplateBank, knot: int, times: NDArray) -> TemplateBank:
    """With footprints over these times, which begin as they were at a knot."""
    templates = []
    for template in bank.templates:
        seen = Observed(times[:1], template.footprints[[knot]], np.array([Tracking.memory]))
        templates.append(template.refitted(bank.whitened, None, times, seen))
    return TemplateBank(bank.whitened, templates, times, None)


def best_knot(bank: TemplateBank, x: NDArray) -> int:
    return int(gains_at(bank, x, bank.knots).argmax())


def gains_at(bank: TemplateBank, x: NDArray, drifts: NDArray) -> NDArray:
    """Twice the log odds that the templates gain on the whitened traces x, at each of these."""
    gains, levels = [], bank.whitened.levels(x)
    for drift in drifts:
        snapshot, residual = Snapshot(bank, np.full(len(bank), drift)), x.copy()
        spikes = (matcher := Matcher(snapshot)).match(x, levels).spikes
        snapshot.subtract(residual, spikes)
        taken = np.square(x).sum(dtype=float) - np.square(residual).sum(dtype=float)
        gains.append(taken - matcher.terms["penalty"][spikes.labels].sum())
    return np.array(gains)
