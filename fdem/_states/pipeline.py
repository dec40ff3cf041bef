"""From a recording to its states."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._io.recording import Recording
from .._mixture.selection import Selection, nec_of
from .boundaries import runs
from .chain import Chain
from .choice import Trial
from .frames import Frames, Workers
from .ladder import Rung, rungs
from .model import Model
from .parameters import Ladder, Searching
from .signal import Signal
from .survey import Survey


class Labelled(NamedTuple):
    starts: NDArray  # of the runs
    labels: NDArray
    centres: NDArray  # of the windows
    probabilities: NDArray
    usual_distance: float


def find(
    recording: Recording,
    n_states: int | None,
    window: int | None,
    band: tuple[float, float] | None,
    workers: Workers,
) -> tuple[Model, Labelled, Selection]:
    """Try each length of window with each number of states; fit the best by EM; place its runs."""
    survey = Survey.of(recording)
    tried = rungs(Signal(recording, survey), band, window, workers)
    (framer, reduction, frames, windows), trial = _best(tried, n_states)
    count, projection, offset = trial.best[0], trial.projection, 0.0
    chain = Chain.of_path(trial.points, trial.paths[count]).fitted(trial.points, trial.is_break)
    chain = _in_order(chain, trial, keeps_all=n_states is not None)
    frames = frames._replace(features=projection.apply(frames.features))
    if reduction is not None:
        projection, offset = reduction.then(projection)  # type: ignore[assignment]
    chain = chain._replace(means=chain.means + offset)
    model = Model(
        survey, band, frames.length, frames.step, windows.length, projection, chain, np.inf
    )
    found = _labelled(
        model, framer.signal, frames._replace(features=frames.features + offset), workers
    )
    selection = _selection(trial, count, n_states)
    return model._replace(usual_distance=found.usual_distance), found, selection


def label(model: Model, recording: Recording, workers: Workers) -> Labelled:
    framer = model.framer(recording)
    frames = framer.frames(framer.stretches(), workers, model.projection.apply)
    return _labelled(model, framer.signal, frames, workers)


def _labelled(model: Model, signal: Signal, frames: Frames, workers: Workers) -> Labelled:
    windows, chain = frames.pooled(model.window), model.chain
    points = windows.features.astype(np.float64).reshape(-1, chain.means.shape[1])
    path = chain.path(points, windows.is_break)
    distances = ((points - chain.means[path]) ** 2).sum(axis=1)
    return Labelled(
        *runs(signal, frames, windows, path, chain.means, workers),
        np.rint(windows.centres).astype(np.int64),
        chain.expect(points, windows.is_break).probabilities,
        float(np.median(distances)) if len(path) else 0,
    )


def _best(tried: Iterator[Rung], n_states: int | None) -> tuple[Rung, Trial]:
    fewest, best, most_merit = max(Ladder.fewest, 2 * (n_states or 1)), None, None
    for rung in tried:
        if (count := len(rung.windows.starts)) < fewest:
            continue
        trial, length = (
            Trial(rung.windows, n_states, is_reduced=rung.reduction is not None),
            rung.windows.length,
        )
        # With one state all are equal, and a window about as long as they are many suits a plot.
        merit = *trial.best[1], -abs(np.log(length / count))
        if most_merit is None or merit > most_merit:
            best, most_merit = (rung, trial), merit
        elif best and best[1].holds and length <= Ladder.patience * best[0].windows.length:
            break
    if best is None:
        raise ValueError(
            f"the recording has under {fewest} windows that are not flat or missing; give a longer "
            "one, or a shorter window_s"
        )
    return best


def _in_order(chain: Chain, trial: Trial, *, keeps_all: bool) -> Chain:
    """Of first appearance, and without the states that no window is in."""
    path = chain.path(trial.points, trial.is_break)
    order = list(dict.fromkeys(path[np.append(True, np.diff(path) != 0)].tolist()))
    order += [k for k in range(len(chain.means)) if keeps_all and k not in order]
    return Chain(chain.means[order], chain.weights[order] / chain.weights[order].sum(), chain.stay)


def _selection(trial: Trial, chosen: int, given: int | None) -> Selection:
    counts = np.array(list(trial.paths))
    fits = [
        Chain.of_path(trial.points, path).expect(trial.points, trial.is_break)
        for path in trial.paths.values()
    ]
    likelihood, entropy = np.array([(fit.log_likelihood, fit.entropy) for fit in fits]).T
    nec, bic = nec_of(likelihood, entropy), 0.0 - 2 * np.array(list(trial.scores.values()))
    sound = tuple(k for k in trial.paths if trial.doubt(k) is None and trial.scores[k] >= 0)
    lowest = int(counts[bic.argmin()])
    if given:
        reason = "The number of states was given."
    elif chosen == 1:
        reason = "K = 1: at no length of window do any states last, and differ beyond chance."
    elif lowest != chosen:
        reason = f"K = {chosen} has the lowest BIC of those that hold"
        reason += f"; the {lowest} states {trial.doubt(lowest)}."
    else:
        reason = f"K = {chosen} has the lowest BIC, and its states last and differ beyond chance."
        reason += " There may be more; n_states sets any number." * (
            chosen == Searching.most_states
        )
    return Selection(
        counts,
        likelihood,
        entropy.clip(0),
        nec,
        bic,
        tuple(sorted({*sound, chosen})),
        chosen,
        reason,
    )
