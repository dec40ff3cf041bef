# Low-rank filters over channels and time, on traces that are stored channel by channel.
# Whitening is such a filter with one component a channel, and template scores have a few a unit.

cdef enum:
    BLOCK = 8  # vectors of output held in registers
    TIME_TILE = 2048


def to_channel_major(const real[:, ::1] x, Py_ssize_t step, real[:, ::1] out):
    """x[::step] (n, channels) -> out (channels, n or more), whose rows are whole vectors."""
    require(step > 0)
    cdef Py_ssize_t n = ceil_div(x.shape[0], step), n_channels = x.shape[1]
    cdef Py_ssize_t tile, group, channel, block, lane, width = max(1, min(n_channels, 32))
    cdef const real* rows[LANES]
    require(out.shape[0] == x.shape[1] and out.shape[1] >= n and out.shape[1] % LANES == 0)
    with nogil:
        for tile in range(ceil_div(n, 256)):  # so that each row is written in runs
            for group in range(ceil_div(n_channels, width)):
                channel = min(group * width, n_channels - width)
                for block in range(tile * 256 // LANES, ceil_div(min(tile * 256 + 256, n), LANES)):
                    for lane in range(LANES):
                        rows[lane] = &x[min(block * LANES + lane, n - 1) * step, channel]
                    gather(rows, width, <vec*>&out[channel, block * LANES], out.shape[1] // LANES)


cdef inline void mix_rows(
    const real* x, Py_ssize_t stride, const int32_t* channels, Py_ssize_t n_channels,
    const real* weights, int n_rows, Py_ssize_t width, Py_ssize_t n_vectors, vec* out,
) noexcept nogil:
    """out (n_rows, n_vectors) = weights (n_rows, width) @ x[channels]; n_rows is a constant."""
    cdef vec sums[3][4]
    cdef vec value
    cdef Py_ssize_t block, row, i, j
    for block in range(n_vectors // 4):
        for row in range(n_rows):
            for i in range(4):
                sums[row][i] = splat(0)
        for j in range(n_channels):
            for i in range(4):
                value = load(x + channels[j] * stride + (4 * block + i) * LANES)
                for row in range(n_rows):
                    sums[row][i] += splat(weights[row * width + j]) * value
        for row in range(n_rows):
            for i in range(4):
                out[row * n_vectors + 4 * block + i] = sums[row][i]


cdef inline void correlate_block(
    const real* mixed, Py_ssize_t stride, const real* taps, Py_ssize_t n_rows, Py_ssize_t n_taps,
    real* out,
) noexcept nogil:
    """out[t] = sum over rows and k of taps[row, k] * mixed[row, t + k], for BLOCK vectors of t."""
    # Taps one vector apart need the same loads, shifted by one sum.
    cdef vec sums[BLOCK]
    cdef vec value, early, late
    cdef Py_ssize_t row, pair, k, i
    for i in range(BLOCK):
        sums[i] = splat(0)
    for row in range(n_rows):
        for pair in range(n_taps // (2 * LANES)):
            for k in range(2 * LANES * pair, 2 * LANES * pair + LANES):
                early = splat(taps[row * n_taps + k])
                late = splat(taps[row * n_taps + k + LANES])
                for i in range(BLOCK + 1):
                    value = load_once(mixed + row * stride + k + i * LANES)
                    if i < BLOCK:
                        sums[i] += early * value
                    if i > 0:
                        sums[i - 1] += late * value
    for i in range(BLOCK):
        store(out + i * LANES, sums[i])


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
    cdef Py_ssize_t tile, start, length, n_vectors, u, row, i
    require(n_filters == channels.shape[0] == n_channels.shape[0] == ranks.shape[0])
    require(n_filters == weights.shape[0] == taps.shape[0])
    require(weights.shape[1] == taps.shape[1] and weights.shape[2] == width)
    require(n % 128 == 0 and n_taps % 32 == 0 and x.shape[1] >= n + reach)
    require_within(channels, x.shape[0])
    for u in range(n_filters):
        require(0 <= ranks[u] <= taps.shape[1] and 0 <= n_channels[u] <= width)
    cdef Scratch scratch = Scratch(taps.shape[1] * (TIME_TILE + reach) // LANES)
    cdef vec* mixed = scratch.vectors
    with nogil:
        for tile in range(ceil_div(n, TIME_TILE)):
            start = tile * TIME_TILE
            length = min(n - start, TIME_TILE)
            n_vectors = (length + reach) // LANES
            for u in range(n_filters):
                row = 0
                while row < ranks[u]:
                    i = min(ranks[u] - row, 3)
                    mix(
                        &x[0, start], x.shape[1], &channels[u, 0], n_channels[u],
                        &weights[u, row, 0], i, width, n_vectors, mixed + row * n_vectors,
                    )
                    row += i
                for i in range(length // (BLOCK * LANES)):
                    correlate_block(
                        <real*>(mixed + i * BLOCK), n_vectors * LANES, &taps[u, 0, 0], ranks[u],
                        n_taps, &out[u, start + i * BLOCK * LANES],
                    )


cdef void mix(
    const real* x, Py_ssize_t stride, const int32_t* channels, Py_ssize_t n_channels,
    const real* weights, int n_rows, Py_ssize_t width, Py_ssize_t n_vectors, vec* out,
) noexcept nogil:
    if n_rows == 3:
        mix_rows(x, stride, channels, n_channels, weights, 3, width, n_vectors, out)
    elif n_rows == 2:
        mix_rows(x, stride, channels, n_channels, weights, 2, width, n_vectors, out)
    else:
        mix_rows(x, stride, channels, n_channels, weights, 1, width, n_vectors, out)
