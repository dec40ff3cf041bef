# Sparse events in traces (channels, n).

def find_exceeding(const real[:, ::1] x, const real[::1] limits, int64_t[::1] found):
    """Count the samples past their channel's limit in magnitude, and list as many as fit.

    They are named by their flat index, channel * n + t.
    """
    cdef Py_ssize_t n = x.shape[1], channel, block, t, count = 0
    cdef const real* row
    cdef real limit
    require(limits.shape[0] == x.shape[0])
    with nogil:
        for channel in range(x.shape[0]):
            row, limit = &x[channel, 0], limits[channel]
            for block in range(ceil_div(n, LANES)):
                if block < n // LANES and all_at_most(
                    magnitude(load(row + block * LANES)), splat(limit)
                ):
                    continue
                for t in range(block * LANES, min(block * LANES + LANES, n)):
                    if fabs(row[t]) > limit:
                        if count < found.shape[0]:
                            found[count] = channel * n + t
                        count += 1
    return count


def mark_peaks(
    const real[:, ::1] x, const int64_t[::1] candidates, Py_ssize_t radius, uint8_t[::1] keep
):
    """Keep the candidates, flat indices, that are the largest in magnitude within radius.

    Of equals the earliest wins, and nothing within radius of either end does.
    """
    cdef Py_ssize_t i, lag, at, n = x.shape[1]
    cdef const real* flat = &x[0, 0]
    cdef double height
    require(keep.shape[0] == candidates.shape[0] and radius >= 0)
    with nogil:
        for i in range(candidates.shape[0]):
            at = candidates[i]
            keep[i] = 0 <= at < x.shape[0] * n and radius <= at % n < n - radius
            if not keep[i]:
                continue
            height = fabs(flat[at])
            for lag in range(1, radius + 1):
                if fabs(flat[at - lag]) >= height or fabs(flat[at + lag]) > height:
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


cdef struct Lobes:
    real far_share  # of the higher event, that a lobe stays under when over half the reach away
    real slack  # by which the higher event's echo may fall short of the lobe, and its least height
    real unlike_share  # of a lobe's energy, that may be unlike the higher event's footprint
    real unlike_noise  # and the energy beyond that


def mark_lobes(
    const real[:, ::1] x, const int64_t[::1] times, const int64_t[::1] channels,
    const int32_t[:, ::1] around, Py_ssize_t reach, Lobes rule, uint8_t[::1] is_lobe,
):
    """Of events in time order, mark those that are another phase of a higher one within reach.

    That one must show on this one's channel, and look alike on the channels `around` it.
    """
    cdef Py_ssize_t i, j, k, first = 0, n = times.shape[0]
    cdef double height, share, echo, own, other, energy, other_energy, shared
    require(n == channels.shape[0] == is_lobe.shape[0] and around.shape[0] == x.shape[0])
    require_within(around, x.shape[0])
    for i in range(n):
        require(0 <= channels[i] < x.shape[0] and 0 <= times[i] < x.shape[1] and reach >= 0)
    with nogil:
        for i in range(n):
            is_lobe[i], height = False, fabs(x[channels[i], times[i]])
            while first < i and times[first] < times[i] - reach:
                first += 1
            for j in range(first, n):
                if times[j] > times[i] + reach:
                    break
                echo = fabs(x[channels[i], times[j]])
                share = 1 if 2 * llabs(times[j] - times[i]) <= reach else rule.far_share
                if (
                    echo <= max(height - rule.slack, rule.slack)
                    or height >= share * fabs(x[channels[j], times[j]])
                ):
                    continue
                energy = other_energy = shared = 0
                for k in range(around.shape[1]):
                    own = x[around[channels[i], k], times[i]]
                    other = x[around[channels[i], k], times[j]]
                    energy += own * own
                    other_energy += other * other
                    shared += own * other
                is_lobe[i] |= energy - shared * shared / other_energy < (
                    rule.unlike_share * energy + rule.unlike_noise
                )
