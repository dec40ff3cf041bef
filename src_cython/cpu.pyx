"""Ask the CPU what it runs. Built for the baseline: a wider module cannot even be imported."""

cdef extern from *:
    """
    #if defined(__x86_64__)
    #define HAS(feature) __builtin_cpu_supports(feature)
    #else
    #define HAS(feature) 0
    #endif
    #define RUNS_AVX2 (HAS("avx2") && HAS("fma") && HAS("bmi") && HAS("bmi2"))
    #define RUNS_AVX512 (RUNS_AVX2 && HAS("avx512f") && HAS("avx512bw") && HAS("avx512cd") \
                         && HAS("avx512dq") && HAS("avx512vl"))
    """
    bint RUNS_AVX2
    bint RUNS_AVX512


def targets():
    """The vector targets that this CPU and operating system run, narrowest first."""
    runs = {"baseline": True, "avx2": RUNS_AVX2, "avx512": RUNS_AVX512}
    return [target for target in runs if runs[target]]
