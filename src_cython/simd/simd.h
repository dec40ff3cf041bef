/* `real`, and `vec`: a register full of them, with the few operations that Cython cannot say.
 * Arithmetic on a vec is plain + - * /, through the vector extensions of GCC and Clang. */
#pragma once
#include <stdint.h>

#if defined(__AVX512F__)
#define VECTOR_BITS 512
#elif defined(__AVX2__)
#define VECTOR_BITS 256
#else
#define VECTOR_BITS 128
#endif
#define LANES (VECTOR_BITS / REAL_BITS)
#define VECTOR_BYTES (VECTOR_BITS / 8)

/* Matrix products keep 4 x PANEL sums in registers: half of those that the target has. */
#if defined(__AVX512F__) || defined(__aarch64__)
#define PANEL 4
#else
#define PANEL 2
#endif

#if REAL_BITS == 32
typedef float real;
typedef int32_t real_bits;
typedef uint32_t unsigned_bits;
#else
typedef double real;
typedef int64_t real_bits;
typedef uint64_t unsigned_bits;
#endif

/* Aligned like one element, so that any element's address may be read as a vector. */
#define VECTOR_OF(count, type) \
    __attribute__((vector_size(count * sizeof(type)), aligned(sizeof(type)), may_alias))
typedef real vec VECTOR_OF(LANES, real);
typedef real_bits ivec VECTOR_OF(LANES, real_bits);
typedef unsigned_bits uvec VECTOR_OF(LANES, unsigned_bits);
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")

#define LANES_2(f, s, i) f(i, s), f(i + 1, s)
#define LANES_4(f, s, i) LANES_2(f, s, i), LANES_2(f, s, i + 2)
#define LANES_8(f, s, i) LANES_4(f, s, i), LANES_4(f, s, i + 4)
#if LANES == 2
#define EACH_LANE(f, s) LANES_2(f, s, 0)
#elif LANES == 4
#define EACH_LANE(f, s) LANES_4(f, s, 0)
#elif LANES == 8
#define EACH_LANE(f, s) LANES_8(f, s, 0)
#else
#define EACH_LANE(f, s) LANES_8(f, s, 0), LANES_8(f, s, 8)
#endif
#define SAME(i, x) (x)
#define INDEX(i, x) (i)
#define ELEMENT(i, p) (p)[i]

INLINE vec splat(real x) { return (vec){EACH_LANE(SAME, x)}; }
INLINE vec lane_numbers(void) { return (vec){EACH_LANE(INDEX, 0)}; }

/* A load that the compiler may not repeat for each use, as it likes to: unaligned ones cost two. */
INLINE vec load_once(const real *p) { return *(const volatile vec *)p; }

#define WIDEN(p) __builtin_convertvector((int32s){EACH_LANE(ELEMENT, p)}, vec)
typedef int32_t int32s VECTOR_OF(LANES, int32_t);
INLINE vec load_int16(const int16_t *p) { return WIDEN(p); }
INLINE vec load_uint16(const uint16_t *p) { return WIDEN(p); }

/* NATIVE(max, ) is _mm512_max_ps or its like: compilers do not find these instructions alone. */
#ifdef __x86_64__
#include <immintrin.h>
#define JOIN(a, b, c, d) a##b##c##d
#define JOINED(a, b, c, d) JOIN(a, b, c, d)
#if VECTOR_BITS == 128
#define PREFIX _mm_
#else
#define PREFIX JOINED(_mm, VECTOR_BITS, _, )
#endif
#if REAL_BITS == 32
#define NATIVE(name, tail) JOINED(PREFIX, name, _ps, tail)
#else
#define NATIVE(name, tail) JOINED(PREFIX, name, _pd, tail)
#endif
#endif

/* a > b ? yes : no, lane by lane */
INLINE vec if_greater(vec a, vec b, vec yes, vec no) {
#if VECTOR_BITS == 512
    return NATIVE(mask_blend, )(NATIVE(cmp, _mask)(a, b, _CMP_GT_OQ), no, yes);
#else
    ivec mask = (ivec)(a > b);
    return (vec)(((ivec)yes & mask) | ((ivec)no & ~mask));
#endif
}
INLINE vec maximum(vec a, vec b) {
#ifdef NATIVE
    return NATIVE(max, )(a, b);
#else
    return if_greater(a, b, a, b);
#endif
}
INLINE vec magnitude(vec x) { return (vec)((ivec)x & ~(ivec)splat(-0.0)); }

#ifdef __clang__
#define SHUFFLE(a, b, f, s) __builtin_shufflevector(a, b, EACH_LANE(f, s))
#else
#define SHUFFLE(a, b, f, s) __builtin_shuffle(a, b, (ivec){EACH_LANE(f, s)})
#endif
#define PARTNER(i, s) (((i) ^ (s)) % LANES)
#define LOW(i, s) ((i) & (s) ? LANES + (i) - (s) : (i))
#define HIGH(i, s) ((i) & (s) ? LANES + (i) : ((i) + (s)) % LANES)

#define MIRRORED(i, s) (LANES - 1 - (i))
INLINE vec reversed_lanes(vec x) { return SHUFFLE(x, x, MIRRORED, 0); }
#define EVERY_OTHER(i, s) (2 * (i) + (s))
INLINE vec even_lanes(vec a, vec b) { return SHUFFLE(a, b, EVERY_OTHER, 0); }
INLINE vec odd_lanes(vec a, vec b) { return SHUFFLE(a, b, EVERY_OTHER, 1); }

#define FOLD(x, op, s) if (s < LANES) x = op(x, SHUFFLE(x, x, PARTNER, s));
#define FOLD_LANES(x, op) FOLD(x, op, 8) FOLD(x, op, 4) FOLD(x, op, 2) FOLD(x, op, 1)
#define PLUS(a, b) (a + b)
#define BOTH(a, b) (a & b)
INLINE real lane_sum(vec x) { FOLD_LANES(x, PLUS) return x[0]; }
INLINE real lane_max(vec x) { FOLD_LANES(x, maximum) return x[0]; }
/* False if any lane is NaN. */
INLINE int all_at_most(vec a, vec b) {
#if VECTOR_BITS == 512
    return !NATIVE(cmp, _mask)(a, b, _CMP_NLE_UQ);
#elif defined(NATIVE)
    return NATIVE(movemask, )((vec)(a <= b)) == (1 << LANES) - 1;
#else
    ivec mask = (ivec)(a <= b);
    FOLD_LANES(mask, BOTH)
    return mask[0] != 0;
#endif
}

/* Transpose LANES vectors by swapping off-diagonal blocks of 8, 4, 2 and 1. */
#define SWAP_BLOCKS(s)                                       \
    UNROLLED for (int i = 0; i < LANES; i++)                 \
        if (s < LANES && !(i & s)) {                         \
            vec a = rows[i], b = rows[(i + s) % LANES];      \
            rows[i] = SHUFFLE(a, b, LOW, s);                 \
            rows[(i + s) % LANES] = SHUFFLE(a, b, HIGH, s);  \
        }
#if REAL_BITS == 32
/* No one instruction swaps blocks of 1 float. So each square of 4 is transposed by interleaving
 * its rows twice, which takes one instruction for each vector. */
#define ZIPPED(i, s) ((i) / 4 * 4 + (s) + (i) % 4 / 2 + (i) % 2 * LANES)
INLINE void zip_rows(vec *rows) {
    vec a = rows[0], b = rows[1], c = rows[2], d = rows[3];
    rows[0] = SHUFFLE(a, c, ZIPPED, 0);
    rows[1] = SHUFFLE(a, c, ZIPPED, 2);
    rows[2] = SHUFFLE(b, d, ZIPPED, 0);
    rows[3] = SHUFFLE(b, d, ZIPPED, 2);
}
INLINE void transpose(vec *rows) {
    SWAP_BLOCKS(8) SWAP_BLOCKS(4)
    UNROLLED for (int i = 0; i < LANES; i += 4) {
        zip_rows(rows + i);
        zip_rows(rows + i);
    }
}
#else
INLINE void transpose(vec *rows) { SWAP_BLOCKS(4) SWAP_BLOCKS(2) SWAP_BLOCKS(1) }
#endif

/* The lane_sum of each of LANES vectors, which are spent: the same swaps, adding as they go. */
#define ADD_BLOCKS(s)                                             \
    UNROLLED for (int i = 0; i < s && s < LANES; i++) {           \
        vec a = rows[i], b = rows[(i + s) % LANES];               \
        rows[i] = SHUFFLE(a, b, LOW, s) + SHUFFLE(a, b, HIGH, s); \
    }
INLINE vec sum_of_each(vec *rows) {
    ADD_BLOCKS(8) ADD_BLOCKS(4) ADD_BLOCKS(2) ADD_BLOCKS(1)
    return rows[0];
}

INLINE real dot_of_eight(const real *a, const real *b) {
    typedef real four VECTOR_OF(4, real);
    const four *left = (const four *)a, *right = (const four *)b;
    four sums = left[0] * right[0] + left[1] * right[1];
    return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

INLINE void prefetch(const void *address) { __builtin_prefetch(address, 0, 2); }
INLINE void prefetch_near(const void *address) { __builtin_prefetch(address, 0, 3); }

/* Subnormal numbers cost x86 a hundred cycles each. A kernel that can decay into them flushes
 * them to zero while it runs, and puts the thread's mode back before it returns. */
#ifdef __x86_64__
INLINE unsigned flush_subnormals(void) {
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | 0x8040);
    return mode;
}
INLINE void restore_subnormals(unsigned mode) { _mm_setcsr(mode); }
#else
INLINE unsigned flush_subnormals(void) { return 0; }
INLINE void restore_subnormals(unsigned mode) { (void)mode; }
#endif
