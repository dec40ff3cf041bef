# Low-rank filters over channels and time, on traces that are stored channel by channel.
# Whitening is such a filter with one component a channel, and template scores have a few a unit.

cdef extern from "correlate.h" nogil:
    enum:
        BLOCK
    void correlate_block(const real*, Py_ssize_t, const real*, Py_ssize_t, Py_ssize_t, int, real*)

cdef enum:
    TIME_TILE = 2048


cdef inline void mix_rows(
    const real* x, Py_ssize_t stride, const int32_t* channels, Py_ssize_t n_channels,
    const real* weights, int n_rows, Py_ssize_t width, Py_ssize_t n_vectors, vec* out,
) noexcept nogil:
    # n_rows is a constant wherever this is inlined, so the sums stay in registers.
    cdef vec sums[6][PANEL]
    cdef vec values[PANEL]
    cdef Py_ssize_t block, j
    cdef int row, i
    for block in range(n_vectors // PANEL):
        for row in range(n_rows):
            for i in range(PANEL):
                sums[row][i] = splat(0)
        for j in range(n_channels):
            for i in range(PANEL):
                values[i] = load_once(x + channels[j] * stride + (PANEL * block + i) * LANES)
            for row in range(n_rows):
                for i in range(PANEL):
                    sums[row][i] += splat(weights[row * width + j]) * values[i]
        for row in range(n_rows):
            for i in range(PANEL):
                out[row * n_vectors + PANEL * block + i] = sums[row][i]


cdef void mix(
    const real* x, Py_ssize_t stride, const int32_t* channels, Py_ssize_t n_channels,
    const real* weights, Py_ssize_t n_rows, Py_ssize_t width, Py_ssize_t n_vectors, vec* out,
) noexcept nogil:
    """out (n_rows, n_vectors) = weights (n_rows, width) @ x[channels]"""
    while n_rows >= 6:
        mix_rows(x, stride, channels, n_channels, weights, 6, width, n_vectors, out)
        weights += 6 * width
        out += 6 * n_vectors
        n_rows -= 6
    if n_rows == 5:
        mix_rows(x, stride, channels, n_channels, weights, 5, width, n_vectors, out)
    elif n_rows == 4:
        mix_rows(x, stride, channels, n_channels, weights, 4, width, n_vectors, out)
    elif n_rows == 3:
        mix_rows(x, stride, channels, n_channels, weights, 3, width, n_vectors, out)
    elif n_rows == 2:
        mix_rows(x, stride, channels, n_channels, weights, 2, width, n_vectors, out)
    elif n_rows == 1:
        mix_rows(x, stride, channels, n_channels, weights, 1, width, n_vectors, out)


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


def filter_bank(
    const real[:, ::1] x, const int32_t[:, ::1] channels, const int32_t[::1] n_channels,
    const real[:, :, ::1] weights, const real[:, :, ::1] taps, const int32_t[::1] ranks,
    real[:, ::1] out,
):
    """out[u, t] = sum over r, j and k of weights[u, r, j] taps[u, r, k] x[channels[u, j], t + k]

    with r < ranks[u] and j < n_channels[u]. Rows of out are multiples of 128 long, taps are
    multiples of 32, and x has room for the taps rounded up to 64.
    """
    cdef Py_ssize_t n_filters = out.shape[0], n = out.shape[1], n_taps = taps.shape[2]
    cdef Py_ssize_t width = channels.shape[1], reach = ceil_div(n_taps, 64) * 64
    cdef Py_ssize_t tile, start, length, n_vectors, u, following, size
    require(n_filters == channels.shape[0] == n_channels.shape[0] == ranks.shape[0])
    require(n_filters == weights.shape[0] == taps.shape[0])
    require(weights.shape[1] == taps.shape[1] and weights.shape[2] == width)
    require(n % 128 == 0 and n_taps % 32 == 0 and x.shape[1] >= n + reach)
    require_within(channels, x.shape[0])
    for u in range(n_filters):
        require(0 <= ranks[u] <= taps.shape[1] and 0 < n_channels[u] <= width)
    cdef Scratch scratch = Scratch(taps.shape[1] * (TIME_TILE + reach) // LANES)
    cdef vec* mixed = scratch.vectors
    with nogil:
        for tile in range(ceil_div(n, TIME_TILE)):
            start = tile * TIME_TILE
            length = min(n - start, TIME_TILE)
            n_vectors = (length + reach) // LANES
            for u in range(n_filters):
                following, size = min(u + 1, n_filters - 1), length * sizeof(real)
                mix(
                    &x[0, start], x.shape[1], &channels[u, 0], n_channels[u], &weights[u, 0, 0],
                    ranks[u], width, n_vectors, mixed,
                )
                correlate(
                    <real*>mixed, n_vectors * LANES, &taps[u, 0, 0], ranks[u], n_taps, length,
                    &out[u, start],
                    # Filters come in channel order, so the next one's news is its last channel.
                    ahead_of(&x[channels[following, n_channels[following] - 1], start], size),
                    ahead_of(&out[following, start], size),
                )
