# How low-rank templates overlap at every lag. With w_u = sum_r spatial_ur temporal_ur^T,
#
#     <w_u at 0, w_v at d> = sum_q sum_k temporal_vq[k] mixed_q[k + d],
#     mixed_q = sum_r <spatial_vq, spatial_ur> temporal_ur,
#
# which is the whitening's loop in time. Under drift this runs for every displacement.

cdef enum:
    RANK_ROOM = 8  # MOST_RANK, in whole vectors


cdef inline Extent extent_above(
    const real* values, Py_ssize_t length, real least
) noexcept nogil:
    """Whole sixteens of lags that hold 0, and all within `length` where values[lag] matters."""
    cdef int32_t low = -length, high = length, width
    while low < 0 and fabs(values[low]) <= least:
        low += 1
    while high > 1 and fabs(values[high - 1]) <= least:
        high -= 1
    width = ceil_div(high - low, 16) * 16
    low = min(low, length - width)
    return Extent(low, low + width)


def overlap_tables(
    const int32_t[:, ::1] channels, const int32_t[::1] n_channels, const real[:, :, ::1] spatial,
    const real[:, :, ::1] temporal, const int32_t[::1] ranks, Py_ssize_t n_sites,
    const int32_t[:, ::1] candidates, const real[::1] least, const real[:, :, ::1] shifts,
    real[:, ::1] values, real[:, ::1] slopes, int32_t[:, ::1] extents, real[::1] highest_values,
):
    """Fill the rows 2 i and 2 i + 1 of a Bank's tables for the pair (u, v) = candidates[i].

    Pairs come in order of u. Where |spatial_v spatial_u^T| is at most least[i] the templates do
    not meet: the rows are left alone, and highest_values[i] is -inf. The last components of v are
    left out if their rows of that product are under a sixth of least[i].
    """
    cdef Py_ssize_t length = temporal.shape[2], reach = values.shape[1] // 2
    cdef Py_ssize_t n_pairs = candidates.shape[0], block = BLOCK * LANES
    cdef Py_ssize_t n_lags = ceil_div(2 * reach + 1, block) * block, stride = n_lags + 2 * length
    require_shifts(shifts)
    require_within(channels, n_sites)
    require_within(candidates, channels.shape[0])
    require(channels.shape[0] == n_channels.shape[0] == spatial.shape[0] == temporal.shape[0])
    require(channels.shape[0] == ranks.shape[0] and channels.shape[1] == spatial.shape[2])
    require(spatial.shape[1] == temporal.shape[1] <= RANK_ROOM and length % 32 == 0)
    require(reach == length + 16 and slopes.shape[1] == values.shape[1] == 2 * reach)
    require(2 * n_pairs == values.shape[0] == slopes.shape[0] == extents.shape[0])
    require(n_pairs == least.shape[0] == highest_values.shape[0])
    require(candidates.shape[1] == extents.shape[1] == 2)
    cdef Py_ssize_t i, j, k, q, r, n_kept, v, u = -1
    for i in range(ranks.shape[0]):
        require(0 <= ranks[i] <= spatial.shape[1] and 0 <= n_channels[i] <= channels.shape[1])
    cdef Scratch dense = Scratch(ceil_div(n_sites * RANK_ROOM, LANES))
    cdef Scratch rows = Scratch(RANK_ROOM * stride // LANES), lags = Scratch((n_lags + 32) // LANES)
    cdef real* own = <real*>dense.vectors
    cdef real* mixed = <real*>rows.vectors
    cdef real* by_lag = <real*>lags.vectors + 16
    cdef real gram[RANK_ROOM][RANK_ROOM]
    cdef real sums[RANK_ROOM]
    cdef real size, part
    cdef vec total, top
    with nogil:
        memset(mixed, 0, RANK_ROOM * stride * sizeof(real))
        memset(lags.vectors, 0, (n_lags + 32) * sizeof(real))
        for i in range(n_pairs):
            if candidates[i, 0] != u:
                u = candidates[i, 0]
                memset(own, 0, n_sites * RANK_ROOM * sizeof(real))
                for r in range(ranks[u]):
                    for j in range(n_channels[u]):
                        own[channels[u, j] * RANK_ROOM + r] = spatial[u, r, j]
            v, size, n_kept = candidates[i, 1], 0, 0
            for q in range(ranks[v]):
                memset(sums, 0, sizeof(sums))
                for j in range(n_channels[v]):
                    for r in range(RANK_ROOM):
                        sums[r] += spatial[v, q, j] * own[channels[v, j] * RANK_ROOM + r]
                part = dot_of_eight(sums, sums)
                memcpy(gram[q], sums, sizeof(sums))
                size += part
                n_kept = q + 1 if u == v or 36 * part > least[i] * least[i] else n_kept
            if u != v and size <= least[i] * least[i]:
                highest_values[i] = -INFINITY
                continue

            for q in range(n_kept):
                for k in range(length // LANES):
                    total = splat(0)
                    for r in range(ranks[u]):
                        total += splat(gram[q][r]) * load(&temporal[u, r, k * LANES])
                    store(mixed + q * stride + reach + k * LANES, total)
            correlate(
                mixed, stride, &temporal[v, 0, 0], n_kept, length, n_lags, by_lag,
                ahead_of(&values[2 * i, 0], 2 * values.strides[0]),
                ahead_of(&slopes[2 * i, 0], 2 * slopes.strides[0]),
            )
            top = splat(0)
            for k in range(2 * reach // LANES):
                total = splat(0)
                for j in range(TAPS):
                    total += splat(shifts[0, 1, j]) * load(by_lag + k * LANES + j - LEAD)
                store(&slopes[2 * i, k * LANES], total)
                store(&values[2 * i, k * LANES], load(by_lag + k * LANES))
                top = maximum(top, load(by_lag + k * LANES))
            highest_values[i] = lane_max(top)
            # Seen from v, lags run backwards.
            values[2 * i + 1, 0] = slopes[2 * i + 1, 0] = 0
            for k in range(1, 2 * reach):
                values[2 * i + 1, k] = by_lag[2 * reach - k]
            for k in range(1, 2 * reach):
                slopes[2 * i + 1, k] = -slopes[2 * i, 2 * reach - k]
            for k in range(2 * i, 2 * i + 2):
                (<Extent*>&extents[0, 0])[k] = extent_above(
                    &values[k, reach], length, least[i] / 3
                )
