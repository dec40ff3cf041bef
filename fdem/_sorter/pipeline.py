"""The default method, from cleaned traces to units.

The numbered steps are those of docs/method.md. Step 1, cleaning, is in run.py, since the paper's
method shares it.

Each stage takes what it needs, and returns its result with its notes for the user. No stage changes
what it was given, apart from two ways of saving memory. A `Sample` caches what it has read, and
hands that cache on. And `UnitMap.apply` turns the matches into the final spikes in place.

In this module, `noise` is the sd of each good channel's filtered noise, before whitening.
"""

import numpy as np
from numpy.typing import NDArray

from .._notes import Note
from .config import BAND, DETECTION, EPOCHS, TEMPLATES, Options
from .core.chunks import Chunks
from .core.geometry import Geometry
from .core.runner import Runner
from .core.spikes import SpikeTable, Waveforms
from .detect import detect_everywhere
from .drift.estimation import without_unseen_twitches
from .drift.plan import DriftPlan, InEpochs, plan_drift
from .drift.transfer import transfer_templates
from .identity.complex_spikes import part_as_before, part_complex_spikes
from .identity.epochs import SortedEpoch, cut_into_epochs, join_epochs, turnover_of
from .identity.handovers import mark_handovers
from .identity.moved_cells import recover_moved_cells, spikes_of_removed_cells
from .identity.recognition import KnownUnits, recognise_units
from .learn.rounds import learn_rare_cells, learn_templates
from .match.full_pass import Matched, match_recording
from .match.late_templates import match_again
from .match.matcher import median_matcher
from .model import Outcome, TemplateModel
from .preprocess.noise import NoiseEstimate
from .preprocess.whitened import WhitenedTraces, learn_whitening
from .quality.isolation import Isolation, fading
from .quality.units import UnitMap, find_units

WINDOW_MS = TEMPLATES.window_ms


def sort(cleaned: NoiseEstimate, geometry: Geometry, options: Options, runner: Runner) -> Outcome:
    """Whiten a recording, and sort its spikes into units."""
    # 2. Whiten the noise.
    whitened, notes = learn_whitening(cleaned, geometry, options, runner)

    # 3 to 9 follow below. `apply` runs them too, if the earlier templates no longer fit.
    outcome = _sort_whitened(whitened, cleaned, geometry, options, runner)

    # 10. Separate the complex spikes of Purkinje cells.
    return part_complex_spikes(outcome, cleaned, runner.threads).with_notes(before=notes)


def _sort_whitened(
    whitened: WhitenedTraces,
    cleaned: NoiseEstimate,
    geometry: Geometry,
    options: Options,
    runner: Runner,
) -> Outcome:
    """Decide how to follow drift, and sort the recording whole or in epochs."""
    # 3. Plan for drift.
    plan = plan_drift(whitened, cleaned.chunks, geometry, options, runner)
    if isinstance(plan, InEpochs):
        plan.sample.release_cache()  # each epoch takes a sample of its own
        in_epochs = _sort_epochs(whitened, plan.cuts, cleaned.noise, geometry, options, runner)
        return in_epochs._replace(raster=plan.trajectory.raster)
    whole = _sort_by_plan(plan, cleaned.noise, geometry, options, runner)

    # A jump that registration missed shows only now, as many units that end at one moment.
    if not options.follows_motion:
        return whole
    turnover = turnover_of(whole.spikes, whole.n_units, runner.threads)
    if turnover is None:
        return whole
    in_epochs = _sort_epochs(whitened, [turnover.sample], cleaned.noise, geometry, options, runner)
    if whole.n_units - in_epochs.n_units >= EPOCHS.min_rejoined_fraction * turnover.n_ending:
        return in_epochs._replace(raster=whole.raster)
    return whole.with_notes(after=[turnover.note(whitened.traces.recording.sampling_rate)])


def _sort_by_plan(
    plan: DriftPlan, noise: NDArray, geometry: Geometry, options: Options, runner: Runner
) -> Outcome:
    """Learn templates, match them everywhere, join them into units, and judge the units."""
    sample = plan.sample
    whitened = sample.whitened

    # 4. Learn templates from a sample of the recording, in rounds.
    bank, trajectory = learn_templates(sample, plan.trajectory, plan.pilot, runner)
    sample.release_cache()
    if bank is None:
        events = detect_everywhere(
            whitened, trajectory.chunks, DETECTION.unsorted_threshold, runner
        )
        return Outcome(events, Waveforms.none(whitened.length * whitened.step))

    # 5. Match the whole recording.
    matched, leftovers = match_recording(bank, trajectory, noise, sample.chunks, runner)

    # 6. Add late templates, for the cells that the sample missed.
    leftovers = without_unseen_twitches(leftovers, trajectory)
    rare_templates, rare_events = learn_rare_cells(sample, trajectory, bank, leftovers, runner)
    del leftovers  # they can take hundreds of megabytes
    if rare_templates:
        bank = bank.extended(rare_templates)
        matched = match_again(matched, bank, noise, rare_events, runner)

    # 7. Join the templates of each cell into a unit.
    runner.begin("judging the units")
    matcher = median_matcher(bank)
    isolation = Isolation(matcher, matched)
    unit_map, waveforms, notes = find_units(
        matcher, matched, isolation, noise, geometry, options, runner.threads
    )
    outcome = _label_and_judge(isolation, matched, unit_map, waveforms, geometry, runner)
    return outcome.with_notes(before=[*plan.notes, *notes])


def _label_and_judge(
    isolation: Isolation,
    matched: Matched,
    unit_map: UnitMap,
    waveforms: Waveforms,
    geometry: Geometry,
    runner: Runner,
) -> Outcome:
    """Predict each unit's errors, and turn the matches into spikes that are labelled by unit.

    `matched.spikes` is used up.
    """
    bank = isolation.bank
    trajectory = matched.trajectory
    n_units = len(waveforms.values)

    # 8. Judge the units.
    isolation = isolation.ignoring(unit_map.peaks == 0)  # the further parts of a spike
    errors, valleys = isolation.expected_errors(unit_map.numbers, n_units)
    fades, notes = fading(bank, trajectory, unit_map.numbers, n_units)

    n_samples = trajectory.chunks.recording.n_samples
    spikes = unit_map.apply(matched.spikes, bank, n_samples, trajectory, runner.threads)
    return Outcome(
        spikes=spikes._replace(conditions=matched.conditions),
        waveforms=waveforms,
        classifier=TemplateModel.of(bank, unit_map, geometry.groups),
        motion=trajectory.motion(),
        raster=trajectory.raster,
        fades=fades,
        errors=errors,
        valleys=valleys,
        notes=tuple(notes),
    )


def _sort_epochs(
    whitened: WhitenedTraces,
    cuts: list[int],
    noise: NDArray,
    geometry: Geometry,
    options: Options,
    runner: Runner,
) -> Outcome:
    """Sort the epochs between the samples `cuts` separately, and link their units."""
    epochs = []
    for start, part in cut_into_epochs(whitened, cuts):
        plan = plan_drift(part, Chunks(part.traces.recording), geometry, options, runner)
        outcome = _sort_by_plan(plan, noise, geometry, options, runner)
        epochs.append(SortedEpoch(start, plan.trajectory.chunks, outcome))

    # 9. Link the epochs.
    return join_epochs(epochs, geometry.probe(whitened.traces.channels))


def apply(
    model: TemplateModel,
    known: KnownUnits,
    cleaned: NoiseEstimate,
    geometry: Geometry,
    options: Options,
    runner: Runner,
) -> Outcome:
    """Find an earlier sorting's units in another recording.

    The earlier templates are moved to where this recording has them, and matched. If they no longer
    fit, the recording is sorted afresh, and its units get the earlier numbers. Either way, a cell
    that moves by itself during the recording is then given back the spikes that it lost. If
    another unit took those, both units are marked as wrong.
    """
    if model.unit_map.numbers.max() >= len(known.waveforms.values):
        raise ValueError("this sorting has more units than templates, so is damaged; sort afresh")
    earlier = model.bank(cleaned.traces, geometry)
    whitened = earlier.whitened

    runner.begin("following the units")
    plan = plan_drift(whitened, cleaned.chunks, geometry, options, runner, known=earlier)
    transferred = transfer_templates(earlier, plan, runner)
    plan.sample.release_cache()
    if transferred is None:
        fresh = _sort_whitened(whitened, cleaned, geometry, options, runner)
        outcome = recognise_units(fresh, known, cleaned, geometry, options)
        outcome = outcome._replace(classifier=model)
        other_cells = np.empty(0, np.int64)
    else:
        bank, trajectory = transferred
        matched, _ = match_recording(bank, trajectory, cleaned.noise, [], runner)
        runner.begin("judging the units")
        isolation = Isolation(median_matcher(bank), matched)
        unit_map = model.unit_map.carried(earlier, bank)
        other_cells = spikes_of_removed_cells(matched.spikes, bank, unit_map)
        outcome = _label_and_judge(isolation, matched, unit_map, known.waveforms, geometry, runner)
        outcome = outcome.with_notes(before=plan.notes)
    if options.follows_motion:
        outcome = recover_moved_cells(outcome, other_cells, whitened, cleaned.chunks, runner)
        outcome = mark_handovers(outcome, whitened)
    return part_as_before(outcome, model, cleaned, runner.threads)


def detect(
    cleaned: NoiseEstimate, geometry: Geometry, options: Options, runner: Runner
) -> tuple[SpikeTable, list[Note]]:
    """Whiten a recording, and return one event for each of its spikes, with the notes."""
    whitened, notes = learn_whitening(cleaned, geometry, options, runner)
    return detect_everywhere(whitened, cleaned.chunks, DETECTION.reporting_threshold, runner), notes


def default_band(sampling_rate: float) -> tuple[float, float]:
    """Return the usual pass band in Hz, lowered if it would come near the Nyquist frequency."""
    return BAND.low_hz, min(BAND.high_hz, BAND.max_fraction_of_rate * sampling_rate)
