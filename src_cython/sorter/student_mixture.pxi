# EM for units and a background, each a Student-t density. See learning/mixture.py.
#
# A component of mean m has one variance along m, and another in every direction across it.

cdef double EMPTY = 1e-6  # of a spike: a component with less has ended
cdef real NEVER = -1e30  # the log density of such a one
cdef double CONVERGED = 0.01  # a change of the criterion, where a parameter costs 1 or more

cdef enum:
    N_COMPONENTS = 3  # the background, and two units


cdef struct MixtureRule:
    real freedom
    real unit_size  # sd along a mean and across it, as shares of its length, beyond the noise
    real unit_shape
    real background_size
    real background_shape
    real background_share  # of each point, at the start
    int n_axes
    int n_steps
    int fewest_spikes


@cython.final
cdef class StudentMixture:
    cdef MixtureRule rule
    cdef Scratch memory
    cdef Py_ssize_t d, size, n_vectors
    cdef vec* points  # (d, n_vectors), which the caller fills, and pads with 0
    cdef vec* is_point  # 1, and 0 in the padding
    cdef vec* shares  # (components, n_vectors): the responsibilities
    cdef vec* log_densities
    cdef vec* pulls  # the weights of the next M-step, but for the responsibilities

    def __cinit__(self, Py_ssize_t most, MixtureRule rule):
        require(1 < rule.n_axes <= N_AXES and rule.n_steps > 0)
        self.rule, self.d, self.n_vectors = rule, rule.n_axes, ceil_div(most, LANES)
        self.memory = Scratch((self.d + 1 + 3 * N_COMPONENTS) * self.n_vectors)
        self.points = self.memory.vectors
        self.is_point = self.points + self.d * self.n_vectors
        self.shares = self.is_point + self.n_vectors
        self.log_densities = self.shares + N_COMPONENTS * self.n_vectors
        self.pulls = self.log_densities + N_COMPONENTS * self.n_vectors

    cdef void begin(self, Py_ssize_t size) noexcept nogil:
        """With this many points. The background stays at the mean of them all."""
        cdef Py_ssize_t i, n = ceil_div(size, LANES)
        self.size, self.n_vectors = size, n
        for i in range(n * LANES):
            (<real*>self.is_point)[i] = i < size
        memcpy(self.pulls, self.is_point, n * sizeof(vec))
        memset(self.log_densities, 0, N_COMPONENTS * n * sizeof(vec))
        self.fit(0, self.rule.background_size, self.rule.background_shape)

    cdef double converge(self) noexcept nogil:
        """EM from the shares. Returns the log-likelihood less the entropy."""
        cdef Py_ssize_t i, k, _step, n = self.n_vectors
        cdef real log_weights[N_COMPONENTS]
        cdef real size
        cdef double before, fit = -INFINITY
        for k in range(N_COMPONENTS):
            memcpy(self.pulls + k * n, self.is_point, n * sizeof(vec))
        for _step in range(self.rule.n_steps):
            for k in range(N_COMPONENTS):
                size = dot(self.shares + k * n, self.is_point, n)
                log_weights[k] = log(size / self.size) if size > EMPTY else NEVER
                if k and size > EMPTY:
                    for i in range(k * n, (k + 1) * n):
                        self.pulls[i] *= self.shares[i]
                    self.fit(k, self.rule.unit_size, self.rule.unit_shape)
            before, fit = fit, self.expect(log_weights)
            if fabs(fit - before) < CONVERGED:
                break
        return fit

    cdef void fit(self, Py_ssize_t k, real size, real shape) noexcept nogil:
        """One component, about the mean by its pulls."""
        cdef vec* pulls = self.pulls + k * self.n_vectors
        cdef vec* log_densities = self.log_densities + k * self.n_vectors
        cdef real freedom = self.rule.freedom
        cdef real mean[N_AXES]
        cdef Py_ssize_t i, j, n = self.n_vectors
        cdef real energy = EMPTY, total = dot(pulls, self.is_point, n)
        for j in range(self.d):
            mean[j] = dot(pulls, self.points + j * n, n) / total
            energy += mean[j] * mean[j]
        cdef real along = 1 + size * size * energy
        cdef real across = 1 + shape * shape * energy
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
            stretch = splat(1) + maximum(squares, splat(0)) * splat(1 / freedom)
            log_densities[i] = scale - splat((freedom + self.d) / 2) * log_positive(stretch)
            pulls[i] = splat(1) / stretch

    cdef double expect(self, const real* log_weights) noexcept nogil:
        """Returns the log-likelihood less the entropy, which is sum r log(weight density)."""
        cdef Py_ssize_t i, k, n = self.n_vectors
        cdef const vec* log_densities = self.log_densities
        cdef vec* shares = self.shares
        cdef vec top, total, fit = splat(0)
        for i in range(n):
            top, total = splat(NEVER), splat(0)
            for k in range(N_COMPONENTS):
                top = maximum(top, log_densities[k * n + i] + splat(log_weights[k]))
            for k in range(N_COMPONENTS):
                shares[k * n + i] = exp_nonpositive(
                    log_densities[k * n + i] + splat(log_weights[k]) - top
                )
                total += shares[k * n + i]
            for k in range(N_COMPONENTS):
                shares[k * n + i] *= self.is_point[i] / total
                fit += shares[k * n + i] * (log_densities[k * n + i] + splat(log_weights[k]))
        return lane_sum(fit)
