"""A plain NumPy twin of each kernel, in float64: the oracles of the tests."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import uniform_filter1d
from scipy.signal import butter, sosfiltfilt
from scipy.special import entr, logsumexp


def sliding_slowness(x, window, axis=0):
    """Return the variance of the differences over the variance, in each sliding window."""
    windows = sliding_window_view(np.asarray(x, np.float64), window, axis=axis)
    with np.errstate(all="ignore"):
        windows = windows - windows[..., :1]
        return np.diff(windows).var(axis=-1, ddof=1) / windows.var(axis=-1, ddof=1)


def bandpass(x, band, rate, margin, step):
    """Return x (samples, channels) filtered by SciPy, less its margins, as (channels, samples)."""
    sos = butter(3, band, "bandpass", fs=rate, output="sos")
    return sosfiltfilt(sos, x.astype(np.float64), axis=0, padlen=0)[margin:-margin:step].T


def periodogram(X):
    """Return each series' periodogram without its zero frequency, scaled to sum to 1."""
    X = np.asarray(X, np.float64)
    power = np.abs(np.fft.rfft(X - X.mean(axis=-1, keepdims=True))[..., 1:]) ** 2
    if X.shape[-1] % 2 == 0:
        power[..., -1] /= 2
    return power / power.sum(axis=(1, 2) if X.ndim == 3 else -1, keepdims=True)


def e_step(features, slopes, intercepts):
    """Return the responsibilities (n, K) and the log densities (n,) of a linear mixture."""
    scores = features.astype(np.float64) @ slopes.T + intercepts
    log_density = logsumexp(scores, axis=1)
    return np.exp(scores - log_density[:, None]), log_density


def em_step(features, slopes, intercepts):
    """Return each cluster's weighted sum and count, the log-likelihood, and the entropy."""
    responsibilities, log_density = e_step(features, slopes, intercepts)
    return (
        responsibilities.T @ features,
        responsibilities.sum(axis=0),
        log_density.sum(),
        entr(responsibilities).sum(),
    )


def group_means(features, order, size, n_clusters):
    """Return the means (K, F) of groups of `size` rows, which are dealt in the given order."""
    return np.array([features[order[k::n_clusters][:size]].mean(axis=0) for k in range(n_clusters)])


def tidy_clusters(weights, means, tolerance):
    """Return the weights and means of the distinct clusters that have weight, heaviest first."""
    weights = weights.copy()
    for k, mean in enumerate(means):
        is_same = np.abs(means[:k] - mean).sum(axis=1) < tolerance * np.abs(mean).sum()
        for earlier in np.flatnonzero(is_same & (weights[:k] > 0))[:1]:
            weights[earlier], weights[k] = weights[earlier] + weights[k], 0
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    return weights[order], means[order]


def bic_step(features, slopes, intercepts, power):
    """Return the responsibilities (K, n), the weighted sums (K, width) and the log-likelihood."""
    ratios = slopes @ features.T
    scores = intercepts[:, None] - power * np.log(ratios)
    log_density = logsumexp(scores, axis=0)
    responsibilities = np.exp(scores - log_density)
    return responsibilities, (responsibilities / ratios) @ features, log_density.sum()


def screen_channels(x, limits, max_ratio, block):
    """Return which channels of x (n, channels) are suspect, and the longest run with no change."""
    rails = [np.iinfo(x.dtype).min, np.iinfo(x.dtype).max] if x.dtype.kind in "iu" else []
    x = x.astype(np.float64)
    steps = np.abs(np.diff(x, axis=0))
    is_stuck = (np.diff(x[1:], axis=0, append=x[-1:]) == 0) | np.isin(x[1:], rails)
    is_faulty = ~(steps <= max_ratio * limits) | ((steps > limits) & is_stuck)
    blocks = x[: len(x) // block * block].reshape(-1, block, x.shape[1])
    has_still_block = (blocks == blocks[:, :1]).all(axis=1).any(axis=0)
    run_lengths = np.diff(np.flatnonzero(np.concatenate([[1], (steps != 0).any(axis=1), [1]])))
    return has_still_block | is_faulty.any(axis=0), run_lengths.max()


def peaks(x, limits, radius):
    """Return the samples and channels of the peaks in x (channels, n), in time order."""
    is_peak = np.zeros(x.shape, bool)
    if x.shape[1] > 2 * radius:
        windows = sliding_window_view(np.abs(x), 2 * radius + 1, axis=1)
        is_peak[:, radius : x.shape[1] - radius] = windows.argmax(axis=-1) == radius
    return np.nonzero((is_peak & (np.abs(x) > limits[:, None])).T)


def lobes(x, times, channels, neighbours, around, reach, config):
    """Return which events are lobes. The arrays of pairs are indexed [lobe, spike]."""
    x = x.astype(np.float64)
    heights = np.abs(x[channels, times])
    gaps = np.abs(times[:, None] - times)
    is_lower = heights[:, None] < np.where(2 * gaps <= reach, 1, config["far_fraction"]) * heights
    min_heights = np.maximum(heights - config["slack"], config["slack"])
    spike_shows = np.abs(x[channels[:, None], times]) > min_heights[:, None]

    of_lobe = x[around[channels], times[:, None]]
    of_spike = x[around[channels][:, :, None], times]
    energy = (of_lobe**2).sum(axis=1, keepdims=True)
    unlike = energy - (of_lobe[:, :, None] * of_spike).sum(axis=1) ** 2 / (of_spike**2).sum(axis=1)
    is_alike = unlike < config["unlike_fraction"] * energy + config["unlike_noise"]

    is_neighbour = neighbours[channels[:, None], around[channels]][:, :, None]
    fringe = (is_neighbour * (of_spike**2 - min_heights[:, None, None] ** 2))[:, 1:].sum(axis=1)
    is_reached = neighbours[np.ix_(channels, channels)] | (fringe > 0)
    return ((gaps <= reach) & is_reached & is_lower & spike_shows & is_alike).any(axis=1)


def frames(x, baseline, edges, frame, config):
    """Return the five outputs of `measure_frames`, for frames of `frame` samples."""
    whole = x[:, : edges[-1] * frame].astype(np.float64)
    energies = (whole.reshape(len(x), -1, frame) ** 2).sum(axis=2) / baseline[:, None]
    sums = []
    counts = []
    for block in np.split(energies, edges[1:-1], axis=1):
        inverses = 1 / np.where(block > config.blank_energy, block, 1)
        limits = config.spike_energy / inverses.mean(axis=1, keepdims=True)
        has_spike = np.pad(block > limits, ((0, 0), (1, 1)))
        is_clear = ~(has_spike[:, :-2] | has_spike[:, 1:-1] | has_spike[:, 2:])
        sums.append((inverses * is_clear).sum(axis=1))
        counts.append(is_clear.sum(axis=1))
    n_loud = (energies > config.loud_energy).sum(axis=0)
    n_blank = (energies == 0).sum(axis=0)
    return energies, np.transpose(sums), np.transpose(counts), n_loud, n_blank


def quantise(x, steps):
    """Return the whole numbers of steps that x is rounded to."""
    return np.trunc(x * steps + np.copysign(0.5, x))


def dominant(times, channels, heights, neighbours, radius):
    """Return which events have no higher one within `radius` on a neighbouring channel."""
    rivals = (np.abs(times[:, None] - times) <= radius) & neighbours[np.ix_(channels, channels)]
    earlier = np.tri(len(times), k=-1, dtype=bool)
    beaten = (heights > heights[:, None]) | ((heights == heights[:, None]) & earlier)
    return ~(rivals & beaten).any(axis=1)


def filter_bank(x, filters, n):
    """Return the first n outputs of each low-rank filter on x (channels, samples)."""
    out = np.zeros((len(filters), n))
    for row, (channels, spatial, temporal) in zip(out, filters, strict=True):
        windows = sliding_window_view(x[channels].astype(np.float64), temporal.shape[1], axis=1)
        row[:] = np.einsum("ctk,ck->t", windows[:, :n], spatial.T @ temporal)
    return out


def overlap_tables(first, second, min_overlap, shifts):
    """Return a pair's values, slopes and extents, each as seen from both filters; or None."""
    length = first.temporal.shape[1]
    spatial = np.zeros((2, 8, 1 + max(*first.channels, *second.channels)))
    for dense, (channels, weights, _) in zip(spatial, (first, second), strict=True):
        dense[: len(weights), channels] = weights
    if first is not second and np.linalg.norm(spatial[0] @ spatial[1].T) <= min_overlap:
        return None
    if first is not second:
        matters = np.linalg.norm(spatial[1] @ spatial[0].T, axis=1) > min_overlap / 6
        spatial[1, np.flatnonzero(matters)[-1] + 1 :] = 0
    u, v = (
        s[: len(f.temporal)].T @ f.temporal for s, f in zip(spatial, (first, second), strict=True)
    )
    by_lag = np.pad(sum(np.correlate(a, b, "full") for a, b in zip(u, v, strict=True)), 17)
    slopes = sliding_window_view(np.pad(by_lag, (3, 4)), 8) @ shifts[0, 1]
    values = np.array([by_lag, by_lag[::-1]])[:, :-1]
    extents = []
    for row in values:
        lags = np.flatnonzero(np.abs(row) > min_overlap / 3) - length - 16
        low = lags.min(initial=0)
        high = lags.max(initial=0) + 1
        width = -(-(high - low) // 16) * 16
        extents.append(min(low, length - width) + np.array([0, width]))
    return values, np.array([slopes, -slopes[::-1]])[:, :-1], extents


def shifted(x, tick, length, shifts):
    """Return `length` samples of x (..., n) from `tick` on, interpolated by the taps `shifts`."""
    start, phase = divmod(int(tick), len(shifts))
    windows = sliding_window_view(np.asarray(x, np.float64), 8, axis=-1)
    return windows[..., start - 3 : start - 3 + length, :] @ shifts[phase, 0]


def sum_windows(rows, labels, amplitudes, expected_energies):
    """Return each label's sums and weights, given the windows (n, width, length) already cut."""
    muting = (
        np.minimum(1, expected_energies[labels] / (rows**2).sum(axis=2)) ** 2 * amplitudes[:, None]
    )
    sums = np.zeros((*expected_energies.shape, rows.shape[2]))
    weights = np.zeros(expected_energies.shape)
    np.add.at(sums, labels, muting[:, :, None] * rows)
    np.add.at(weights, labels, muting * amplitudes[:, None])
    return sums, weights


def placed(shape, waveforms, spikes, shifts):
    """Return traces that hold the waveforms (units, channels, length) at the spikes' ticks."""
    x = np.zeros(shape)
    length = waveforms.shape[2]
    for tick, label, amplitude in zip(*spikes, strict=True):
        start, phase = divmod(int(tick), len(shifts))
        padded = np.pad(waveforms[label], ((0, 0), (8, 8)))
        x[:, start : start + length] += amplitude * shifted(
            padded, 8 * len(shifts) - phase, length, shifts
        )
    return x


def best_pair(x, waveforms, terms, ticks, shifts):
    """Return, by brute force, the two spikes among `ticks` that gain most, as (tick, unit)."""
    options = [(tick, unit) for unit in range(len(waveforms)) for tick in ticks]
    columns = np.array(
        [placed(x.shape, waveforms, ([t], [u], [1]), shifts).ravel() for t, u in options]
    )
    unit_of = np.array([unit for _, unit in options])
    precision = terms["precision"][unit_of].astype(float)
    penalty = terms["penalty"][unit_of]
    gram = columns @ columns.T
    with_prior = columns @ x.ravel() + precision
    diagonal = gram.diagonal() + precision
    joint = (
        np.outer(with_prior**2, diagonal)
        + np.outer(diagonal, with_prior**2)
        - 2 * gram * np.outer(with_prior, with_prior)
    )
    gain = joint / (np.outer(diagonal, diagonal) - gram**2) - np.add.outer(
        *[precision + penalty] * 2
    )
    gain[unit_of[:, None] == unit_of] = -np.inf
    return [options[i] for i in np.unravel_index(gain.argmax(), gain.shape)]


def describe_windows(rows, first, step, n_windows, taper, lags, edges):
    """Return what `describe_windows` does: the tapered windows, and their histograms.

    The histograms have the fraction of each ordinal pattern at each lag, and of each bin of values.
    """
    indices = first + step * np.arange(n_windows)[:, None] + np.arange(len(taper))
    x = rows[:, indices].swapaxes(0, 1).astype(np.float64)
    fractions = []
    for lag in lags:
        a, c = (rows[:, indices + shift].swapaxes(0, 1) for shift in (-lag, lag))
        codes = 4 * (a < x) + 2 * (x < c) + (a < c)
        fractions += [(codes == code) @ taper for code in (0, 2, 3, 4, 5, 7)]
    bins = (x[..., None] > edges[:, None]).sum(axis=3)
    fractions += [(bins == k) @ taper for k in range(edges.shape[1] + 1) if edges.size]
    fractions = np.reshape(fractions, (len(fractions), *x.shape[:2])).transpose(1, 2, 0)
    return (x - (x @ taper)[..., None]) * taper, fractions


def every_path(scores):
    """Return every path of states (K^steps, steps), and the sum of the scores along each."""
    paths = np.indices([scores.shape[1]] * len(scores)).reshape(len(scores), -1).T
    return paths, scores[np.arange(len(scores)), paths].sum(axis=1)


def forward_backward(scores, weights, stays):
    """Return the posterior, the expected draws and the log-likelihood, from every path."""
    paths, totals = every_path(scores)
    stays = np.append([0], stays[1:])
    drawn = (1 - stays) * weights[paths]
    kept = stays * (paths == np.roll(paths, 1, axis=1))
    masses = np.exp(totals) * (drawn + kept).prod(axis=1)
    path_probabilities = masses / masses.sum()
    is_state = paths[:, :, None] == np.arange(len(weights))
    draws = np.einsum(
        "p,pt,ptk->k", path_probabilities, drawn / (drawn + kept) * (stays > 0), is_state
    )
    return np.einsum("p,ptk->tk", path_probabilities, is_state), draws, np.log(masses.sum())


def viterbi(scores, costs):
    """Return the best path and its score, by trying them all. A change of state pays `costs`."""
    paths, totals = every_path(scores)
    totals -= (np.diff(paths) != 0) @ costs[1:]
    return paths[totals.argmax()], totals.max()


def burg(x, order):
    """Return Burg's whitening filter of this order, and the variance that it leaves."""
    a = np.ones(1)
    variance = np.mean(x**2)
    for _ in range(order):
        forward = np.convolve(x, a, "valid")[1:]
        backward = np.correlate(x, a, "valid")[:-1]
        reflection = -2 * forward @ backward / (forward @ forward + backward @ backward)
        a = np.append(a, [0]) + reflection * np.append(a, [0])[::-1]
        variance *= 1 - reflection**2
    return a, variance


def drawn_gaps(x, gaps, a, noise):
    """Return a draw of x at the indices `gaps`, from the process that filter `a` whitens.

    It conditions on the whole covariance matrix. `noise` has a standard normal value for each gap.
    """
    covariances = np.fft.irfft(abs(np.fft.rfft(a, 1 << 12)) ** -2)
    precision = np.linalg.inv(covariances[abs(np.subtract.outer(*[np.arange(len(x))] * 2))])
    known = np.setdiff1d(np.arange(len(x)), gaps)
    among = precision[np.ix_(gaps, gaps)]
    mean = -np.linalg.solve(among, precision[np.ix_(gaps, known)] @ x[known])
    return mean + np.linalg.solve(np.linalg.cholesky(among).T, noise)


def raised_variances(sums, counts, span, significance, min_change):
    """Return the variance over `span` blocks where it is significantly raised, and else 1."""
    total, count = (span * uniform_filter1d(a.astype(float), span) for a in (sums, counts))
    return np.where(
        total < count - np.maximum(significance * count**0.5, min_change * count), count / total, 1
    )
