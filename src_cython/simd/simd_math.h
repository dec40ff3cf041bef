/* exp and log on vectors, as precise as their arguments. The C library's stay scalar. */
#pragma once
#include "simd/simd.h"

#if REAL_BITS == 32
enum { MANTISSA = 23, BIAS = 127, EXP_DEGREE = 6, LOG_TERMS = 5, EXP_FLOOR = -80 };
#else
enum { MANTISSA = 52, BIAS = 1023, EXP_DEGREE = 13, LOG_TERMS = 10, EXP_FLOOR = -700 };
#endif
/* Adding ROUNDER rounds to an integer, which then stands in the low bits of the sum. */
#define ROUNDER ((real)(3LL << (MANTISSA - 1)))
#define LN2 0.693147180559945309417

/* e^x for x <= 0, and 0 from EXP_FLOOR down.  e^x = 2^n e^r with |r| <= ln(2) / 2. */
INLINE vec exp_nonpositive(vec x) {
    vec rounded = x * (real)(1 / LN2) + (ROUNDER + BIAS);
    vec r = x - (rounded - (ROUNDER + BIAS)) * (real)LN2;
    double term = 1;
    UNROLLED for (int k = 2; k <= EXP_DEGREE; k++) term /= k;
    vec series = splat(term);
    UNROLLED for (int k = EXP_DEGREE; k > 0; k--)
        series = series * r + (real)(term *= k);
    vec power = (vec)((uvec)rounded << MANTISSA);
    return if_greater(x, splat(EXP_FLOOR), series * power, splat(0));
}

/* ln x for normal x > 0.  x = 2^n m with m near 1, and ln m = 2 artanh((m - 1) / (m + 1)). */
INLINE vec log_positive(vec x) {
    ivec n = ((ivec)x - (ivec)splat(0.70710678118654752)) >> MANTISSA;
    vec m = (vec)((ivec)x - n * ((real_bits)1 << MANTISSA));
    vec s = (m - 1) / (m + 1), square = s * s, series = splat(0);
    UNROLLED for (int k = LOG_TERMS - 1; k >= 0; k--)
        series = series * square + (real)(2.0 / (2 * k + 1));
    return ((vec)(n + (ivec)splat(ROUNDER)) - ROUNDER) * (real)LN2 + s * series;
}

/* The same for one double, in steps that a compiler can vectorise in a build of either precision. */
INLINE double plain_log(double x) {
    union { double value; uint64_t bits; } m = {x}, n;
    uint64_t biased = (m.bits + (0x3ff0000000000000 - 0x3fe6a09e667f3bcd)) >> 52; /* 1 - sqrt(1/2) */
    m.bits -= (biased - 1023) << 52;
    n.bits = 0x4330000000000000 | biased; /* 2^52 + biased */
    double s = (m.value - 1) / (m.value + 1), series = 0;
    UNROLLED for (int k = 9; k >= 0; k--) series = series * (s * s) + 2.0 / (2 * k + 1);
    return (n.value - (0x1p52 + 1023)) * LN2 + s * series;
}
