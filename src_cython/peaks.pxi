# Sparse events in traces (n, channels), named by their flat index t * channels + channel.

def find_jumps(const sample[:, ::1] x, const real[::1] limits, int64_t[::1] found):
    """List the samples not within their channel's limit of the one before; return how many.

    NaN is within no limit. found needs room for every sample.
    """
    cdef Py_ssize_t n_channels = x.shape[1], size = x.shape[0] * n_channels, count = 0
    require(limits.shape[0] == n_channels > 0 and found.shape[0] >= size)
    cdef Scratch scratch = Scratch(n_channels)
    cdef real* tiled = <real*>scratch.vectors  # the limits repeat every n_channels vectors
    cdef const sample* flat = &x[0, 0]
    cdef Py_ssize_t i, at = n_channels, phase = 0
    with nogil:
        for i in range(n_channels * LANES):
            tiled[i] = limits[i % n_channels]
        while at < size:
            if at + LANES > size or not all_at_most(
                magnitude(load(flat + at) - load(flat + at - n_channels)), scratch.vectors[phase]
            ):
                for i in range(min(size - at, LANES)):
                    if not (
                        fabs(<real>flat[at + i] - <real>flat[at + i - n_channels])
                        <= tiled[phase * LANES + i]
                    ):
                        found[count] = at + i
                        count += 1
            at += LANES
            phase = phase + 1 if phase + 1 < n_channels else 0
    return count


def mark_peaks(
    const real[:, ::1] traces, const int64_t[::1] candidates, Py_ssize_t radius, uint8_t[::1] keep
):
    """Keep the candidates that are the largest in magnitude within radius on their channel.

    Of equals the earliest wins, and nothing within radius of either end does.
    """
    cdef Py_ssize_t n_channels = traces.shape[1], size = traces.shape[0] * n_channels
    cdef Py_ssize_t i, lag, at, reach = radius * n_channels
    cdef const real* flat = &traces[0, 0]
    cdef double height
    require(keep.shape[0] == candidates.shape[0] and radius >= 0)
    with nogil:
        for i in range(candidates.shape[0]):
            at = candidates[i]
            keep[i] = reach <= at < size - reach
            if not keep[i]:
                continue
            height = fabs(flat[at])
            for lag in range(1, radius + 1):
                if (
                    fabs(flat[at - lag * n_channels]) >= height
                    or fabs(flat[at + lag * n_channels]) > height
                ):
                    keep[i] = False
                    break


def mark_dominant(
    const int64_t[::1] times, const int64_t[::1] channels, const real[::1] heights,
    const uint8_t[:, ::1] neighbours, Py_ssize_t radius, uint8_t[::1] keep,
):
    """Of events in time order, keep those with no higher one within radius on a neighbour.

    Of equals the first wins.
    """
    cdef Py_ssize_t i, j, n = times.shape[0]
    require(n == channels.shape[0] == heights.shape[0] == keep.shape[0])
    require(neighbours.shape[0] == neighbours.shape[1])
    for i in range(n):
        require(0 <= channels[i] < neighbours.shape[0])
        keep[i] = True
    with nogil:
        for i in range(n):
            for j in range(i + 1, n):
                if times[j] - times[i] > radius:
                    break
                if neighbours[channels[i], channels[j]]:
                    keep[i if heights[j] > heights[i] else j] = False
