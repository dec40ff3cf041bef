# Periodograms as pmfs: whole for short series, and the steps around FFTW for long ones.

cdef inline void fold(const vec* x, Py_ssize_t n_times, vec* even, vec* odd) noexcept nogil:
    """x[t] + x[T - t] and x[t] - x[T - t] for t = 1..T // 2, measured from x[0].

    Cosines see only the first and sines only the second, which halves the transform. No bin but
    0 sees a constant, so measuring from x[0] does the work of removing the mean.
    """
    cdef Py_ssize_t t, column
    cdef vec early, late
    for t in range(n_times // 2):
        for column in range(PANEL):
            early = x[(t + 1) * PANEL + column] - x[column]
            late = x[(n_times - t - 1) * PANEL + column] - x[column]
            even[t * PANEL + column] = early + late
            odd[t * PANEL + column] = early - late


def direct_periodogram(
    const sample[:, :, ::1] x, const real[:, :, ::1] basis, real[:, ::1] pmf, real[::1] totals
):
    """x (n, channels, T) -> pmf (n, channels * bins), and the power (n,) that each was divided by.

    basis (2, bins, bins) holds the cosines and the sines, frequency down and time across.
    """
    cdef Py_ssize_t n = x.shape[0], n_channels = x.shape[1], n_times = x.shape[2]
    cdef Py_ssize_t n_bins = n_times // 2, size = n_bins * PANEL
    require(basis.shape[0] == 2 and basis.shape[1] == basis.shape[2] == n_bins > 0)
    require(pmf.shape[0] == totals.shape[0] == n and pmf.shape[1] == n_channels * n_bins > 0)
    cdef Scratch scratch = Scratch(n_times * PANEL + (2 + n_channels) * size)
    cdef vec* series = scratch.vectors
    cdef vec* even = series + n_times * PANEL
    cdef vec* odd = even + size
    cdef vec* power = odd + size
    cdef vec* cosine = series  # the series are spent once folded
    cdef vec* sine = series + size
    cdef vec total[PANEL]
    cdef vec value
    cdef Ahead reads, writes
    cdef Py_ssize_t panel, first, n_rows, channel, column, i, j
    with nogil:
        for panel in range(ceil_div(n, PANEL * LANES)):
            first = panel * PANEL * LANES
            n_rows = min(n - first, PANEL * LANES)
            reads = ahead_of(&x[first + n_rows, 0, 0], n_rows * x.strides[0])
            writes = ahead_of(&pmf[first, 0], n_rows * pmf.strides[0])
            for column in range(PANEL):
                total[column] = splat(0)
            for channel in range(n_channels):
                gather_panel(&x[first, channel, 0], n_channels * n_times, n_rows, n_times, series)
                fold(series, n_times, even, odd)
                multiply(&basis[0, 0, 0], NULL, n_bins, n_bins, even, cosine, &reads)
                multiply(&basis[1, 0, 0], NULL, n_bins, n_bins, odd, sine, &writes)
                for j in range(n_bins):
                    for column in range(PANEL):
                        i = j * PANEL + column
                        value = cosine[i] * cosine[i] + sine[i] * sine[i]
                        power[channel * size + i] = value
                        total[column] += value
            for i in range(n_rows):
                totals[first + i] = (<real*>total)[i]
            for column in range(PANEL):
                value = splat(1) / total[column]
                for j in range(n_channels * n_bins):
                    power[j * PANEL + column] *= value
            scatter_panel(power, n_rows, n_channels * n_bins, &pmf[first, 0])


cdef inline double row_sum(const real* row, Py_ssize_t length) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i, run, t = 0
    cdef vec partial
    while length - t >= LANES:  # in short runs, so that rounding does not grow with the length
        run = min((length - t) // LANES, 64)
        partial = splat(0)
        for i in range(run):
            partial += load(row + t + i * LANES)
        total += lane_sum(partial)
        t += run * LANES
    for i in range(t, length):
        total += row[i]
    return total


def remove_means(const sample[:, ::1] x, real[:, ::1] tile):
    """Copy x (rows, T), less each row's mean, into the first rows of tile."""
    cdef Py_ssize_t row, t, n_times = x.shape[1]
    cdef const sample* source
    cdef real* centred
    cdef real level
    require(x.shape[0] <= tile.shape[0] and tile.shape[1] == n_times > 0)
    with nogil:
        for row in range(x.shape[0]):
            source = &x[row, 0]
            centred = &tile[row, 0]
            level = source[0]  # taken off first, so that a constant row gives exact zeros
            for t in range(n_times):
                centred[t] = <real>source[t] - level
            level = row_sum(centred, n_times) / n_times
            for t in range(n_times):
                centred[t] -= level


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


def normalise(real[:, ::1] power, real[::1] totals):
    """Divide each row of power by its sum, which goes to totals."""
    cdef Py_ssize_t row, j, n_bins = power.shape[1]
    cdef real* out
    cdef real scale
    require(power.shape[0] == totals.shape[0])
    with nogil:
        for row in range(power.shape[0]):
            out = &power[row, 0]
            totals[row] = row_sum(out, n_bins)
            scale = 1 / totals[row]
            for j in range(n_bins):
                out[j] *= scale


def all_between(const real[::1] values, real low, real high):
    """False for NaN. NumPy's four calls for this take as long as a small periodogram does."""
    cdef Py_ssize_t i
    for i in range(values.shape[0]):
        if not low < values[i] < high:
            return False
    return True
