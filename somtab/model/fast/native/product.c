// The matrix product in floats and in integers, and Muon's iteration, which is nothing but products.
#include "vectors.h"

float *scratch(long floats) {
    static _Thread_local float *memory;
    static _Thread_local long size;
    if (floats + SLACK > size) {
        free(memory);
        size = round_up(floats + SLACK, STRIP);
        if (!(memory = aligned_alloc(64, size * sizeof(float)))) size = 0;
    }
    return memory;
}

void transpose(long rows, long columns, const float *from, long from_step, float *to, long to_step) {
    long whole_rows = rows & ~3, whole_columns = columns & ~3;
    for (long i = 0; i < whole_rows; i += 4)
        for (long j = 0; j < whole_columns; j += 4) {
            const float *p = from + i * from_step + j;
            float *q = to + j * to_step + i;
            __m128 a = _mm_loadu_ps(p), b = _mm_loadu_ps(p + from_step);
            __m128 c = _mm_loadu_ps(p + 2 * from_step), d = _mm_loadu_ps(p + 3 * from_step);
            _MM_TRANSPOSE4_PS(a, b, c, d);
            _mm_storeu_ps(q, a), _mm_storeu_ps(q + to_step, b);
            _mm_storeu_ps(q + 2 * to_step, c), _mm_storeu_ps(q + 3 * to_step, d);
        }
    for (long i = whole_columns == columns ? whole_rows : 0; i < rows; i++)
        for (long j = i < whole_rows ? whole_columns : 0; j < columns; j++) to[j * to_step + i] = from[i * from_step + j];
}

void pack(long k, long n, const float *b, long step, float *packed) {
    for (long j = 0; j < n; j += STRIP)
        for (long i = 0; i < k; i++, packed += STRIP)
            for (long h = 0; h < STRIP; h += LANES)
                store(packed + h, n - j > h ? load_some(b + i * step + j + h, n - j - h) : splat(0));
}

void pack_transposed(long k, long n, const float *b, long step, float *packed) {
    for (long j = 0; j < n; j += STRIP, packed += k * STRIP) {
        if (n - j < STRIP) clear(packed, k * STRIP);
        transpose(MIN(STRIP, n - j), k, b + j * step, step, packed, STRIP);
    }
}

void to_integers(long rows, long n, const float *x, long step, float *pairs, float *scales) {
    long k = (n + 1) / 2;
    for (long i = 0; i < rows; i++) {
        const float *row = x + i * step;
        Vector even = splat(0), odd = splat(0), sum;
        EACH(n, sum = fused(GET(row), GET(row), even); even = odd; odd = sum);
        scales[i] = sqrtf(total(even + odd) + 1e-30f) / 32700;
    }
    for (long i = 0; i < rows; i++) {
        float factor = 1 / scales[i];
        EACH(n, store_some(pairs + i * k + at / 2, shortened(GET(x + i * step) * factor), (left + 1) / 2));
    }
}

// Two vectors' width of a product. Scales are NULL unless the operands are integers.
typedef struct {
    long n, k, a_row, a_column, start_step, c_step;
    const float *a, *a_scales, *b, *b_scales, *start;
    float *c;
    long b_step, b_half;  // From a row of b to the next, and from its first vector to its second.
} Strip;

enum { ROWS = LANES == 16 ? 8 : 6 };  // AVX-512 has twice the registers.

// Up to ROWS rows by two vectors of the result stay in registers. The first three arguments are constants where this is inlined.
INLINE void tile(int integers, int halves, int rows, long row, Strip s) {
    Vector sum[ROWS][2];
    const float *a = s.a + row * s.a_row;
#define CELLS _Pragma("GCC unroll 8") for (int i = 0; i < rows; i++) _Pragma("GCC unroll 2") for (int h = 0; h < halves; h++)
    CELLS sum[i][h] = splat(0);
    for (const float *b = s.b, *end = b + s.k * s.b_step; b < end; b += s.b_step, a += s.a_column) {
        CELLS {
            Vector left = splat(a[i * s.a_row]), right = load(b + h * s.b_half);
            sum[i][h] = integers ? fused_pairs(left, right, sum[i][h]) : fused(left, right, sum[i][h]);
        }
    }
    if (integers) CELLS sum[i][h] = as_floats((Signed)sum[i][h]) * s.a_scales[row + i] * load(s.b_scales + h * LANES);
    if (s.start) CELLS sum[i][h] += load_some(s.start + (row + i) * s.start_step + h * LANES, s.n - h * LANES);
    CELLS store_some(s.c + (row + i) * s.c_step + h * LANES, sum[i][h], s.n - h * LANES);
}

INLINE void tiles(int integers, int halves, long n, long first, long last, Strip s) {
    s.n = n;
    for (; last - first >= ROWS && last - first != ROWS + 2; first += ROWS) tile(integers, halves, ROWS, first, s);
    for (; last - first >= 4; first += 4) tile(integers, halves, 4, first, s);
    for (; first < last; first++) tile(integers, halves, 1, first, s);
}

INLINE void strips(int integers, long m, Strip all) {
    all.b_half = all.b_step > LANES ? LANES : all.k * STRIP;
    for (long first = 0; first < m; first += HEIGHT)
        for (long done = 0, last = MIN(first + HEIGHT, m); done < all.k; done += DEPTH)
            for (long j = 0; j < all.n; j += BAND) {
                Strip s = all;
                s.k = MIN(DEPTH, all.k - done), s.a += done * s.a_column, s.b += j * all.k + done * s.b_step, s.c += j;
                if (integers) s.b_scales += j;
                if (done) s.start = s.c, s.start_step = s.c_step;
                else if (s.start) s.start += j;
                if (all.n - j >= BAND) tiles(integers, 2, BAND, first, last, s);
                else if (all.n - j == LANES) tiles(integers, 1, LANES, first, last, s);
                else if (all.n - j > LANES) tiles(integers, 2, all.n - j, first, last, s);
                else tiles(integers, 1, all.n - j, first, last, s);
            }
}

void product(long m, long n, long k, const float *a, long a_row, long a_column, const float *packed,
             const float *start, long start_step, float *c, long c_step) {
    strips(0, m, (Strip){n, k, a_row, a_column, start_step, c_step, a, 0, packed, 0, start, c, STRIP});
}

void product_of_integers(long m, long n, long k, const float *a, const float *a_scales, const float *packed,
                         const float *b_scales, const float *start, long start_step, float *c, long c_step) {
    strips(1, m, (Strip){n, k, k, 1, start_step, c_step, a, a_scales, packed, b_scales, start, c, STRIP});
}

void band_product(long m, long n, long k, const float *a, long a_row, long a_column, const float *a_scales,
                  const float *b, const float *b_scales, const float *start, float *c) {
    Strip all = {n, k, a_row, a_column, BAND, BAND, a, a_scales, b, b_scales, start, c, BAND};
    if (a_scales) strips(1, m, all);
    else strips(0, m, all);
}

typedef struct {
    long count, inputs;  // count is the layer's outputs.
    const float *weight;
    float *pairs, *packed, *scales;
} Weights;

KERNEL(round_weights, Weights) {
    long pairs = (call->inputs + 1) / 2;
    to_integers(call->count, call->inputs, call->weight, call->inputs, call->pairs, call->scales);
    pack_transposed(pairs, call->count, call->pairs, pairs, call->packed);
    return 0;
}

// c = a b where the result is known to be symmetric: compute the lower half, and mirror it.
static void symmetric_product(long n, long k, const float *a, const float *packed, float *c) {
    for (long j = 0; j < n; j += STRIP) {
        float *corner = c + j * n + j;
        product(n - j, MIN(STRIP, n - j), k, a + j * k, k, 1, packed + j * k, 0, 0, corner, n);
        if (n - j > STRIP) transpose(n - j - STRIP, STRIP, corner + STRIP * n, n, corner + STRIP, n);
    }
}

typedef struct {
    long count, rows, columns, steps;
    double a, b, c;
    float *x;  // [count, rows, columns], changed in place
} Quintic;

// x <- (a + b g + c g g) x, with g = x x^T.
KERNEL(newton_schulz, Quintic) {
    long n = call->rows, k = call->columns, room = packed_size(round_up(k, STRIP), n) + packed_size(n, n);
    float *memory = scratch(room + 2 * n * n), b = call->b, c = call->c;
    if (!memory) return 1;
    float *packed = take(&memory, room), *gram = take(&memory, n * n), *factor = take(&memory, n * n);
    for (float *x = call->x + first * n * k; x < call->x + last * n * k; x += n * k)
        for (long step = 0; step < call->steps; step++) {
            pack_transposed(k, n, x, k, packed);
            symmetric_product(n, k, x, packed, gram);
            pack(n, n, gram, n, packed);
            symmetric_product(n, n, gram, packed, factor);
            EACH(n * n, PUT(factor, b * GET(gram) + c * GET(factor)));
            for (long i = 0; i < n; i++) factor[i * n + i] += call->a;
            pack(n, k, x, k, packed);
            product(n, k, n, factor, n, 1, packed, 0, 0, x, k);
        }
    return 0;
}
