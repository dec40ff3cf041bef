# Aligning bins of time to a map of spikes, by a hidden Markov chain. See motion/registration.py.

cdef struct MapRule:
    real floor
    real temper
    int box  # rungs on each side


cdef void blur(
    const vec* values, Py_ssize_t n, Py_ssize_t wide, const real[::1] taps, vec* out
) noexcept nogil:
    """Along the first axis of values (n, wide), with zeros beyond its ends."""
    cdef Py_ssize_t i, j, k, radius = taps.shape[0] // 2
    cdef vec total
    for i in range(n):
        for j in range(wide):
            total = splat(0)
            for k in range(max(-radius, -i), min(radius + 1, n - i)):
                total += splat(taps[radius + k]) * values[(i + k) * wide + j]
            out[i * wide + j] = total


cdef void box_blur(
    const vec* values, Py_ssize_t n, Py_ssize_t wide, Py_ssize_t radius, vec* out
) noexcept nogil:
    """The same by a box, at a cost that no radius changes."""
    cdef Py_ssize_t i, j
    cdef vec total
    for j in range(wide):
        total = splat(0)
        for i in range(-radius, n):
            if i + radius < n:
                total += values[(i + radius) * wide + j]
            if i >= 0:
                out[i * wide + j] = maximum(total, splat(0)) * splat(<real>1 / (2 * radius + 1))
            if i >= radius:
                total -= values[(i - radius) * wide + j]


def draw_map(
    const real[:, :, ::1] counts, const real[::1] over_sizes, const real[::1] over_rungs,
    MapRule rule, real[:, :, ::1] out,
):
    """counts (sizes, rungs, kinds) -> out (sizes, kinds, rungs): the log-likelihood of a spike.

    The counts are blurred by the taps. That map is relative to a broader blur of itself, by three
    boxes, so that it says nothing where it has seen nothing. The kinds are whole vectors.
    """
    cdef Py_ssize_t n_sizes = counts.shape[0], n = counts.shape[1], wide = counts.shape[2] // LANES
    cdef Py_ssize_t page = n * wide, size, i, j
    require(0 < counts.shape[2] == out.shape[1] == wide * LANES and 0 < n_sizes == out.shape[0])
    require(0 < n == out.shape[2] and over_sizes.shape[0] % 2 == over_rungs.shape[0] % 2 == 1)
    require(rule.box >= 0)
    cdef Scratch scratch = Scratch((n_sizes + 3) * page)
    cdef vec* sharp = scratch.vectors + n_sizes * page
    cdef vec* broad = sharp + page
    cdef vec* spare = broad + page
    cdef const vec* values = <const vec*>&counts[0, 0, 0]
    cdef real* rows[LANES]
    cdef vec total = splat(0), rare, floor
    with nogil:
        for i in range(n_sizes * page):
            total += values[i]
        rare = splat(0.1 * (1 + rule.floor) * lane_sum(total) / (n_sizes * page * LANES) + 1e-9)
        blur(values, n_sizes, page, over_sizes, scratch.vectors)
        for size in range(n_sizes):
            blur(scratch.vectors + size * page, n, wide, over_rungs, sharp)
            for i in range(n):  # a cell's kind may change as it passes from one site to the next
                total = splat(0)
                for j in range(wide):
                    total += sharp[i * wide + j]
                for j in range(wide):
                    sharp[i * wide + j] += splat(rule.floor / (wide * LANES) * lane_sum(total))
            box_blur(sharp, n, wide, rule.box, broad)
            box_blur(broad, n, wide, rule.box, spare)
            box_blur(spare, n, wide, rule.box, broad)
            for i in range(page):
                floor = splat(rule.floor) * broad[i] + rare  # rare sizes say little
                spare[i] = log_positive((sharp[i] + floor) / (broad[i] + floor))
            rescale(spare, rule.temper, page)
            for j in range(wide):
                for i in range(LANES):
                    rows[i] = &out[size, j * LANES + i, 0]
                scatter(spare + j, wide, n, rows)


def score_shifts(
    const real[::1] log_map, const int64_t[::1] starts, const int64_t[::1] rows,
    const real[::1] shares, real[:, ::1] scores,
):
    """Add each spike's window of the map to a row of the scores, and a share of it to the next."""
    cdef Py_ssize_t i, k, n = scores.shape[1]
    require(starts.shape[0] == rows.shape[0] == shares.shape[0])
    for i in range(starts.shape[0]):
        require(0 <= starts[i] <= log_map.shape[0] - n)
        require(0 <= rows[i] < scores.shape[0] - (shares[i] != 0))
    cdef real* row
    cdef const real* window
    cdef real share
    with nogil:
        for i in range(starts.shape[0]):
            row, window, share = &scores[rows[i], 0], &log_map[starts[i]], shares[i]
            for k in range(n):
                row[k] += (1 - share) * window[k]
            for k in range(n if share != 0 else 0):
                row[n + k] += share * window[k]


cdef inline real scale_to_one(vec* row, Py_ssize_t wide) noexcept nogil:
    cdef vec total = splat(0)
    cdef Py_ssize_t j
    for j in range(wide):
        total += row[j]
    rescale(row, 1 / lane_sum(total), wide)
    return lane_sum(total)


cdef void summarise(
    const real* posterior, Py_ssize_t n, Py_ssize_t near, real* mean, real* sd
) noexcept nogil:
    cdef Py_ssize_t k, mode = 0
    cdef double total = 0, moment = 0, squares = 0
    for k in range(n):
        mode = k if posterior[k] > posterior[mode] else mode
    for k in range(max(mode - near, 0), min(mode + near + 1, n)):
        total, moment = total + posterior[k], moment + k * posterior[k]
    mean[0] = moment / total
    for k in range(n):
        squares += posterior[k] * (k - mean[0]) * (k - mean[0])
    sd[0] = sqrt(squares)


def follow_shifts(
    const real[:, :, ::1] scores, const real[:, :, ::1] steps, const uint8_t[::1] is_break,
    Py_ssize_t near, real[:, ::1] means, real[:, ::1] sds,
):
    """Forward-backward for each node of scores (bins, nodes, shifts). Returns the log-likelihood.

    The chain goes into bin t by the symmetric steps[is_break[t]]. means (bins, nodes) are those of
    the posterior within `near` of its mode, and sds those of all of it; both count in shifts.
    """
    cdef Py_ssize_t n_bins = scores.shape[0], n = scores.shape[2], wide = padded_vectors(n)
    cdef Py_ssize_t node, t, j
    require(n_bins == is_break.shape[0] == means.shape[0] == sds.shape[0] and near >= 0)
    require(scores.shape[1] == means.shape[1] == sds.shape[1])
    require(steps.shape[0] == 2 and 0 < n == steps.shape[1] == steps.shape[2])
    cdef Scratch scratch = Scratch((2 * n + 2 * n_bins + 2) * wide)
    cdef vec* likelihood = scratch.vectors + 2 * n * wide
    cdef vec* posterior = likelihood + n_bins * wide
    cdef vec* belief = posterior + n_bins * wide
    cdef vec* spare = belief + wide
    cdef vec* own
    cdef real top
    cdef double evidence = 0
    cdef unsigned mode
    with nogil:
        mode = flush_subnormals()
        for j in range(2 * n):
            copy_row(&steps[j // n, j % n, 0], n, scratch.vectors + j * wide, wide)
        for node in range(scores.shape[1]):
            for j in range(wide):
                belief[j] = splat(1)
            for t in range(n_bins):
                top, own = -INFINITY, likelihood + t * wide
                for j in range(n):
                    top = max(top, scores[t, node, j])
                copy_row(&scores[t, node, 0], n, own, wide)
                product(
                    <real*>(posterior + (t - 1) * wide if t else belief), 0, 1, 1, n,
                    scratch.vectors + (is_break[t] != 0) * n * wide, wide, posterior + t * wide,
                )
                for j in range(wide):
                    own[j] = exp_nonpositive(-magnitude(own[j] - splat(top)))
                    posterior[t * wide + j] *= own[j]
                evidence += top + log(scale_to_one(posterior + t * wide, wide))
            for t in range(n_bins - 1, -1, -1):
                own = posterior + t * wide
                for j in range(wide):
                    own[j] *= belief[j]
                    spare[j] = belief[j] * likelihood[t * wide + j]
                scale_to_one(own, wide)
                summarise(<real*>own, n, near, &means[t, node], &sds[t, node])
                own = scratch.vectors + (is_break[t] != 0) * n * wide
                product(<real*>spare, 0, 1, 1, n, own, wide, belief)
                scale_to_one(belief, wide)
        restore_subnormals(mode)
    return evidence
