"""Ask the CPU what it runs. Built for the baseline: a wider module cannot even be imported."""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer

cdef extern from "cpu.h":
    bint RUNS_AVX2
    bint RUNS_AVX512
    const char* variable(const char* name, char* buffer, size_t size)


def targets():
    """The vector targets that this CPU and operating system run, narrowest first."""
    runs = {"baseline": True, "avx2": RUNS_AVX2, "avx512": RUNS_AVX512}
    return [target for target in runs if runs[target]]


cdef str read_variable(const char* name):
    """Return an environment variable, or "" if it is not set, ten times as fast as os.environ."""
    cdef char buffer[256]
    cdef const char* value = variable(name, buffer, sizeof(buffer))
    return value.decode(errors="replace") if value else ""


def requested_target():
    """Return FDEM_SIMD, or "" if it is not set. Every call of a kernel asks for it."""
    return read_variable("FDEM_SIMD")


def requested_fft():
    """Return FDEM_FFT, or "" if it is not set."""
    return read_variable("FDEM_FFT")


def to_cache_line(block):
    """The bytes from the start of an array to that of the next cache line."""
    cdef Py_buffer view
    PyObject_GetBuffer(block, &view, PyBUF_SIMPLE)
    PyBuffer_Release(&view)
    return -<size_t>view.buf % 64
