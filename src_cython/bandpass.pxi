# A zero-phase band-pass filter: three resonators forwards, then backwards.
#
# Each segment starts at rest, a margin before its first result, and turns round a margin after
# its last. So segments are independent, and can be lanes, threads or machines.

cdef enum:
    SECTIONS = 3


cdef struct Rows:
    # The next cache line of each row, fetched over the 2^pace passes that the present one lasts.
    uintptr_t first
    uintptr_t stride
    Py_ssize_t done
    int pace


cdef inline void resonate(
    const real* feedback, real gain, const sample* x, Py_ssize_t stride, vec rest, Py_ssize_t n,
    vec* out, Py_ssize_t out_step, Rows ahead,
) noexcept nogil:
    """y[t] = x[t] - x[t - 2] - a1 y[t - 1] - a2 y[t - 2] for each row (a1, a2) of feedback."""
    cdef vec a[SECTIONS][2]
    cdef vec last[SECTIONS + 1]  # of each section's input, and of the result
    cdef vec before[SECTIONS + 1]
    cdef vec value, result
    cdef Py_ssize_t t, s
    last[0] = before[0] = rest
    for s in range(SECTIONS):
        last[s + 1] = before[s + 1] = splat(0)
        a[s][0], a[s][1] = splat(feedback[2 * s]), splat(feedback[2 * s + 1])
    for t in range(n):
        prefetch(<const void*>(ahead.first + ((ahead.done + t) >> ahead.pace) * ahead.stride))
        value = load(x + t * stride)
        for s in range(SECTIONS):
            result = value - before[s] - a[s][1] * before[s + 1] - a[s][0] * last[s + 1]
            before[s], last[s], value = last[s], value, result
        before[SECTIONS], last[SECTIONS] = last[SECTIONS], value
        out[t * out_step] = value * splat(gain)


cdef void filter_column(
    const real* feedback, real gain, const sample* x, Py_ssize_t stride, Py_ssize_t n,
    Py_ssize_t margin, vec* tile, Rows ahead,
) noexcept nogil:
    """n rows of x, margins included, into tile."""
    # The band has no gain at 0 Hz, so a level that was always there is a steady state.
    resonate(feedback, gain, x, stride, load(x), n, tile, 1, ahead)
    ahead.done += n
    tile += n - 1
    resonate(feedback, gain, <const real*>tile, -LANES, splat(0), n - margin, tile, -1, ahead)


def bandpass(
    const sample[:, ::1] x, const real[:, ::1] feedback, real gain, Py_ssize_t margin,
    Py_ssize_t step, real[:, ::1] out,
):
    """x (margin + n + margin, channels) -> out (channels, ...): every step-th of n results."""
    require(feedback.shape[0] == SECTIONS and feedback.shape[1] == 2 and margin > 0 and step > 0)
    cdef Py_ssize_t width = x.shape[1], n = ceil_div(x.shape[0] - 2 * margin, step)
    require(x.shape[0] > 2 * margin and out.shape[0] == width > 0 and out.shape[1] >= n)
    cdef bint wide = width >= LANES  # a channel to a lane, else a segment
    cdef Py_ssize_t n_groups = ceil_div(n * step, (10 if wide else 8 * LANES) * margin)
    cdef Py_ssize_t length = ceil_div(n, n_groups * (1 if wide else LANES))
    length = min(ceil_div(length, LANES) * LANES, n)
    cdef Py_ssize_t rows = (length - 1) * step + 1 + 2 * margin
    cdef Py_ssize_t group, column, channel, lane, start
    cdef Scratch tile = Scratch(rows), samples = Scratch(0 if wide else rows * width)
    cdef const sample* sources[LANES]
    cdef real* results[LANES]
    cdef Rows ahead = Rows(0, x.strides[0] if wide else 0, 0, 1)
    cdef Py_ssize_t sharing = 64 // (LANES * sizeof(sample))  # columns in a cache line
    while 1 << ahead.pace < 2 * sharing:
        ahead.pace += 1
    cdef unsigned mode
    with nogil:
        mode = flush_subnormals()
        for group in range(n_groups):
            if wide:
                start = min(group * length, n - length)
                for column in range(ceil_div(width, LANES)):
                    channel = min(column * LANES, width - LANES)
                    sources[0] = &x[start * step, channel]
                    ahead.first = <uintptr_t>(sources[0] - column % sharing * LANES) + 127
                    if (column // sharing + 1) * sharing * LANES >= width:
                        ahead.first = <uintptr_t>&x[(start + length - 1) * step, 0]
                    ahead.done = column % sharing * 2 * rows
                    filter_column(
                        &feedback[0, 0], gain, sources[0], width, rows, margin, tile.vectors, ahead
                    )
                    for lane in range(LANES):
                        results[lane] = &out[channel + lane, start]
                    scatter(tile.vectors + margin, step, length, results)
                continue
            for lane in range(LANES):
                sources[lane] = &x[min((group * LANES + lane) * length, n - length) * step, 0]
            gather(sources, rows * width, samples.vectors, 1)
            for channel in range(width):
                filter_column(
                    &feedback[0, 0], gain, <const real*>(samples.vectors + channel), width * LANES,
                    rows, margin, tile.vectors, ahead,
                )
                for lane in range(LANES):
                    results[lane] = &out[channel, min((group * LANES + lane) * length, n - length)]
                scatter(tile.vectors + margin, step, length, results)
        restore_subnormals(mode)
