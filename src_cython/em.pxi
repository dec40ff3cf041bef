# EM for any mixture whose log joint density is linear in the features:
#
#     score[i, k] = intercepts[k] + slopes[k] . features[i]
#
# Features come in panels (n_panels, n_features, PANEL_WIDTH), one series to a lane.

cdef struct Posterior:
    vec log_density[PANEL]  # log sum_k exp(score[k])
    vec entropy[PANEL]  # -sum_k r[k] log r[k]


cdef inline void e_step(
    const vec* features, Py_ssize_t n_features, Py_ssize_t n_series, const real* slopes,
    const real* intercepts, Py_ssize_t n_clusters, vec* shares, Posterior* posterior, Ahead* ahead,
) noexcept nogil:
    """A panel's responsibilities, into shares (K, PANEL). Lanes past n_series give zeros."""
    cdef vec best[PANEL]
    cdef vec total[PANEL]
    cdef vec weighted[PANEL]
    cdef vec scale[PANEL]
    cdef vec gap, odds, present, log_total
    cdef Py_ssize_t k, c
    multiply(slopes, n_clusters, n_features, features, shares, ahead)
    cdef Ahead upcoming = ahead[0]
    for c in range(PANEL):
        best[c] = shares[c] + splat(intercepts[0])
        total[c] = splat(0)
        weighted[c] = splat(0)
    for k in range(1, n_clusters):
        for c in range(PANEL):
            best[c] = maximum(shares[k * PANEL + c] + splat(intercepts[k]), best[c])
    for k in range(n_clusters):
        for c in range(PANEL):
            fetch(&upcoming)
            gap = shares[k * PANEL + c] + splat(intercepts[k]) - best[c]
            odds = exp_nonpositive(gap)
            shares[k * PANEL + c] = odds
            total[c] += odds
            weighted[c] += odds * gap
    ahead[0] = upcoming
    for c in range(PANEL):
        present = if_greater(splat(n_series - c * LANES), lane_numbers(), splat(1), splat(0))
        scale[c] = present / total[c]
        log_total = present * log_positive(total[c])
        posterior.log_density[c] = present * best[c] + log_total
        posterior.entropy[c] = log_total - weighted[c] * scale[c]  # log r = gap - log total
    for k in range(n_clusters):
        for c in range(PANEL):
            shares[k * PANEL + c] *= scale[c]


cdef inline void accumulate_rows(
    const vec* shares, int n_rows, Py_ssize_t n_clusters, const vec* panels, Py_ssize_t n_panels,
    Py_ssize_t n_features, vec* sums, Ahead* ahead,
) noexcept nogil:
    cdef vec block[4][PANEL]
    cdef const vec* features[PANEL]
    cdef Py_ssize_t group, panel, c, k, j, width = ceil_div(n_features, PANEL) * PANEL
    cdef Ahead upcoming = ahead[0]
    for group in range(width // PANEL):
        for j in range(PANEL):
            features[j] = panels + min(group * PANEL + j, n_features - 1) * PANEL
            for k in range(n_rows):
                block[k][j] = sums[k * width + group * PANEL + j]
        for panel in range(n_panels):
            for c in range(PANEL):
                fetch(&upcoming)
                for j in range(PANEL):
                    for k in range(n_rows):
                        block[k][j] += (
                            shares[(panel * n_clusters + k) * PANEL + c]
                            * features[j][panel * n_features * PANEL + c]
                        )
        for j in range(PANEL):
            for k in range(n_rows):
                sums[k * width + group * PANEL + j] = block[k][j]
    ahead[0] = upcoming


cdef void accumulate(
    const vec* shares, Py_ssize_t n_clusters, const vec* panels, Py_ssize_t n_panels,
    Py_ssize_t n_features, vec* sums, Ahead* ahead,
) noexcept nogil:
    """The M-step's sums[k, j] += shares[k] * features[j], lane by lane, over a run of panels."""
    cdef Py_ssize_t left = n_clusters
    while left >= 4:
        accumulate_rows(shares, 4, n_clusters, panels, n_panels, n_features, sums, ahead)
        shares += 4 * PANEL
        sums += 4 * ceil_div(n_features, PANEL) * PANEL
        left -= 4
    if left == 3:
        accumulate_rows(shares, 3, n_clusters, panels, n_panels, n_features, sums, ahead)
    elif left == 2:
        accumulate_rows(shares, 2, n_clusters, panels, n_panels, n_features, sums, ahead)
    elif left == 1:
        accumulate_rows(shares, 1, n_clusters, panels, n_panels, n_features, sums, ahead)


cdef int require_panels(const real[:, :, ::1] panels, Py_ssize_t n, Py_ssize_t width) except -1:
    return require(
        panels.shape[0] == ceil_div(n, PANEL * LANES)
        and panels.shape[1] == width > 0
        and panels.shape[2] == PANEL * LANES
    )


def pack(const real[:, ::1] features, real[:, :, ::1] panels):
    """features (n, n_features) -> panels; the last series fills the lanes left over."""
    cdef Py_ssize_t panel, n = features.shape[0], n_features = features.shape[1]
    require_panels(panels, n, n_features)
    with nogil:
        for panel in range(panels.shape[0]):
            gather_panel(
                &features[panel * PANEL * LANES, 0], n_features, n - panel * PANEL * LANES,
                n_features, <vec*>&panels[panel, 0, 0],
            )


def em_step(
    const real[:, :, ::1] panels, Py_ssize_t n, const real[:, :, ::1] slopes,
    const real[:, ::1] intercepts, double[:, :, ::1] sums, double[:, ::1] counts,
    double[::1] log_likelihood, double[::1] entropy,
):
    """One fused pass over n series for each of several models.

    slopes (models, K, n_features) and intercepts (models, K) give sums and counts of the same
    shapes, weighted by responsibility, and log_likelihood and entropy (models,).
    """
    cdef Py_ssize_t n_models = slopes.shape[0], n_clusters = slopes.shape[1]
    cdef Py_ssize_t n_features = slopes.shape[2], n_panels = panels.shape[0]
    require_panels(panels, n, n_features)
    require(n_models == intercepts.shape[0] == sums.shape[0] == counts.shape[0])
    require(n_models == log_likelihood.shape[0] == entropy.shape[0])
    require(n_clusters == intercepts.shape[1] == sums.shape[1] == counts.shape[1] > 0)
    require(n_features == sums.shape[2])
    cdef Py_ssize_t width = ceil_div(n_features, PANEL) * PANEL
    # Panels stay in cache between their E-step and their M-step.
    cdef Py_ssize_t run = max(2, min(CACHE_BYTES // (n_features * PANEL * VECTOR_BYTES), 8))
    cdef Scratch scratch = Scratch(n_clusters * (width + 1 + run * PANEL))
    cdef vec* lane_sums = scratch.vectors
    cdef vec* lane_counts = lane_sums + n_clusters * width
    cdef vec* shares = lane_counts + n_clusters
    cdef vec* scores
    cdef const vec* features
    cdef Ahead ahead
    cdef vec run_likelihood, run_entropy
    cdef Posterior posterior
    cdef Py_ssize_t model, i, length, panel, column, k, j
    cdef unsigned mode
    with nogil:
        mode = flush_subnormals()
        for model in range(n_models):
            memset(lane_sums, 0, n_clusters * (width + 1) * sizeof(vec))
            log_likelihood[model] = 0
            entropy[model] = 0
            for i in range(ceil_div(n_panels, run)):
                length = min(run, n_panels - i * run)
                features = <const vec*>&panels[i * run, 0, 0]
                run_likelihood = splat(0)
                run_entropy = splat(0)
                ahead = ahead_of(&panels[i * run + length, 0, 0], run * panels.strides[0])
                for panel in range(length):
                    scores = shares + panel * n_clusters * PANEL
                    e_step(
                        features + panel * n_features * PANEL, n_features,
                        n - (i * run + panel) * PANEL * LANES, &slopes[model, 0, 0],
                        &intercepts[model, 0], n_clusters, scores, &posterior, &ahead,
                    )
                    for column in range(PANEL):
                        run_likelihood += posterior.log_density[column]
                        run_entropy += posterior.entropy[column]
                    for k in range(n_clusters):
                        for column in range(PANEL):
                            lane_counts[k] += scores[k * PANEL + column]
                accumulate(shares, n_clusters, features, length, n_features, lane_sums, &ahead)
                log_likelihood[model] += lane_sum(run_likelihood)
                entropy[model] += lane_sum(run_entropy)
            for k in range(n_clusters):
                counts[model, k] = lane_sum(lane_counts[k])
                for j in range(n_features):
                    sums[model, k, j] = lane_sum(lane_sums[k * width + j])
        restore_subnormals(mode)


def classify(
    const real[:, :, ::1] panels, const real[:, ::1] slopes, const real[::1] intercepts,
    int64_t[::1] labels, real[::1] log_density, real[:, ::1] shares,
):
    """The E-step alone: labels and log_density (n,), and responsibilities in shares (n, K)."""
    cdef Py_ssize_t n = labels.shape[0], n_clusters = slopes.shape[0]
    require_panels(panels, n, slopes.shape[1])
    require(n == log_density.shape[0] == shares.shape[0])
    require(n_clusters == intercepts.shape[0] == shares.shape[1] > 0)
    cdef Scratch scratch = Scratch(n_clusters * PANEL)
    cdef vec* scores = scratch.vectors
    cdef Posterior posterior
    cdef Ahead ahead = ahead_of(NULL, 0)
    cdef vec winners[PANEL]
    cdef vec best
    cdef Py_ssize_t panel, first, n_rows, column, k, i
    with nogil:
        for panel in range(panels.shape[0]):
            first = panel * PANEL * LANES
            n_rows = min(n - first, PANEL * LANES)
            e_step(
                <const vec*>&panels[panel, 0, 0], slopes.shape[1], PANEL * LANES, &slopes[0, 0],
                &intercepts[0], n_clusters, scores, &posterior, &ahead,
            )
            for column in range(PANEL):
                best = scores[column]
                winners[column] = splat(0)
                for k in range(1, n_clusters):
                    winners[column] = if_greater(
                        scores[k * PANEL + column], best, splat(k), winners[column]
                    )
                    best = maximum(scores[k * PANEL + column], best)
            for i in range(n_rows):
                labels[first + i] = <int64_t>(<real*>winners)[i]
                log_density[first + i] = (<real*>posterior.log_density)[i]
            scatter_panel(scores, n_rows, n_clusters, &shares[first, 0])


def project(const real[:, :, ::1] panels, const real[:, ::1] slopes, real[:, ::1] out):
    """out (K, n_panels * PANEL_WIDTH) = slopes (K, n_features) @ features.T"""
    cdef Py_ssize_t panel, k, column, n_rows = slopes.shape[0]
    require_panels(panels, out.shape[1], slopes.shape[1])
    require(out.shape[0] == n_rows > 0 and out.shape[1] % (PANEL * LANES) == 0)
    cdef Scratch scratch = Scratch(n_rows * PANEL)
    cdef vec* scores = scratch.vectors
    cdef Ahead ahead = ahead_of(NULL, 0)
    with nogil:
        for panel in range(panels.shape[0]):
            multiply(
                &slopes[0, 0], n_rows, slopes.shape[1], <const vec*>&panels[panel, 0, 0], scores,
                &ahead,
            )
            for k in range(n_rows):
                for column in range(PANEL):
                    store(&out[k, (panel * PANEL + column) * LANES], scores[k * PANEL + column])
