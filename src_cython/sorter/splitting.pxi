# Splitting spikes into units and a background by ICL, and describing a group of them.
# See learning/mixture.py.

cdef inline double shrinkage(double variance, double ratio) noexcept nogil:
    """Axes that are chosen for their variance flatter it. This scales one to what fresh points
    would show, by the spiked covariance model (Paul 2007). `ratio` is dimensions over points.
    """
    cdef double excess = max(variance - 1 - ratio, 2 * sqrt(ratio))  # noise alone reaches that
    cdef double signal = (excess + sqrt(max(excess * excess - 4 * ratio, 0))) / 2
    return sqrt((1 + (signal * signal - ratio) / (signal + ratio)) / max(variance, 1))


cdef Py_ssize_t mean_of(const vec* rows, Py_ssize_t n, Py_ssize_t wide, vec* mean) noexcept nogil:
    """Returns how many of its values are not 0, and so have noise."""
    cdef Py_ssize_t i, n_live = 0
    memset(mean, 0, wide * sizeof(vec))
    for i in range(n):
        add_multiple(mean, <real>1 / n, rows + i * wide, wide)
    for i in range(wide * LANES):
        n_live += (<real*>mean)[i] != 0
    return n_live


@cython.final
cdef class Splitter:
    cdef Axes axes
    cdef StudentMixture mixture
    cdef const real* points
    cdef int32_t* labels
    cdef int32_t* others  # scratch, for each point
    cdef real* values
    cdef uint8_t* sides  # of the best arrangement: 1 if the first unit's, and 2 more if any's
    cdef vec* mean
    cdef int32_t n_units

    cdef void split(self, int32_t* members, Py_ssize_t n) noexcept nogil:
        cdef Py_ssize_t i, n_first = 0, n_inside = 0
        if n < self.mixture.rule.fewest_spikes:
            return
        self.project(members, n)
        cdef bint is_two = self.arrange(n) > 1
        for i in range(n):
            n_first, n_inside = n_first + (self.sides[i] & 1), n_inside + (self.sides[i] >> 1)
        if is_two and 0 < n_first < n:
            n_first = 0
            for i in range(n):
                members[n_first] = self.others[i - n_first] = members[i]
                n_first += self.sides[i] & 1
            memcpy(members + n_first, self.others, (n - n_first) * sizeof(int32_t))
            self.split(members, n_first)
            self.split(members + n_first, n - n_first)
        elif n_inside >= self.mixture.rule.fewest_spikes:
            for i in range(n):
                self.labels[members[i]] = self.n_units if self.sides[i] >> 1 else -1
            self.n_units += 1

    cdef void project(self, const int32_t* members, Py_ssize_t n) noexcept nogil:
        """The mixture's points: along the mean, and then along the principal axes across it."""
        cdef Py_ssize_t i, d = self.axes.d, wide = self.axes.wide, tall = ceil_div(n, LANES)
        cdef vec* rows = self.axes.rows
        cdef real* sizes = <real*>self.mixture.points
        for i in range(n):
            copy_row(self.points + members[i] * d, d, rows + i * wide, wide)
        cdef double ratio = max(mean_of(rows, n, wide, self.mean), 1) / <double>n
        rescale(self.mean, 1 / sqrt(dot(self.mean, self.mean, wide) + 1e-12), wide)
        memset(sizes, 0, self.mixture.d * tall * sizeof(vec))
        for i in range(n):
            sizes[i] = dot(rows + i * wide, self.mean, wide)
            add_multiple(rows + i * wide, -sizes[i], self.mean, wide)
        self.axes.find(n)
        for i in range(self.mixture.d - 1):
            add_multiple(
                self.mixture.points + (i + 1) * tall, shrinkage(self.axes.energy(i) / n, ratio),
                self.axes.scores + i * self.axes.tall, tall,
            )
        self.mixture.begin(n)

    cdef int arrange(self, Py_ssize_t n) noexcept nogil:
        """Sets the sides, and returns how many units have the highest ICL."""
        cdef Py_ssize_t i, start, room = self.mixture.n_vectors * LANES
        cdef real* shares = <real*>self.mixture.shares
        cdef double icl, best = -INFINITY, penalty = (self.mixture.d + 1) * log(n) / 2
        cdef int n_units = 0
        for start in range(2 + 2 * self.mixture.d):
            self.start_from(start, n)
            icl = self.mixture.converge() - penalty * min(start, 2)
            if icl > best or not start:
                best, n_units = icl, min(start, 2)
                for i in range(n):
                    self.sides[i] = (shares[room + i] > shares[2 * room + i]) + 2 * (
                        shares[room + i] + shares[2 * room + i] > shares[i]
                    )
        return n_units

    cdef void start_from(self, Py_ssize_t start, Py_ssize_t n) noexcept nogil:
        """No unit; one; then each axis cut at its mean; then at the middle of its range, which
        parts a rare unit.
        """
        cdef Py_ssize_t i, d = self.mixture.d, tall = self.mixture.n_vectors
        cdef Py_ssize_t tail = self.mixture.rule.fewest_spikes // 2
        cdef const vec* axis = self.mixture.points + max(start - 2, 0) % d * tall
        cdef real* shares = <real*>self.mixture.shares
        cdef real cut = -INFINITY, own = (1 - self.mixture.rule.background_share) * (start > 0)
        if start >= 2 + d:
            memcpy(self.values, axis, n * sizeof(real))
            cut = (ranked(self.values, n, tail) + ranked(self.values, n, n - 1 - tail)) / 2
        elif start >= 2:
            cut = dot(axis, self.mixture.is_point, tall) / n
        memset(shares, 0, N_COMPONENTS * tall * sizeof(vec))
        for i in range(n):
            shares[i] = 1 - own
            shares[(1 if (<const real*>axis)[i] > cut else 2) * tall * LANES + i] = own


def split_units(const real[:, ::1] points, MixtureRule rule, int32_t[::1] labels):
    """Label points (n, d) by unit, or -1 for the background. Returns how many units there are.

    Background alone, one unit and two units are compared, and each of two is then split again.
    """
    cdef Py_ssize_t i, n = points.shape[0], tall = ceil_div(n, LANES)
    require(0 < n == labels.shape[0] and points.shape[1] > 0 and rule.fewest_spikes > 0)
    cdef Splitter splitter = Splitter()
    splitter.axes, splitter.mixture = Axes(n, points.shape[1]), StudentMixture(n, rule)
    cdef Scratch scratch = Scratch(4 * tall + splitter.axes.wide)
    cdef int32_t* members = <int32_t*>scratch.vectors
    splitter.points, splitter.labels = &points[0, 0], &labels[0]
    splitter.others = <int32_t*>(scratch.vectors + tall)
    splitter.values = <real*>(scratch.vectors + 2 * tall)
    splitter.sides = <uint8_t*>(scratch.vectors + 3 * tall)
    splitter.mean = scratch.vectors + 4 * tall
    with nogil:
        for i in range(n):
            members[i], labels[i] = i, -1
        splitter.split(members, n)
    return splitter.n_units


def describe_spikes(
    const real[:, ::1] points, const real[:, :, ::1] residuals, const int64_t[::1] members,
    real[::1] left_by_channel,
):
    """Of some points (n, d): the energy of their mean; and, each beyond the noise's, the sd of
    their amplitudes and the median energy of their changes in shape.

    left_by_channel gets the same median for each channel of their residuals (n, channels, shapes).
    """
    cdef Py_ssize_t n = members.shape[0], d = points.shape[1], wide = ceil_div(d, LANES), i, c, k
    require(n > 0 and d > 0 and points.shape[0] == residuals.shape[0])
    require(left_by_channel.shape[0] == residuals.shape[1])
    for i in range(n):
        require(0 <= members[i] < points.shape[0])
    cdef Scratch scratch = Scratch((n + 1) * wide + 2 * ceil_div(n, LANES))
    cdef vec* rows = scratch.vectors
    cdef vec* mean = rows + n * wide
    cdef real* sizes = <real*>(mean + wide)
    cdef real* left = sizes + n
    cdef double energy, spread, variation, tail = 0.067  # Phi(-1.5): 3 sd between the tails
    with nogil:
        for i in range(n):
            copy_row(&points[members[i], 0], d, rows + i * wide, wide)
        variation = -mean_of(rows, n, wide, mean)
        energy = dot(mean, mean, wide) + 1e-12
        for i in range(n):
            sizes[i] = dot(rows + i * wide, mean, wide) / energy
            add_multiple(rows + i * wide, -sizes[i], mean, wide)
            left[i] = dot(rows + i * wide, rows + i * wide, wide)
        variation += quantile(left, n, 0.5)
        spread = (quantile(sizes, n, 1 - tail) - quantile(sizes, n, tail)) / 3
        for c in range(residuals.shape[1]):
            for i in range(n):
                left[i] = -residuals.shape[2]
                for k in range(residuals.shape[2]):
                    left[i] += residuals[members[i], c, k] * residuals[members[i], c, k]
            left_by_channel[c] = max(quantile(left, n, 0.5), 0)
    return energy, sqrt(max(spread * spread - 1 / energy, 0)), max(variation, 0)
