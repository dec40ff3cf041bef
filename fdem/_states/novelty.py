"""How unlike all of the states a window is, and which stretches fit none of them.

The axes that tell the states apart are blind to most ways in which a new one could differ. So
novelty has its own view of a window, its *profile*: the features on random axes, which favour no
direction and keep distances (Johnson and Lindenstrauss 1984), and then the channels' mean levels.

Each state is a Gaussian there. A window's distance from a state is a mean squared Mahalanobis
distance, over that of the state's own windows while they were held out. Its novelty is the distance
from the nearest state, so a familiar window has about 1.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from .chain import viterbi
from .features import Describer
from .frames import HOPS, Frames, Reducer
from .parameters import Filtering, Novelty
from .projection import Projection, complete_frames, standardisation

_MIN_VARIANCE = 1e-6  # on a profile's axis, where a frame's noise has 1


class Profiler(NamedTuple):
    """The linear map from a frame's features and levels to its profile."""

    centre: NDArray  # (features,)
    axes: NDArray  # (features, n_axes)
    level_axes: NDArray  # (channels whose level counts, n_level_axes)
    gain_direction: NDArray  # (n_axes,): how a profile moves with the log of the signal's gain

    @classmethod
    def learn(cls, frames: Frames, describer: Describer) -> Self:
        """Draw axes for frames that have not been reduced. The data set only their scales."""
        centre, _, weights = standardisation(complete_frames(frames))
        # A histogram cannot see beyond its outer edges, so the mean level takes its place.
        is_used = describer.kinds != "bin"
        random_axes = _random_axes(int(is_used.sum()), Novelty.n_axes)
        axes = np.zeros((len(centre), random_axes.shape[1]), np.float32)
        axes[is_used] = weights[is_used, None] * random_axes
        level_axes = _random_axes(len(describer.level_channels), Novelty.n_level_axes)
        return cls(centre, axes, level_axes, 2 * axes[describer.kinds == "power"].sum(axis=0))

    def reducer(self, projection: Projection) -> Reducer:
        """Return the function from features and levels to points and profiles."""

        def reduce(features: NDArray, levels: NDArray) -> tuple[NDArray, NDArray]:
            """Return the points and the profiles of frames. Missing features are imputed."""
            points = projection.apply(features)
            dynamics = (projection.impute(features, points) - self.centre) @ self.axes
            return points, np.concatenate([dynamics, levels @ self.level_axes], axis=-1)

        return reduce


def _random_axes(n_features: int, max_axes: int) -> NDArray:
    """Return orthonormal axes (n_features, n_axes), which are the same in every call."""
    if n_features <= max_axes:
        return np.eye(n_features, dtype=np.float32)
    gaussians = np.random.default_rng(0).standard_normal((n_features, max_axes))
    return np.linalg.qr(gaussians)[0].astype(np.float32)


class Detector(NamedTuple):
    """A Gaussian for each mode of the states, and the novelty beyond which a window fits none."""

    states: NDArray  # (modes,): the state that each belongs to
    means: NDArray  # (modes, n_axes)
    whiteners: NDArray  # (modes, n_axes, n_axes): after which a sum of squares is the distance
    level_means: NDArray  # (modes, n_level_axes)
    level_whiteners: NDArray  # (modes, n_level_axes, n_level_axes)
    limit: NDArray  # a single number
    rejects: NDArray  # a single boolean: whether a stretch beyond the limit gets the label -1

    @classmethod
    def learn(
        cls, windows: Frames, n_axes: int, modes: NDArray, mode_states: NDArray
    ) -> tuple[Self, NDArray]:
        """Learn from the windows whose mode is not -1. Also return the novelty of all windows.

        Those that were learned from get the novelty that they had while they were held out.
        """
        profiles = windows.profiles.astype(np.float64)
        dynamics = profiles[:, :n_axes]
        levels = profiles[:, n_axes:]
        present = np.unique(modes[modes >= 0])
        members = [_inner_windows(modes == mode) for mode in present]
        pooled = _pooled_covariance(dynamics, members)

        gaussians = []
        held_out = []
        for rows, distances in zip(members, _held_out_distances(dynamics, members), strict=True):
            mean, whitener = _gaussian(dynamics[rows], pooled)
            typical = max(float(np.median(distances)), Novelty.min_distance)
            level_mean, level_whitener = _level_gaussian(levels[rows])
            gaussians.append((mean, whitener / np.sqrt(typical), level_mean, level_whitener))
            level_distances = _level_novelty(levels[rows], level_mean, level_whitener)
            held_out.append(distances / typical + level_distances)
        means, whiteners, level_means, level_whiteners = map(np.array, zip(*gaussians, strict=True))
        detector = cls(
            mode_states[present],
            means,
            whiteners,
            level_means,
            level_whiteners,
            limit=np.array(np.inf),
            rejects=np.array(True),
        )

        all_distances = detector.distances(profiles)
        for column, (rows, distances) in enumerate(zip(members, held_out, strict=True)):
            all_distances[rows, column] = distances
        novelty = all_distances.min(axis=1)
        half_width = round(Novelty.change_votes)
        lasting = np.concatenate([_running_median(novelty[rows], half_width) for rows in members])
        limit = Novelty.limit_factor * max(np.quantile(lasting, Novelty.limit_quantile), 1)
        return detector._replace(limit=np.array(limit)), novelty

    def distances(self, profiles: NDArray) -> NDArray:
        """Return the distance of profiles (..., width) from each mode, as (..., modes)."""
        dynamics, levels = np.split(profiles, [self.means.shape[1]], axis=-1)
        distances = np.empty((*profiles.shape[:-1], len(self.means)))
        for mode in range(len(self.means)):
            of_levels = _level_novelty(levels, self.level_means[mode], self.level_whiteners[mode])
            of_dynamics = _distances(dynamics, self.means[mode], self.whiteners[mode])
            distances[..., mode] = of_dynamics + of_levels
        return distances

    def level_distances(self, levels: NDArray) -> NDArray:
        """Return the mean squared Mahalanobis distances (n, modes) of levels (n, n_level_axes)."""
        gaussians = zip(self.level_means, self.level_whiteners, strict=True)
        return np.column_stack([_distances(levels, *gaussian) for gaussian in gaussians])

    def novelty(self, profiles: NDArray) -> NDArray:
        """Return the distance of each profile from the nearest mode."""
        return self.distances(profiles).min(axis=-1)

    def novelty_by_row(self, profiles: NDArray) -> NDArray:
        """Return the novelty of a few profiles (n, width), with bits that do not depend on n."""
        n_axes = self.means.shape[1]
        rows = profiles[:, None, None]  # each is a matrix of one row, against all modes at once
        of_dynamics = _distances(rows[..., :n_axes], self.means[:, None], self.whiteners)
        level_means = self.level_means[:, None]
        of_levels = _level_novelty(rows[..., n_axes:], level_means, self.level_whiteners)
        return (of_dynamics + of_levels).min(axis=(1, 2))

    def votes(self, novelty: NDArray) -> NDArray:
        """Return each window's vote, from -1 for familiar to 1 for novel.

        However strange a window is, it has one vote, so only what lasts is found novel.
        """
        log_ratios = np.log(np.maximum(novelty / self.limit, 1e-30))
        return np.clip(log_ratios / np.log(Novelty.full_vote_ratio), -1, 1)

    def is_novel(self, novelty: NDArray) -> NDArray:
        """Return whether each window lies in a lasting stretch that fits no state."""
        scores = np.zeros((len(novelty) + 1, 2))
        scores[0, 1] = -Novelty.change_votes  # before its first window, a recording is familiar
        scores[1:, 1] = self.votes(novelty)
        return viterbi(scores, np.full(len(scores), Novelty.change_votes))[1:] == 1


class Alarm:
    """The causal form of `Detector.is_novel`: it decides from the votes so far, as a CUSUM does."""

    def __init__(self) -> None:
        self.is_on = False
        self._votes_to_switch = 0.0

    def count(self, vote: float) -> None:
        """Take the next window's vote, and switch the alarm if enough are against it."""
        self._votes_to_switch = max(self._votes_to_switch + (-vote if self.is_on else vote), 0)
        if self._votes_to_switch > Novelty.change_votes:
            self.is_on = not self.is_on
            self._votes_to_switch = Novelty.change_votes - Filtering.hysteresis_votes


def _inner_windows(is_member: NDArray) -> NDArray:
    """Return the indices of a mode's windows, without those that hold part of another run."""
    padded = np.pad(is_member, HOPS // 2, mode="edge")
    is_inner = is_member & padded[HOPS:] & padded[:-HOPS]
    return np.flatnonzero(is_inner if 2 * is_inner.sum() > is_member.sum() else is_member)


def _running_median(values: NDArray, half_width: int) -> NDArray:
    """Return the median of each value and `half_width` more on each side, mirrored at the ends.

    In SciPy 1.15, `median_filter` writes outside an array that is shorter than its window.
    """
    padded = np.pad(values, half_width, mode="symmetric")
    return np.median(sliding_window_view(padded, 2 * half_width + 1), axis=1)


def _distances(x: NDArray, mean: NDArray, whitener: NDArray) -> NDArray:
    """Return the squared length of each whitened difference from the mean."""
    whitened = (x - mean) @ whitener
    return (whitened * whitened).sum(axis=-1)


def _level_novelty(levels: NDArray, mean: NDArray, whitener: NDArray) -> NDArray:
    """Return what the levels add to a distance; nothing where they are NaN for a missing channel.

    A sensor that is fitted anew shifts its level by many times its noise. So a moderate shift
    counts only by its log: enough to rank the window as stranger, and too little to reject it.
    """
    distances = np.fmax(_distances(levels, mean, whitener), 0)
    return Novelty.level_log_weight * np.log1p(distances) + Novelty.level_weight * distances


def _whitener(covariance: NDArray) -> NDArray:
    """Return the matrix after which a sum of squares is the mean squared Mahalanobis distance."""
    return np.linalg.cholesky(np.linalg.inv(covariance * len(covariance)))


def _gaussian(x: NDArray, pooled: NDArray) -> tuple[NDArray, NDArray]:
    """Return the mean and whitener of x, whose covariance is shrunk towards the pooled one."""
    mean = x.mean(axis=0)
    scatter = (x - mean).T @ (x - mean) + Novelty.prior_windows * pooled
    covariance = scatter / (len(x) + Novelty.prior_windows)
    sphere = Novelty.shrinkage * covariance.diagonal().mean() + _MIN_VARIANCE
    return mean, _whitener((1 - Novelty.shrinkage) * covariance + sphere * np.eye(len(mean)))


def _pooled_covariance(x: NDArray, members: list[NDArray]) -> NDArray:
    """Return the covariance of x's rows about their modes' means. `members` has each mode's."""
    residuals = np.vstack([x[rows] - x[rows].mean(axis=0) for rows in members])
    return residuals.T @ residuals / len(residuals)


def _held_out_distances(x: NDArray, members: list[NDArray]) -> list[NDArray]:
    """Return, for each mode, its rows' distances from a Gaussian that was fitted without them.

    One block of every mode is held out at a time, from the pooled covariance too. A mode with
    fewer rows than there are blocks gets distances of 1.
    """
    distances = [np.ones(len(rows)) for rows in members]
    for fold in range(Novelty.n_folds):
        blocks = {
            mode: np.array_split(np.arange(len(rows)), Novelty.n_folds)[fold]
            for mode, rows in enumerate(members)
            if len(rows) >= Novelty.n_folds
        }
        kept = [
            _apart_from(rows, blocks[mode]) if mode in blocks else rows
            for mode, rows in enumerate(members)
        ]
        pooled = _pooled_covariance(x, kept)
        for mode, block in blocks.items():
            gaussian = _gaussian(x[kept[mode]], pooled)
            distances[mode][block] = _distances(x[members[mode][block]], *gaussian)
    return distances


def _apart_from(windows: NDArray, block: NDArray) -> NDArray:
    """Return the windows outside a block of them, and if enough remain, not much overlapping it."""
    first, last = windows[block[[0, -1]]]
    is_apart = (windows < first - HOPS // 2) | (windows > last + HOPS // 2)
    return windows[is_apart] if is_apart.sum() >= HOPS else np.delete(windows, block)


def _level_gaussian(levels: NDArray) -> tuple[NDArray, NDArray]:
    """Return the mean and whitener of a mode's levels. Without any, they count for nothing."""
    width = levels.shape[1]
    levels = levels[~np.isnan(levels).any(axis=1)]
    if levels.size == 0:
        return np.zeros(width), np.zeros((width, width))
    mean = levels.mean(axis=0)
    covariance = (levels - mean).T @ (levels - mean) / len(levels)
    return mean, _whitener(covariance + Novelty.level_tolerance**2 * np.eye(width))
