# Keeping traces in half the memory.

def quantise(real[:, ::1] x, real steps, int16_t[:, ::1] out):
    """Round x, in place, to multiples of 1 / steps, whose counts go to out if they all fit there.

    Returns whether they do; if not, x is left alone. Its rows are whole vectors.
    """
    cdef Py_ssize_t i, size = x.shape[0] * x.shape[1]
    cdef real* values = &x[0, 0]
    cdef int16_t* counts = &out[0, 0]
    cdef vec part, largest = splat(0), nans = splat(0)
    cdef real unit = 1 / steps, half = 0.5
    cdef int count
    require(out.shape[0] == x.shape[0] and out.shape[1] == x.shape[1] and size % LANES == 0)
    with nogil:
        for i in range(size // LANES):
            part = load(values + i * LANES)
            largest = maximum(magnitude(part), largest)
            nans = nans + (part - part)  # a maximum may pass over NaN
        if not lane_max(largest) * steps + lane_sum(nans) < 32767:
            size = -1
        for i in range(size):
            count = <int>(values[i] * steps + (half if values[i] > 0 else -half))
            counts[i], values[i] = count, count * unit
    return size >= 0


def dequantise(const int16_t[:, ::1] counts, real steps, real[:, ::1] out):
    """out = counts / steps, as `quantise` left it."""
    cdef Py_ssize_t i, size = out.shape[0] * out.shape[1]
    require(counts.shape[0] == out.shape[0] and counts.shape[1] == out.shape[1])
    require(size % LANES == 0)
    cdef vec unit = splat(1 / steps)
    with nogil:
        for i in range(size // LANES):
            store(&out[0, 0] + i * LANES, load(&counts[0, 0] + i * LANES) * unit)
