# Small matrix products on panels: PANEL vectors a row, one series to a lane.
#
# The counts of type int are constants wherever they are inlined, so the sums stay in registers.

cdef inline void multiply_rows(
    const real* matrix, const real* offsets, int n_rows, Py_ssize_t depth, const vec* panel,
    vec* out, Ahead* ahead,
) noexcept nogil:
    cdef vec sums[4][PANEL]
    cdef vec factor
    cdef Ahead upcoming = ahead[0]
    cdef Py_ssize_t j, row, column
    for row in range(n_rows):
        for column in range(PANEL):
            sums[row][column] = splat(offsets[row] if offsets != NULL else 0)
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
    const real* matrix, const real* offsets, Py_ssize_t n_rows, Py_ssize_t depth, const vec* panel,
    vec* out, Ahead* ahead,
) noexcept nogil:
    """out (n_rows, PANEL) = matrix (n_rows, depth) @ panel (depth, PANEL) + offsets, if any"""
    while n_rows >= 4:
        multiply_rows(matrix, offsets, 4, depth, panel, out, ahead)
        matrix += 4 * depth
        offsets = offsets + 4 if offsets != NULL else offsets
        out += 4 * PANEL
        n_rows -= 4
    if n_rows == 3:
        multiply_rows(matrix, offsets, 3, depth, panel, out, ahead)
    elif n_rows == 2:
        multiply_rows(matrix, offsets, 2, depth, panel, out, ahead)
    elif n_rows == 1:
        multiply_rows(matrix, offsets, 1, depth, panel, out, ahead)


cdef inline void accumulate_block(
    const vec* shares, int n_rows, Py_ssize_t height, const vec* panels, int n_columns,
    Py_ssize_t depth, Py_ssize_t n_panels, vec* sums, Ahead* ahead,
) noexcept nogil:
    cdef vec block[4][PANEL]
    cdef vec values[PANEL]
    cdef vec share
    cdef Py_ssize_t _panel, c, k, j
    for k in range(n_rows):
        for j in range(n_columns):
            block[k][j] = sums[k * depth + j]
    for _panel in range(n_panels):
        for c in range(PANEL):
            fetch(ahead)
            for j in range(n_columns):
                values[j] = load_once(<const real*>&panels[j * PANEL + c])
            for k in range(n_rows):
                share = load_once(<const real*>&shares[k * PANEL + c])
                for j in range(n_columns):
                    block[k][j] += share * values[j]
        shares += height * PANEL
        panels += depth * PANEL
    for k in range(n_rows):
        for j in range(n_columns):
            sums[k * depth + j] = block[k][j]


cdef inline void accumulate_rows(
    const vec* shares, int n_rows, Py_ssize_t height, const vec* panels, Py_ssize_t depth,
    Py_ssize_t n_panels, vec* sums, Ahead* ahead,
) noexcept nogil:
    cdef Py_ssize_t j = 0
    cdef Ahead upcoming = ahead[0]
    while j + PANEL <= depth:
        accumulate_block(
            shares, n_rows, height, panels + j * PANEL, PANEL, depth, n_panels, sums + j, &upcoming
        )
        j += PANEL
    while j < depth:
        accumulate_block(
            shares, n_rows, height, panels + j * PANEL, 1, depth, n_panels, sums + j, &upcoming
        )
        j += 1
    ahead[0] = upcoming


cdef void accumulate(
    const vec* shares, Py_ssize_t height, const vec* panels, Py_ssize_t depth, Py_ssize_t n_panels,
    vec* sums, Ahead* ahead,
) noexcept nogil:
    """sums (height, depth) += shares (height, PANEL) @ panel (depth, PANEL).T, over n_panels."""
    cdef Py_ssize_t left = height
    while left >= 4:
        accumulate_rows(shares, 4, height, panels, depth, n_panels, sums, ahead)
        shares += 4 * PANEL
        sums += 4 * depth
        left -= 4
    if left == 3:
        accumulate_rows(shares, 3, height, panels, depth, n_panels, sums, ahead)
    elif left == 2:
        accumulate_rows(shares, 2, height, panels, depth, n_panels, sums, ahead)
    elif left == 1:
        accumulate_rows(shares, 1, height, panels, depth, n_panels, sums, ahead)
