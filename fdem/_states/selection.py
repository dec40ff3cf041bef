"""How the number of states came about, for the user to read."""

import numpy as np

from .._mixture.selection import Selection, nec_of
from .chain import Chain
from .choice import Trial
from .classes import Lesson
from .labels import Labels
from .parameters import Searching, Teaching


def selection_by_trial(trial: Trial, chosen: int, given: int | None) -> Selection:
    counts = np.array(list(trial.paths))
    fits = [
        Chain.of_path(trial.points, path).expect(trial.points, trial.is_break)
        for path in trial.paths.values()
    ]
    likelihood, entropy = np.array([(fit.log_likelihood, fit.entropy) for fit in fits]).T
    nec, bic = (
        nec_of(likelihood, entropy),
        0.0 - 2 * trial.n_independent * np.array(list(trial.scores.values())),
    )
    sound = tuple(k for k in trial.paths if trial.doubt(k) is None and trial.scores[k] >= 0)
    lowest = int(counts[bic.argmin()])
    if given:
        reason = "The number of states was given."
    elif chosen == 1:
        reason = "K = 1: at no length of window do any states last, and differ beyond chance."
    elif lowest != chosen:
        reason = f"K = {chosen} has the best score of those that hold"
        reason += f"; the {lowest} states {trial.doubt(lowest)}."
    else:
        reason = f"K = {chosen} has the best score, and its states last and differ beyond chance."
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


def selection_by_labels(labels: Labels, lesson: Lesson) -> Selection:
    count, unknown = len(labels.names), np.full(1, np.nan)
    reason = f"The states are the {count} classes of the labels. On stretches that were held out, "
    reason += f"{lesson.accuracy:.0%} of the time gets its label."
    if np.bincount(labels.classes).min() < Teaching.n_folds:
        reason += f" That is too hopeful, as some class has under {Teaching.n_folds} stretches."
    return Selection(np.array([count]), unknown, unknown, unknown, unknown, (count,), count, reason)
