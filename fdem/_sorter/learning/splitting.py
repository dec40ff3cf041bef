"""Grouping the spikes of one neighbourhood: too many clusters by spectrum, then join and split.

Features are (n, channels, shapes), with noise of about unit variance in each. Two groups are
apart if the density along a line between them has a valley, as in ISO-SPLIT (Magland and Barnett);
or, as a small group shows no valley beyond chance, if the paper's EM and NEC find two crisp modes.
"""

import numpy as np
from numpy.typing import NDArray

from ..._kernels import kernels
from ..._kernels.arrays import FLOAT32
from ..._mixture.describing import spectral_features
from ..._mixture.families import Gaussian, KullbackLeibler
from ..._mixture.features import Features
from ..._mixture.search import Effort, Search
from ..._threads import Threads
from ..core.axes import principal_axes
from ..core.indexing import members
from ..parameters import Clustering

_N_AXES = 3
# Equal bins, a third of the way wide, on the middles of two groups and at three places between.
_BINS = np.add.outer([0, 1, 0.35, 0.5, 0.65], [-1 / 6, 1 / 6]).astype(FLOAT32)


def cluster(features: NDArray, shapes: NDArray, seed: int) -> list[NDArray]:
    """The indices in each cluster. Spikes that are like no others, as collisions are, join none."""
    points = features.reshape(len(features), -1)
    kept = np.flatnonzero(_has_company(points))
    if len(kept) < Clustering.smallest:
        return []
    labels = _by_spectrum(features[kept] @ shapes, seed)
    points = points[kept]
    groups = _join(points, members(_by_distance(points, labels), labels.max() + 1))
    parts = [kept[group[part]] for group in groups for part in split(points[group])]
    return [part for part in parts if len(part) >= Clustering.smallest]


def split(points: NDArray, *, in_bands: bool = False) -> list[NDArray]:
    """The indices of each part, cutting wherever a principal axis shows a valley.

    `in_bands` is for points in order of drift, which may turn the axis that parts two units.
    """
    is_high = _halves(points)
    if is_high is None and in_bands:
        is_high = _halves_by_band(points)
    if is_high is None:
        return [np.arange(len(points))]
    sides = np.flatnonzero(~is_high), np.flatnonzero(is_high)
    return [side[part] for side in sides for part in split(points[side], in_bands=in_bands)]


def _halves(points: NDArray) -> NDArray | None:
    if len(points) < 2 * Clustering.smallest:
        return None
    found = _first_cut(points, np.zeros(1, np.int64), len(points))
    return None if found is None else found[1]


def _first_cut(points: NDArray, starts: NDArray, size: int) -> tuple[int, NDArray] | None:
    """The start of the first window of points that falls in two, and the side that each is on."""
    scores = principal_axes(points, _N_AXES, centred=True, windows=(starts, size))[1]
    scores = scores.reshape(-1, size)
    cuts, moments = np.empty(len(scores), FLOAT32), np.empty((len(scores), 2, 2), FLOAT32)
    counts = np.empty((len(scores), len(_BINS)), np.int64)
    kernels(FLOAT32).cut_in_two(np.sort(scores), Clustering.smallest, _BINS, cuts, moments, counts)
    has_valley = _thin_out(counts)
    for i in np.flatnonzero(has_valley | _are_far(moments[:, 0], moments[:, 1])):
        is_high: NDArray | None = scores[i] > cuts[i]
        if not has_valley[i] or np.sum(scores[i] > cuts[i]) < Clustering.smallest:
            is_high = two_modes(scores[i], scores[i] > cuts[i])
        if is_high is not None:
            return starts[i // _N_AXES], is_high
    return None


def two_modes(values: NDArray, is_high: NDArray) -> NDArray | None:
    """The sides that EM reaches from `is_high`, if they are crisp and far apart."""
    sides = values[~is_high], values[is_high]
    if min(map(len, sides)) < Clustering.smallest:
        return None
    if not _are_far(*np.array([(side.mean(), side.var()) for side in sides]).T):
        return None
    family, y = Gaussian(least_variance=1), values.astype(np.float64)
    features = Features.of(np.column_stack([y, y * y]), Threads(1))
    search = Search(features, family, Effort("random", 1, 20, 1e-3), 0)
    fit = search.fit_from(np.array([~is_high, is_high], float)[:, search.sampled_rows])
    gain, means = fit.log_likelihood - search.one_cluster().log_likelihood, fit.mixture.means
    if (
        fit.n_clusters < 2
        or 2 * gain - 3 * np.log(len(y)) < Clustering.least_bic
        or fit.entropy > Clustering.most_nec * gain
        or not _are_far(means[:, 0], family.variances(means))
    ):
        return None
    is_high = features.assign(*fit.mixture.linear_form(family)).labels == means[:, 0].argmax()
    return is_high if min(is_high.sum(), (~is_high).sum()) >= Clustering.smallest else None


def _are_far(means: NDArray, variances: NDArray) -> NDArray:
    """No group is tighter than the noise, whose variance is 1."""
    spread = np.sqrt(np.maximum(variances, 1)).sum(axis=-1)
    return np.abs(means[..., 1] - means[..., 0]) > Clustering.least_gap * spread


def _halves_by_band(points: NDArray) -> NDArray | None:
    """Find a band with a valley, and follow its two sides through the bands on either hand."""
    size = max(Clustering.band_spikes, len(points) // Clustering.n_bands)
    starts = np.arange(0, len(points) - size, size // 2)
    if not len(starts) or (found := _first_cut(points, starts, size)) is None:
        return None
    start, seed = found
    later = _followed(points[start:], seed)
    earlier = _followed(points[start + size - 1 :: -1], seed[::-1])
    return np.append(earlier[: size - 1 : -1], later)


def _followed(points: NDArray, seed: NDArray) -> NDArray:
    """Each point joins the side whose latest members are nearer. The first are `seed`'s."""
    is_high, step = np.append(seed, np.zeros(len(points) - len(seed), bool)), len(seed) // 4
    for start in range(len(seed), len(points), step):
        low, high = (
            points[np.flatnonzero(is_high[:start] == side)[-step:]].mean(axis=0) for side in (0, 1)
        )
        is_high[start : start + step] = (points[start : start + step] - (low + high) / 2) @ (
            high - low
        ) > 0
    return is_high


def _has_company(points: NDArray) -> NDArray:
    if len(points) < Clustering.smallest:
        return np.zeros(len(points), bool)
    energy = (points**2).sum(axis=1)
    distance = energy[:, None] - 2 * points @ points.T + energy
    near = Clustering.near_per_dimension * np.count_nonzero(points[0]) + Clustering.near_slack
    near = near + Clustering.near_share * energy
    return (distance < near[:, None]).sum(axis=1) >= Clustering.smallest - 1


def _by_spectrum(waveforms: NDArray, seed: int) -> NDArray:
    """The paper's EM on pmfs over (channel, frequency), which no misalignment disturbs."""
    n_clusters = min(len(waveforms) // (2 * Clustering.smallest), Clustering.most_clusters)
    if n_clusters < 2:
        return np.zeros(len(waveforms), np.int64)
    features, family = spectral_features(waveforms, Threads(1)), KullbackLeibler(waveforms.shape[2])
    fit = Search(features, family, Effort("random", 1, 6, 1e-2), seed).fit(n_clusters)
    return features.assign(*fit.mixture.linear_form(family)).labels


def _by_distance(points: NDArray, labels: NDArray) -> NDArray:
    """A few rounds of k-means, which sees the amplitude and phase that spectra leave out."""
    for _ in range(3):
        shares = (labels == np.unique(labels)[:, None]).astype(points.dtype)
        centres = shares @ points / shares.sum(axis=1, keepdims=True)
        labels = (points @ centres.T - 0.5 * (centres**2).sum(axis=1)).argmax(axis=1)
    return labels


def _join(points: NDArray, groups: list[NDArray]) -> list[NDArray]:
    """Join groups, nearest first, until a valley lies between every two."""
    pending = [(group, points[group].mean(axis=0)) for group in groups if len(group)]
    centres = np.array([centre for _, centre in pending])
    found = dict(enumerate(group for group, _ in pending))
    distance = ((centres[:, None] - centres) ** 2).sum(axis=2)
    np.fill_diagonal(distance, np.inf)
    while np.isfinite(distance.min()):
        a, b = divmod(int(distance.argmin()), len(distance))
        distance[a, b] = distance[b, a] = np.inf
        if _are_apart(points[found[a]], points[found[b]]):
            continue
        found[a] = np.append(found[a], found.pop(b))
        centres[a] = points[found[a]].mean(axis=0)
        others = [k for k in found if k != a]
        distance[b] = distance[:, b] = np.inf
        distance[a, others] = distance[others, a] = ((centres[others] - centres[a]) ** 2).sum(
            axis=1
        )
    return list(found.values())


def _are_apart(a: NDArray, b: NDArray) -> bool:
    axis = b.mean(axis=0) - a.mean(axis=0)
    low, high = a @ axis, b @ axis
    if min(len(a), len(b)) < Clustering.smallest:  # too few to show a valley, so ask for a wide gap
        return bool(axis @ axis > 2 * ((a.var(axis=0) + b.var(axis=0)).sum() + a.shape[1] / 2))
    # Each point has pulled the axis towards itself, which in many dimensions fakes a gap.
    return _has_valley(low + a.var(axis=0).sum() / len(a), high - b.var(axis=0).sum() / len(b))


def _has_valley(low: NDArray, high: NDArray) -> bool:
    """Whether values thin out, beyond chance, between the middles of two groups."""
    if min(len(low), len(high)) < Clustering.smallest:
        return False
    start, stop = (np.partition(side, len(side) // 2)[len(side) // 2] for side in (low, high))
    if stop - start <= 0:
        return False
    places = np.sort(np.append(low, high) - start) / (stop - start)
    return bool(_thin_out(np.diff(np.searchsorted(places, _BINS))[:, 0]))


def _thin_out(counts: NDArray) -> NDArray:
    """From counts (..., bins) in _BINS."""
    peak, valley = counts[..., :2].min(axis=-1), counts[..., 2:].min(axis=-1)
    is_significant = peak - valley > Clustering.significant * np.sqrt(peak + valley)
    return (valley < Clustering.valley * peak) & is_significant
