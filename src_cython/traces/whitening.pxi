# Whitening traces that are stored channel by channel: a sparse mix, and then a filter in time.

cdef extern from "traces/correlate.h" nogil:
    enum:
        BLOCK
    void correlate_block(const real*, Py_ssize_t, const real*, Py_ssize_t, Py_ssize_t, int, real*)

cdef enum:
    TIME_TILE = 2048
    MIXED_TOGETHER = 6  # adjacent channels mix nearly the same ones, and so share their loads


cdef inline void mix(
    const real* x, Py_ssize_t stride, const int32_t* channels, Py_ssize_t n_channels,
    const real* weights, Py_ssize_t n_vectors, vec* out,
) noexcept nogil:
    """out (MIXED_TOGETHER, n_vectors) = weights (n_channels, MIXED_TOGETHER).T @ x[channels]"""
    cdef vec sums[MIXED_TOGETHER][PANEL]
    cdef vec values[PANEL]
    cdef Py_ssize_t block, j
    cdef int row, i
    for block in range(n_vectors // PANEL):
        for row in range(MIXED_TOGETHER):
            for i in range(PANEL):
                sums[row][i] = splat(0)
        for j in range(n_channels):
            for i in range(PANEL):
                values[i] = load_once(x + channels[j] * stride + (PANEL * block + i) * LANES)
            for row in range(MIXED_TOGETHER):
                for i in range(PANEL):
                    sums[row][i] += splat(weights[j * MIXED_TOGETHER + row]) * values[i]
        for row in range(MIXED_TOGETHER):
            for i in range(PANEL):
                out[row * n_vectors + PANEL * block + i] = sums[row][i]


cdef void correlate(
    const real* mixed, Py_ssize_t stride, const real* taps, Py_ssize_t n_rows, Py_ssize_t n_taps,
    Py_ssize_t length, real* out, Ahead reads, Ahead writes,
) noexcept nogil:
    cdef Py_ssize_t block, at, _line
    for block in range(length // (BLOCK * LANES)):
        at = block * BLOCK * LANES
        for _line in range(BLOCK * VECTOR_BYTES // 64):
            fetch(&reads)
            fetch(&writes)
        if n_taps % (6 * LANES) == 0:
            correlate_block(mixed + at, stride, taps, n_rows, n_taps, 6, out + at)
        elif n_taps % (4 * LANES) == 0:
            correlate_block(mixed + at, stride, taps, n_rows, n_taps, 4, out + at)
        else:
            correlate_block(mixed + at, stride, taps, n_rows, n_taps, 2, out + at)


def whiten(
    const real[:, ::1] x, const int32_t[:, ::1] channels, const int32_t[::1] n_channels,
    const real[:, :, ::1] weights, const real[:, ::1] taps, real[:, ::1] out,
):
    """out[c, t] = sum over j and k of weights[g, j, i] taps[c, k] x[channels[g, j], t + k]

    with c = 6 g + i and j < n_channels[g]. Rows of out are multiples of 128 long, taps are
    multiples of 32, and x has room for the taps rounded up to 64.
    """
    cdef Py_ssize_t n_rows = out.shape[0], n = out.shape[1], n_taps = taps.shape[1]
    cdef Py_ssize_t n_groups = ceil_div(n_rows, MIXED_TOGETHER), reach = ceil_div(n_taps, 64) * 64
    cdef Py_ssize_t tile, start, length, n_vectors, group, row, following, news, size
    require(n_groups == channels.shape[0] == n_channels.shape[0] == weights.shape[0])
    require(weights.shape[1] == channels.shape[1] and weights.shape[2] == MIXED_TOGETHER)
    require(n % 128 == 0 and n_taps % 32 == 0 and x.shape[1] >= n + reach)
    require(n_rows == taps.shape[0])
    require_within(channels, x.shape[0])
    for group in range(n_groups):
        require(0 < n_channels[group] <= channels.shape[1])
    cdef Scratch scratch = Scratch(MIXED_TOGETHER * (TIME_TILE + reach) // LANES)
    with nogil:
        for tile in range(ceil_div(n, TIME_TILE)):
            start = tile * TIME_TILE
            length = min(n - start, TIME_TILE)
            n_vectors, size = (length + reach) // LANES, length * sizeof(real)
            for group in range(n_groups):
                following = min(group + 1, n_groups - 1)
                mix(
                    &x[0, start], x.shape[1], &channels[group, 0], n_channels[group],
                    &weights[group, 0, 0], n_vectors, scratch.vectors,
                )
                for row in range(group * MIXED_TOGETHER, min((group + 1) * MIXED_TOGETHER, n_rows)):
                    # Groups come in channel order, so the next one's news are its last channels.
                    news = max(n_channels[following] - 1 - row % MIXED_TOGETHER, 0)
                    correlate(
                        <real*>(scratch.vectors + row % MIXED_TOGETHER * n_vectors), 0,
                        &taps[row, 0], 1, n_taps, length, &out[row, start],
                        ahead_of(&x[channels[following, news], start], size),
                        ahead_of(&out[min(row + 1, n_rows - 1), start], size),
                    )
