# How each channel of a footprint deviates from a trend, as a Gaussian process in drift.
#
# With K the prior correlation and N the weights, N^1/2 K N^1/2 = Q L Q^T makes the observations
# z = Q^T N^1/2 y independent, of variance noise + share size L.

cdef struct DeviationRule:
    real spill
    real unit_size


cdef inline double matern(double gap, double scale) noexcept nogil:
    """The correlation of order 5/2."""
    cdef double r = sqrt(5) * fabs(gap) / scale
    return (1 + r + r * r / 3) * exp(-r)


@cython.final
cdef class Deviations:
    cdef const double[::1] drifts  # those seen, and then the knots
    cdef const double[::1] weights
    cdef Py_ssize_t n, tall, wide
    cdef vec* rows  # (n, wide): y
    cdef vec* z
    cdef vec* sizes  # (wide,)
    cdef vec* noise
    cdef vec* modes  # (n, tall): Q^T N^1/2
    cdef real* strengths  # (n,): L

    cdef void rotate(self, double scale) noexcept nogil:
        cdef Py_ssize_t i, j, tall = self.tall
        cdef real* row
        cdef real length
        memset(self.modes, 0, self.n * tall * sizeof(vec))
        for i in range(self.n):
            row = <real*>(self.modes + i * tall)
            for j in range(self.n):
                row[j] = sqrt(self.weights[i] * self.weights[j]) * matern(
                    self.drifts[i] - self.drifts[j], scale
                )
            row[i] += 1  # so that the weakest modes keep their directions
        orthogonalise_rows(self.modes, self.n, tall)
        for i in range(self.n):
            row = <real*>(self.modes + i * tall)
            length = sqrt(dot(self.modes + i * tall, self.modes + i * tall, tall))
            self.strengths[i] = max(length - 1, 0)
            for j in range(self.n):
                row[j] *= sqrt(self.weights[j]) / length
        product(<real*>self.modes, tall * LANES, 1, self.n, self.n, self.rows, self.wide, self.z)

    cdef double cost(self, real share) noexcept nogil:
        """Twice the negative log-likelihood."""
        cdef Py_ssize_t i, j
        cdef vec total, variance, z
        cdef double cost = 0
        for i in range(self.n):
            total = splat(0)
            for j in range(self.wide):
                variance = self.noise[j] + splat(share * self.strengths[i]) * self.sizes[j]
                z = self.z[i * self.wide + j]
                total += z * z / variance + log_positive(variance)
            cost += lane_sum(total)
        return cost

    cdef void predict(
        self, double scale, real share, real[:, :, ::1] fitted, real[::1] errors, vec* spare
    ) noexcept nogil:
        """Add the posterior mean and error at each knot."""
        cdef Py_ssize_t i, j, k, n = self.n, wide = self.wide, tall = self.tall
        cdef vec total, gain, whole = splat(0)
        cdef vec* near = spare + wide
        cdef real* explained = self.strengths
        cdef real cross, left
        rescale(self.sizes, share, wide)
        for j in range(wide):
            whole += self.sizes[j]
        for i in range(n):
            total = splat(0)
            for j in range(wide):
                gain = self.sizes[j] / (self.noise[j] + splat(self.strengths[i]) * self.sizes[j])
                self.z[i * wide + j] *= gain
                total += gain * self.sizes[j]
            explained[i] = lane_sum(total)
        memset(near, 0, tall * sizeof(vec))
        for k in range(errors.shape[0]):
            for j in range(n):
                (<real*>near)[j] = matern(self.drifts[n + k] - self.drifts[j], scale)
            memset(spare, 0, wide * sizeof(vec))
            left = lane_sum(whole)
            for i in range(n):
                cross = dot(near, self.modes + i * tall, tall)
                add_multiple(spare, cross, self.z + i * wide, wide)
                left -= cross * cross * explained[i]
            errors[k] += max(left, 0)
            for j in range(fitted.shape[1] * fitted.shape[2]):
                (&fitted[n + k, 0, 0])[j] += (<real*>spare)[j]


def fit_deviations(
    const double[::1] drifts, const real[:, :, ::1] means, const double[::1] weights,
    const uint8_t[::1] is_near, const double[::1] scales, const double[::1] shares,
    DeviationRule rule, real[:, :, ::1] fitted, real[::1] errors,
):
    """Add the deviations to the trend at the knots, for the likeliest scale and share.

    The arrays are as in `fit_field`. Channels deviate in proportion to their size, and those that
    are near may grow.
    """
    cdef Py_ssize_t n = means.shape[0], width = means.shape[2], p = means.shape[1] * width
    cdef Py_ssize_t wide = padded_vectors(p), tall = ceil_div(n, LANES), i, j, best = 0
    require(drifts.shape[0] == fitted.shape[0] == n + errors.shape[0] and n == weights.shape[0])
    require(means.shape[1] == fitted.shape[1] and width == fitted.shape[2] == is_near.shape[0])
    require(n * p > 0 and scales.shape[0] > 0)
    cdef Scratch scratch = Scratch((2 * n + 3) * wide + (n + 2) * tall)
    cdef Deviations own = Deviations()
    own.drifts, own.weights, own.n, own.tall, own.wide = drifts, weights, n, tall, wide
    own.rows = scratch.vectors
    own.z, own.sizes = own.rows + n * wide, own.rows + 2 * n * wide
    own.noise, own.modes = own.sizes + wide, own.sizes + 2 * wide
    own.strengths = <real*>(own.modes + n * tall)
    cdef real* sizes = <real*>own.sizes
    cdef real total = 0, most, share = 0
    cdef double cost, least = INFINITY
    with nogil:
        memset(scratch.vectors, 0, (2 * n + 1) * wide * sizeof(vec))
        for i in range(n):
            total += weights[i]
            for j in range(p):
                (<real*>(own.rows + i * wide))[j] = (&means[i, 0, 0])[j] - (&fitted[i, 0, 0])[j]
                sizes[j] += weights[i] * (&means[i, 0, 0])[j] * (&means[i, 0, 0])[j]
        for i in range(means.shape[1]):
            most = 0
            for j in range(i * width, (i + 1) * width):
                sizes[j] = max(sizes[j] - n, 0) / total
                most = max(most, sizes[j])
            for j in range(width):
                sizes[i * width + j] += rule.spill * most * is_near[j]
        for j in range(wide):
            own.noise[j] = splat(1) + splat(rule.unit_size * rule.unit_size) * own.sizes[j]
        for i in range(scales.shape[0]):
            own.rotate(scales[i])
            for j in range(shares.shape[0]):
                cost = own.cost(shares[j])
                if cost < least:
                    least, share, best = cost, shares[j], i
        if best < scales.shape[0] - 1:
            own.rotate(scales[best])
        own.predict(scales[best], share, fitted, errors, own.modes + (n + 1) * tall)
