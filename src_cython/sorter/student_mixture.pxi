# EM for units and a background, each a Student-t density. See learning/mixture.py.
#
# A component of mean m has one variance along m, and another in every direction across it.

cdef double EMPTY = 1e-6  # of a spike: a component with less has ended
cdef real NEVER = -1e30  # the log density of such a one


@cython.final
cdef class StudentMixture:
    cdef real freedom
    cdef Py_ssize_t d, n_vectors
    cdef vec* points  # (d, n_vectors)
    cdef vec* is_point  # 1, and 0 in the padding

    cdef void fit(self, const real* spreads, vec* pulls, vec* log_densities) noexcept nogil:
        """One component, about the mean by these weights. They become those of the next M-step.

        `spreads` are its sd along that mean and across it, as shares of its length, beyond noise.
        """
        cdef real mean[N_AXES]
        cdef Py_ssize_t i, j, n = self.n_vectors
        cdef real energy = EMPTY, total = dot(pulls, self.is_point, n)
        for j in range(self.d):
            mean[j] = dot(pulls, self.points + j * n, n) / total
            energy += mean[j] * mean[j]
        cdef real along = 1 + spreads[0] * spreads[0] * energy
        cdef real across = 1 + spreads[1] * spreads[1] * energy
        cdef vec scale = splat(-(log(along) + (self.d - 1) * log(across)) / 2)
        cdef vec step, score, squares, stretch
        for i in range(n):
            score, squares = splat(0), splat(0)
            for j in range(self.d):
                step = self.points[j * n + i] - splat(mean[j])
                score += step * splat(mean[j])
                squares += step * step
            score *= score * splat(1 / energy)
            squares = score * splat(1 / along) + (squares - score) * splat(1 / across)
            stretch = splat(1) + maximum(squares, splat(0)) * splat(1 / self.freedom)
            log_densities[i] = scale - splat((self.freedom + self.d) / 2) * log_positive(stretch)
            pulls[i] = splat(1) / stretch

    cdef double expect(
        self, Py_ssize_t n_components, const real* log_weights, const vec* log_densities,
        vec* shares,
    ) noexcept nogil:
        """Returns the log-likelihood less the entropy, which is sum r log(weight density)."""
        cdef Py_ssize_t i, k, n = self.n_vectors
        cdef vec top, total, fit = splat(0)
        for i in range(n):
            top, total = splat(NEVER), splat(0)
            for k in range(n_components):
                top = maximum(top, log_densities[k * n + i] + splat(log_weights[k]))
            for k in range(n_components):
                shares[k * n + i] = exp_nonpositive(
                    log_densities[k * n + i] + splat(log_weights[k]) - top
                )
                total += shares[k * n + i]
            for k in range(n_components):
                shares[k * n + i] *= self.is_point[i] / total
                fit += shares[k * n + i] * (log_densities[k * n + i] + splat(log_weights[k]))
        return lane_sum(fit)


def fit_student_mixtures(
    const real[:, ::1] points, const real[:, ::1] spreads, real freedom, int n_steps,
    real[:, :, ::1] shares, double[::1] fits,
):
    """EM on points (d, n), from each start's responsibilities in shares (starts, components, n).

    spreads (components, 2) are as `fit` takes them. Component 0, the background, stays at the mean
    of all points. The shares get the last responsibilities, and fits (starts,) the log-likelihood
    less their entropy. d and the components are at most 8.
    """
    cdef Py_ssize_t d = points.shape[0], n = points.shape[1], n_components = shares.shape[1]
    cdef Py_ssize_t wide = ceil_div(n, LANES), start, i, k, _step
    require(0 < d <= N_AXES and 0 < n_components <= N_AXES and 0 < n == shares.shape[2])
    require(spreads.shape[0] == n_components and spreads.shape[1] == 2)
    require(shares.shape[0] == fits.shape[0] and n_steps > 0)
    cdef Scratch scratch = Scratch((d + 1 + 3 * n_components) * wide)
    cdef StudentMixture mixture = StudentMixture()
    mixture.freedom, mixture.d, mixture.n_vectors = freedom, d, wide
    mixture.points, mixture.is_point = scratch.vectors, scratch.vectors + d * wide
    cdef vec* own = mixture.is_point + wide
    cdef vec* log_densities = own + n_components * wide
    cdef vec* pulls = log_densities + n_components * wide
    cdef real log_weights[N_AXES]
    cdef real size
    with nogil:
        memset(scratch.vectors, 0, (d + 1 + 3 * n_components) * wide * sizeof(vec))
        for k in range(d):
            memcpy(mixture.points + k * wide, &points[k, 0], n * sizeof(real))
        for i in range(n):
            (<real*>mixture.is_point)[i] = 1
        memcpy(pulls, mixture.is_point, wide * sizeof(vec))
        mixture.fit(&spreads[0, 0], pulls, log_densities)
        for start in range(shares.shape[0]):
            for k in range(n_components):
                memcpy(own + k * wide, &shares[start, k, 0], n * sizeof(real))
                memcpy(pulls + k * wide, mixture.is_point, wide * sizeof(vec))
            for _step in range(n_steps):
                for k in range(n_components):
                    size = dot(own + k * wide, mixture.is_point, wide)
                    log_weights[k] = log(size / n) if size > EMPTY else NEVER
                    if k and size > EMPTY:
                        for i in range(k * wide, (k + 1) * wide):
                            pulls[i] *= own[i]
                        mixture.fit(&spreads[k, 0], pulls + k * wide, log_densities + k * wide)
                fits[start] = mixture.expect(n_components, log_weights, log_densities, own)
            for k in range(n_components):
                memcpy(&shares[start, k, 0], own + k * wide, n * sizeof(real))
