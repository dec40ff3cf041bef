# Periodograms as pmfs: from series in any layout, through a Transform, a Grid or FFTW.

cdef inline double row_sum(const real* row, Py_ssize_t length) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i, run, t = 0
    cdef vec even, odd
    while length - t >= 2 * LANES:  # in short runs, so that rounding does not grow with the length
        run = min((length - t) // (2 * LANES), 32)
        even, odd = splat(0), splat(0)
        for i in range(run):
            even += load(row + t + 2 * i * LANES)
            odd += load(row + t + (2 * i + 1) * LANES)
        total += lane_sum(even + odd)
        t += 2 * run * LANES
    if length - t >= LANES:
        total, t = total + lane_sum(load(row + t)), t + LANES
    for i in range(t, length):
        total += row[i]
    return total


cdef real centre(
    const sample* source, Py_ssize_t step, Py_ssize_t n_times, real* row
) noexcept nogil:
    """Copy a series less its first value, so that a constant gives exact zeros; return the mean."""
    cdef real level = source[0]
    cdef Py_ssize_t t
    if step == 1:
        for t in range(n_times):
            row[t] = <real>source[t] - level
    else:
        for t in range(n_times):
            row[t] = <real>source[t * step] - level
    return row_sum(row, n_times) / n_times


def remove_means(const sample[:, ::1] x, real[:, ::1] tile):
    """Copy x (rows, T), less each row's mean, into the first rows of tile."""
    cdef Py_ssize_t row, t, n_times = x.shape[1]
    cdef real mean
    require(x.shape[0] <= tile.shape[0] and tile.shape[1] == n_times > 0)
    with nogil:
        for row in range(x.shape[0]):
            mean = centre(&x[row, 0], 1, n_times, &tile[row, 0])
            for t in range(n_times):
                tile[row, t] -= mean


def fourier_power(const real[:, ::1] transform, bint halve_last, real[:, ::1] power):
    """Interleaved complex bins 0..J in the first rows of transform -> power (rows, J) of 1..J."""
    cdef Py_ssize_t row, j, n_bins = power.shape[1]
    cdef const real* parts
    cdef real* out
    require(power.shape[0] <= transform.shape[0] and transform.shape[1] == 2 * n_bins + 2 > 2)
    with nogil:
        for row in range(power.shape[0]):
            parts = &transform[row, 2]
            out = &power[row, 0]
            for j in range(n_bins):
                out[j] = parts[2 * j] * parts[2 * j] + parts[2 * j + 1] * parts[2 * j + 1]
            if halve_last:
                out[n_bins - 1] /= 2


cdef real to_pmf(const real* power, Py_ssize_t n_bins, real* pmf) noexcept nogil:
    """Returns the sum that it divides by. pmf may be power."""
    cdef real total = row_sum(power, n_bins), scale = 1 / total
    cdef Py_ssize_t j
    for j in range(n_bins):
        pmf[j] = power[j] * scale
    return total


def normalise(real[:, ::1] power, real[::1] totals):
    """Divide each row of power by its sum, which goes to totals."""
    cdef Py_ssize_t row
    require(power.shape[0] == totals.shape[0])
    with nogil:
        for row in range(power.shape[0]):
            totals[row] = to_pmf(&power[row, 0], power.shape[1], &power[row, 0])


cdef struct Table:  # of series; the steps are in samples
    Py_ssize_t n_rows
    Py_ssize_t row_step
    Py_ssize_t time_step


cdef void load_tile(
    const sample* x, const Table* table, Py_ssize_t first, Py_ssize_t length, vec* tile
) noexcept nogil:
    """The LANES series from `first` on, side by side; the last one fills the lanes left over."""
    cdef const sample* rows[LANES]
    cdef Py_ssize_t lane, t, step = table.time_step
    for lane in range(LANES):
        rows[lane] = x + min(first + lane, table.n_rows - 1) * table.row_step
    if step == 1:
        gather(rows, length, tile, 1)
    elif table.row_step == 1 and first + LANES <= table.n_rows:
        for t in range(length):
            # Hardware does not follow such strides. The second line is for the next series.
            prefetch_near(rows[0] + (t + 8) * step)
            prefetch(rows[LANES - 1] + t * step + LANES)
            tile[t] = load(rows[0] + t * step)
    else:
        for t in range(length):
            for lane in range(LANES):
                (<real*>&tile[t])[lane] = rows[lane][t * step]


cdef void short_periodograms(
    const sample* x, const Table* table, Transform plan, bint normalised, real* power,
    real* totals, vec* tile,
) noexcept nogil:
    """A series to a lane."""
    cdef Py_ssize_t n_times = plan.length, n_bins = n_times // 2, group, first, n_rows, lane, t
    cdef const int32_t* places = &plan.places[1]
    cdef Complex* z = <Complex*>(tile + n_times)
    cdef real* results[LANES]
    cdef vec square[LANES]
    cdef vec level, total, run
    cdef Ahead reads = ahead_of(NULL, 0), writes
    for group in range(ceil_div(table.n_rows, LANES)):
        first = group * LANES
        n_rows = min(table.n_rows - first, LANES)
        if table.row_step == n_times:
            reads = ahead_of(x + (first + LANES) * n_times, LANES * n_times * sizeof(sample))
        writes = ahead_of(power + first * n_bins, n_rows * n_bins * sizeof(real))
        load_tile(x, table, first, n_times, tile)
        level = tile[0]  # no bin but 0 sees a constant, so this stands in for the mean
        for t in range(n_times):
            fetch(&writes)
            tile[t] -= level
        plan.run(tile, z, &reads)
        if n_times % 2 == 0:
            z[places[n_bins - 1]].re *= splat(sqrt(0.5))
        total, run = splat(0), splat(0)
        for t in range(n_bins):
            fetch(&reads)
            tile[t] = power_of(z[places[t]])
            run += tile[t]
            if t % 32 == 31:  # so that rounding does not grow with the length
                total, run = total + run, splat(0)
        total += run
        memcpy(totals + first, &total, n_rows * sizeof(real))
        if normalised:
            level = splat(1) / total
            for t in range(n_bins):
                tile[t] *= level
        if n_bins < LANES and first + 2 * LANES <= table.n_rows:
            for lane in range(LANES):
                square[lane] = tile[min(lane, n_bins - 1)]
            transpose(square)
            for lane in range(LANES):  # each row's excess is overwritten by the next
                store(power + (first + lane) * n_bins, square[lane])
            continue
        for lane in range(LANES):
            results[lane] = power + (first + min(lane, n_rows - 1)) * n_bins
        scatter(tile, 1, n_bins, results)


cdef void long_periodograms(
    const sample* x, const Table* table, Grid plan, bint normalised, real* power, real* totals,
    real* row, real* staged, vec* scratch,
) noexcept nogil:
    """One series after another. Those that lie side by side are first staged as rows."""
    cdef Py_ssize_t n_times = plan.length, n_bins = n_times // 2, i
    cdef Ahead reads = ahead_of(NULL, 0), writes
    cdef real mean
    store(row + n_times, splat(0))  # which the empty lanes of a narrow grid read
    for i in range(table.n_rows):
        if staged != NULL:
            if i % LANES == 0:
                stage_rows(x, table, i, n_times, staged)
            mean = centre(staged + i % LANES * staged_stride(n_times), 1, n_times, row)
        else:
            mean = centre(x + i * table.row_step, table.time_step, n_times, row)
            if table.time_step == 1 and i + 1 < table.n_rows:
                reads = ahead_of(x + (i + 1) * table.row_step, n_times * sizeof(sample))
        writes = ahead_of(power + i * n_bins, n_bins * sizeof(real))
        plan.spectrum(row, mean, scratch, &reads, &writes)
        if n_times % 2 == 0:
            row[n_bins] /= 2
        if normalised:
            totals[i] = to_pmf(row + 1, n_bins, power + i * n_bins)
        else:
            memcpy(power + i * n_bins, row + 1, n_bins * sizeof(real))


cdef inline Py_ssize_t staged_stride(Py_ssize_t n_times) noexcept nogil:
    return (ceil_div(n_times, LANES) | 1) * LANES


cdef void stage_rows(
    const sample* x, const Table* table, Py_ssize_t first, Py_ssize_t n_times, real* staged
) noexcept nogil:
    cdef vec square[LANES]
    cdef Py_ssize_t block, t, lane
    for block in range(ceil_div(n_times, LANES)):
        t = vector_start(block, n_times)
        load_tile(x + t * table.time_step, table, first, LANES, square)
        transpose(square)
        for lane in range(LANES):
            store(staged + lane * staged_stride(n_times) + t, square[lane])


def periodograms(const sample[:, :] x, plan, real low, real high, real[:, :, ::1] pmf):
    """x (n * channels, T), with any strides -> pmf (n, channels, T // 2), by a Transform or a Grid.

    Returns the series whose power, by which they were divided, is not between low and high.
    """
    cdef Py_ssize_t n_times = x.shape[1], width = pmf.shape[1] * pmf.shape[2], i
    cdef Py_ssize_t item = sizeof(sample), n_staged = 0, n_row
    cdef Table table = Table(x.shape[0], x.strides[0] // item, x.strides[1] // item)
    cdef bint is_single = pmf.shape[1] == 1
    cdef Transform lanes
    cdef Grid grid
    cdef Scratch scratch, sums = Scratch(ceil_div(x.shape[0], LANES))
    cdef real* totals = <real*>sums.vectors
    require(x.shape[0] == pmf.shape[0] * pmf.shape[1] > 0)
    require(plan.length == n_times and pmf.shape[2] == n_times // 2 > 0)
    if isinstance(plan, Transform):
        lanes = plan
        require(lanes.n_bins == n_times // 2 + 1)
        scratch = Scratch(n_times + lanes.n_vectors)
        with nogil:
            short_periodograms(
                &x[0, 0], &table, lanes, is_single, &pmf[0, 0, 0], totals, scratch.vectors
            )
    else:
        grid = plan
        if table.row_step == 1 != table.time_step and table.n_rows >= LANES:
            n_staged = staged_stride(n_times)
        n_row = grid.size // LANES + 2
        scratch = Scratch(n_row + n_staged + grid.n_vectors)
        with nogil:
            long_periodograms(
                &x[0, 0], &table, grid, is_single, &pmf[0, 0, 0], totals,
                <real*>scratch.vectors, <real*>(scratch.vectors + n_row) if n_staged else NULL,
                scratch.vectors + n_row + n_staged,
            )
    if not is_single:
        with nogil:
            for i in range(pmf.shape[0]):
                totals[i] = to_pmf(&pmf[i, 0, 0], width, &pmf[i, 0, 0])
    return [i for i in range(pmf.shape[0]) if not low < totals[i] < high]
