/* What the CPU runs, and what the environment asks for. */
#pragma once

#ifdef __x86_64__
#include <cpuid.h>

/* Not __builtin_cpu_supports, which needs a runtime that Clang does not link on Windows. */
static int has(unsigned features, unsigned registers) {
    const unsigned basic = bit_AVX | bit_FMA | bit_OSXSAVE;
    unsigned a, b, c, d;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & basic) != basic) return 0;
    __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0)); /* the registers that the system saves */
    if ((a & registers) != registers) return 0;
    return __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & features) == features;
}
#define AVX2 (bit_AVX2 | bit_BMI | bit_BMI2)
#define AVX512 (bit_AVX512F | bit_AVX512BW | bit_AVX512CD | bit_AVX512DQ | bit_AVX512VL)
#define RUNS_AVX2 has(AVX2, 0x06)
#define RUNS_AVX512 has(AVX2 | AVX512, 0xe6)
#else
#define RUNS_AVX2 0
#define RUNS_AVX512 0
#endif

#ifdef _WIN32
#include <windows.h>

/* There each C runtime has its own copy of the environment, and os.environ changes only Python's.
   The caller lends the buffer: MinGW's thread-local storage would link a second C runtime. */
static const char *variable(const char *name, char *buffer, size_t size) {
    DWORD length = GetEnvironmentVariableA(name, buffer, (DWORD)size);
    return length == 0 ? NULL : length < size ? buffer : "...";
}
#else
#include <stdlib.h>

static const char *variable(const char *name, char *buffer, size_t size) { return getenv(name); }
#endif
