"""Carrying the templates of one recording over to another, which may have moved since."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..core.job import Job
from ..core.probe import Probe
from ..core.trajectory import Trajectory
from ..learning.change import changes_over_time
from ..learning.collecting import collect_everywhere
from ..learning.sample import Sample
from ..matching.matcher import Matcher
from ..motion.estimation import estimate_motion, over_time, seems_to_move
from ..motion.localisation import Located, Locator
from ..parameters import Tracking
from ..templates.bank import TemplateBank
from ..templates.footprints import Observed
from .footprints import track


def transferred(job: Job, bank: TemplateBank) -> tuple[TemplateBank, Trajectory]:
    """The same templates, with footprints for every drift of the job's recording."""
    whitened, trajectory = bank.whitened, Trajectory.still(job.chunks)
    if not job.follows_motion:
        return bank, trajectory
    sample = Sample(job, whitened, trajectory)
    probe = bank.probe or Probe.of(job.positions, job.groups, whitened.traces.channels)
    if probe and not bank.is_over_time:
        known = landmarks(bank, probe)
        if bank.probe or seems_to_move(job, whitened, probe, sample.read, known):
            trajectory = estimate_motion(job, whitened, probe, known).covering(bank.knots)
            moved = along(bank, probe, trajectory.knots)
            return track(job, Sample(job, whitened, trajectory), trajectory, moved, start=0)
    if not bank.is_over_time:
        results = collect_everywhere(job, sample, trajectory, bank, sample.chunks)
        if not changes_over_time(bank, results):
            return bank, trajectory
    trajectory = over_time(job)
    sample = Sample(job, whitened, trajectory)
    first = next(filter(lambda x: x is not None, map(sample.read, sorted(sample.chunks))), None)
    start = len(bank.knots) - 1 if first is None else best_knot(bank, first)
    return track(job, sample, trajectory, started_from(bank, start, trajectory.knots), start=0)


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
        parts.append(Located(found.channels, found.depths - drifts, found.log_sizes + scatter))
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
    """The one at which the templates leave least of the whitened traces x."""
    left, levels = [], bank.whitened.levels(x)
    for knot in range(len(bank.knots)):
        snapshot, residual = bank.at_knots(knot), x.copy()
        spikes = (matcher := Matcher(snapshot)).match(x, levels).spikes
        snapshot.subtract(residual, spikes)
        left.append(
            np.square(residual).sum(dtype=float) + matcher.terms["penalty"][spikes.labels].sum()
        )
    return int(np.argmin(left))
