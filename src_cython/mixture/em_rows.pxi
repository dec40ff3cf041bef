# The EM pass for many features or few series, with a feature to a lane.
#
# The table is (n, an odd number of vectors), padded with zeros to whole panels and one vector more:
# rows a power of two apart would crowd one set of the cache.

cdef enum:
    ROW_RUN = 128  # series, of which a panel of features stays in the first-level cache
    DOT_BYTES = 4096  # of a row; those of four clusters stay there too
    SPARSE = 12  # a row added by itself costs about this many of those in a block
    DOUBLES_IN_LINE = 8  # of the cache

# A long series belongs to one cluster or two. Responsibilities below this add nothing to a sum.
cdef real FAINT = 1e-20


@cython.final
cdef class RowPass(Pass):
    cdef Py_ssize_t n_vectors
    cdef bint has_padded

    def __cinit__(self, const real[:, ::1] rows, Py_ssize_t n, Py_ssize_t n_features):
        require(rows.shape[0] == n > 0 and n_features > 0)
        self.n_vectors = ceil_div(n_features, PANEL * LANES) * PANEL + 1
        require(rows.shape[1] == self.n_vectors * LANES)
        self.table, self.n, self.n_features = <const vec*>&rows[0, 0], n, n_features
        self.run = ROW_RUN // (PANEL * LANES)

    cdef void begin(self, const real* slopes, const real* intercepts) noexcept nogil:
        """Copy the slopes to `room`, unless they were written there, as rows like the table's.

        The first call pads them with zeros, also to a multiple of four clusters.
        """
        cdef Py_ssize_t k, size
        cdef real* row
        for k in range(ceil_div(self.n_clusters, 4) * 4):
            row = <real*>(self.room.vectors + k * self.n_vectors)
            size = self.n_features if k < self.n_clusters else 0
            if size and slopes != <real*>self.room.vectors:
                memcpy(row, slopes + k * self.n_features, size * sizeof(real))
            if not self.has_padded:
                memset(row + size, 0, (self.n_vectors * LANES - size) * sizeof(real))
        self.has_padded = True
        self.intercepts = intercepts

    cdef void score(self, Py_ssize_t panel, vec* scores, Ahead* ahead) noexcept nogil:
        cdef Py_ssize_t stride = self.n_vectors, depth = DOT_BYTES // VECTOR_BYTES
        cdef Py_ssize_t n_rows = min(self.n - panel * PANEL * LANES, PANEL * LANES)
        cdef Py_ssize_t n_used = ceil_div(self.n_features, LANES), part, block, group, k, i
        cdef const vec* rows[PANEL]
        cdef real dots[4][PANEL]
        for i in range(self.n_clusters * PANEL):
            scores[i] = splat(self.intercepts[i // PANEL] if self.intercepts != NULL else 0)
        for part in range(ceil_div(n_used, depth)):
            for block in range(ceil_div(self.n_clusters, 4)):
                for group in range(ceil_div(n_rows, PANEL)):
                    for i in range(PANEL):
                        k = panel * PANEL * LANES + min(group * PANEL + i, n_rows - 1)
                        rows[i] = self.table + k * stride + part * depth
                    dot_block(
                        self.room.vectors + 4 * block * stride + part * depth, stride, rows,
                        min(depth, n_used - part * depth), <vec*>dots,
                    )
                    for k in range(min(self.n_clusters - 4 * block, 4)):
                        for i in range(PANEL):
                            (<real*>(scores + (4 * block + k) * PANEL))[group * PANEL + i] += (
                                dots[k][i]
                            )
        for k in range(self.n_clusters):  # as in a panel, the last series fills the lanes left over
            for i in range(n_rows, PANEL * LANES):
                (<real*>(scores + k * PANEL))[i] = (<real*>(scores + k * PANEL))[n_rows - 1]

    cdef void add(
        self, Py_ssize_t first, Py_ssize_t n_panels, double* sums, Ahead* ahead
    ) noexcept nogil:
        cdef Py_ssize_t n_rows = min(self.n - first * PANEL * LANES, n_panels * PANEL * LANES)
        cdef Py_ssize_t column, block, k, j, width, n_clusters = self.n_clusters
        cdef const vec* rows = self.table + first * PANEL * LANES * self.n_vectors
        cdef vec found[4][PANEL]
        cdef double* target
        cdef const real* responsibilities = <const real*>self.responsibilities.vectors
        cdef Py_ssize_t n_notable = count_notable(
            responsibilities, n_panels * n_clusters * PANEL * LANES
        )
        if SPARSE * n_notable < n_rows * n_clusters:
            for k in range(n_clusters):
                if first == 0:
                    memset(sums + k * self.n_features, 0, self.n_features * sizeof(double))
                for j in range(n_panels):
                    add_notable_rows(
                        responsibilities + (j * n_clusters + k) * PANEL * LANES,
                        min(n_rows - j * PANEL * LANES, PANEL * LANES),
                        rows + j * PANEL * LANES * self.n_vectors, self.n_vectors, self.n_features,
                        sums + k * self.n_features,
                    )
            return
        for column in range(self.n_vectors // PANEL):
            width = min(self.n_features - column * PANEL * LANES, PANEL * LANES)
            for block in range(ceil_div(n_clusters, 4)):
                target = sums + 4 * block * self.n_features + column * PANEL * LANES
                for k in range(min(n_clusters - 4 * block, 4)):
                    for j in range(ceil_div(PANEL * LANES, DOUBLES_IN_LINE)):
                        prefetch(target + k * self.n_features + j * DOUBLES_IN_LINE)
                weigh_block(
                    responsibilities + 4 * block * PANEL * LANES, n_clusters,
                    min(n_clusters - 4 * block, 4), rows + column * PANEL, self.n_vectors, n_rows,
                    block == 0, <vec*>found,
                )
                for k in range(min(n_clusters - 4 * block, 4)):
                    if width == PANEL * LANES:  # a constant size, whose loops are unrolled
                        add_sums(<real*>found[k], PANEL * LANES, first == 0, target)
                    else:
                        add_sums(<real*>found[k], width, first == 0, target)
                    target += self.n_features

    cdef void add_one(self, Py_ssize_t series, real* total) noexcept nogil:
        cdef const real* values = <const real*>(self.table + series * self.n_vectors)
        cdef Py_ssize_t j
        for j in range(self.n_features):
            total[j] += values[j]


cdef inline void add_sums(
    const real* sums, Py_ssize_t n, bint is_first, double* totals
) noexcept nogil:
    """Add n sums to their totals, or with `is_first` put them in their place."""
    cdef Py_ssize_t j
    if is_first:
        for j in range(n):
            totals[j] = sums[j]
    else:
        for j in range(n):
            totals[j] += sums[j]


cdef Py_ssize_t count_notable(const real* responsibilities, Py_ssize_t n) noexcept nogil:
    """Return how many of n responsibilities are not faint."""
    cdef Py_ssize_t i
    cdef uint32_t count = 0
    for i in range(n):
        count += responsibilities[i] > FAINT
    return count


cdef void add_notable_rows(
    const real* responsibilities, Py_ssize_t n, const vec* rows, Py_ssize_t stride,
    Py_ssize_t n_features, double* sums,
) noexcept nogil:
    """Add responsibilities (n,) @ rows to sums (n_features,), skipping the faint ones."""
    cdef Py_ssize_t block, i, j
    cdef double responsibility
    for block in range(ceil_div(n, LANES)):
        if n - block * LANES >= LANES and all_at_most(
            load(responsibilities + block * LANES), splat(FAINT)
        ):
            continue
        for i in range(block * LANES, min((block + 1) * LANES, n)):
            responsibility = responsibilities[i]
            if responsibility > FAINT:
                for j in range(n_features):
                    sums[j] += responsibility * (<const real*>(rows + i * stride))[j]


cdef inline void dot_block(
    const vec* slopes, Py_ssize_t stride, const vec** rows, Py_ssize_t depth, vec* dots
) noexcept nogil:
    """Fill dots (4, PANEL) with the products of four rows of slopes and PANEL of features."""
    cdef vec sums[4 * PANEL]
    cdef vec values[PANEL]
    cdef vec slope
    cdef Py_ssize_t j, k, i
    for i in range(4 * PANEL):
        sums[i] = splat(0)
    for j in range(depth):
        for i in range(PANEL):
            values[i] = load_once(<const real*>(rows[i] + j))
        for k in range(4):
            slope = load_once(<const real*>(slopes + k * stride + j))
            for i in range(PANEL):
                sums[k * PANEL + i] += slope * values[i]
    for i in range(4 * PANEL // LANES):
        dots[i] = sum_of_each(sums + i * LANES)


cdef inline void weigh_block(
    const real* responsibilities, Py_ssize_t n_clusters, Py_ssize_t n_wanted, const vec* rows,
    Py_ssize_t stride, Py_ssize_t n_rows, bint fetches_next, vec* out,
) noexcept nogil:
    """Fill out (4, PANEL) with four clusters' responsibilities @ rows (n, PANEL)."""
    cdef vec sums[4][PANEL]
    cdef vec values[PANEL]
    cdef Py_ssize_t places[4]
    cdef Py_ssize_t panel, row, k, i
    for k in range(4):
        places[k] = min(k, n_wanted - 1) * PANEL * LANES
        for i in range(PANEL):
            sums[k][i] = splat(0)
    for panel in range(ceil_div(n_rows, PANEL * LANES)):
        for row in range(min(n_rows - panel * PANEL * LANES, PANEL * LANES)):
            for i in range(PANEL):
                values[i] = load_once(<const real*>(rows + i))
                if fetches_next:
                    prefetch(rows + PANEL + i)
            for k in range(4):
                for i in range(PANEL):
                    sums[k][i] += splat(responsibilities[places[k] + row]) * values[i]
            rows += stride
        responsibilities += n_clusters * PANEL * LANES
    for k in range(4):
        for i in range(PANEL):
            out[k * PANEL + i] = sums[k][i]


@cython.final
cdef class GivenScores(Pass):
    """A pass whose products are left to the caller: scores (K, n) become responsibilities."""

    cdef real* scores
    cdef Py_ssize_t stride, n_notable

    cdef void score(self, Py_ssize_t panel, vec* scores, Ahead* ahead) noexcept nogil:
        cdef const real* given = self.scores + panel * PANEL * LANES
        cdef Py_ssize_t k, i
        for k in range(self.n_clusters):
            for i in range(PANEL):
                prefetch(given + (PANEL + i) * LANES)
                scores[k * PANEL + i] = load(given + i * LANES) + splat(self.intercepts[k])
            given += self.stride

    cdef void add(
        self, Py_ssize_t first, Py_ssize_t n_panels, double* sums, Ahead* ahead
    ) noexcept nogil:
        cdef real* given = self.scores + first * PANEL * LANES
        cdef Py_ssize_t k, i
        cdef vec responsibility
        self.n_notable += count_notable(
            <real*>self.responsibilities.vectors, self.n_clusters * PANEL * LANES
        )
        for k in range(self.n_clusters):
            for i in range(PANEL):  # BLAS would crawl on the subnormal products of faint ones
                responsibility = self.responsibilities.vectors[k * PANEL + i]
                responsibility = if_greater(responsibility, splat(FAINT), responsibility, splat(0))
                store(given + i * LANES, responsibility)
            given += self.stride


def finish_em_step(
    const real[:, ::1] rows, real[:, ::1] scores, const real[::1] intercepts, double[:, ::1] sums,
    double[::1] counts,
):
    """Finish `em_step` for one model, from the scores slopes @ rows.T, padded to whole panels.

    The scores are overwritten by the responsibilities. Return the log-likelihood, the entropy, and
    whether sums was filled. If few responsibilities are faint, that is left to the caller.
    """
    cdef GivenScores series = GivenScores()
    cdef Py_ssize_t n = rows.shape[0], n_clusters = scores.shape[0], k
    cdef double likelihood, entropy
    cdef bint is_sparse
    require(n_clusters == intercepts.shape[0] == counts.shape[0] == sums.shape[0] > 0)
    require(scores.shape[1] >= ceil_div(n, PANEL * LANES) * PANEL * LANES > 0)
    require(rows.shape[1] % LANES == 0 and rows.shape[1] >= sums.shape[1])
    series.scores, series.stride, series.n, series.run = &scores[0, 0], scores.shape[1], n, 1
    series.n_clusters, series.responsibilities = n_clusters, Scratch(n_clusters * (PANEL + 1))
    with nogil:
        likelihood = series.sweep(NULL, &intercepts[0], NULL, &counts[0], &entropy)
        is_sparse = SPARSE * series.n_notable < n * n_clusters
        for k in range(n_clusters if is_sparse else 0):
            memset(&sums[k, 0], 0, sums.shape[1] * sizeof(double))
            add_notable_rows(
                &scores[k, 0], n, <const vec*>&rows[0, 0], rows.shape[1] // LANES, sums.shape[1],
                &sums[k, 0],
            )
    return likelihood, entropy, is_sparse
