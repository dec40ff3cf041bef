# A zero-phase band-pass filter: three resonators forwards, then backwards.
#
# Each segment starts at rest, a margin before its first result, and turns round a margin after
# its last. So segments are independent, and can be lanes, threads or machines.

cdef enum:
    SECTIONS = 3


cdef inline void resonate(
    const real* feedback, real gain, const sample* x, Py_ssize_t stride, vec rest, Py_ssize_t n,
    vec* out, Py_ssize_t out_step, const char* upcoming, Py_ssize_t upcoming_stride,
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
        prefetch(<const void*>(<uintptr_t>upcoming + t * upcoming_stride))
        value = load(x + t * stride)
        for s in range(SECTIONS):
            result = value - before[s] - a[s][1] * before[s + 1] - a[s][0] * last[s + 1]
            before[s], last[s], value = last[s], value, result
        before[SECTIONS], last[SECTIONS] = last[SECTIONS], value
        out[t * out_step] = value * splat(gain)


cdef void filter_column(
    const real* feedback, real gain, const sample* x, Py_ssize_t stride, Py_ssize_t n,
    Py_ssize_t margin, vec* tile, const char* reads, Py_ssize_t read_stride,
) noexcept nogil:
    """n rows of x, margins included, into tile. `reads` are the rows that come next."""
    # The band has no gain at 0 Hz, so a level that was always there is a steady state.
    resonate(feedback, gain, x, stride, load(x), n, tile, 1, <const char*>x, 0)
    resonate(
        feedback, gain, <const real*>(tile + n - 1), -LANES, splat(0), n - margin, tile + n - 1, -1,
        reads, read_stride,
    )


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
    cdef const sample* upcoming
    cdef unsigned mode
    with nogil:
        mode = flush_subnormals()
        for group in range(n_groups):
            if wide:
                start = min(group * length, n - length)
                for column in range(ceil_div(width, LANES)):
                    channel = min(column * LANES, width - LANES)
                    sources[0] = &x[start * step, channel]
                    upcoming = sources[0] + LANES
                    if channel + LANES == width:
                        upcoming = &x[(start + length - 1) * step, 0]
                    filter_column(
                        &feedback[0, 0], gain, sources[0], width, rows, margin, tile.vectors,
                        <const char*>upcoming, x.strides[0],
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
                    rows, margin, tile.vectors, NULL, 0,
                )
                for lane in range(LANES):
                    results[lane] = &out[channel, min((group * LANES + lane) * length, n - length)]
                scatter(tile.vectors + margin, step, length, results)
        restore_subnormals(mode)
