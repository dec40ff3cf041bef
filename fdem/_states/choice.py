"""Judging the paths of states that one length of window gives."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .chain import means_by_label
from .frames import HOPS, Frames
from .parameters import Choosing, Projecting, Searching
from .projection import Projection, centred
from .search import changes_between, merging_losses, paths_by_count
from .wandering import Wandering

CHANCE, BRIEF = "are not all further apart than chance", "last too briefly"
NEAR = "are not all further apart than one of them wanders"


class Trial:
    """Each path's score is its gain in log-likelihood since one state, less what it costs.

    It is for each independent window, so that lengths of window can be compared.
    """

    def __init__(self, windows: Frames, n_states: int | None, *, is_reduced: bool) -> None:
        """Features that are reduced to their principal axes are in units of their noise."""
        self._is_reduced = is_reduced
        self.windows, self.projection = windows, Projection.whitening(windows)
        self.points = self.projection.apply(windows.features).astype(np.float64)
        self.is_break, self._n_states = windows.is_break, n_states
        most, change = n_states or Searching.most_states, Searching.change
        self.paths = paths_by_count(self.points, self.is_break, most, change)
        # States that were asked for may be too faint to pay for their changes.
        while n_states and n_states not in self.paths and change > 1e-2:
            self.paths = paths_by_count(self.points, self.is_break, most, change := change / 4)
        self.n_independent = len(self.points) / Projecting.overlap
        self._fits = {count: Wandering.of(self.points, path) for count, path in self.paths.items()}
        self.scores = {count: self._score(count) for count in self.paths}
        self.doubts: dict[int, str | None] = {1: None}
        self._spread: _Spread | None = None

    @cached_property
    def best(self) -> tuple[int, tuple]:
        """The number of states, and its merit beside those of other lengths of window."""
        if self._n_states:
            count = max(self.paths)
            return count, (count, self.doubt(count) in (None, NEAR), self.scores[count])
        ranked = sorted(self.scores, key=self.scores.__getitem__, reverse=True)
        count = next(count for count in ranked if self.doubt(count) is None)
        return count, (self.scores[count],)

    @property
    def holds(self) -> bool:
        """Whether the best has several states, as many as were asked for, and no doubt."""
        return self.best[0] >= (self._n_states or 2) and self.doubt(self.best[0]) is None

    def doubt(self, count: int) -> str | None:
        """What speaks against these states, whatever their score."""
        if count not in self.doubts:
            path = self.paths[count]
            runs = np.sort(np.diff(np.flatnonzero(np.diff(path)), prepend=-1, append=len(path) - 1))
            if runs[np.searchsorted(runs.cumsum(), len(path) / 2)] < Choosing.least_run * HOPS:
                self.doubts[count] = BRIEF
            else:
                self._spread = self._spread or _Spread.of(
                    self.windows, self.projection.centre, self._is_reduced
                )
                is_near = self._fits[count].separation < Choosing.separation
                is_real = self._spread.tells_apart(path, self.n_independent)
                self.doubts[count] = CHANCE if not is_real else NEAR if is_near else None
        return self.doubts[count]

    def _score(self, count: int) -> float:
        gain = self._fits[1].log_volume - self._fits[count].log_volume
        cost = Choosing.per_axis * self.points.shape[1] / self.n_independent + Choosing.per_window
        # Any wandering path gains by more steps, so the gain must also grow as the root of K.
        return float((gain - (count - 1) * cost) / np.sqrt(count))


class _Spread(NamedTuple):
    """All the features, on a common scale. The axes were chosen for being slow, so on them even
    noise looks as if it had states; here it does not.
    """

    features: NDArray
    total: float  # of their squares
    n_independent: float  # windows
    n_free: float  # features, allowing for their correlation

    @classmethod
    def of(cls, windows: Frames, centre: NDArray, is_reduced: bool) -> "_Spread":
        x = centred(windows.features, centre)
        x /= 1 if is_reduced else np.sqrt((x * x).mean(axis=0) + 1e-9)
        # Overlapping windows differ less than those that are apart, by their correlation.
        steps = [x[lag:] - x[:-lag] for lag in range(1, HOPS + 1)]
        *near, far = (np.vdot(step, step) / len(step) + 1e-30 for step in steps)
        overlap = np.clip(1 + 2 * sum(1 - own / far for own in near), 1.5, 2.7)
        # Unrelated vectors of n free features have products of variance |v|^4 / n.
        noise, lags = steps[-1], range(2 * HOPS, 4 * HOPS + 1, 2)
        products = np.concatenate(
            [np.einsum("tf,tf->t", noise[lag:], noise[:-lag]) for lag in lags]
        )
        n_free = far**2 / (np.mean(products**2) + 1e-30)
        return cls(x, float(np.vdot(x, x)) + 1e-30, len(x) / overlap, float(n_free))

    def tells_apart(self, path: NDArray, n_places: float) -> bool:
        """Whether the states differ beyond chance: all together, and every two.

        The path was free to put its changes in any of `n_places`, which chance gains by.
        """
        means, sizes = means_by_label(self.features, path)
        count, between = len(sizes), sizes @ (means * means).sum(axis=1)
        by_chance = max(self.total - between, 1e-9 * self.total) / max(
            self.n_independent - count, 1
        )
        freedom = np.log(n_places) * changes_between(path)
        pairs = np.triu_indices(count, 1)
        of_all = (count - 1) * self._evidence(between / (count - 1) / by_chance)
        # States may differ in their noise, and halves of a noisy one differ more by chance.
        within = np.bincount(path, np.vecdot(self.features, self.features))
        within -= sizes * (means * means).sum(axis=1)
        freedoms = sizes * self.n_independent / len(path) - 1
        own = (within[:, None] + within) / np.maximum(freedoms[:, None] + freedoms, 1)
        losses = merging_losses(means, sizes) / np.maximum(own, by_chance)
        of_pairs = self._evidence(2 * losses[pairs])
        return bool(
            of_all > Choosing.evidence * freedom[pairs].sum() + Choosing.least_evidence
            and (of_pairs > Choosing.pair_evidence).all()
        )

    def _evidence(self, ratios: NDArray) -> NDArray:
        """The log-likelihood ratio that a mean varies so many times more than chance makes it."""
        ratios = np.maximum(ratios, 1)
        return self.n_free * (ratios - 1 - np.log(ratios)) / 2
