"""States that are the user's classes: discriminant analysis of the labelled windows, in a chain.

The window, the cost of a change and whether classes have modes are those that best label the
stretches that are held out.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .chain import CERTAIN, Chain, clamped, means_by_label, scores, viterbi
from .frames import HOPS, Frames
from .labels import Labels
from .parameters import Projecting, Searching, Teaching
from .projection import Projection
from .search import paths_by_count

_N_PROBES = 32  # times in a stretch at which it is scored


class Lesson(NamedTuple):
    """What one length of window learns from the labels."""

    merit: float
    projection: Projection
    chain: Chain
    classes: NDArray  # of each of the chain's modes
    confusion: NDArray  # (classes, classes): held-out samples, by their label and by what they got
    accuracy: float
    usual_distance: float  # of a held-out window from the nearest mode, squared


def lesson(windows: Frames, labels: Labels, n_samples: int) -> Lesson | None:
    """None if some class has no window."""
    parts, folds = labels.in_parts(Teaching.n_folds)
    known = labels.of_windows(windows)
    if not np.isin(np.arange(len(labels.names)), known).all():
        return None
    principal = Projection.principal(windows, Teaching.n_axes)
    pupil = _Pupil(principal.apply(windows.features).astype(np.float64), windows, known)
    best = None
    for rank, (modes, classes) in enumerate(pupil.ways_to_model()):
        confusions, distance = pupil.held_out(modes, classes, parts, folds, n_samples)
        turn, means = pupil.fit(modes, len(classes))
        densities = scores(pupil.points @ turn, means)
        for step, (change, confusion) in enumerate(zip(Teaching.changes, confusions, strict=True)):
            path = classes[pupil.path(densities, classes, known, change)]
            blurred = Teaching.blur * windows.length * np.count_nonzero(np.diff(path)) / n_samples
            recalls = confusion.diagonal() / np.maximum(confusion.sum(axis=1), 1e-30)
            merit = recalls.mean() - blurred - Teaching.margin * (step + 2 * rank)
            if best is None or merit > best.merit:
                # A chain's changes cost what they always do, so the evidence is scaled instead.
                scale = np.sqrt(Searching.change / change)
                accuracy = max(confusion.trace() / max(confusion.sum(), 1e-30) - blurred, 0)
                chain = Chain.with_cost(scale * means, Searching.change)
                projection = principal.turned(scale * turn)
                best = Lesson(
                    merit, projection, chain, classes, confusion, accuracy, scale**2 * distance
                )
    return best


class _Pupil:
    def __init__(self, points: NDArray, windows: Frames, known: NDArray) -> None:
        """`known` has each window's class, or -1."""
        self.points, self._windows, self._known = points, windows, known
        earlier, later = windows.apart(HOPS)
        steps = points[later] - points[earlier]
        self._noise = steps.T @ steps / (2 * len(steps)) if len(steps) else np.eye(points.shape[1])

    def ways_to_model(self) -> Iterator[tuple[NDArray, NDArray]]:
        """Each window's mode or -1, and each mode's class: one for each class, and then several."""
        known, count = self._known, self._known.max() + 1
        yield known, np.arange(count)
        points, modes = self.points @ self.fit(known, count)[0], known.copy()
        classes: list[int] = []
        for k in range(count):
            own = np.flatnonzero(known == k)
            path = np.zeros(len(own), int)
            if len(own) > Searching.smoothed:
                is_break, x = np.diff(own, prepend=-2) > 1, points[own] - points[own].mean(axis=0)
                paths = paths_by_count(x, is_break, Teaching.most_modes, Teaching.changes[0])
                path = paths[max(paths)]
            modes[own] = len(classes) + path
            classes += [k] * (path.max() + 1)
        if len(classes) > count:
            yield modes, np.array(classes)

    def fit(self, modes: NDArray, count: int) -> tuple[NDArray, NDArray]:
        """The axes on which half a squared distance is in nats, and the modes' means on them."""
        x, own = self.points[modes >= 0], modes[modes >= 0]
        means, sizes = means_by_label(x, own)
        residuals, prior = x - means[own], Teaching.prior_windows * Projecting.overlap
        spread = (residuals.T @ residuals + prior * self._noise) / (len(x) + prior)
        least = Teaching.shrinkage * spread.diagonal().mean() * prior / (len(x) + prior)
        spread += (least + 1e-9) * np.eye(len(spread))
        turn = np.linalg.cholesky(np.linalg.inv(Projecting.overlap * spread))
        found = np.full((count, len(turn)), np.nan)
        found[np.flatnonzero(sizes)] = means[sizes > 0] @ turn
        return turn, found

    def path(self, densities: NDArray, classes: NDArray, known: NDArray, change: float) -> NDArray:
        costs = np.where(self._windows.is_break, 0, change)
        return viterbi(clamped(densities, classes, known), costs)[0]

    def held_out(
        self, modes: NDArray, classes: NDArray, parts: Labels, folds: NDArray, n_samples: int
    ) -> tuple[NDArray, float]:
        """A table of confusion for each cost of a change; and the usual squared distance."""
        centres, count, sizes = self._windows.centres, len(parts.names), parts.stops - parts.starts
        confusions = np.zeros((len(Teaching.changes), count, count))
        times = parts.starts[:, None] + sizes[:, None] * (np.arange(_N_PROBES) + 0.5) / _N_PROBES
        probes = np.searchsorted((centres[1:] + centres[:-1]) / 2, times)
        distances: list[float] = []
        for fold in range(Teaching.n_folds):
            is_out = folds == fold
            is_hidden = parts.take(is_out).of_windows(self._windows) >= 0
            shown = np.where(is_hidden, -1, modes)
            if shown.max() < 0:
                continue
            turn, means = self.fit(shown, len(classes))
            points = self.points @ turn
            densities = np.nan_to_num(scores(points, means), nan=-CERTAIN / 2)
            distances += list(
                np.square(points[is_hidden]).sum(axis=1) - 2 * densities[is_hidden].max(axis=1)
            )
            # Labels close by help with this recording; one that is mostly scored is for others.
            helps = 2 * sizes.sum() < n_samples
            known = np.where(is_hidden | (not helps), -1, self._known)
            for confusion, change in zip(confusions, Teaching.changes, strict=True):
                found = classes[self.path(densities, classes, known, change)[probes[is_out]]]
                at = parts.classes[is_out, None], found
                np.add.at(confusion, at, sizes[is_out, None] / _N_PROBES)
        return confusions, float(np.median(distances or np.inf))
