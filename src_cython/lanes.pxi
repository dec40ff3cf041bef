# Moving signals into vector lanes and back.
#
# A recurrence along time cannot be vectorised along time, so each lane runs its own piece of
# signal: a channel where there are enough of them, else a segment of time. The arithmetic is
# the same either way, so results do not depend on the layout.

cdef enum:
    TILE_BYTES = 1 << 19
    ROWS_AHEAD = 16  # hardware does not prefetch down the columns of wide rows


cdef inline void gather(
    const sample** rows, Py_ssize_t length, vec* tile, Py_ssize_t step
) noexcept nogil:
    """tile[t * step][lane] = rows[lane][t]"""
    cdef vec square[LANES]
    cdef Py_ssize_t block, t, lane
    if length < LANES:
        for t in range(length):
            for lane in range(LANES):
                (<real*>&tile[t * step])[lane] = rows[lane][t]
        return
    for block in range(ceil_div(length, LANES)):
        t = min(block * LANES, length - LANES)  # the last square overlaps the one before
        for lane in range(LANES):
            square[lane] = load(rows[lane] + t)
        transpose(square)
        for lane in range(LANES):
            tile[(t + lane) * step] = square[lane]


cdef inline void scatter(
    const vec* tile, Py_ssize_t step, Py_ssize_t length, real** rows
) noexcept nogil:
    """rows[lane][t] = tile[t * step][lane]"""
    cdef vec square[LANES]
    cdef Py_ssize_t block, t, lane
    if length < LANES:
        for t in range(length):
            for lane in range(LANES):
                rows[lane][t] = (<const real*>&tile[t * step])[lane]
        return
    for block in range(ceil_div(length, LANES)):
        t = min(block * LANES, length - LANES)
        for lane in range(LANES):
            square[lane] = tile[(t + lane) * step]
        transpose(square)
        for lane in range(LANES):
            store(rows[lane] + t, square[lane])


cdef inline void gather_panel(
    const sample* first, Py_ssize_t stride, Py_ssize_t n_rows, Py_ssize_t length, vec* panel
) noexcept nogil:
    """Lay PANEL * LANES rows side by side; the last row fills the lanes left over."""
    cdef const sample* rows[LANES]
    cdef Py_ssize_t column, lane
    for column in range(PANEL):
        for lane in range(LANES):
            rows[lane] = first + min(column * LANES + lane, n_rows - 1) * stride
        gather(rows, length, panel + column, PANEL)


cdef inline void scatter_panel(
    const vec* panel, Py_ssize_t n_rows, Py_ssize_t length, real* first
) noexcept nogil:
    """Undo gather_panel, into adjoining rows."""
    cdef real* rows[LANES]
    cdef Py_ssize_t column, lane
    for column in range(PANEL):
        for lane in range(LANES):
            rows[lane] = first + min(column * LANES + lane, n_rows - 1) * length
        scatter(panel + column, PANEL, length, rows)


cdef class Recurrence:
    """Turns n + overlap samples into n results, a segment at a time."""

    cdef Py_ssize_t segment, overlap
    cdef Ahead reads, writes

    cdef void run(self, vec* x, Py_ssize_t step, Py_ssize_t n) noexcept nogil:
        """Replace the samples x[0], x[step], ... by the n results."""


cdef void sweep_channels(
    Recurrence recurrence, const sample* x, real* out, Py_ssize_t n, Py_ssize_t n_channels,
    vec* tile, Py_ssize_t tile_columns,
) noexcept nogil:
    """One segment of n results, with a channel to a lane."""
    cdef Py_ssize_t t, at, column, width, channel = 0, last = n_channels - LANES
    recurrence.reads = ahead_of(
        x + (n + recurrence.overlap) * n_channels, n * n_channels * sizeof(sample)
    )
    recurrence.writes = ahead_of(out, n * n_channels * sizeof(real))
    while channel < n_channels:
        width = min(tile_columns, ceil_div(n_channels - channel, LANES))
        for t in range(n + recurrence.overlap):
            for column in range(width):
                at = t * n_channels + min(channel + column * LANES, last)
                prefetch(x + at + ROWS_AHEAD * n_channels)
                tile[t * width + column] = load(x + at)
        for column in range(width):
            recurrence.run(tile + column, width, n)
        for t in range(n):
            for column in range(width):
                at = t * n_channels + min(channel + column * LANES, last)
                prefetch(out + at + ROWS_AHEAD * n_channels)
                store(out + at, tile[t * width + column])
        channel += width * LANES


cdef void sweep_segments(
    Recurrence recurrence, const sample[:, :, ::1] x, real[:, :, ::1] out,
    Py_ssize_t start, Py_ssize_t n, Py_ssize_t n_segments, vec* tile,
) noexcept nogil:
    """In every signal, n_segments of n results from start on, with a segment to a lane."""
    cdef const sample* sources[LANES]
    cdef real* results[LANES]
    cdef Py_ssize_t n_channels = x.shape[2], n_pieces = x.shape[0] * n_segments
    cdef Py_ssize_t group, lane, piece, t, channel
    for group in range(ceil_div(n_pieces, LANES)):
        for lane in range(LANES):
            piece = min(group * LANES + lane, n_pieces - 1)
            t = start + piece % n_segments * n
            sources[lane] = &x[piece // n_segments, t, 0]
            results[lane] = &out[piece // n_segments, t, 0]
        gather(sources, (n + recurrence.overlap) * n_channels, tile, 1)
        recurrence.reads = ahead_of(
            sources[LANES - 1] + n * n_channels,
            LANES * (n + recurrence.overlap) * n_channels * sizeof(sample),
        )
        recurrence.writes = ahead_of(results[0], LANES * n * n_channels * sizeof(real))
        for channel in range(n_channels):
            recurrence.run(tile + channel, n_channels, n)
        scatter(tile, 1, n * n_channels, results)


cdef int sweep(Recurrence recurrence, const sample[:, :, ::1] x, real[:, :, ::1] out) except -1:
    """Run along axis 1 of x (signals, n + overlap, channels), into out (signals, n, channels)."""
    cdef Py_ssize_t n = out.shape[1], n_channels = x.shape[2], signal, i
    require(x.shape[0] == out.shape[0] and n_channels == out.shape[2])
    require(x.shape[1] == n + recurrence.overlap and recurrence.segment > 0)
    if n == 0 or n_channels == 0:
        return 0
    cdef Py_ssize_t segment = min(recurrence.segment, n), rows = segment + recurrence.overlap
    cdef Py_ssize_t columns = n_channels
    if n_channels >= LANES:
        columns = min(ceil_div(n_channels, LANES), 1 + TILE_BYTES // (rows * VECTOR_BYTES))
    cdef Scratch tile = Scratch(rows * columns)
    with nogil:
        if n_channels >= LANES:
            for signal in range(x.shape[0]):
                for i in range(ceil_div(n, segment)):
                    sweep_channels(
                        recurrence, &x[signal, i * segment, 0], &out[signal, i * segment, 0],
                        min(segment, n - i * segment), n_channels, tile.vectors, columns,
                    )
        else:
            sweep_segments(recurrence, x, out, 0, segment, n // segment, tile.vectors)
            if n % segment:
                sweep_segments(recurrence, x, out, n - n % segment, n % segment, 1, tile.vectors)
    return 0
