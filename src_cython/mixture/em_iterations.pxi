# Whole EM iterations under the paper's likelihood, for so few series that a pass over them takes
# less time than Python does between two passes. em.py has the same for any likelihood.

cdef struct Rule:
    double n_observations
    double floor  # of a spectrum's bins
    double negligible  # a cluster's size, below which it is empty
    double tol


cdef void maximise(
    const double* sums, const double* sizes, const double* overall, Py_ssize_t n_clusters,
    Py_ssize_t width, double negligible, double* weights, double* means,
) noexcept nogil:
    cdef Py_ssize_t k, j
    cdef double total = 0, scale
    for k in range(n_clusters):
        weights[k] = 0 if sizes[k] < negligible else sizes[k]
        total += weights[k]
        scale = 1 / max(sizes[k], negligible)
        for j in range(width):
            means[k * width + j] = sums[k * width + j] * scale if weights[k] else overall[j]
    for k in range(n_clusters):
        weights[k] /= total


cdef double relative_form(
    const double* weights, const double* means, const double* overall, Py_ssize_t n_clusters,
    Py_ssize_t width, const Rule* rule, double* peaks, real* slopes, real* intercepts,
) noexcept nogil:
    """Slopes and intercepts less the largest of each; returns what that takes off a mean score.

    slopes has room for whole vectors.
    """
    cdef Py_ssize_t k, j
    cdef double heaviest = 0, common = 0
    for j in range(width):
        peaks[j] = rule.floor
    for k in range(n_clusters):
        heaviest = max(weights[k], heaviest)
        for j in range(width):
            peaks[j] = max(means[k * width + j], peaks[j])
    for j in range(width):
        common += log(peaks[j]) * overall[j]
        peaks[j] = 1 / peaks[j]
    for k in range(n_clusters):
        intercepts[k] = log(max(weights[k], 1e-300) / heaviest)
        for j in range(width):
            slopes[k * width + j] = max(means[k * width + j], rule.floor) * peaks[j]
    for j in range(n_clusters * width, ceil_div(n_clusters * width, LANES) * LANES):
        slopes[j] = 1
    for j in range(ceil_div(n_clusters * width, LANES)):
        (<vec*>slopes)[j] = splat(rule.n_observations) * log_positive((<vec*>slopes)[j])
    return rule.n_observations * common + log(heaviest)


def iterate_em(
    const real[:, :, ::1] panels, Py_ssize_t n, const double[::1] overall, Rule rule,
    Py_ssize_t until, double[:, ::1] weights, double[:, :, ::1] means, double[:, :, ::1] sums,
    double[:, ::1] sizes, double[::1] log_likelihood, double[::1] entropy, double[::1] gain,
    int64_t[::1] n_iter, uint8_t[::1] converged,
):
    """Iterate each model, in place, until it converges or has done `until` iterations.

    overall is the mean of the features. From weights on, the arrays are those of a `Restarts`.
    """
    cdef Py_ssize_t m, n_models = means.shape[0], n_clusters = means.shape[1]
    cdef Py_ssize_t width = means.shape[2]
    require(n_models == weights.shape[0] == sums.shape[0] == sizes.shape[0] == gain.shape[0])
    require(n_models == log_likelihood.shape[0] == entropy.shape[0])
    require(n_models == n_iter.shape[0] == converged.shape[0])
    require(n_clusters == weights.shape[1] == sums.shape[1] == sizes.shape[1])
    require(width == panels.shape[1] == overall.shape[0] == sums.shape[2])
    cdef Pass series = Pass(panels, n, n_clusters)
    cdef Scratch slopes = Scratch(ceil_div(n_clusters * width, LANES))
    cdef Scratch intercepts = Scratch(ceil_div(n_clusters, LANES)), peaks = Scratch(width)
    cdef double likelihood, step
    with nogil:
        for m in range(n_models):
            while n_iter[m] < until and not converged[m]:
                maximise(
                    &sums[m, 0, 0], &sizes[m, 0], &overall[0], n_clusters, width, rule.negligible,
                    &weights[m, 0], &means[m, 0, 0],
                )
                likelihood = n * relative_form(
                    &weights[m, 0], &means[m, 0, 0], &overall[0], n_clusters, width, &rule,
                    <double*>peaks.vectors, <real*>slopes.vectors, <real*>intercepts.vectors,
                )
                likelihood += series.sweep(
                    <real*>slopes.vectors, <real*>intercepts.vectors, &sums[m, 0, 0], &sizes[m, 0],
                    &entropy[m],
                )
                step = (likelihood - log_likelihood[m]) / n
                converged[m] = step < rule.tol and step <= gain[m] and rule.tol > 0
                log_likelihood[m], gain[m] = likelihood, step
                n_iter[m] += 1
