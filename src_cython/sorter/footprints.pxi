# The Gaussian processes that make a footprint a smooth function of drift. See footprints.py.

cdef void cholesky(
    const vec* gram, real ridge, Py_ssize_t n, Py_ssize_t wide, vec* factor
) noexcept nogil:
    """The upper triangular R with R^T R = gram + ridge I. It needs a spare row at its end."""
    cdef Py_ssize_t i, j, k, block
    cdef const real* entries = <const real*>factor
    cdef real* row
    cdef vec sums[2][PANEL]
    cdef real pivot
    memset(factor, 0, (n + 1) * wide * sizeof(vec))
    for i in range(n):
        for block in range(i // LANES // PANEL, wide // PANEL):
            for j in range(PANEL):
                sums[0][j], sums[1][j] = gram[i * wide + block * PANEL + j], splat(0)
            for k in range(0, i, 2):  # two chains; row i is still 0
                for j in range(2 * PANEL):
                    sums[j // PANEL][j % PANEL] -= (
                        splat(entries[(k + j // PANEL) * wide * LANES + i])
                        * factor[(k + j // PANEL) * wide + block * PANEL + j % PANEL]
                    )
            for j in range(PANEL):
                factor[n * wide + block * PANEL + j] = sums[0][j] + sums[1][j]
        memcpy(factor + i * wide, factor + n * wide, wide * sizeof(vec))
        row = <real*>(factor + i * wide)
        pivot = sqrt(max(row[i], 0) + ridge)
        memset(row, 0, i * sizeof(real))
        rescale(factor + i * wide, 1 / pivot, wide)
        row[i] = pivot


cdef void solve_with(const vec* factor, Py_ssize_t n, Py_ssize_t wide, vec* b) noexcept nogil:
    """b = (R^T R)^-1 b"""
    cdef real* values = <real*>b
    cdef real value, pivot
    cdef Py_ssize_t i
    for i in range(n):
        value = values[i] / (<const real*>(factor + i * wide))[i]
        add_multiple(b, -value, factor + i * wide, wide)
        values[i] = value
    for i in range(n - 1, -1, -1):
        pivot, value = (<const real*>(factor + i * wide))[i], values[i]
        values[i] = 0
        values[i] = (value - dot(factor + i * wide, b, wide)) / pivot


cdef void invert(const vec* factor, Py_ssize_t n, Py_ssize_t wide, vec* inverse) noexcept nogil:
    cdef const real* row
    cdef Py_ssize_t i
    for i in range(n - 1, -1, -1):
        row = <const real*>(factor + i * wide)
        product(row + i + 1, 0, 1, 1, n - 1 - i, inverse + (i + 1) * wide, wide, inverse + i * wide)
        (<real*>(inverse + i * wide))[i] = -1
        rescale(inverse + i * wide, -1 / row[i], wide)


def fit_field(
    const real[:, ::1] phases, const real[:, ::1] envelope, const real[::1] gains,
    const real[:, ::1] across, const real[:, ::1] mixing, const real[:, :, ::1] means,
    const real[::1] weights, const real[::1] precisions, real[:, :, ::1] fitted, real[::1] errors,
):
    """Bayesian regression of means (seen, rank, channels), with these precisions, on the basis

        mixing @ (envelope[d, c] across[c, m] gains[w] sin((w + 1) phases[d, c])).

    The drifts d are those seen, and then the knots. Each component's prior gives it the energy that
    it has under the `weights`. fitted (drifts, rank, channels) gets the posterior mean, and errors
    (knots,) the strongest's variance, times the sum of the sizes of all over its own.
    """
    cdef Py_ssize_t n_drifts = phases.shape[0], width = phases.shape[1], n_seen = means.shape[0]
    cdef Py_ssize_t rank = means.shape[1], n_waves = gains.shape[0], n = across.shape[1] * n_waves
    cdef Py_ssize_t wide = padded_vectors(n), page = width * wide, d, c, m, w, r, strongest = 0
    require(n_drifts == envelope.shape[0] == fitted.shape[0] == n_seen + errors.shape[0])
    require(width == envelope.shape[1] == across.shape[0] == means.shape[2] == fitted.shape[2])
    require(width == mixing.shape[0] == mixing.shape[1] and n > 0)
    require(n_seen == weights.shape[0] == precisions.shape[0])
    require(rank == fitted.shape[1] and 0 < rank <= MOST_RANK)
    cdef Scratch scratch = Scratch((n_drifts + n_seen + 1) * page + (3 * n + 2) * wide + n_waves)
    cdef vec* basis = scratch.vectors
    cdef vec* weighted = basis + n_drifts * page
    cdef vec* spare = weighted + n_seen * page
    cdef vec* gram = spare + page
    cdef vec* factor = gram + n * wide
    cdef vec* inverse = factor + (n + 1) * wide
    cdef vec* solution = inverse + n * wide
    cdef real* waves = <real*>(solution + wide)
    cdef double energies[MOST_RANK]
    cdef double before, sine, twice_cosine, prior = 1e-30, sizes = 0
    with nogil:
        memset(spare, 0, page * sizeof(vec))
        for d in range(n_drifts):
            for c in range(width):
                before, sine, twice_cosine = 0, sinf(phases[d, c]), 2 * cosf(phases[d, c])
                for w in range(n_waves):
                    waves[w] = envelope[d, c] * gains[w] * sine
                    before, sine = sine, twice_cosine * sine - before
                for m in range(across.shape[1]):
                    for w in range(n_waves):
                        (<real*>(spare + c * wide))[m * n_waves + w] = across[c, m] * waves[w]
            product(&mixing[0, 0], width, 1, width, width, spare, wide, basis + d * page)
        memcpy(weighted, basis, n_seen * page * sizeof(vec))
        for d in range(n_seen):
            prior += weights[d] * dot(basis + d * page, basis + d * page, page)
            rescale(weighted + d * page, precisions[d], page)
        product(<real*>basis, 1, wide * LANES, n, n_seen * width, weighted, wide, gram)
        for r in range(rank):
            energies[r] = 1e-30
            for d in range(n_seen):
                for c in range(width):
                    energies[r] += weights[d] * means[d, r, c] * means[d, r, c]
            strongest = r if energies[r] > energies[strongest] else strongest
            sizes += sqrt(energies[r])
        for r in range(rank):
            memset(solution, 0, wide * sizeof(vec))
            for d in range(n_seen):
                for c in range(width):
                    add_multiple(solution, means[d, r, c], weighted + d * page + c * wide, wide)
            cholesky(gram, 1 / (energies[r] / prior + 1e-9), n, wide, factor)
            solve_with(factor, n, wide, solution)
            for d in range(n_drifts):
                for c in range(width):
                    fitted[d, r, c] = dot(basis + d * page + c * wide, solution, wide)
            if r == strongest:
                invert(factor, n, wide, inverse)
        for d in range(n_seen, n_drifts):  # the posterior variance is |basis R^-1|^2
            product(<real*>(basis + d * page), wide * LANES, 1, width, n, inverse, wide, spare)
            errors[d - n_seen] = dot(spare, spare, page) * sizes / sqrt(energies[strongest])


def fit_deviations(
    const real[:, ::1] means, const real[:, ::1] rotation, const real[::1] strengths,
    const real[::1] sizes, const real[::1] noise, const real[::1] shares, const real[:, ::1] cross,
    real[:, ::1] fitted, real[::1] errors,
):
    """z = rotation @ means (seen, p) has the variances noise + share * outer(strengths, sizes).

    Returns twice the negative log-likelihood of the likeliest of the `shares`. With prior = share *
    sizes, fitted = cross @ (z prior / variances), and errors are what is left of sum(prior).
    """
    cdef Py_ssize_t n = means.shape[0], p = means.shape[1], wide = padded_vectors(p), i, j, k
    cdef Py_ssize_t n_knots = cross.shape[0]
    require(n == rotation.shape[0] == rotation.shape[1] == strengths.shape[0] == cross.shape[1])
    require(p == sizes.shape[0] == noise.shape[0] == fitted.shape[1] and n * p > 0)
    require(n_knots == fitted.shape[0] == errors.shape[0] > 0)
    cdef Scratch scratch = Scratch((max(n, n_knots) + n + 2) * wide)
    cdef vec* prior = scratch.vectors
    cdef vec* floor = prior + wide
    cdef vec* z = floor + wide
    cdef vec* rows = z + n * wide
    cdef vec total, variance, gain
    cdef double cost, least = INFINITY, whole = 0
    cdef real share = 0
    with nogil:
        memset(prior, 0, (2 * n + 2) * wide * sizeof(vec))
        memcpy(prior, &sizes[0], p * sizeof(real))
        for j in range(wide * LANES):
            (<real*>floor)[j] = noise[j] if j < p else 1
        for i in range(n):
            memcpy(rows + i * wide, &means[i, 0], p * sizeof(real))
        product(&rotation[0, 0], n, 1, n, n, rows, wide, z)
        for k in range(shares.shape[0]):
            cost = 0
            for i in range(n):
                total = splat(0)
                for j in range(wide):
                    variance = floor[j] + splat(shares[k] * strengths[i]) * prior[j]
                    total += z[i * wide + j] * z[i * wide + j] / variance + log_positive(variance)
                cost += lane_sum(total)
            if cost < least:
                least, share = cost, shares[k]
        rescale(prior, share, wide)
        for j in range(wide):
            whole += lane_sum(prior[j])
        for k in range(n_knots):
            errors[k] = whole
        for i in range(n):
            total = splat(0)
            for j in range(wide):
                gain = prior[j] / (floor[j] + splat(strengths[i]) * prior[j])
                z[i * wide + j] *= gain
                total += gain * prior[j]
            for k in range(n_knots):
                errors[k] -= cross[k, i] * cross[k, i] * lane_sum(total)
        product(&cross[0, 0], n, 1, n_knots, n, z, wide, rows)
        for k in range(n_knots):
            memcpy(&fitted[k, 0], rows + k * wide, p * sizeof(real))
            errors[k] = max(errors[k], 0)
    return least
