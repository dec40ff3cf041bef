# Correcting a displacement by what the templates leave behind. See matching/refinement.py.

cdef struct Move:
    double size
    double variance


cdef Move move_of(
    const real* sums, const real* weights, const real* footprint, const real* slope,
    Py_ssize_t rank, Py_ssize_t width,
) noexcept nogil:
    """The least-squares size of the sums along the slope, less its part along the footprint."""
    cdef double own = 1e-9, shared = 0, steep = 0, along_own = 0, along_slope = 0
    cdef Py_ssize_t r, c, j
    for r in range(rank):
        for c in range(width):
            j = r * width + c
            own += <double>weights[c] * footprint[j] * footprint[j]
            shared += <double>weights[c] * footprint[j] * slope[j]
            steep += <double>weights[c] * slope[j] * slope[j]
            along_own += <double>sums[j] * footprint[j]
            along_slope += <double>sums[j] * slope[j]
    steep = max(steep - shared * shared / own, 0) + 1e-9
    return Move((along_slope - shared / own * along_own) / steep, 1 / steep)


def fit_moves(
    const real[:, :, ::1] sums, const real[:, ::1] weights, const int64_t[::1] labels,
    const real[:, :, ::1] footprints, const real[:, :, ::1] slopes,
    const double[:, ::1] node_weights, const double[:, ::1] prior, double floor,
    double[::1] found,
):
    """Regress the moves of some templates, with these Residuals, on the nodes.

    `prior` is the nodes' precision, and each move's variance is `floor` more. They are reweighted
    twice for Student's t with 4 degrees of freedom, as a template may have a stranger's spikes.
    """
    cdef Py_ssize_t n = labels.shape[0], size = found.shape[0], wide = padded_vectors(size)
    cdef Py_ssize_t i, j, k, turn
    require(n == sums.shape[0] == weights.shape[0] and 0 < size == node_weights.shape[1])
    require(footprints.shape[0] == slopes.shape[0] == node_weights.shape[0])
    require(sums.shape[1] == footprints.shape[1] == slopes.shape[1])
    require(sums.shape[2] == weights.shape[1] == footprints.shape[2] == slopes.shape[2])
    require(size == prior.shape[0] == prior.shape[1])
    for i in range(n):
        require(0 <= labels[i] < footprints.shape[0])
    cdef Scratch scratch = Scratch((2 * size + 2) * wide + ceil_div(n * sizeof(Move), VECTOR_BYTES))
    cdef vec* factor = scratch.vectors + size * wide
    cdef vec* solution = factor + (size + 1) * wide
    cdef Move* moves = <Move*>(solution + wide)
    cdef real* gram = <real*>scratch.vectors
    cdef const double* shares
    cdef double left, weight
    with nogil:
        for i in range(n):
            moves[i] = move_of(
                &sums[i, 0, 0], &weights[i, 0], &footprints[labels[i], 0, 0],
                &slopes[labels[i], 0, 0], sums.shape[1], sums.shape[2],
            )
            moves[i].variance += floor
        for turn in range(3):
            memset(scratch.vectors, 0, (2 * size + 2) * wide * sizeof(vec))
            for j in range(size * size):
                gram[j // size * wide * LANES + j % size] = prior[j // size, j % size]
            for i in range(n):
                shares, left = &node_weights[labels[i], 0], moves[i].size
                for j in range(size if turn else 0):
                    left -= shares[j] * found[j]
                weight = 5 / (4 * moves[i].variance + (left * left if turn else moves[i].variance))
                for j in range(size):
                    (<real*>solution)[j] += weight * shares[j] * moves[i].size
                    for k in range(size if shares[j] else 0):
                        gram[j * wide * LANES + k] += weight * shares[j] * shares[k]
            cholesky(scratch.vectors, 0, size, wide, factor)
            solve_with(factor, size, wide, solution)
            for j in range(size):
                found[j] = (<real*>solution)[j]
