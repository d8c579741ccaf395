// The matrix product, and Muon's iteration, which is nothing but products.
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
        for (long i = 0; i < k; i++, packed += STRIP) {
            store(packed, load_some(b + i * step + j, n - j));
            store(packed + LANES, n - j > LANES ? load_some(b + i * step + j + LANES, n - j - LANES) : splat(0));
        }
}

void pack_transposed(long k, long n, const float *b, long step, float *packed) {
    for (long j = 0; j < n; j += STRIP, packed += k * STRIP) {
        if (n - j < STRIP) clear(packed, k * STRIP);
        transpose(MIN(STRIP, n - j), k, b + j * step, step, packed, STRIP);
    }
}

// Up to 6 rows by 16 columns of the result stay in registers. `rows` and `halves` are constants where this is inlined.
INLINE void tile(int rows, int halves, long n, long k, const float *a, long a_row, long a_column, const float *b,
                 const float *start, long start_step, float *c, long c_step) {
    Vector sum[6][2];
#define CELLS _Pragma("GCC unroll 6") for (int i = 0; i < rows; i++) _Pragma("GCC unroll 2") for (int h = 0; h < halves; h++)
    CELLS sum[i][h] = start ? load_some(start + i * start_step + h * LANES, n - h * LANES) : splat(0);
    for (const float *end = b + k * STRIP; b < end; b += STRIP, a += a_column) {
        CELLS sum[i][h] = fused(splat(a[i * a_row]), load(b + h * LANES), sum[i][h]);
    }
    CELLS store_some(c + i * c_step + h * LANES, sum[i][h], n - h * LANES);
}

INLINE void strip(int halves, long m, long n, long k, const float *a, long a_row, long a_column, const float *b,
                  const float *start, long start_step, float *c, long c_step) {
    long i = 0;
#define TILE(rows) \
    tile(rows, halves, n, k, a + i * a_row, a_row, a_column, b, start ? start + i * start_step : 0, start_step, c + i * c_step, c_step)
    for (; m - i >= 6 && m - i != 8; i += 6) TILE(6);
    for (; m - i >= 4; i += 4) TILE(4);
    for (; i < m; i++) TILE(1);
}

void product(long m, long n, long k, const float *a, long a_row, long a_column, const float *packed,
             const float *start, long start_step, float *c, long c_step) {
    for (long done = 0; done < k; done += DEPTH, start = c, start_step = c_step)
        for (long j = 0; j < n; j += STRIP) {
#define STRIP_OF(halves, columns)                                                                                \
    strip(halves, m, columns, MIN(DEPTH, k - done), a + done * a_column, a_row, a_column, packed + j * k + done * STRIP, \
          start ? start + j : 0, start_step, c + j, c_step)
            if (n - j >= STRIP) STRIP_OF(2, STRIP);
            else if (n - j == LANES) STRIP_OF(1, LANES);
            else if (n - j > LANES) STRIP_OF(2, n - j);
            else STRIP_OF(1, n - j);
        }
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
