# From mean waveforms (drifts, channels, length) to the parts of a template. See template.py.
#
# The weights (drifts, channels) are the reciprocals of the means' noise in any direction.

cdef struct ShapeRule:
    real freedom  # of the noise in a row
    real noise_margin
    real negligible
    real negligible_share


cdef Py_ssize_t pool_thirds(
    const real[:, :, ::1] waveforms, const double[:, ::1] weights, Axes axes, double* totals
) noexcept nogil:
    """Into the axes' rows. Blurring over drift keeps the shapes; thirds keep the fine ones too."""
    cdef Py_ssize_t n = waveforms.shape[0], width = waveforms.shape[1], d, c, row
    cdef Py_ssize_t third, before = -1, count = 0
    cdef double whole = 0, so_far = 0, own
    memset(axes.rows, 0, min(n, 3) * width * axes.wide * sizeof(vec))
    memset(totals, 0, 3 * width * sizeof(double))
    for d in range(n):
        for c in range(width):
            whole += weights[d, c]
    for d in range(n):
        own = 0
        for c in range(width):
            own += weights[d, c]
        third = (so_far + own / 2 >= whole / 3) + (so_far + own / 2 >= whole * 2 / 3)
        so_far += own
        count, before = min(count + (third != before), 3), third
        for c in range(width):
            row = (count - 1) * width + c
            totals[row] += weights[d, c]
            add_multiple(
                axes.rows + row * axes.wide, weights[d, c], <const vec*>&waveforms[d, c, 0],
                axes.d // LANES,
            )
    for row in range(count * width):
        rescale(axes.rows + row * axes.wide, 1 / totals[row], axes.wide)
    return count


def fit_shapes(
    const real[:, :, ::1] waveforms, const double[:, ::1] weights, const real[::1] taper,
    ShapeRule rule, real[:, ::1] temporal, real[:, :, ::1] footprints,
):
    """The leading shapes of the strong, tapered rows, and the waveforms' sizes along those.

    Returns the rank, and the energy of the noise that the shapes leave in a template. Past the
    rank, temporal (most, length) and footprints (drifts, most, channels) are left alone.
    """
    cdef Py_ssize_t width = waveforms.shape[1], length = waveforms.shape[2]
    cdef Py_ssize_t n_parts, n_strong = 0, rank = 1, row, k, d, c, n_vectors = length // LANES
    require(0 < waveforms.shape[0] == weights.shape[0] == footprints.shape[0])
    require(0 < width == weights.shape[1] == footprints.shape[2] and length % LANES == 0)
    require(0 < length == taper.shape[0] == temporal.shape[1])
    require(0 < temporal.shape[0] == footprints.shape[1] <= N_AXES)
    cdef Axes axes = Axes(3 * width, length)
    cdef Scratch scratch = Scratch(ceil_div(6 * width * sizeof(double), VECTOR_BYTES))
    cdef double* totals = <double*>scratch.vectors
    cdef double* excess = totals + 3 * width
    cdef double highest = 0, noise = 0, least, edge
    cdef vec* own
    with nogil:
        n_parts = pool_thirds(waveforms, weights, axes, totals)
        for row in range(n_parts * width):
            own = axes.rows + row * axes.wide
            for k in range(n_vectors):
                own[k] *= load(&taper[k * LANES])
            excess[row] = dot(own, own, n_vectors) * totals[row] / rule.freedom
            highest = max(highest, excess[row])
        # A row of noise has a chi-squared energy; a strong one lies 4 sd above its mean.
        least = min(1 + 4 * sqrt(2 / rule.freedom), highest)
        for row in range(n_parts * width):
            if not excess[row] < least:
                for k in range(axes.wide):
                    axes.rows[n_strong * axes.wide + k] = axes.rows[row * axes.wide + k]
                n_strong, noise = n_strong + 1, noise + 1 / totals[row]
        noise /= n_strong
        axes.find(n_strong)
        # Noise alone gives singular values up to sd (sqrt(rows) + sqrt(columns)): Marchenko-Pastur.
        edge = sqrt(n_strong) + sqrt(rule.freedom)
        least = max(
            rule.noise_margin * noise * edge * edge, 2 * rule.negligible * n_parts,
            rule.negligible_share * axes.energy(0),
        )
        while rank < temporal.shape[0] and axes.energy(rank) > least:
            rank += 1
        for row in range(rank):
            own = axes.axes + row * axes.wide
            memcpy(&temporal[row, 0], own, length * sizeof(real))
            for k in range(n_vectors):
                own[k] *= load(&taper[k * LANES])
            for d in range(waveforms.shape[0]):
                for c in range(width):
                    footprints[d, row, c] = dot(own, <const vec*>&waveforms[d, c, 0], n_vectors)
    return rank, rank * rule.freedom * noise / n_parts


def keep_heard(real[:, :, ::1] footprints, const real[::1] floors):
    """Set the channels of footprints (knots, rank, channels) to 0 where their energy is at most
    their floor; but for the strongest at each knot.
    """
    cdef Py_ssize_t width = footprints.shape[2], k, r, c
    require(floors.shape[0] == width)
    cdef Scratch scratch = Scratch(ceil_div(width, LANES))
    cdef real* heard = <real*>scratch.vectors
    cdef real most
    with nogil:
        for k in range(footprints.shape[0]):
            memset(heard, 0, width * sizeof(real))
            most = 0
            for r in range(footprints.shape[1]):
                for c in range(width):
                    heard[c] += footprints[k, r, c] * footprints[k, r, c]
            for c in range(width):
                most = max(most, heard[c])
            for r in range(footprints.shape[1]):
                for c in range(width):
                    footprints[k, r, c] *= (heard[c] > floors[c]) | (heard[c] == most)


def pool_means(
    const real[:, :, ::1] waveforms, const double[:, ::1] weights, const int64_t[::1] rows,
    const int64_t[::1] sources, int64_t delay, const real[:, :, ::1] shifts,
    real[:, :, ::1] pooled, double[:, ::1] totals,
):
    """Join waveforms[i], `delay` ticks later, to the weighted means pooled[rows[i]].

    A channel c takes that at sources[c]; or, where that is -1, zeros at the weight of the first.
    """
    cdef Py_ssize_t width = pooled.shape[1], length = pooled.shape[2], i, c, room = length + TAPS
    require_shifts(shifts)
    require(waveforms.shape[0] == weights.shape[0] == rows.shape[0] and length % LANES == 0)
    require(0 < waveforms.shape[1] == weights.shape[1] and waveforms.shape[2] == length)
    require(width == sources.shape[0] == totals.shape[1] and pooled.shape[0] == totals.shape[0])
    for i in range(rows.shape[0]):
        require(0 <= rows[i] < pooled.shape[0])
    for c in range(width):
        require(-1 <= sources[c] < waveforms.shape[1])
    cdef Scratch scratch = Scratch(ceil_div(3 * room, LANES))
    cdef real* padded = <real*>scratch.vectors + room
    cdef double weight, share
    delay = max(-length * TICKS, min(delay, length * TICKS))
    with nogil:
        memset(scratch.vectors, 0, 3 * room * sizeof(real))
        for i in range(rows.shape[0]):
            for c in range(width):
                weight = weights[i, max(sources[c], 0)]
                totals[rows[i], c] += weight
                share = weight / totals[rows[i], c]
                rescale(<vec*>&pooled[rows[i], c, 0], 1 - share, length // LANES)
                if sources[c] >= 0:
                    memcpy(padded, &waveforms[i, sources[c], 0], length * sizeof(real))
                    add_shifted(
                        &pooled[rows[i], c, 0], length, padded, -delay, &shifts[0, 0, 0], share
                    )
