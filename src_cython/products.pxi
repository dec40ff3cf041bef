# A small matrix times a panel: PANEL vectors a row, one series to a lane.

cdef inline void multiply_rows(
    const real* matrix, int n_rows, Py_ssize_t depth, const vec* panel, vec* out, Ahead* ahead
) noexcept nogil:
    # n_rows is a constant wherever this is inlined, so the sums stay in registers.
    cdef vec sums[4][PANEL]
    cdef vec factor
    cdef Ahead upcoming = ahead[0]
    cdef Py_ssize_t j, row, column
    for row in range(n_rows):
        for column in range(PANEL):
            sums[row][column] = splat(0)
    for j in range(depth):
        fetch(&upcoming)
        for row in range(n_rows):
            factor = splat(matrix[row * depth + j])
            for column in range(PANEL):
                sums[row][column] += factor * panel[j * PANEL + column]
    for row in range(n_rows):
        for column in range(PANEL):
            out[row * PANEL + column] = sums[row][column]
    ahead[0] = upcoming


cdef void multiply(
    const real* matrix, Py_ssize_t n_rows, Py_ssize_t depth, const vec* panel, vec* out,
    Ahead* ahead,
) noexcept nogil:
    """out (n_rows, PANEL) = matrix (n_rows, depth) @ panel (depth, PANEL)"""
    while n_rows >= 4:
        multiply_rows(matrix, 4, depth, panel, out, ahead)
        matrix += 4 * depth
        out += 4 * PANEL
        n_rows -= 4
    if n_rows == 3:
        multiply_rows(matrix, 3, depth, panel, out, ahead)
    elif n_rows == 2:
        multiply_rows(matrix, 2, depth, panel, out, ahead)
    elif n_rows == 1:
        multiply_rows(matrix, 1, depth, panel, out, ahead)
