// Dense layers and normalisation, forward and backward. Each share sums its parameters' gradients in a row of its own.
#include "vectors.h"

enum { BLOCK = 96 };  // Tokens that go through a dense layer together, and stay in the cache meanwhile.

// GELU, from formula 7.1.26 of Abramowitz and Stegun for the normal distribution, whose error is below 1e-7.
INLINE Vector gelu(Vector x, Vector *slope) {
    Vector t = 1 / fused(magnitude(x), splat(0.23164189f), splat(1)), bell = exp_negative(x * x * -0.5f);
    Vector p = fused(fused(t, splat(0.5307027145f), splat(-0.7265760135f)), t, splat(0.7107068705f));
    Vector tail = fused(fused(p, t, splat(-0.142248368f)), t, splat(0.127414796f)) * t * bell;
    Vector below = _mm256_blendv_ps(1 - tail, tail, x);
    *slope = fused(x * 0.39894228f, bell, below);
    return x * below;
}

typedef struct {
    long count, inputs, outputs, gelu;
    const float *x, *weight, *bias, *plus;
    float *y, *slope;  // GELU's slope is kept if there is a place for it.
} Dense;

KERNEL(dense, Dense) {
    long in = call->inputs, out = call->outputs;
    float *weight = scratch(packed_size(in, out));
    if (!weight) return 1;
    pack_transposed(in, out, call->weight, in, weight);
    for (long row = first; row < last; row += BLOCK) {
        long rows = MIN(BLOCK, last - row), size = rows * out;
        float *y = call->y + row * out;
        Vector slope;
        product(rows, out, in, call->x + row * in, in, 1, weight, call->bias, 0, y, out);
        if (call->slope) EACH(size, PUT(y, gelu(GET(y), &slope)); PUT(call->slope + row * out, slope));
        else if (call->gelu) EACH(size, PUT(y, gelu(GET(y), &slope)));
        if (call->plus) EACH(size, ADD(y, GET(call->plus + row * out)));
    }
    return 0;
}

typedef struct {
    long count, inputs, outputs;
    const float *x, *weight, *slope, *d_y;
    float *d_x, *d_weight, *d_bias;  // d_x and d_bias may be NULL.
} DenseBack;

KERNEL(dense_back, DenseBack) {
    long in = call->inputs, out = call->outputs;
    float *memory = scratch(packed_size(out, in) + packed_size(BLOCK, in) + BLOCK * out);
    if (!memory) return 1;
    float *weight = take(&memory, packed_size(out, in)), *x = take(&memory, packed_size(BLOCK, in)), *before = memory;
    float *d_weight = call->d_weight + share * out * in, *d_bias = call->d_bias ? call->d_bias + share * out : 0;
    if (call->d_x) pack(out, in, call->weight, in, weight);
    if (d_bias) clear(d_bias, out);
    if (first == last) clear(d_weight, out * in);
    for (long row = first; row < last; row += BLOCK) {
        long rows = MIN(BLOCK, last - row);
        const float *d_y = call->d_y + row * out;
        if (call->slope) {
            EACH(rows * out, PUT(before, GET(d_y) * GET(call->slope + row * out)));
            d_y = before;
        }
        if (call->d_x) product(rows, in, out, d_y, out, 1, weight, 0, 0, call->d_x + row * in, in);
        if (d_bias) EACH(out, Vector sum = splat(0); for (long i = 0; i < rows; i++) sum += GET(d_y + i * out); ADD(d_bias, sum));
        pack(rows, in, call->x + row * in, in, x);
        product(out, in, rows, d_y, 1, out, x, row == first ? 0 : d_weight, in, d_weight, in);
    }
    return 0;
}

typedef struct {
    long count, width;
    double epsilon;
    const float *x, *weight, *bias;  // Without a bias this is RMS normalisation, which does not centre.
    float *y, *moments;              // [count, 2]: the mean, and one over the deviation.
} Norm;

// Each pass is a loop over many tokens, so that the CPU overlaps their chains of sums, roots and divisions.
KERNEL(norm, Norm) {
    long n = call->width;
    float each = 1.f / n, epsilon = call->epsilon, *moments = call->moments;
    const float *weight = call->weight, *bias = call->bias, *xs = call->x;
    for (long row = first; row < last; row += 32) {
        long end = MIN(row + 32, last);
        for (long i = row; i < end; i++) {
            Vector sum = splat(0);
            if (bias) EACH(n, sum += GET(xs + i * n));
            moments[2 * i] = total(sum) * each;
        }
        for (long i = row; i < end; i++) {
            Vector sum = splat(0), mean = splat(moments[2 * i]);
            EACH(n, Vector d = GET(xs + i * n) - load_some((float *)&mean, left); sum = fused(d, d, sum));
            moments[2 * i + 1] = 1 / sqrtf(total(sum) * each + epsilon);
        }
        for (long i = row; i < end; i++) {
            float mean = moments[2 * i], scale = moments[2 * i + 1], *y = call->y + i * n;
            EACH(n, PUT(y, fused((GET(xs + i * n) - mean) * scale, GET(weight), bias ? GET(bias) : splat(0))));
        }
    }
    return 0;
}

typedef struct {
    long count, width;
    const float *x, *weight, *moments, *d_y;
    float *d_x, *d_weight, *d_bias;
} NormBack;

KERNEL(norm_back, NormBack) {
    long n = call->width;
    float each = 1.f / n, *d_weight = call->d_weight + share * n, *d_bias = call->d_bias ? call->d_bias + share * n : 0;
    const float *weight = call->weight;
    clear(d_weight, n);
    if (d_bias) clear(d_bias, n);
    for (long i = first; i < last; i++) {
        const float *x = call->x + i * n, *d_y = call->d_y + i * n;
        float mean = call->moments[2 * i], scale = call->moments[2 * i + 1], *d_x = call->d_x + i * n;
        Vector plain = splat(0), along = splat(0);
        EACH(n, Vector unit = (GET(x) - mean) * scale, d = GET(d_y), d_unit = d * GET(weight);
             plain += d_unit; along = fused(d_unit, unit, along); ADD(d_weight, d * unit); if (d_bias) ADD(d_bias, d));
        float shift = d_bias ? total(plain) * each : 0, tilt = total(along) * each * scale;
        EACH(n, PUT(d_x, (GET(d_y) * GET(weight) - shift - (GET(x) - mean) * tilt) * scale));
    }
    return 0;
}
