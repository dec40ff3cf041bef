# Whole EM iterations under the paper's likelihood, for series so few that a pass over them takes
# less time than NumPy does between two passes. em.py has the same for any likelihood.

cdef enum:
    COLUMNS = 256  # of the means, which stay in cache from one step to the next
    N_PARTIAL_SUMS = 16  # float64 additions that can be under way at once


cdef struct Rule:
    double n_observations
    double floor  # of a spectrum's bins
    double negligible  # a cluster's size, below which it is empty
    double tol


cdef void maximise(
    const double* sums, const double* sizes, const double* overall, Py_ssize_t n_clusters,
    Py_ssize_t width, Py_ssize_t n_columns, double negligible, double* means,
) noexcept nogil:
    """Do the M-step for some columns. An empty cluster gets the overall mean."""
    cdef Py_ssize_t k, j
    cdef double scale
    for k in range(n_clusters):
        if sizes[k] < negligible:
            memcpy(means + k * width, overall, n_columns * sizeof(double))
            continue
        scale = 1 / sizes[k]
        for j in range(n_columns):
            means[k * width + j] = sums[k * width + j] * scale


cdef inline void fill_peaks(
    const double* means, Py_ssize_t n_clusters, Py_ssize_t width, Py_ssize_t n_columns,
    double floor, double* peaks,
) noexcept nogil:
    """Fill the largest mean in each of some columns, or the floor if that is larger."""
    cdef Py_ssize_t k, j
    for j in range(n_columns):
        peaks[j] = floor
    for k in range(n_clusters):
        for j in range(n_columns):
            peaks[j] = max(means[k * width + j], peaks[j])


cdef inline double sum_of(const double* x, Py_ssize_t n, bint of_magnitudes) noexcept nogil:
    """Return the sum of n numbers, taken in several parts so that no addition waits for another."""
    cdef double parts[N_PARTIAL_SUMS]
    cdef double total = 0
    cdef Py_ssize_t block, i, j
    memset(parts, 0, sizeof(parts))
    for block in range(n // N_PARTIAL_SUMS):
        for i in range(N_PARTIAL_SUMS):
            j = block * N_PARTIAL_SUMS + i
            parts[i] += fabs(x[j]) if of_magnitudes else x[j]
    for j in range(n - n % N_PARTIAL_SUMS, n):
        total += fabs(x[j]) if of_magnitudes else x[j]
    for i in range(N_PARTIAL_SUMS):
        total += parts[i]
    return total


cdef double relative_slopes(
    const double* means, const double* overall, Py_ssize_t n_clusters, Py_ssize_t width,
    Py_ssize_t n_columns, double n_observations, double floor, real* slopes, Py_ssize_t stride,
) noexcept nogil:
    """Fill the slopes of up to COLUMNS columns, less the largest in each column.

    The clusters' slopes are `stride` numbers apart. Return what was taken off the score of the
    overall mean.
    """
    cdef double peaks[COLUMNS]
    cdef double terms[COLUMNS]
    cdef real ratios[COLUMNS]
    cdef Py_ssize_t k, j, n_whole = n_columns // LANES, n_spare = n_columns % LANES
    cdef vec factor = splat(n_observations), last
    fill_peaks(means, n_clusters, width, n_columns, floor, peaks)
    for j in range(n_columns):
        terms[j] = plain_log(peaks[j]) * overall[j]
        peaks[j] = 1 / peaks[j]
    if n_spare:
        store(ratios + n_whole * LANES, splat(1))
    for k in range(n_clusters):
        for j in range(n_columns):
            ratios[j] = max(means[k * width + j], floor) * peaks[j]
        for j in range(n_whole):
            store(slopes + k * stride + j * LANES, factor * log_positive((<vec*>ratios)[j]))
        if n_spare:
            last = factor * log_positive((<vec*>ratios)[n_whole])
            memcpy(slopes + k * stride + n_whole * LANES, &last, n_spare * sizeof(real))
    return n_observations * sum_of(terms, n_columns, False)


cdef double relative_intercepts(
    const double* weights, Py_ssize_t n_clusters, real* intercepts
) noexcept nogil:
    """Fill the log weights less the largest of them, and return that one."""
    cdef double heaviest = 0
    cdef Py_ssize_t k
    for k in range(n_clusters):
        heaviest = max(weights[k], heaviest)
    for k in range(n_clusters):
        intercepts[k] = log(max(weights[k], 1e-300) / heaviest)
    return log(heaviest)


cdef void weigh_clusters(
    const double* sizes, Py_ssize_t n_clusters, double negligible, double* weights
) noexcept nogil:
    """Fill the mixing weights from the clusters' sizes."""
    cdef double total = 0
    cdef Py_ssize_t k
    for k in range(n_clusters):
        weights[k] = 0 if sizes[k] < negligible else sizes[k]
        total += weights[k]
    for k in range(n_clusters):
        weights[k] /= total


def relative_form(
    const double[:, ::1] weights, const double[:, :, ::1] means, const double[::1] overall,
    double n_observations, double floor, real[:, :, ::1] slopes, real[:, ::1] intercepts,
    double[::1] common,
):
    """Fill the linear forms of models (m, K) and (m, K, F), less their clusters' common part.

    common (m,) gets what that takes off the score of the overall mean (F,).
    """
    cdef Py_ssize_t m, part, j, n_clusters = means.shape[1], width = means.shape[2]
    require(means.shape[0] == weights.shape[0] == slopes.shape[0] == intercepts.shape[0])
    require(n_clusters == weights.shape[1] == slopes.shape[1] == intercepts.shape[1] > 0)
    require(width == overall.shape[0] == slopes.shape[2] and common.shape[0] == means.shape[0])
    with nogil:
        for m in range(means.shape[0]):
            common[m] = relative_intercepts(&weights[m, 0], n_clusters, &intercepts[m, 0])
            for part in range(ceil_div(width, COLUMNS)):
                j = part * COLUMNS
                common[m] += relative_slopes(
                    &means[m, 0, j], &overall[j], n_clusters, width, min(width - j, COLUMNS),
                    n_observations, floor, &slopes[m, 0, j], width,
                )


cdef struct Run:
    # One model of K clusters, and what its latest E-step found.
    double* weights  # (K,)
    double* means  # (K, F)
    double* sums  # (K, F)
    double* sizes  # (K,)
    double log_likelihood
    double entropy
    double gain  # of the last iteration, in nats a series
    int64_t n_iter
    bint converged


@cython.final
cdef class Iterations:
    """EM over one table. The caller must keep the table and the overall mean alive."""

    cdef Pass series
    cdef const double* overall
    cdef Rule rule
    cdef real* intercepts  # (K,)
    cdef real* slopes  # (K, F), where the pass reads them without a copy
    cdef Py_ssize_t stride  # between the clusters' slopes
    cdef Scratch intercept_room, slope_room

    cdef void step(self, Run* run, bint maximises) noexcept nogil:
        """Do an E-step, after an M-step if `maximises`."""
        cdef Py_ssize_t n_clusters = self.series.n_clusters, width = self.series.n_features
        cdef Py_ssize_t part, first, n_columns
        cdef double common
        if maximises:
            weigh_clusters(run.sizes, n_clusters, self.rule.negligible, run.weights)
        common = relative_intercepts(run.weights, n_clusters, self.intercepts)
        for part in range(ceil_div(width, COLUMNS)):
            first = part * COLUMNS
            n_columns = min(width - first, COLUMNS)
            if maximises:
                maximise(
                    run.sums + first, run.sizes, self.overall + first, n_clusters, width,
                    n_columns, self.rule.negligible, run.means + first,
                )
            common += relative_slopes(
                run.means + first, self.overall + first, n_clusters, width, n_columns,
                self.rule.n_observations, self.rule.floor, self.slopes + first, self.stride,
            )
        run.log_likelihood = common * self.series.n
        run.log_likelihood += self.series.sweep(
            self.slopes, self.intercepts, run.sums, run.sizes, &run.entropy
        )

    cdef void advance(self, Run* run, Py_ssize_t until) noexcept nogil:
        """Iterate a model until it converges or has done `until` iterations."""
        cdef double before, gain
        while run.n_iter < until and not run.converged:
            before = run.log_likelihood
            self.step(run, True)
            gain = (run.log_likelihood - before) / self.series.n
            run.converged = gain < self.rule.tol and gain <= run.gain and self.rule.tol > 0
            run.gain = gain
            run.n_iter += 1


cdef Iterations iterations_over(
    table, Py_ssize_t n, Py_ssize_t n_clusters, const double[::1] overall, Rule rule
):
    """Return the Iterations of K clusters over a table of n series, whose mean is `overall`."""
    cdef Iterations em = Iterations()
    em.series = pass_over(table, n, n_clusters, overall.shape[0])
    em.overall, em.rule = &overall[0], rule
    if isinstance(em.series, RowPass):
        em.slope_room, em.stride = em.series.room, (<RowPass>em.series).n_vectors * LANES
    else:
        em.stride = overall.shape[0]
        em.slope_room = Scratch(ceil_div(n_clusters * em.stride, LANES))
    em.intercept_room = Scratch(ceil_div(n_clusters, LANES))
    em.slopes, em.intercepts = <real*>em.slope_room.vectors, <real*>em.intercept_room.vectors
    return em


def iterate_em(
    table, Py_ssize_t n, const double[::1] overall, Rule rule,
    Py_ssize_t until, double[:, ::1] weights, double[:, :, ::1] means, double[:, :, ::1] sums,
    double[:, ::1] sizes, double[::1] log_likelihood, double[::1] entropy, double[::1] gain,
    int64_t[::1] n_iter, uint8_t[::1] converged,
):
    """Iterate each model, in place, until it converges or has done `until` iterations.

    overall is the mean of the features. From weights on, the arrays are those of `RunningFits`.
    """
    cdef Py_ssize_t m, n_models = means.shape[0], n_clusters = means.shape[1]
    require(n_models == weights.shape[0] == sums.shape[0] == sizes.shape[0] == gain.shape[0])
    require(n_models == log_likelihood.shape[0] == entropy.shape[0])
    require(n_models == n_iter.shape[0] == converged.shape[0])
    require(n_clusters == weights.shape[1] == sums.shape[1] == sizes.shape[1])
    require(means.shape[2] == overall.shape[0] == sums.shape[2])
    cdef Iterations em = iterations_over(table, n, n_clusters, overall, rule)
    cdef Run run
    with nogil:
        for m in range(n_models):
            run = Run(
                &weights[m, 0], &means[m, 0, 0], &sums[m, 0, 0], &sizes[m, 0], log_likelihood[m],
                entropy[m], gain[m], n_iter[m], converged[m],
            )
            em.advance(&run, until)
            log_likelihood[m], entropy[m], gain[m] = run.log_likelihood, run.entropy, run.gain
            n_iter[m], converged[m] = run.n_iter, run.converged
