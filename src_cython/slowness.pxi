# Sliding slowness, var(diff(x)) / var(x), in O(1) a sample.
#
# Time is cut into blocks of window - 1 samples. Each window is a suffix of one block, the sample
# at the joint, and a prefix of the next block. The moments of suffixes and prefixes grow by
# Welford's update and are joined by Chan's formula. Nothing is ever taken out of a sum, so a
# sample touches only the windows that hold it. Levels are measured from the sample at the joint,
# which removes any offset and makes a constant window exactly 0 / 0.

cdef struct Moments:
    vec mean
    vec scatter  # sum of squares about the mean


cdef inline void admit(Moments* moments, vec value, real share) noexcept nogil:
    """Add a value; share is 1 / (the count with it)."""
    cdef vec gap = value - moments.mean
    moments.mean += gap * splat(share)
    moments.scatter += gap * (gap - gap * splat(share))


cdef inline vec joint_scatter(const Moments* a, const Moments* b, real weight) noexcept nogil:
    """The scatter of two sets together; weight is n_a n_b / (n_a + n_b)."""
    cdef vec gap = a.mean - b.mean
    return a.scatter + b.scatter + gap * splat(weight) * gap


cdef class Slowness(Recurrence):
    cdef Scratch suffixes, tables
    cdef real* shares
    cdef real* level_weights
    cdef real* step_weights

    def __cinit__(self, Py_ssize_t window):
        cdef Py_ssize_t i, block = window - 1
        self.overlap = block
        self.segment = block * ceil_div(200, block)
        self.suffixes = Scratch(4 * block)
        self.tables = Scratch(ceil_div(3 * window, LANES))
        self.shares = <real*>self.tables.vectors
        self.level_weights = self.shares + window
        self.step_weights = self.shares + 2 * window
        for i in range(window):
            self.shares[i] = 1.0 / (i + 1)
            self.level_weights[i] = <double>i * (window - i) / window
            self.step_weights[i] = <double>i * (block - i) / block

    cdef void run(self, vec* x, Py_ssize_t step, Py_ssize_t n) noexcept nogil:
        cdef Py_ssize_t i, block = self.overlap
        cdef Moments* suffixes = <Moments*>self.suffixes.vectors
        cdef const real* shares = self.shares
        cdef const real* level_weights = self.level_weights
        cdef const real* step_weights = self.step_weights
        cdef vec ddof = splat(block / (block - 1.0))
        cdef vec joint, value, neighbour
        cdef Ahead reads = self.reads, writes = self.writes
        cdef Moments levels, steps, empty
        empty.mean = splat(0)
        empty.scatter = splat(0)
        while n > 0:
            joint = x[block * step]
            neighbour = joint
            levels = empty  # or just the joint, whose level is 0
            steps = empty
            for i in range(block - 1, -1, -1):
                fetch(&writes)
                value = x[i * step]
                admit(&levels, value - joint, shares[block - i])
                admit(&steps, neighbour - value, shares[block - i - 1])
                suffixes[2 * i] = levels
                suffixes[2 * i + 1] = steps
                neighbour = value

            x[0] = ddof * steps.scatter / levels.scatter
            neighbour = joint
            levels = empty
            steps = empty
            for i in range(1, min(block, n)):
                fetch(&reads)
                value = x[(block + i) * step]
                admit(&levels, value - joint, shares[i - 1])
                admit(&steps, value - neighbour, shares[i - 1])
                x[i * step] = (
                    ddof * joint_scatter(&suffixes[2 * i + 1], &steps, step_weights[i])
                    / joint_scatter(&suffixes[2 * i], &levels, level_weights[i])
                )
                neighbour = value
            x += block * step
            n -= block
        self.reads = reads
        self.writes = writes


def sliding_slowness(const sample[:, :, ::1] x, Py_ssize_t window, real[:, :, ::1] out):
    """x (signals, n, channels) -> out (signals, n - window + 1, channels).

    A value's bits depend only on its window and on its index modulo window - 1.
    """
    require(3 <= window <= x.shape[1])
    sweep(Slowness(window), x, out)
