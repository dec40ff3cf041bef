# Periodograms by a fast Fourier transform, a series to a lane, for even lengths T.
#
# The series is read as N = T / 2 complex numbers, and transformed in place by decimation in
# frequency. turns (T, 2) holds the cosine and sine of -2 pi t / T.

cdef enum:
    MOST_RADIX = 7


cdef struct Complex:
    vec re
    vec im


cdef inline Complex turned(Complex z, const real* turn) noexcept nogil:
    cdef vec cosine = splat(turn[0]), sine = splat(turn[1])
    return Complex(z.re * cosine - z.im * sine, z.re * sine + z.im * cosine)


cdef inline Complex plus(Complex a, Complex b) noexcept nogil:
    return Complex(a.re + b.re, a.im + b.im)


cdef inline Complex minus(Complex a, Complex b) noexcept nogil:
    return Complex(a.re - b.re, a.im - b.im)


cdef inline Complex times_i(Complex z) noexcept nogil:
    return Complex(-z.im, z.re)


cdef inline void butterfly(
    const Complex* z, Py_ssize_t leg, int radix, const real* turns, Py_ssize_t n_times, Complex* y
) noexcept nogil:
    """y = the transform of z[0], z[leg], ...; radix is a constant, and 2, 4 or odd."""
    cdef Complex sums[MOST_RADIX]
    cdef Complex gaps[MOST_RADIX]
    cdef Complex even, odd
    cdef const real* turn
    cdef int j, k
    if radix == 2:
        y[0], y[1] = plus(z[0], z[leg]), minus(z[0], z[leg])
    elif radix == 4:
        even, odd = plus(z[0], z[2 * leg]), plus(z[leg], z[3 * leg])
        y[0], y[2] = plus(even, odd), minus(even, odd)
        even, odd = minus(z[0], z[2 * leg]), times_i(minus(z[leg], z[3 * leg]))
        y[1], y[3] = minus(even, odd), plus(even, odd)
    else:
        y[0] = z[0]
        for j in range(1, radix // 2 + 1):
            sums[j] = plus(z[j * leg], z[(radix - j) * leg])
            gaps[j] = times_i(minus(z[j * leg], z[(radix - j) * leg]))
            y[0] = plus(y[0], sums[j])
        for k in range(1, radix // 2 + 1):
            even, odd = z[0], Complex(splat(0), splat(0))
            for j in range(1, radix // 2 + 1):
                turn = turns + 2 * (j * k % radix) * (n_times // radix)
                even = plus(even, Complex(sums[j].re * splat(turn[0]), sums[j].im * splat(turn[0])))
                odd = plus(odd, Complex(gaps[j].re * splat(turn[1]), gaps[j].im * splat(turn[1])))
            y[k], y[radix - k] = plus(even, odd), minus(even, odd)


cdef inline void fft_pass(
    Complex* z, Py_ssize_t n, Py_ssize_t size, int radix, const real* turns, Py_ssize_t n_times,
    Ahead* ahead,
) noexcept nogil:
    """Split each transform of `size` among z[:n] into radix smaller ones."""
    cdef Complex y[MOST_RADIX]
    cdef Py_ssize_t _part, j, leg = size // radix, pace = 2 * (n_times // size)
    cdef Ahead upcoming = ahead[0]
    cdef int k
    for _part in range(n // size):
        for j in range(leg):
            fetch(&upcoming)
            fetch(&upcoming)
            fetch(&upcoming)
            butterfly(z + j, leg, radix, turns, n_times, y)
            z[j] = y[0]
            for k in range(1, radix):
                z[j + k * leg] = turned(y[k], turns + j * k * pace) if j else y[k]
        z += size
    ahead[0] = upcoming


cdef void fft(
    Complex* z, Py_ssize_t n, const int32_t* radices, const real* turns, Py_ssize_t n_times,
    Ahead* ahead,
) noexcept nogil:
    cdef Py_ssize_t part, size = n
    while size > 1:
        if size < n and n * sizeof(Complex) > CACHE_BYTES:  # finish each part while it is in cache
            for part in range(n // size):
                fft(z + part * size, size, radices, turns, n_times, ahead)
            return
        if radices[0] == 4:
            fft_pass(z, n, size, 4, turns, n_times, ahead)
        elif radices[0] == 2:
            fft_pass(z, n, size, 2, turns, n_times, ahead)
        elif radices[0] == 3:
            fft_pass(z, n, size, 3, turns, n_times, ahead)
        elif radices[0] == 5:
            fft_pass(z, n, size, 5, turns, n_times, ahead)
        else:
            fft_pass(z, n, size, 7, turns, n_times, ahead)
        size //= radices[0]
        radices += 1


cdef inline vec real_power(
    const Complex* z, const int32_t* places, Py_ssize_t n, const real* turns, vec* power,
    Ahead* ahead,
) noexcept nogil:
    """Four times the power of the real series in bins 1..N, the last halved; and their sum."""
    cdef Complex a, b, even, odd, low, high
    cdef Ahead upcoming = ahead[0]
    cdef Py_ssize_t j
    power[n - 1] = splat(2) * (z[0].re - z[0].im) * (z[0].re - z[0].im)
    cdef vec total = power[n - 1], run = splat(0)
    for j in range(1, n // 2 + 1):
        fetch(&upcoming)
        fetch(&upcoming)
        a, b = z[places[j]], z[places[n - j]]
        even = Complex(a.re + b.re, a.im - b.im)  # the transforms of the even and odd samples
        odd = turned(Complex(a.im + b.im, b.re - a.re), turns + 2 * j)
        low, high = plus(even, odd), minus(even, odd)
        power[j - 1] = low.re * low.re + low.im * low.im
        power[n - j - 1] = high.re * high.re + high.im * high.im
        run += power[j - 1] + power[n - j - 1] if 2 * j < n else power[j - 1]
        if j % 32 == 0:  # so that rounding does not grow with the length
            total, run = total + run, splat(0)
    ahead[0] = upcoming
    return total + run


def fast_periodogram(
    const sample[:, ::1] x, const int32_t[::1] radices, const int32_t[:, ::1] places,
    const real[:, ::1] turns, bint normalised, real[:, ::1] power, real[::1] totals,
):
    """x (n, T) -> power (n, N) and its sums (n,), which divide it if it is to be normalised.

    radices multiply to N, and leave bin j at places[0, j].
    """
    cdef Py_ssize_t n = x.shape[0], n_times = x.shape[1], n_bins = n_times // 2, size = 2
    cdef Py_ssize_t group, n_rows, lane, t
    for t in range(radices.shape[0]):
        require(2 <= radices[t] <= MOST_RADIX and radices[t] != 6 and size <= n_times)
        size *= radices[t]
    require(size == n_times == turns.shape[0] and turns.shape[1] == 2)
    require(power.shape[0] == totals.shape[0] == n and power.shape[1] == n_bins)
    require(places.shape[0] == 1 and places.shape[1] == n_bins)
    require_within(places, n_bins)
    cdef Scratch scratch = Scratch(n_times + n_bins)
    cdef vec* series = scratch.vectors
    cdef vec* bins = series + n_times
    cdef const sample* sources[LANES]
    cdef real* results[LANES]
    cdef vec first, total, scale
    cdef Ahead reads, writes
    with nogil:
        for group in range(ceil_div(n, LANES)):
            n_rows = min(n - group * LANES, LANES)
            for lane in range(LANES):
                sources[lane] = &x[group * LANES + min(lane, n_rows - 1), 0]
                results[lane] = &power[group * LANES + min(lane, n_rows - 1), 0]
            reads = ahead_of(sources[LANES - 1] + n_times, LANES * x.strides[0])
            writes = ahead_of(results[0], LANES * power.strides[0])
            gather(sources, n_times, series, 1)
            first = series[0]  # no bin but 0 sees a constant, so this stands in for the mean
            for t in range(n_times):
                series[t] -= first
            fft(<Complex*>series, n_bins, &radices[0], &turns[0, 0], n_times, &reads)
            total = real_power(<Complex*>series, &places[0, 0], n_bins, &turns[0, 0], bins, &writes)
            for lane in range(n_rows):
                totals[group * LANES + lane] = (<real*>&total)[lane]
            if normalised:
                scale = splat(1) / total
                for t in range(n_bins):
                    bins[t] *= scale
            scatter(bins, 1, n_bins, results)
