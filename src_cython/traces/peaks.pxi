# Sparse events in traces (channels, n).

cdef inline bint is_peak(
    const real* row, Py_ssize_t n, Py_ssize_t t, Py_ssize_t radius
) noexcept nogil:
    """The largest in magnitude within radius: of equals the earliest, and none near an end."""
    cdef Py_ssize_t lag
    if not radius <= t < n - radius:
        return False
    for lag in range(1, radius + 1):
        if (fabs(row[t - lag]) >= fabs(row[t])) | (fabs(row[t + lag]) > fabs(row[t])):
            return False
    return True


def find_peaks(
    const real[:, ::1] x, const real[::1] limits, Py_ssize_t radius, int64_t[::1] found
):
    """Count the peaks past their channel's limit, and list as many as fit, as t * channels + c."""
    cdef Py_ssize_t n = x.shape[1], channel, block, first, t, count = 0
    cdef const real* row
    cdef real limit
    cdef real sizes[LANES]
    cdef vec tops, zero = splat(0)
    require(limits.shape[0] == x.shape[0] and radius >= 0)
    with nogil:
        for channel in range(x.shape[0]):
            row, limit = &x[channel, 0], limits[channel]
            for block in range(ceil_div(n, LANES)):
                first = block * LANES
                if 0 < first < n - LANES:
                    tops = magnitude(load(row + first))
                    if all_at_most(tops, splat(limit)):
                        continue
                    if radius:  # the flanks of a large spike are many, and slow to look at
                        tops = if_greater(tops, magnitude(load(row + first - 1)), tops, zero)
                        tops = if_greater(magnitude(load(row + first + 1)), tops, zero, tops)
                    store(sizes, tops)
                else:
                    for t in range(first, min(first + LANES, n)):
                        sizes[t - first] = fabs(row[t])
                for t in range(first, min(first + LANES, n)):
                    if sizes[t - first] > limit and is_peak(row, n, t, radius):
                        if count < found.shape[0]:
                            found[count] = t * x.shape[0] + channel
                        count += 1
    return count


def mark_peaks(
    const real[:, ::1] x, const int64_t[::1] candidates, Py_ssize_t radius, uint8_t[::1] keep
):
    """Keep the candidates, each t * channels + c, that are peaks."""
    cdef Py_ssize_t i, at, width = x.shape[0]
    require(keep.shape[0] == candidates.shape[0] and radius >= 0 and width > 0)
    with nogil:
        for i in range(candidates.shape[0]):
            at = candidates[i]
            keep[i] = at >= 0 and is_peak(&x[at % width, 0], x.shape[1], at // width, radius)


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
    const uint8_t[:, ::1] neighbours, const int32_t[:, ::1] around, Py_ssize_t reach, Lobes rule,
    uint8_t[::1] is_lobe,
):
    """Of events in time order, mark those that are another phase of a higher one within reach.

    That one must show on this one's channel, and look alike on the channels `around` it. Unless it
    peaks on a neighbour, this one must be no higher than it is on the neighbours among those, as in
    the fringe of a broad spike.
    """
    cdef Py_ssize_t i, j, k, first = 0, n = times.shape[0]
    cdef double height, share, echo, own, other, energy, other_energy, shared, fringe
    require(n == channels.shape[0] == is_lobe.shape[0] and around.shape[0] == x.shape[0])
    require(neighbours.shape[0] == neighbours.shape[1] == x.shape[0])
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
                energy = other_energy = shared = fringe = 0
                for k in range(around.shape[1]):
                    own = x[around[channels[i], k], times[i]]
                    other = x[around[channels[i], k], times[j]]
                    energy += own * own
                    other_energy += other * other
                    shared += own * other
                    if k > 0 and neighbours[channels[i], around[channels[i], k]]:
                        fringe += other * other - max(height - rule.slack, rule.slack) ** 2
                if not neighbours[channels[i], channels[j]] and fringe <= 0:
                    continue
                is_lobe[i] |= energy - shared * shared / other_energy < (
                    rule.unlike_share * energy + rule.unlike_noise
                )
