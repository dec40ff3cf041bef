# A zero-phase band-pass filter: three biquads forwards, then backwards.
#
# Each segment starts at rest, a margin before its first result, and turns round a margin after
# its last. So segments are independent, and can be lanes, threads or machines.

cdef enum:
    SECTIONS = 3


cdef inline void run_biquads(
    const real* sos, vec offset, vec* x, Py_ssize_t step, Py_ssize_t n
) noexcept nogil:
    """In place, in transposed direct form II, with SciPy's rows (b0, b1, b2, 1, a1, a2)."""
    cdef vec c[SECTIONS][6]
    cdef vec near[SECTIONS]
    cdef vec far[SECTIONS]
    cdef vec value, result
    cdef Py_ssize_t t, s, i
    for s in range(SECTIONS):
        near[s] = splat(0)
        far[s] = splat(0)
        for i in range(6):
            c[s][i] = splat(sos[6 * s + i])
    for t in range(n):
        value = x[t * step] - offset
        for s in range(SECTIONS):
            result = c[s][0] * value + near[s]
            near[s] = c[s][1] * value + far[s] - c[s][4] * result
            far[s] = c[s][2] * value - c[s][5] * result
            value = result
        x[t * step] = value


cdef class Bandpass(Recurrence):
    cdef const real* sos

    cdef void run(self, vec* x, Py_ssize_t step, Py_ssize_t n) noexcept nogil:
        cdef Py_ssize_t t, margin = self.overlap // 2, last = n + self.overlap - 1
        cdef unsigned mode = flush_subnormals()
        # The band has no gain at 0 Hz, so taking the first sample off starts it in steady state.
        run_biquads(self.sos, x[0], x, step, last + 1)
        run_biquads(self.sos, splat(0), x + last * step, -step, n + margin)
        for t in range(n):
            x[t * step] = x[(t + margin) * step]
        restore_subnormals(mode)


def bandpass(
    const sample[:, :, ::1] x, const real[:, ::1] sos, Py_ssize_t segment, Py_ssize_t margin,
    real[:, :, ::1] out,
):
    """x (signals, margin + n + margin, channels) -> out (signals, n, channels)."""
    require(sos.shape[0] == SECTIONS and sos.shape[1] == 6 and margin >= 0)
    cdef Bandpass recurrence = Bandpass()
    recurrence.sos = &sos[0, 0]
    recurrence.segment = segment
    recurrence.overlap = 2 * margin
    sweep(recurrence, x, out)
