# The leading principal axes of points, by subspace iteration (Halko et al. 2011), and the best cut
# along one.

cdef enum:
    N_AXES = 8


cdef void orthonormalise(vec* axes, Py_ssize_t n_vectors) noexcept nogil:
    """By Gram-Schmidt, twice over. A row that the earlier ones span becomes 0."""
    cdef Py_ssize_t i, j, _turn
    cdef vec* axis
    cdef real size, left
    for i in range(N_AXES):
        axis = axes + i * n_vectors
        size = dot(axis, axis, n_vectors)
        for _turn in range(2):
            for j in range(i):
                add_multiple(
                    axis, -dot(axis, axes + j * n_vectors, n_vectors), axes + j * n_vectors,
                    n_vectors,
                )
        left = dot(axis, axis, n_vectors)
        rescale(axis, 1 / sqrt(left) if left > 1e-12 * size and left > 1e-30 else 0, n_vectors)


cdef void diagonalise(double[N_AXES][N_AXES] a, real[N_AXES][N_AXES] modes) noexcept nogil:
    """By Jacobi's rotations. The rows of modes get the eigenvectors, largest eigenvalue first."""
    cdef double turned[N_AXES][N_AXES]
    cdef double ratio, tangent, c, s
    cdef int _sweep, p, q, k, place
    for p in range(N_AXES):
        for q in range(N_AXES):
            turned[p][q] = p == q
    for _sweep in range(8):
        for p in range(N_AXES):
            for q in range(p + 1, N_AXES):
                if a[p][q] * a[p][q] <= 1e-12 * fabs(a[p][p] * a[q][q]):
                    continue
                ratio = (a[q][q] - a[p][p]) / (2 * a[p][q])
                tangent = (1 if ratio >= 0 else -1) / (fabs(ratio) + sqrt(1 + ratio * ratio))
                c = 1 / sqrt(1 + tangent * tangent)
                s = c * tangent
                for k in range(N_AXES):
                    a[p][k], a[q][k] = c * a[p][k] - s * a[q][k], s * a[p][k] + c * a[q][k]
                    turned[p][k], turned[q][k] = (
                        c * turned[p][k] - s * turned[q][k], s * turned[p][k] + c * turned[q][k]
                    )
                for k in range(N_AXES):
                    a[k][p], a[k][q] = c * a[k][p] - s * a[k][q], s * a[k][p] + c * a[k][q]
    for p in range(N_AXES):
        place = 0
        for q in range(N_AXES):
            place += a[q][q] > a[p][p] or (q < p and not a[q][q] < a[p][p])
        for k in range(N_AXES):
            modes[min(place, N_AXES - 1)][k] = turned[p][k]


def principal_axes(
    const real[:, ::1] points, const int64_t[::1] starts, bint centred, int n_iterations,
    real[:, :, ::1] axes, real[:, :, ::1] scores,
):
    """For the `size` points (n, d) from each start: axes (starts, k, d), scores (starts, k, size).

    k is at most 8. The iteration starts from 8 evenly spaced points.
    """
    cdef Py_ssize_t d = points.shape[1], k = axes.shape[1], size = scores.shape[2]
    cdef Py_ssize_t wide = padded_vectors(d), tall = padded_vectors(size), w, i, j, lane
    require(starts.shape[0] == axes.shape[0] == scores.shape[0] and axes.shape[2] == d > 0)
    require(k == scores.shape[1] <= N_AXES and size > 0)
    for w in range(starts.shape[0]):
        require(0 <= starts[w] <= points.shape[0] - size)
    cdef Scratch scratch = Scratch((size + 1 + 2 * N_AXES) * wide + (d + 2 * N_AXES) * tall)
    cdef vec* rows = scratch.vectors  # the points, and a row of zeros
    cdef vec* basis = rows + (size + 1) * wide
    cdef vec* columns = basis + 2 * N_AXES * wide
    cdef vec* along = columns + d * tall
    cdef const real* sources[LANES]
    cdef double gram[N_AXES][N_AXES]
    cdef real modes[N_AXES][N_AXES]
    with nogil:
        for w in range(starts.shape[0]):
            memset(rows, 0, (size + 2) * wide * sizeof(vec))
            for i in range(size):
                memcpy(rows + i * wide, &points[starts[w] + i, 0], d * sizeof(real))
                add_multiple(basis, <real>1 / size, rows + i * wide, wide)
            for i in range(size if centred else 0):
                add_multiple(rows + i * wide, -1, basis, wide)
            for j in range(tall):
                for lane in range(LANES):
                    sources[lane] = <real*>(rows + min(j * LANES + lane, size) * wide)
                gather(sources, d, columns + j, tall)
            for i in range(N_AXES):
                j = i * (size - 1) // (N_AXES - 1) if size >= N_AXES else min(i, size)
                memcpy(basis + i * wide, rows + j * wide, wide * sizeof(vec))
            for i in range(n_iterations + 1):
                if i:
                    product(<real*>along, tall * LANES, 1, N_AXES, size, rows, wide, basis)
                orthonormalise(basis, wide)
                product(<real*>basis, wide * LANES, 1, N_AXES, d, columns, tall, along)
            for i in range(N_AXES):
                for j in range(i + 1):
                    gram[i][j] = gram[j][i] = dot(along + i * tall, along + j * tall, tall)
            memset(modes, 0, sizeof(modes))
            diagonalise(gram, modes)
            product(&modes[0][0], N_AXES, 1, k, N_AXES, basis, wide, basis + N_AXES * wide)
            product(&modes[0][0], N_AXES, 1, k, N_AXES, along, tall, along + N_AXES * tall)
            for i in range(k):
                memcpy(&axes[w, i, 0], basis + (N_AXES + i) * wide, d * sizeof(real))
                memcpy(&scores[w, i, 0], along + (N_AXES + i) * tall, size * sizeof(real))


def cut_in_two(
    const real[:, ::1] ordered, Py_ssize_t smallest, const real[:, ::1] bins, real[::1] cuts,
    real[:, :, ::1] moments, int64_t[:, ::1] counts,
):
    """Otsu's threshold for each row of centred, rising values, with `smallest` on each side.

    moments (rows, 2, 2) get the sides' means, and their variances. counts are those in the `bins`
    (k, 2), on a scale from 0 at the lower side's median to 1 at the upper's.
    """
    cdef Py_ssize_t n = ordered.shape[1], row, i, k, side, split, first, last
    cdef double total, squares, best, between
    cdef real low, high, start, gap
    cdef int64_t count
    cdef const real* values
    require(0 < 2 * smallest <= n and counts.shape[1] == bins.shape[0] and bins.shape[1] == 2)
    require(ordered.shape[0] == cuts.shape[0] == moments.shape[0] == counts.shape[0])
    require(moments.shape[1] == moments.shape[2] == 2)
    with nogil:
        for row in range(ordered.shape[0]):
            values, total, best, split = &ordered[row, 0], 0, -1, smallest
            for i in range(1, n - smallest + 1):
                total += values[i - 1]
                between = total * total / (i * (n - i))
                if i >= smallest and between > best:
                    best, split = between, i
            cuts[row] = values[split - 1]
            for side in range(2):
                first, last, total, squares = side * split, n if side else split, 0, 0
                for i in range(first, last):
                    total += values[i]
                    squares += <double>values[i] * values[i]
                total /= last - first
                moments[row, 0, side] = total
                moments[row, 1, side] = squares / (last - first) - total * total
            start = values[split // 2]
            gap = values[(split + n) // 2] - start
            for k in range(bins.shape[0]):
                low, high, count = start + gap * bins[k, 0], start + gap * bins[k, 1], 0
                for i in range(n):
                    count += (low <= values[i]) & (values[i] < high)
                counts[row, k] = count
