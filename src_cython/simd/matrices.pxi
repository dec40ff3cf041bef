# Small dense matrices, whose rows are padded with zeros to whole panels.

cdef inline Py_ssize_t padded_vectors(Py_ssize_t n) noexcept nogil:
    return ceil_div(n, PANEL * LANES) * PANEL


cdef inline void product_rows(
    const real* a, Py_ssize_t down, Py_ssize_t along, int n_rows, Py_ssize_t depth, const vec* b,
    Py_ssize_t n_vectors, vec* out,
) noexcept nogil:
    cdef vec sums[4][PANEL]
    cdef Py_ssize_t block, j
    cdef int row, i
    for block in range(n_vectors // PANEL):
        for row in range(n_rows):
            for i in range(PANEL):
                sums[row][i] = splat(0)
        for j in range(depth):
            for row in range(n_rows):
                for i in range(PANEL):
                    sums[row][i] += (
                        splat(a[row * down + j * along]) * b[j * n_vectors + block * PANEL + i]
                    )
        for row in range(n_rows):
            for i in range(PANEL):
                out[row * n_vectors + block * PANEL + i] = sums[row][i]


cdef void product(
    const real* a, Py_ssize_t down, Py_ssize_t along, Py_ssize_t n_rows, Py_ssize_t depth,
    const vec* b, Py_ssize_t n_vectors, vec* out,
) noexcept nogil:
    """out (n_rows, n_vectors) = a @ b (depth, n_vectors), where a[i, j] is at i down + j along."""
    cdef Py_ssize_t row = 0
    while row + 4 <= n_rows:
        product_rows(a + row * down, down, along, 4, depth, b, n_vectors, out + row * n_vectors)
        row += 4
    while row < n_rows:
        product_rows(a + row * down, down, along, 1, depth, b, n_vectors, out + row * n_vectors)
        row += 1


cdef inline real dot(const vec* a, const vec* b, Py_ssize_t n_vectors) noexcept nogil:
    cdef vec total = splat(0)
    cdef Py_ssize_t i
    for i in range(n_vectors):
        total += a[i] * b[i]
    return lane_sum(total)


cdef inline void add_multiple(vec* y, real a, const vec* x, Py_ssize_t n_vectors) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n_vectors):
        y[i] += splat(a) * x[i]


cdef inline void rescale(vec* y, real a, Py_ssize_t n_vectors) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n_vectors):
        y[i] *= splat(a)
