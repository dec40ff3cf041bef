# The slowness of whole series.
#
# A series is cut into blocks, whose moments come from two passes in the cache and are then joined
# in order, in double precision. The lanes hold channels, series or blocks; the bits are the same.

cdef enum:
    WHOLE_BLOCK = 128  # steps: short enough for plain sums in single precision


cdef struct Totals:  # of one series so far
    double n  # steps, and the samples after the first
    double origin  # the first sample, from which the levels are measured
    double level
    double level_scatter
    double step
    double step_scatter


cdef void block_moments(
    const sample* x, Py_ssize_t stride, Py_ssize_t n, Stretch* block
) noexcept nogil:
    """Of the n samples after x[0], and of the steps to them."""
    cdef vec origin = load(x), before = origin, value, gap
    cdef Moments levels = Moments(splat(0), splat(0)), steps = levels
    cdef Py_ssize_t t
    for t in range(1, n + 1):
        levels.mean += load(x + t * stride) - origin
    levels.mean /= splat(n)
    steps.mean = (load(x + n * stride) - origin) / splat(n)
    for t in range(1, n + 1):
        value = load(x + t * stride)
        gap = value - origin - levels.mean
        levels.scatter += gap * gap
        gap = value - before - steps.mean
        steps.scatter += gap * gap
        before = value
    block.origin, block.levels, block.steps = origin, levels, steps


cdef void join(Totals* whole, const Stretch* blocks, Py_ssize_t lane, double n) noexcept nogil:
    cdef double origin = (<const real*>&blocks.origin)[lane], gap, share
    if whole.n == 0:
        whole.origin = origin
    gap = origin - whole.origin + (<const real*>&blocks.levels.mean)[lane] - whole.level
    share = n / (whole.n + 1 + n)
    whole.level += gap * share
    whole.level_scatter += (<const real*>&blocks.levels.scatter)[lane]
    whole.level_scatter += gap * gap * share * (whole.n + 1)
    gap = (<const real*>&blocks.steps.mean)[lane] - whole.step
    share = n / (whole.n + n) if whole.n else 1
    whole.step += gap * share
    whole.step_scatter += (<const real*>&blocks.steps.scatter)[lane]
    whole.step_scatter += gap * gap * share * whole.n
    whole.n += n


cdef void join_channels(
    const sample* x, Py_ssize_t n_steps, Py_ssize_t width, Totals* totals
) noexcept nogil:
    """One signal, with a channel to a lane."""
    cdef Py_ssize_t block, n, column, at, lane
    cdef Stretch blocks
    for block in range(ceil_div(n_steps, WHOLE_BLOCK)):
        n = min(n_steps - block * WHOLE_BLOCK, WHOLE_BLOCK)
        for column in range(ceil_div(width, LANES)):
            at = vector_start(column, width)
            block_moments(x + block * WHOLE_BLOCK * width + at, width, n, &blocks)
            for lane in range(column * LANES - at, LANES):
                join(totals + at + lane, &blocks, lane, n)


cdef void join_pieces(
    const sample[:, :, ::1] x, Py_ssize_t start, Py_ssize_t n_blocks, Py_ssize_t n, Totals* totals,
    vec* tile,
) noexcept nogil:
    """In every signal, n_blocks of n steps from `start` on, with a block to a lane."""
    cdef const sample* sources[LANES]
    cdef Totals* wholes[LANES]
    cdef Py_ssize_t width = x.shape[2], n_pieces = x.shape[0] * n_blocks, signal = 0, block = 0
    cdef Py_ssize_t group, n_lanes, lane, channel
    cdef Stretch blocks
    for group in range(ceil_div(n_pieces, LANES)):
        n_lanes = min(n_pieces - group * LANES, LANES)
        for lane in range(n_lanes):
            sources[lane], wholes[lane] = &x[signal, start + block * n, 0], totals + signal * width
            block += 1
            if block == n_blocks:
                signal, block = signal + 1, 0
        for lane in range(n_lanes, LANES):
            sources[lane] = sources[0]
        gather(sources, (n + 1) * width, tile, 1)
        for lane in range(LANES * (n + 1) * width * sizeof(sample) // 64):
            prefetch(<const char*>(sources[LANES - 1] + n * width) + 64 * lane)
        for channel in range(width):
            block_moments(<const real*>(tile + channel), width * LANES, n, &blocks)
            for lane in range(n_lanes):
                join(wholes[lane] + channel, &blocks, lane, n)


def whole_slowness(const sample[:, :, ::1] x, real[:, ::1] out):
    """x (signals, n, channels) -> out (signals, channels)."""
    cdef Py_ssize_t n_steps = x.shape[1] - 1, width = x.shape[2], size = x.shape[0] * width, i
    require(n_steps >= 2 and out.shape[0] == x.shape[0] and out.shape[1] == width and size > 0)
    cdef Py_ssize_t tile_size = (min(n_steps, WHOLE_BLOCK) + 1) * width if width < LANES else 0
    cdef Scratch scratch = Scratch(tile_size + ceil_div(size * sizeof(Totals), sizeof(vec)))
    cdef Totals* totals = <Totals*>(scratch.vectors + tile_size)
    cdef Py_ssize_t rest = n_steps % WHOLE_BLOCK
    with nogil:
        memset(totals, 0, size * sizeof(Totals))
        if width >= LANES:
            for i in range(x.shape[0]):
                join_channels(&x[i, 0, 0], n_steps, width, totals + i * width)
        else:
            join_pieces(x, 0, n_steps // WHOLE_BLOCK, WHOLE_BLOCK, totals, scratch.vectors)
            join_pieces(x, n_steps - rest, rest > 0, rest, totals, scratch.vectors)
        for i in range(size):
            (&out[0, 0])[i] = (
                totals[i].step_scatter * n_steps / (totals[i].level_scatter * (n_steps - 1))
            )
