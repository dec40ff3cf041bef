# What a whole series holds besides its spectrum. _mixture/views.py makes pmfs of it.

cdef enum:
    STEP_EDGES = 6
    QUARTERS = 4
    # Orders by the size of their swing, below the mean and above it; then the steps' counts.
    N_TALLIES = 3 * ORDERS + STEP_EDGES + 1 + QUARTERS


cdef inline vec first_lanes(Py_ssize_t n) noexcept nogil:
    """1 in the first n lanes, and 0 in the rest."""
    return if_greater(splat(n), lane_numbers(), splat(1), splat(0))


cdef inline void tally_orders(
    const real* x, Py_ssize_t n_times, Py_ssize_t lag, real* tapers, real* out
) noexcept nogil:
    """Of x[t - lag], x[t] and x[t + lag]. x runs on for a vector, and tapers has room for three."""
    cdef Py_ssize_t n = max(n_times - 2 * lag, 0), length = ceil_div(n, LANES) * LANES, i, k, t
    cdef vec a, b, c, inside, zero = splat(0)
    cdef vec weights[3]
    cdef vec totals[3]
    for k in range(3):
        totals[k] = zero
    for i in range(length // LANES):
        t = i * LANES
        a, b, c = load(x + t), load(x + t + lag), load(x + t + 2 * lag)
        inside = first_lanes(n - t)
        weights[0] = (magnitude(b - a) + magnitude(c - b)) * inside
        weights[1] = if_greater(b, zero, zero, inside)
        weights[2] = inside - weights[1]
        for k in range(3):
            store(tapers + k * length + t, weights[k])
            totals[k] += weights[k]
    for k in range(3):
        count_orders(
            x + lag, tapers + k * length, lane_sum(totals[k]), length, lag, out + k * ORDERS
        )


cdef inline void tally_steps(
    const real* x, Py_ssize_t n_times, Py_ssize_t lag, const real* edges, real* sizes, real* out
) noexcept nogil:
    """Of x[t + lag] - x[t]: how many lie between the edges, then their mean size by quarter."""
    cdef Py_ssize_t n = n_times - lag, i, k, start, stop
    cdef vec step, inside
    cdef vec above[STEP_EDGES]
    cdef vec limits[STEP_EDGES]
    for i in range(n):
        sizes[i] = fabs(x[i + lag] - x[i])
    for k in range(QUARTERS):
        start = k * n // QUARTERS
        stop = max((k + 1) * n // QUARTERS, start + 1)
        out[STEP_EDGES + 1 + k] = row_sum(sizes + start, stop - start) / (stop - start)
    step = splat(row_sum(sizes, n) / n)
    for k in range(STEP_EDGES):
        above[k], limits[k] = splat(0), step * splat(edges[k])
    for i in range(ceil_div(n, LANES)):
        step = load(x + i * LANES + lag) - load(x + i * LANES)
        inside = first_lanes(n - i * LANES)
        for k in range(STEP_EDGES):
            above[k] += if_greater(step, limits[k], inside, splat(0))
    out[0] = n
    for k in range(STEP_EDGES):
        out[k + 1] = lane_sum(above[k])
        out[k] -= out[k + 1]


def describe_series(
    const real[:, ::1] centred, const int64_t[::1] lags, const real[::1] edges,
    real[:, :, ::1] levels, real[:, :, ::1] steps, real[:, :, ::1] tallies,
):
    """centred (n, T) have mean 0. edges (STEP_EDGES,) rise, and are in mean sizes of a step.

    levels and steps (n, 2, T) get the positive and the negative part of each series, and of its
    steps, of which the first comes twice. tallies are (n, lags, N_TALLIES).
    """
    cdef Py_ssize_t n = centred.shape[0], n_times = centred.shape[1], row, t, i
    cdef Py_ssize_t n_vectors = ceil_div(n_times, LANES) + 1
    require(n == levels.shape[0] == steps.shape[0] == tallies.shape[0])
    require(levels.shape[1] == steps.shape[1] == 2 and edges.shape[0] == STEP_EDGES)
    require(levels.shape[2] == steps.shape[2] == n_times > 1)
    require(tallies.shape[1] == lags.shape[0] and tallies.shape[2] == N_TALLIES)
    for i in range(lags.shape[0]):
        require(0 < lags[i] < n_times)
    cdef Scratch scratch = Scratch(4 * n_vectors)
    cdef real* x = <real*>scratch.vectors
    cdef real* spare = x + n_vectors * LANES
    with nogil:
        memset(x, 0, n_vectors * sizeof(vec))
        for row in range(n):
            memcpy(x, &centred[row, 0], n_times * sizeof(real))
            split_by_sign(x, n_times, &levels[row, 0, 0])
            for t in range(1, n_times):
                spare[t] = x[t] - x[t - 1]
            spare[0] = spare[1]
            split_by_sign(spare, n_times, &steps[row, 0, 0])
            for i in range(lags.shape[0]):
                tally_orders(x, n_times, lags[i], spare, &tallies[row, i, 0])
                tally_steps(x, n_times, lags[i], &edges[0], spare, &tallies[row, i, 3 * ORDERS])


cdef inline void split_by_sign(const real* x, Py_ssize_t n, real* parts) noexcept nogil:
    cdef Py_ssize_t t
    for t in range(n):
        parts[t] = x[t] if x[t] > 0 else 0
        parts[n + t] = parts[t] - x[t]
