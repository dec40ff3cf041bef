# EM for any mixture whose log joint density is linear in the features:
#
#     score[i, k] = intercepts[k] + slopes[k] . features[i]
#
# Features come in panels (n_panels, n_features, PANEL_WIDTH), one series to a lane; or, where they
# are many, in rows: see em_rows.pxi.

cdef struct Posterior:
    # The log density is best + log(total), and the entropy is log(total) - mean_gap.
    vec best[PANEL]
    vec total[PANEL]
    vec mean_gap[PANEL]


cdef inline void softmax(
    vec* scores, Py_ssize_t n_clusters, Py_ssize_t n_series, Posterior* posterior, Ahead* ahead
) noexcept nogil:
    """Turn a panel's scores (K, PANEL) into responsibilities. Lanes past n_series get none."""
    cdef vec best[PANEL]
    cdef vec total[PANEL]
    cdef vec weighted[PANEL]
    cdef vec scale[PANEL]
    cdef vec gap, odds, room
    cdef Py_ssize_t k, c
    cdef Ahead upcoming = ahead[0]
    for c in range(PANEL):
        best[c], total[c], weighted[c] = scores[c], splat(0), splat(0)
    for k in range(1, n_clusters):
        for c in range(PANEL):
            best[c] = maximum(scores[k * PANEL + c], best[c])
    for k in range(n_clusters):
        for c in range(PANEL):
            fetch(&upcoming)
            gap = scores[k * PANEL + c] - best[c]
            odds = exp_nonpositive(gap)
            scores[k * PANEL + c] = odds
            total[c] += odds
            weighted[c] += odds * gap
    ahead[0] = upcoming
    for c in range(PANEL):
        scale[c] = splat(1) / total[c]
        if n_series < PANEL * LANES:
            room = splat(n_series - c * LANES)
            scale[c] = if_greater(room, lane_numbers(), scale[c], splat(0))
            best[c] = if_greater(room, lane_numbers(), best[c], splat(0))
            total[c] = if_greater(room, lane_numbers(), total[c], splat(1))
        posterior.best[c], posterior.total[c] = best[c], total[c]
        posterior.mean_gap[c] = weighted[c] * scale[c]
    for k in range(n_clusters):
        for c in range(PANEL):
            scores[k * PANEL + c] *= scale[c]


cdef class Pass:
    """The E-step and the M-step's sums, fused, over n series for one model at a time."""

    cdef const vec* table
    cdef Py_ssize_t n, n_features, n_clusters
    cdef Py_ssize_t run  # panels, which stay in cache between their E-step and their M-step
    cdef const real* slopes
    cdef const real* intercepts  # or NULL
    cdef Scratch responsibilities, room

    cdef void begin(self, const real* slopes, const real* intercepts) noexcept nogil:
        self.slopes, self.intercepts = slopes, intercepts

    cdef Ahead upcoming(self, Py_ssize_t panel) noexcept nogil:
        return ahead_of(NULL, 0)

    cdef void score(self, Py_ssize_t panel, vec* scores, Ahead* ahead) noexcept nogil:
        """Fill scores (K, PANEL)."""

    cdef void add(
        self, Py_ssize_t first, Py_ssize_t n_panels, double* sums, Ahead* ahead
    ) noexcept nogil:
        """Add some panels, weighted by responsibility. The last call fills sums (K, features)."""

    cdef void add_one(self, Py_ssize_t series, real* total) noexcept nogil:
        """Add one series to total (features,)."""

    @cython.final
    cdef double sweep(
        self, const real* slopes, const real* intercepts, double* sums, double* counts,
        double* entropy,
    ) noexcept nogil:
        """Do the E-step and the sums over all the series, and return the log-likelihood."""
        cdef Py_ssize_t n_clusters = self.n_clusters, run = self.run
        cdef Py_ssize_t n_panels = ceil_div(self.n, PANEL * LANES), i, length, panel, c, k
        cdef vec* lane_counts = self.responsibilities.vectors + run * n_clusters * PANEL
        cdef vec* scores
        cdef vec run_likelihood, run_entropy, product
        cdef double likelihood = 0
        cdef Posterior posterior
        cdef Ahead ahead
        cdef unsigned mode = flush_subnormals()
        self.begin(slopes, intercepts)
        memset(lane_counts, 0, n_clusters * sizeof(vec))
        entropy[0] = 0
        for i in range(ceil_div(n_panels, run)):
            length = min(run, n_panels - i * run)
            run_likelihood, run_entropy = splat(0), splat(0)
            ahead = self.upcoming(i * run + length)
            for panel in range(length):
                scores = self.responsibilities.vectors + panel * n_clusters * PANEL
                self.score(i * run + panel, scores, &ahead)
                softmax(
                    scores, n_clusters, self.n - (i * run + panel) * PANEL * LANES, &posterior,
                    &ahead,
                )
                product = splat(1)  # of totals, each from 1 to K, so one logarithm serves all
                for c in range(PANEL):
                    run_likelihood += posterior.best[c]
                    run_entropy -= posterior.mean_gap[c]
                    product *= posterior.total[c]
                product = log_positive(product)
                run_likelihood += product
                run_entropy += product
                for k in range(n_clusters):
                    for c in range(PANEL):
                        lane_counts[k] += scores[k * PANEL + c]
            self.add(i * run, length, sums, &ahead)
            likelihood += lane_sum(run_likelihood)
            entropy[0] += lane_sum(run_entropy)
        sum_lanes(lane_counts, n_clusters, counts)
        restore_subnormals(mode)
        return likelihood


@cython.final
cdef class PanelPass(Pass):
    """A pass over panels. Each lane keeps its own sums, so it needs K x n_features vectors."""

    def __cinit__(self, const real[:, :, ::1] panels, Py_ssize_t n):
        require_panels(panels, n, panels.shape[1])
        self.table, self.n, self.n_features = <const vec*>&panels[0, 0, 0], n, panels.shape[1]
        self.run = max(2, min(CACHE_BYTES // panels.strides[0], 8))

    cdef Ahead upcoming(self, Py_ssize_t panel) noexcept nogil:
        cdef Py_ssize_t size = self.n_features * PANEL
        cdef Py_ssize_t left = ceil_div(self.n, PANEL * LANES) - panel
        return ahead_of(self.table + panel * size, min(self.run, left) * size * sizeof(vec))

    cdef void score(self, Py_ssize_t panel, vec* scores, Ahead* ahead) noexcept nogil:
        multiply(
            self.slopes, self.intercepts, self.n_clusters, self.n_features,
            self.table + panel * self.n_features * PANEL, scores, ahead,
        )

    cdef void add(
        self, Py_ssize_t first, Py_ssize_t n_panels, double* sums, Ahead* ahead
    ) noexcept nogil:
        if first == 0:
            memset(self.room.vectors, 0, self.n_clusters * self.n_features * sizeof(vec))
        accumulate(
            self.responsibilities.vectors, self.n_clusters,
            self.table + first * self.n_features * PANEL,
            self.n_features, n_panels, self.room.vectors, ahead,
        )
        if (first + n_panels) * PANEL * LANES >= self.n:
            sum_lanes(self.room.vectors, self.n_clusters * self.n_features, sums)

    cdef void add_one(self, Py_ssize_t series, real* total) noexcept nogil:
        cdef Py_ssize_t panel = series // (PANEL * LANES), lane = series % (PANEL * LANES), j
        cdef const real* values = <const real*>(self.table + panel * self.n_features * PANEL) + lane
        for j in range(self.n_features):
            total[j] += values[j * PANEL * LANES]


cdef Pass pass_over(table, Py_ssize_t n, Py_ssize_t n_clusters, Py_ssize_t n_features):
    """Return the Pass for a table of either layout. The caller must keep the table alive."""
    cdef Pass series = PanelPass(table, n) if table.ndim == 3 else RowPass(table, n, n_features)
    require(n_clusters > 0 and series.n_features == n_features)
    series.n_clusters = n_clusters
    series.responsibilities = Scratch(n_clusters * (series.run * PANEL + 1))
    series.room = Scratch(
        n_clusters * n_features if table.ndim == 3
        else (n_clusters + 3) * (<RowPass>series).n_vectors
    )
    return series


cdef inline void sum_lanes(const vec* vectors, Py_ssize_t n, double* out) noexcept nogil:
    cdef vec square[LANES]
    cdef vec totals
    cdef Py_ssize_t block, i
    for block in range(n // LANES):
        for i in range(LANES):
            square[i] = vectors[block * LANES + i]
        totals = sum_of_each(square)
        for i in range(LANES):
            out[block * LANES + i] = (<real*>&totals)[i]
    for i in range(n - n % LANES, n):
        out[i] = lane_sum(vectors[i])


cdef int require_panels(const real[:, :, ::1] panels, Py_ssize_t n, Py_ssize_t width) except -1:
    return require(
        panels.shape[0] == ceil_div(n, PANEL * LANES)
        and panels.shape[1] == width > 0
        and panels.shape[2] == PANEL * LANES
    )


def pack(const real[:, ::1] features, real[:, :, ::1] panels):
    """Copy features (n, n_features) into panels. The last series fills any spare lanes."""
    cdef Py_ssize_t panel, n = features.shape[0], n_features = features.shape[1]
    require_panels(panels, n, n_features)
    with nogil:
        for panel in range(panels.shape[0]):
            gather_panel(
                &features[panel * PANEL * LANES, 0], n_features, n - panel * PANEL * LANES,
                n_features, <vec*>&panels[panel, 0, 0],
            )


def em_step(
    table, Py_ssize_t n, const real[:, :, ::1] slopes,
    const real[:, ::1] intercepts, double[:, :, ::1] sums, double[:, ::1] counts,
    double[::1] log_likelihood, double[::1] entropy,
):
    """Make one fused pass over n series for each of several models.

    slopes (models, K, n_features) and intercepts (models, K) give sums and counts of the same
    shapes, weighted by responsibility, and log_likelihood and entropy (models,).
    """
    cdef Py_ssize_t model, n_models = slopes.shape[0], n_clusters = slopes.shape[1]
    require(n_models == intercepts.shape[0] == sums.shape[0] == counts.shape[0])
    require(n_models == log_likelihood.shape[0] == entropy.shape[0])
    require(n_clusters == intercepts.shape[1] == sums.shape[1] == counts.shape[1])
    require(slopes.shape[2] == sums.shape[2])
    cdef Pass series = pass_over(table, n, n_clusters, slopes.shape[2])
    with nogil:
        for model in range(n_models):
            log_likelihood[model] = series.sweep(
                &slopes[model, 0, 0], &intercepts[model, 0], &sums[model, 0, 0], &counts[model, 0],
                &entropy[model],
            )


def classify(
    table, const real[:, ::1] slopes, const real[::1] intercepts,
    int64_t[::1] labels, real[::1] log_density, real[:, ::1] responsibilities,
):
    """Do the E-step alone, filling labels and log_density (n,), and responsibilities (n, K)."""
    cdef Py_ssize_t n = labels.shape[0], n_clusters = slopes.shape[0]
    cdef Pass series = pass_over(table, n, n_clusters, slopes.shape[1])
    require(n == log_density.shape[0] == responsibilities.shape[0])
    require(n_clusters == intercepts.shape[0] == responsibilities.shape[1] > 0)
    with nogil:
        series.begin(&slopes[0, 0], &intercepts[0])
        label_series(series, &labels[0], &log_density[0], &responsibilities[0, 0])


cdef void label_series(
    Pass series, int64_t* labels, real* log_density, real* responsibilities
) noexcept nogil:
    """Do the work of `classify` for a pass that has begun. The last two may be NULL together."""
    cdef vec* scores = series.responsibilities.vectors
    cdef Posterior posterior
    cdef Ahead ahead = ahead_of(NULL, 0)
    cdef vec winners[PANEL]
    cdef vec best
    cdef Py_ssize_t n_clusters = series.n_clusters, panel, first, n_rows, column, k, i
    for panel in range(ceil_div(series.n, PANEL * LANES)):
        first = panel * PANEL * LANES
        n_rows = min(series.n - first, PANEL * LANES)
        series.score(panel, scores, &ahead)
        softmax(scores, n_clusters, PANEL * LANES, &posterior, &ahead)
        for column in range(PANEL):
            posterior.best[column] += log_positive(posterior.total[column])
            best = scores[column]
            winners[column] = splat(0)
            for k in range(1, n_clusters):
                winners[column] = if_greater(
                    scores[k * PANEL + column], best, splat(k), winners[column]
                )
                best = maximum(scores[k * PANEL + column], best)
        for i in range(n_rows):
            labels[first + i] = <int64_t>(<real*>winners)[i]
        if log_density != NULL:
            memcpy(log_density + first, posterior.best, n_rows * sizeof(real))
            scatter_panel(scores, n_rows, n_clusters, responsibilities + first * n_clusters)


def project(table, const real[:, ::1] slopes, real[:, ::1] out):
    """Fill out (K, n) with slopes (K, n_features) @ features.T."""
    cdef Py_ssize_t panel, k, first, n_rows = slopes.shape[0], n = out.shape[1]
    cdef Pass series = pass_over(table, n, n_rows, slopes.shape[1])
    cdef vec* scores = series.responsibilities.vectors
    cdef Ahead ahead = ahead_of(NULL, 0)
    require(out.shape[0] == n_rows)
    with nogil:
        series.begin(&slopes[0, 0], NULL)
        for panel in range(ceil_div(n, PANEL * LANES)):
            first = panel * PANEL * LANES
            series.score(panel, scores, &ahead)
            for k in range(n_rows):
                if first + PANEL * LANES <= n:  # a constant size, which is copied in line
                    memcpy(&out[k, first], scores + k * PANEL, PANEL * sizeof(vec))
                else:
                    memcpy(&out[k, first], scores + k * PANEL, (n - first) * sizeof(real))
