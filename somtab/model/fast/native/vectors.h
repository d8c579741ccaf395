// What every kernel is made of: vectors of floats, one matrix product, and a way to share work among threads.
// No sum depends on where a row stands or how memory is aligned, so the same inputs always give the same bits.
#pragma once
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "lanes.h"

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

enum { STRIP = 16, BAND = 2 * LANES, DEPTH = 256, HEIGHT = 96 };  // A product is fastest on a band of columns at a time.

INLINE long round_up(long n, long unit) { return (n + unit - 1) / unit * unit; }
INLINE Vector splat(float x) { return X86(set1_ps)(x); }
INLINE Vector load(const float *p) { return X86(loadu_ps)(p); }
INLINE void store(float *p, Vector v) { X86(storeu_ps)(p, v); }
INLINE Vector fused(Vector a, Vector b, Vector c) { return X86(fmadd_ps)(a, b, c); }
// `fused` for pairs of 16-bit integers, with a sum of 32 bits. Both forms give the same bits. They are written out,
// because the compiler would hold every product at once and run out of registers.
INLINE Vector fused_pairs(Vector a, Vector b, Vector c) {
#ifdef __AVX512VNNI__
    __asm__("vpdpwssd %2, %1, %0" : "+v"(c) : "v"(a), "v"(b));
#else
    Vector products;
    __asm__("vpmaddwd %3, %2, %1; vpaddd %1, %0, %0" : "+v"(c), "=&v"(products) : "v"(a), "v"(b));
#endif
    return c;
}
INLINE Vector larger(Vector a, Vector b) { return X86(max_ps)(a, b); }
INLINE Vector as_floats(Signed whole) { return __builtin_convertvector(whole, Vector); }
INLINE Vector load_some(const float *p, long left) { return left >= LANES ? load(p) : load_few(p, left); }
INLINE void store_some(float *p, Vector v, long left) { left >= LANES ? store(p, v) : store_few(p, v, left); }

// A loop over `n` floats, in which GET(p) and PUT(p, v) stand for the vector at hand.
#define EACH(n, ...)                                                 \
    do {                                                             \
        long at = 0;                                                 \
        for (; at + LANES <= (n); at += LANES) {                     \
            const long left = LANES;                                 \
            __VA_ARGS__;                                             \
        }                                                            \
        if (at < (n)) {                                              \
            const long left = ((n) - at) & (LANES - 1);              \
            __VA_ARGS__;                                             \
        }                                                            \
    } while (0)
#define GET(p) load_some((p) + at, left)
#define PUT(p, v) store_some((p) + at, v, left)
#define ADD(p, v) PUT(p, GET(p) + (v))

INLINE float total(Vector v) {
    __m256 eight = folded(v);
    __m128 half = _mm256_castps256_ps128(eight) + _mm256_extractf128_ps(eight, 1);
    half += _mm_movehl_ps(half, half);
    return half[0] + half[1];
}
INLINE float dot(const float *a, const float *b, long n) {
    Vector sum = splat(0);
    EACH(n, sum = fused(GET(a), GET(b), sum));
    return total(sum);
}
INLINE void add_scaled(float *to, const float *from, float scale, long n) {
    EACH(n, PUT(to, fused(splat(scale), GET(from), GET(to))));
}
INLINE void clear(float *p, long n) { memset(p, 0, n * sizeof(float)); }

// e^x for x <= 0, to two units in the last place. Below -60 it is zero, which keeps denormals out. NaN stays NaN.
INLINE Vector exp_negative(Vector x) {
    Vector shifted = fused(x, splat(1.44269504f), splat(12582912.f)), n = shifted - 12582912.f;
    Vector r = fused(n, splat(2.12194440e-4f), fused(n, splat(-0.693359375f), x));
    Vector p = fused(r, splat(8.29031e-3f), splat(4.189793e-2f));
    p = fused(fused(fused(fused(p, r, splat(0.16667636f)), r, splat(0.4999915f)), r, splat(0.9999997f)), r, splat(1));
    return WHERE(x, _CMP_NLT_UQ, splat(-60), p * (Vector)(((Bits)shifted + 127) << 23));
}
INLINE Vector magnitude(Vector x) { return X86(andnot_ps)(splat(-0.f), x); }
INLINE Vector sigmoid(Vector x) {
    Vector e = exp_negative(-magnitude(x));
    return by_sign(x, splat(1), e) / (1 + e);
}

// to[j][i] = from[i][j] for a matrix of `rows` by `columns`.
void transpose(long rows, long columns, const float *from, long from_step, float *to, long to_step);

// The right operand of `product`, [k, n], is laid out in strips of 16 columns, padded with zeros.
INLINE long packed_size(long k, long n) { return k * round_up(n, STRIP); }
void pack(long k, long n, const float *b, long step, float *packed);
void pack_transposed(long k, long n, const float *b, long step, float *packed);

// c = start + a b. a[i][j] is at i * a_row + j * a_column. `start` may be NULL, c itself, or one row with a step of 0.
void product(long m, long n, long k, const float *a, long a_row, long a_column, const float *packed,
             const float *start, long start_step, float *c, long c_step);

// Scale each row to a length of 32,700 and round it to 16-bit integers, which lie two to a float's place: `pairs` is
// [rows, (n + 1) / 2]. By the Cauchy-Schwarz inequality, no product of two such rows overflows 32 bits.
void to_integers(long rows, long n, const float *x, long step, float *pairs, float *scales);

// `product` of such rows and columns, k pairs long, which takes half as many multiplying instructions.
void product_of_integers(long m, long n, long k, const float *a, const float *a_scales, const float *packed,
                         const float *b_scales, const float *start, long start_step, float *c, long c_step);

// Either product for at most BAND columns, where b, start and c have rows of BAND. Floats have no scales.
void band_product(long m, long n, long k, const float *a, long a_row, long a_column, const float *a_scales,
                  const float *b, const float *b_scales, const float *start, float *c);

// This thread's working memory, of at least `floats`, or NULL.
float *scratch(long floats);
INLINE float *take(float **memory, long floats) {
    float *taken = *memory;
    *memory += round_up(floats, STRIP);
    return taken;
}
enum { SLACK = 16 * STRIP };  // What `take` may round up by in all.

// Export `name`, which runs the body for each share of `call->count` items, [first, last), and returns 1 without memory.
// Python packs the fields of a call in order, eight bytes each.
#define KERNEL(name, Call)                                                                       \
    static int name##_share(const Call *call, long share, long first, long last);                \
    __attribute__((visibility("default"))) int name(const Call *call, long shares) {             \
        if (shares == 1) return name##_share(call, 0, 0, call->count);                           \
        int failed = 0;                                                                          \
        _Pragma("omp parallel for reduction(| : failed)") for (long i = 0; i < shares; i++)      \
            failed |= name##_share(call, i, call->count * i / shares, call->count * (i + 1) / shares); \
        return failed;                                                                           \
    }                                                                                            \
    static int name##_share(const Call *call, long share, long first, long last)
