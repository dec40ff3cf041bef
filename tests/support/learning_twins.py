"""Plain NumPy twins, in float64, of the kernels that learn templates and motion."""

import numpy as np
from scipy.ndimage import correlate1d, uniform_filter1d
from scipy.stats import multivariate_t
from twins import shifted


def student_mixture(points, shares, rule):
    """The last responsibilities (3, n), and the log-likelihood less their entropy."""
    d, pulls, fit, freedom = points.shape[1], np.ones_like(shares), -np.inf, rule["freedom"]
    for _ in range(rule["n_steps"]):
        weights, logs = shares * pulls, np.full(shares.shape, -1e30)
        weights[0] = 1
        for k in np.flatnonzero(shares.sum(axis=1) > 1e-6):
            mean = np.average(points, 0, weights[k])
            size, shape = (rule[f"{'unit' if k else 'background'}_{n}"] for n in ("size", "shape"))
            scale = (1 + shape**2 * mean @ mean) * np.eye(d)
            scale += (size**2 - shape**2) * np.outer(mean, mean)
            squares = np.sum((points - mean) @ np.linalg.inv(scale) * (points - mean), axis=1)
            pulls[k] = 1 / (1 + squares / freedom)
            logs[k] = np.log(shares[k].mean() * pulls[k] ** ((freedom + d) / 2))
            logs[k] -= np.linalg.slogdet(scale)[1] / 2
        shares = np.exp(logs - np.logaddexp.reduce(logs))
        if abs(fit - (fit := np.sum(shares * logs))) < 0.01:
            break
    return shares, fit


def along_main_axes(points, n_axes):
    mean = points.mean(axis=0) / np.linalg.norm(points.mean(axis=0))
    left, sizes, _ = np.linalg.svd(points - np.outer(points @ mean, mean), full_matrices=False)
    variances, ratio = sizes[: n_axes - 1] ** 2 / len(points), np.count_nonzero(mean) / len(points)
    excess = np.maximum(variances - 1 - ratio, 2 * np.sqrt(ratio))
    signal = (excess + np.sqrt(np.maximum(excess**2 - 4 * ratio, 0))) / 2
    gains = np.sqrt((1 + (signal**2 - ratio) / (signal + ratio)) / np.maximum(variances, 1))
    return np.column_stack([points @ mean, (left * sizes)[:, : n_axes - 1] * gains])


def split_units(points, rule):
    """The indices of each unit's points."""
    if (n := len(points)) < rule["fewest_spikes"]:
        return []
    scores, tail = along_main_axes(points, rule["n_axes"]), rule["fewest_spikes"] // 2
    cuts = scores.mean(axis=0), np.sort(scores, axis=0)[[tail, -tail - 1]].mean(axis=0)
    sides = [(0, 0), (1, 0), *((high, ~high) for cut in cuts for high in (scores > cut).T)]
    starts = np.zeros((len(sides), 3, n))
    for start, (first, second) in zip(starts, sides, strict=True):
        start[1], start[2] = first, second
    starts *= 1 - rule["background_share"]
    starts[:, 0] = 1 - starts.sum(axis=1)
    shares, fits = zip(*(student_mixture(scores, start, rule) for start in starts), strict=True)
    penalties = (rule["n_axes"] + 1) / 2 * np.log(n) * np.minimum(np.arange(len(starts)), 2)
    background, first, second = shares[best := np.argmax(fits - penalties)]
    if best > 1 and 0 < np.count_nonzero(first > second) < n:
        sides = np.flatnonzero(first > second), np.flatnonzero(first <= second)
        return [side[unit] for side in sides for unit in split_units(points[side], rule)]
    unit = np.flatnonzero(first + second > background)
    return [unit] * (len(unit) >= rule["fewest_spikes"])


def describe_spikes(points, residuals):
    mean = points.mean(axis=0)
    sizes = points @ mean / (energy := mean @ mean)
    spread = np.ptp(np.quantile(sizes, [0.067, 0.933])) / 3
    left = np.median(np.square(points - np.outer(sizes, mean)).sum(axis=1)) - np.count_nonzero(mean)
    by_channel = np.median(np.square(residuals).sum(axis=2), axis=0) - residuals.shape[2]
    return energy, np.sqrt(max(spread**2 - 1 / energy, 0)), max(left, 0), *by_channel.clip(0)


def fit_shapes(waveforms, weights, taper, freedom, noise_margin, negligible, negligible_share):
    """The shapes, each up to its sign, and the noise that they leave."""
    totals = weights.sum(axis=1)
    thirds = (3 * (totals.cumsum() - totals / 2) / totals.sum()).astype(int)
    is_member = np.unique(thirds)[:, None] == thirds
    variances = 1 / (is_member @ weights).ravel()
    rows = np.einsum("pd,dc,dct->pct", is_member, weights, waveforms * taper).reshape(
        -1, len(taper)
    )
    excess = np.square(rows := rows * variances[:, None]).sum(axis=1) / (freedom * variances)
    is_strong = excess >= min(1 + 4 * np.sqrt(2 / freedom), excess.max())
    (_, sizes, shapes), noise = np.linalg.svd(rows[is_strong]), variances[is_strong].mean()
    edge = noise_margin * noise * (np.sqrt(is_strong.sum()) + np.sqrt(freedom)) ** 2
    least = max(edge, 2 * negligible * len(is_member), negligible_share * sizes[0] ** 2)
    rank = np.sum(sizes**2 > least).clip(1, 6)
    return shapes[:rank], rank * freedom * noise / len(is_member)


def keep_heard(footprints, floors):
    heard = np.square(footprints).sum(axis=1, keepdims=True)
    return footprints * ((heard > floors) | (heard == heard.max(axis=2, keepdims=True)))


def pool_means(waveforms, weights, rows, sources, delay, shifts, pooled, totals):
    length, weights = waveforms.shape[2], weights[:, sources.clip(0)]
    padded = np.pad(waveforms[:, sources] * (sources >= 0)[:, None], ((0, 0), (0, 0), (99, 99)))
    sums, totals = pooled * totals[:, :, None], totals.copy()
    np.add.at(sums, rows, weights[:, :, None] * shifted(padded, 99 * 128 - delay, length, shifts))
    np.add.at(totals, rows, weights)
    return sums / totals[:, :, None], totals


def fit_field(drifts, means, weights, sites, is_on, across, mixing, gains, rule):
    """The depth, the fit and its errors."""
    n, half, energies = len(means), rule["window_um"], np.square(means).sum(axis=1)
    shares = weights[:, None] * energies**2 * is_on
    depth = np.average(sites[:, 1] - drifts[:n, None], weights=shares)
    x = sites[:, 0] - np.average(sites[:, 0], weights=shares.sum(axis=0))
    y = sites[:, 1] - depth - drifts[:, None]
    is_near = is_on * (np.abs(y).min(axis=0) < half)
    phases = np.pi / (2 * half) * (y.clip(-half, half) + half)
    waves = gains * np.sin(phases[:, :, None] * np.arange(1, len(gains) + 1))
    envelope, means = is_near / (1 + (x**2 + y**2) / rule["envelope_um"] ** 2), means * is_near
    basis = np.einsum(
        "e,ec,dc,cm,dcw->demw", is_near, mixing, envelope, across, waves, optimize=True
    )
    seen, later = np.split(basis := basis.reshape(*y.shape, -1), [n])
    precisions = 1 / (1 / weights + rule["inexact"] * energies.max())
    gram = np.einsum("d,dci,dcj->ij", precisions, seen, seen)
    energies = np.einsum("d,drc->r", weights, means**2)
    priors = energies / np.einsum("d,dci->", weights, seen**2)
    posteriors = np.linalg.inv(gram + np.eye(len(gram)) / priors[:, None, None])
    fits = posteriors @ np.einsum("d,dci,drc->ri", precisions, seen, means)[:, :, None]
    errors = np.sum(later @ posteriors[energies.argmax()] * later, axis=(1, 2))
    errors *= np.sqrt(energies / energies.max()).sum()
    return depth, np.einsum("dci,ri->drc", basis, fits[:, :, 0]), errors


def fit_deviations(drifts, means, weights, is_near, scales, shares, rule, trend):
    """At the knots, by conditioning each channel's whole covariance: the deviations, and errors."""
    n, fits = len(means), []
    sizes = np.maximum(np.einsum("d,drc->rc", weights, means**2) - n, 0) / weights.sum()
    sizes = (sizes + rule["spill"] * sizes.max(axis=1, keepdims=True) * is_near).reshape(-1, 1, 1)
    y = (means - trend[:n]).reshape(n, -1).T[:, :, None]
    for scale in scales:
        r = np.sqrt(5) * np.abs(drifts[:, None] - drifts[:n]) / scale
        for share in shares:
            seen, later = np.split(share * sizes * (1 + r + r**2 / 3) * np.exp(-r), [n], axis=1)
            inverse = np.linalg.inv(
                seen + (1 + rule["unit_size"] ** 2 * sizes) * np.diag(1 / weights)
            )
            cost = np.sum(y * (inverse @ y)) - np.linalg.slogdet(inverse)[1].sum()
            errors = share * sizes.sum() - np.sum(later @ inverse * later, axis=(0, 2))
            fits.append((cost, (later @ inverse @ y)[:, :, 0].T.reshape(trend[n:].shape), errors))
    return min(fits, key=lambda fit: fit[0])[1:]


def compare_templates(a, b):
    """Of waveforms (channels, length): their highest correlation, and its lag."""
    by_lag = sum(np.correlate(*pair, "full") for pair in zip(a, b, strict=True))
    early, top, late = (
        np.pad(by_lag, 1)[by_lag.argmax() :][:3] / np.linalg.norm(a) / np.linalg.norm(b)
    )
    offset = (early - late) / (2 * (early - 2 * top + late))
    return top + offset * (late - early) / 4, by_lag.argmax() - a.shape[1] + 1 + offset


def fit_moves(sums, weights, footprints, slopes, design, prior, floor):
    def inner(a, b):
        return np.einsum("urc,urc->u", a, b)

    counted = footprints * weights[:, None]
    slopes = (
        slopes - (inner(counted, slopes) / inner(counted, footprints))[:, None, None] * footprints
    )
    information = inner(slopes * weights[:, None], slopes)
    moves, variances = inner(slopes, sums) / information, 1 / information + floor
    pulls = 1 / variances
    for _ in range(3):
        found = np.linalg.solve(design.T * pulls @ design + prior, design.T * pulls @ moves)
        pulls = 5 / (4 * variances + (moves - design @ found) ** 2)
    return found


def background_odds(left, amplitude, size, noise, terms, rule):
    """For one spike, whose features are `left`."""

    def ratio(x, narrow, more):
        one, other = (
            multivariate_t(shape=variance * np.eye(x.size), df=rule["freedom"]).logpdf(x.ravel())
            for variance in (narrow + more, narrow)
        )
        return one - other

    broader = (rule["n_axes"] - 1) * rule["background_shape"] ** 2 * terms["energy"]
    variance, share = noise / terms["energy"] + 1 / terms["precision"], amplitude**2 / left.size
    return (
        ratio(np.array(size - 1), variance, rule["background_size"] ** 2),
        ratio(left, noise + share * terms["variation"], share * broader),
    )


def draw_map(counts, over_sizes, over_rungs, floor, temper, box):
    counts = counts + floor * counts.mean(axis=2, keepdims=True)
    sharp = correlate1d(counts, over_sizes, axis=0, mode="constant")
    sharp = broad = correlate1d(sharp, over_rungs, axis=1, mode="constant")
    for _ in range(3):
        broad = uniform_filter1d(broad, 1 + 2 * box, axis=1, mode="constant")
    least = floor * broad + 0.1 * counts.mean() + 1e-9
    return temper * np.log((sharp + least) / (broad + least)).swapaxes(1, 2)


def follow_shifts(scores, steps, is_break, near):
    """For one node, by summing over every path: the log-likelihood, the means and the sds."""
    n_bins, n = scores.shape
    paths, each = np.indices([n] * (n_bins + 1)).reshape(n_bins + 1, -1).T, np.arange(n_bins)
    masses = steps[is_break, paths[:, :-1], paths[:, 1:]] * np.exp(scores[each, paths[:, 1:]])
    masses, shifts = masses.prod(axis=1), np.arange(n)
    posterior = np.array([np.bincount(own, masses) for own in paths.T[1:]]) / masses.sum()
    close = posterior * (np.abs(shifts - posterior.argmax(axis=1)[:, None]) <= near)
    means = close @ shifts / close.sum(axis=1)
    return (
        np.log(masses.sum()),
        means,
        np.sqrt(np.sum(posterior * (shifts - means[:, None]) ** 2, 1)),
    )
