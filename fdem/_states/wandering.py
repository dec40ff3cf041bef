"""How much of the windows' spread a path of states explains, given that states wander.

Neighbouring windows differ only by noise, but a real state also drifts about its mean. So a state's
spread is that of all its windows about its mean; and how far the halves of a run lie apart shows
how far a state moves without becoming another.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .chain import means_by_label
from .frames import HOPS
from .parameters import Choosing


class Wandering(NamedTuple):
    log_volume: float  # of a state's spread: less is a higher likelihood for each window, in nats
    separation: float  # of the nearest two states, squared, over how far a run wanders

    @classmethod
    def of(cls, points: NDArray, path: NDArray) -> Self:
        means = means_by_label(points, path)[0]
        residuals = points - means[path]
        spread, drift = residuals.T @ residuals / len(path), _drift(residuals, path)
        whole = spread + Choosing.least_spread * np.eye(len(spread))
        distances = np.square(means[:, None] - means).sum(axis=2)[np.triu_indices(len(means), 1)]
        separation = distances.min(initial=np.inf) / max(np.trace(drift), 1e-30)
        return cls(float(np.linalg.slogdet(whole)[1] / 2), float(separation))


def _drift(residuals: NDArray, path: NDArray) -> NDArray:
    """Half the covariance of the difference between a run's halves, weighted by its length."""
    edges = np.flatnonzero(np.diff(path, prepend=-1, append=-1))
    is_long = np.diff(edges) >= 2 * HOPS
    # The windows at its ends hold some of the neighbours.
    firsts, lasts = edges[:-1][is_long] + 1, edges[1:][is_long] - 1
    if not len(firsts):
        return residuals.T @ residuals / len(path)
    cuts = np.column_stack([firsts, (firsts + lasts) // 2, lasts])
    sums = np.add.reduceat(residuals, cuts.ravel()).reshape(*cuts.shape, -1)[:, :2]
    moves = np.diff(sums / np.diff(cuts)[:, :, None], axis=1)[:, 0]
    return (moves.T * (lasts - firsts)) @ moves / (2 * (lasts - firsts).sum())
