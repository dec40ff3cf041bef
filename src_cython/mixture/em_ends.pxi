# What comes before and after EM's iterations: the starts, and the tidying and use of a result.
# With few series, NumPy's calls for these steps would take longer than all the iterations.

from cpython.exc cimport PyErr_CheckSignals


def sum_rows(table, Py_ssize_t n, double[::1] sums):
    """Fill sums (n_features,) with the sum of the n series in a table of either layout."""
    cdef Pass series = pass_over(table, n, 1, sums.shape[0])
    cdef real* weights = <real*>series.responsibilities.vectors
    cdef Py_ssize_t n_panels = ceil_div(n, PANEL * LANES), run, first, length, i
    cdef Ahead ahead = ahead_of(NULL, 0)
    cdef unsigned mode
    with nogil:
        mode = flush_subnormals()
        for run in range(ceil_div(n_panels, series.run)):
            first = run * series.run
            length = min(series.run, n_panels - first)
            for i in range(length * PANEL * LANES):
                weights[i] = 1 if first * PANEL * LANES + i < n else 0
            series.add(first, length, &sums[0], &ahead)
        restore_subnormals(mode)


def group_means(table, const int64_t[:, ::1] orders, Py_ssize_t size, double[:, :, ::1] means):
    """Fill means (starts, K, n_features) with those of K groups of `size` series for each start.

    Each of the orders (starts, n) lists the table's series, which are dealt to the groups in turn.
    """
    cdef Py_ssize_t n = orders.shape[1], n_clusters = means.shape[1], width = means.shape[2]
    cdef Py_ssize_t start, k, member, j
    cdef Pass series = pass_over(table, n, 1, width)
    require(orders.shape[0] == means.shape[0] and 0 < size * n_clusters <= n)
    for start in range(orders.shape[0]):
        for member in range(size * n_clusters):
            require(0 <= orders[start, member] < n)
    cdef real* total = <real*>series.room.vectors
    with nogil:
        for start in range(means.shape[0]):
            for k in range(n_clusters):
                memset(total, 0, width * sizeof(real))
                for member in range(size):
                    series.add_one(orders[start, member * n_clusters + k], total)
                for j in range(width):
                    means[start, k, j] = total[j] / <real>size


def tidy_clusters(
    const double[::1] weights, const double[:, ::1] means, double tolerance,
    double[::1] tidy_weights, double[:, ::1] tidy_means,
):
    """Copy the clusters (K,) and (K, F) that have weight, heaviest first, and return their number.

    A cluster is joined to the first earlier one with the same mean: one whose L1 distance from it
    is under `tolerance` times its L1 norm.
    """
    cdef Py_ssize_t n_clusters = means.shape[0], width = means.shape[1], n_left
    require(n_clusters == weights.shape[0] == tidy_weights.shape[0] == tidy_means.shape[0] > 0)
    require(width == tidy_means.shape[1] > 0)
    cdef Scratch room = scratch_doubles(n_clusters)
    cdef double* joined = <double*>room.vectors
    with nogil:
        memcpy(joined, &weights[0], n_clusters * sizeof(double))
        join_copies(joined, &means[0, 0], n_clusters, width, tolerance)
        n_left = sort_clusters(
            joined, &means[0, 0], n_clusters, width, &tidy_weights[0], &tidy_means[0, 0]
        )
    return n_left


cdef Scratch scratch_doubles(Py_ssize_t n):
    """Return scratch memory for n numbers in float64."""
    return Scratch(ceil_div(n * sizeof(double), sizeof(vec)))


cdef void join_copies(
    double* weights, const double* means, Py_ssize_t n_clusters, Py_ssize_t width, double tolerance
) noexcept nogil:
    """Move each cluster's weight to the first earlier one that has weight and the same mean."""
    cdef Py_ssize_t k, earlier
    cdef double limit
    for k in range(1, n_clusters):
        limit = tolerance * sum_of(means + k * width, width, True)
        for earlier in range(k):
            if weights[earlier] > 0 and are_within(
                means + earlier * width, means + k * width, width, limit
            ):
                weights[earlier] += weights[k]
                weights[k] = 0
                break


cdef Py_ssize_t sort_clusters(
    const double* weights, const double* means, Py_ssize_t n_clusters, Py_ssize_t width,
    double* sorted_weights, double* sorted_means,
) noexcept nogil:
    """Copy the clusters by falling weight, with ties in order. Return how many have weight."""
    cdef Py_ssize_t n_left = 0, k, other, rank
    for k in range(n_clusters):
        rank = 0
        for other in range(n_clusters):
            rank += weights[other] > weights[k] or (weights[other] == weights[k] and other < k)
        sorted_weights[rank] = weights[k]
        memcpy(sorted_means + rank * width, means + k * width, width * sizeof(double))
        n_left += weights[k] != 0
    return n_left


cdef bint are_within(const double* a, const double* b, Py_ssize_t n, double limit) noexcept nogil:
    """Return whether the L1 distance between two rows of n numbers is under the limit."""
    cdef double distance = 0
    cdef Py_ssize_t j
    for j in range(n):
        distance += fabs(a[j] - b[j])
        if not distance < limit:
            return False
    return True


def precise_form(
    const double[::1] weights, const double[:, ::1] means, double n_observations, double floor,
    real[:, ::1] slopes, real[::1] intercepts, double[::1] common_slope,
):
    """Fill the linear form of one model (K,) and (K, F), less its clusters' common part.

    common_slope (F,) gets that part of the slopes, and that of the intercepts is returned. Unlike
    `relative_form`, this takes every logarithm in float64, as it runs only once for a model.
    """
    cdef Py_ssize_t n_clusters = means.shape[0], width = means.shape[1]
    cdef double common_intercept
    require(n_clusters == weights.shape[0] == slopes.shape[0] == intercepts.shape[0] > 0)
    require(width == slopes.shape[1] == common_slope.shape[0] > 0)
    with nogil:
        common_intercept = relative_intercepts(&weights[0], n_clusters, &intercepts[0])
        precise_slopes(
            &means[0, 0], n_clusters, width, n_observations, floor, &slopes[0, 0], width,
            &common_slope[0],
        )
    return common_intercept


cdef void precise_slopes(
    const double* means, Py_ssize_t n_clusters, Py_ssize_t width, double n_observations,
    double floor, real* slopes, Py_ssize_t stride, double* common_slope,
) noexcept nogil:
    """Fill the slopes (K, F) of `precise_form`, `stride` numbers apart, and its common slope."""
    cdef double floored[COLUMNS]
    cdef Py_ssize_t part, first, n_columns, k, j
    for part in range(ceil_div(width, COLUMNS)):
        first = part * COLUMNS
        n_columns = min(width - first, COLUMNS)
        fill_peaks(means + first, n_clusters, width, n_columns, floor, common_slope + first)
        for j in range(first, first + n_columns):
            common_slope[j] = plain_log(common_slope[j])
        for k in range(n_clusters):
            for j in range(n_columns):
                floored[j] = max(means[k * width + first + j], floor)
            for j in range(n_columns):
                slopes[k * stride + first + j] = n_observations * (
                    plain_log(floored[j]) - common_slope[first + j]
                )
        for j in range(first, first + n_columns):
            common_slope[j] *= n_observations


def fit_one_start(
    table, const double[::1] overall, Rule rule, Py_ssize_t max_iter, Py_ssize_t stage_length,
    double tolerance, const double[:, ::1] start, double[::1] weights, double[:, ::1] means,
    int64_t[::1] labels,
):
    """Run EM from equal weights and the means `start` (K, F), tidy the end, and label the series.

    Fill weights (K,) and means (K, F) as `tidy_clusters` does, and labels (n,) as `classify` does
    under their `precise_form`. Return the number of clusters left, the log-likelihood, the entropy,
    the iterations done, and whether they converged. Ctrl-C is heard every `stage_length` of them.
    """
    cdef Py_ssize_t n_clusters = start.shape[0], width = start.shape[1], n_left, k
    require(n_clusters == weights.shape[0] == means.shape[0] and stage_length > 0)
    require(width == means.shape[1] == overall.shape[0])
    cdef Iterations em = iterations_over(table, labels.shape[0], n_clusters, overall, rule)
    cdef Scratch room = scratch_doubles(n_clusters * (width + 2))
    cdef double* running_weights = <double*>room.vectors
    cdef double* sizes = running_weights + n_clusters
    cdef double* running_means = sizes + n_clusters
    # Until the end is sorted into `means`, that array holds the sums.
    cdef Run run = Run(running_weights, running_means, &means[0, 0], sizes, 0, 0, 0, 0, False)
    with nogil:
        for k in range(n_clusters):
            run.weights[k] = 1.0 / n_clusters
        memcpy(run.means, &start[0, 0], n_clusters * width * sizeof(double))
        em.step(&run, False)
        while run.n_iter < max_iter and not run.converged:
            if run.n_iter > 0:
                with gil:
                    PyErr_CheckSignals()
            em.advance(&run, min(run.n_iter + stage_length, max_iter))

        join_copies(run.weights, run.means, n_clusters, width, tolerance)
        n_left = sort_clusters(run.weights, run.means, n_clusters, width, &weights[0], &means[0, 0])
        run.weights, run.means, run.sums = &weights[0], &means[0, 0], running_means
        if n_left < n_clusters:
            em.series.n_clusters = n_left
            em.step(&run, False)

        relative_intercepts(run.weights, n_left, em.intercepts)
        precise_slopes(  # the sums are done with, and take the common slope
            run.means, n_left, width, rule.n_observations, rule.floor, em.slopes, em.stride,
            run.sums,
        )
        em.series.begin(em.slopes, em.intercepts)
        label_series(em.series, &labels[0], NULL, NULL)
    return n_left, run.log_likelihood, run.entropy, run.n_iter, run.converged
