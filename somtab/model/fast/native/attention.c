// Softmax attention, forward and backward. Queries lie across the vector lanes, so heads may be of any size.
#include "vectors.h"

enum { KEYS = 192, GROUP = 8 };  // So many keys are in the cache together, and are read by so many bands of queries.

typedef struct {
    const float *data;
    long set, head, token;  // Strides.
} Heads;

typedef struct {
    long count, heads, queries, keys, size, integers;  // count is sets times heads.
    double scale;
    Heads q, k, v;
    const long *lengths;   // The keys that each set reads, or NULL for all.
    float *out, *log_sum;  // [sets, queries, heads, size] and [sets, queries, heads]
    // The backward pass alone has these, laid out like `out` and `log_sum`. d_log_sum may be NULL.
    const float *d_out, *d_log_sum;
    float *d_q, *d_k, *d_v;
} Attend;

INLINE const float *head_of(Heads x, long set, long head) { return x.data + set * x.set + head * x.head; }

static void copy_rows(long rows, long n, const float *from, long from_step, float *to, long to_step) {
    for (long i = 0; i < rows; i++) EACH(n, PUT(to + i * to_step, GET(from + i * from_step)));
}

static void scale_all(float *p, long n, float scale) { EACH(n, PUT(p, GET(p) * scale)); }

INLINE Vector greatest(long m, const float *scores, Vector top) {
    Vector other = top, next;
    for (long j = 0; j < m; j++) next = larger(top, load(scores + j * BAND)), top = other, other = next;
    return larger(top, other);
}

INLINE void scale_queries(long size, float *out, Vector factor) {
    for (long p = 0; p < size; p++) store(out + p * BAND, load(out + p * BAND) * factor);
}

INLINE Vector fade(long size, float *out, Vector log_factor) {
    Vector factor = exp_negative(log_factor);
    scale_queries(size, out, factor);
    return factor;
}

// The natural logarithm of a positive x: its power of two, and the series of 2 atanh for the rest. NaN stays NaN.
INLINE Vector logarithm(Vector x) {
    Signed power = ((Signed)x - (Signed)splat(0.70710678f)) >> 23;
    Vector rest = (Vector)((Bits)x - ((Bits)power << 23)), t = (rest - 1) / (rest + 1), u = t * t;
    Vector series = fused(fused(fused(u, splat(2.f / 7), splat(0.4f)), u, splat(2.f / 3)), u, splat(2));
    return fused(as_floats(power), splat(0.69314718f), series * t) + (x - x);
}

// What a band of queries has read so far: their greatest score, the sum of their weights, and `out` [size, BAND].
typedef struct {
    Vector peak[2], sum[2];
    long vectors;  // So many hold a query.
    float scales[BAND], *q, *out;
} Reading;

// Turn the scores of m keys into weights, and bring what was read before to the same peak.
static void weigh(Reading *r, long m, long size, int first, float *scores) {
    for (int h = 0; h < r->vectors; h++) {
        float *s = scores + h * LANES, *out = r->out + h * LANES;
        Vector top = greatest(m, s, r->peak[h]), added = splat(0);
        for (long j = 0; j < m; j++) {
            Vector weight = exp_negative(load(s + j * BAND) - top);
            store(s + j * BAND, weight), added += weight;
        }
        if (!first) added += r->sum[h] * fade(size, out, r->peak[h] - top);
        r->peak[h] = top, r->sum[h] = added;
    }
}

// The same, into pairs of integers. They count from this block's own peak, so that a block of small weights keeps its digits.
static void weigh_in_integers(Reading *r, long m, long size, int first, float *scores, float *scales) {
    const Vector most = splat(4690), rounder = splat(12582912.f);  // 4,690 x the root of KEYS x 32,700 is below 2^31.
    for (int h = 0; h < r->vectors; h++) {
        float *s = scores + h * LANES, *out = r->out + h * LANES;
        Vector own = greatest(m, s, splat(-1e30f)), top = larger(own, r->peak[h]), added = splat(0);
        for (long j = 0; j < m; j += 2) {
            Vector even = fused(exp_negative(load(s + j * BAND) - own), most, rounder);
            Vector odd = j + 1 < m ? fused(exp_negative(load(s + (j + 1) * BAND) - own), most, rounder) : rounder;
            store(s + j / 2 * BAND, (Vector)(((Bits)even & 0xFFFF) | (Bits)odd << 16));
            added += (even - rounder) + (odd - rounder);
        }
        Vector scale = exp_negative(own - top) / most;
        store(scales + h * LANES, scale), added *= scale;
        if (!first) added += r->sum[h] * fade(size, out, r->peak[h] - top);
        r->peak[h] = top, r->sum[h] = added;
    }
}

KERNEL(attend, Attend) {
    long size = call->size, heads = call->heads, step = heads * size, pairs = (size + 1) / 2, integers = call->integers;
    long blocks = round_up(call->keys, KEYS) / KEYS, all = blocks * KEYS;
    float *memory = scratch(2 * all * size + all + blocks * size + 2 * GROUP * size * BAND + KEYS * (BAND + size));
    if (!memory) return 1;
    float *k = take(&memory, all * size), *v = take(&memory, all * size), *k_scales = take(&memory, all);
    float *v_scales = take(&memory, blocks * size), *scores = take(&memory, KEYS * BAND), *spare = take(&memory, KEYS * size);
    Reading readings[GROUP];
    for (int g = 0; g < GROUP; g++) readings[g] = (Reading){.q = take(&memory, size * BAND), .out = take(&memory, size * BAND)};
    for (long item = first; item < last; item++) {
        long set = item / heads, head = item % heads, keys = call->lengths ? call->lengths[set] : call->keys;
        const float *own_q = head_of(call->q, set, head), *own_k = head_of(call->k, set, head), *own_v = head_of(call->v, set, head);
        if (integers) to_integers(keys, size, own_k, call->k.token, k, k_scales);
        else copy_rows(keys, size, own_k, call->k.token, k, size), copy_rows(keys, size, own_v, call->v.token, v, size);
        for (long key = 0; integers && key < keys; key += KEYS) {
            transpose(MIN(KEYS, keys - key), size, own_v + key * call->v.token, call->v.token, spare, KEYS);
            to_integers(size, MIN(KEYS, keys - key), spare, KEYS, v + key * size, v_scales + key / KEYS * size);
        }
        for (long group = 0; group < call->queries; group += GROUP * BAND) {
#define READINGS for (long query = group, n; query < group + GROUP * BAND && (n = MIN(BAND, call->queries - query)) > 0; query += BAND)
#define READING (readings + (query - group) / BAND)
            READINGS {
                Reading *r = READING;
                r->vectors = round_up(n, LANES) / LANES;
                if (n < BAND) clear(r->q, size * BAND);
                if (integers) to_integers(n, size, own_q + query * call->q.token, call->q.token, spare, r->scales);
                if (integers) transpose(n, pairs, spare, pairs, r->q, BAND), scale_all(r->scales, n, call->scale);
                else transpose(n, size, own_q + query * call->q.token, call->q.token, r->q, BAND), scale_all(r->q, size * BAND, call->scale);
                // A set with no keys gives zeros, and a finite log_sum that leaves it no weight beside another.
                for (int h = 0; h < r->vectors; h++) r->peak[h] = splat(-1e30f), r->sum[h] = splat(!keys);
                if (!keys) clear(r->out, size * BAND);
            }
            for (long key = 0; key < keys; key += KEYS) READINGS {
                Reading *r = READING;
                long m = MIN(KEYS, keys - key), wide = r->vectors * LANES;
                float *before = key ? r->out : 0, scales[BAND];
                if (integers) {
                    band_product(m, wide, pairs, k + key * pairs, pairs, 1, k_scales + key, r->q, r->scales, 0, scores);
                    weigh_in_integers(r, m, size, !key, scores, scales);
                    band_product(size, wide, (m + 1) / 2, v + key * size, (m + 1) / 2, 1, v_scales + key / KEYS * size, scores, scales,
                                 before, r->out);
                } else {
                    band_product(m, wide, size, k + key * size, size, 1, 0, r->q, 0, 0, scores);
                    weigh(r, m, size, !key, scores);
                    band_product(size, wide, m, v + key * size, 1, size, 0, scores, 0, before, r->out);
                }
            }
            READINGS {
                Reading *r = READING;
                long place = (set * call->queries + query) * heads + head;
                Vector log_sum[2];
                for (int h = 0; h < r->vectors; h++) {
                    scale_queries(size, r->out + h * LANES, 1 / r->sum[h]);
                    log_sum[h] = r->peak[h] + logarithm(r->sum[h]);
                }
                transpose(size, n, r->out, BAND, call->out + place * size, step);
                for (long i = 0; i < n; i++) call->log_sum[place + i * heads] = log_sum[i / LANES][i % LANES];
            }
        }
    }
    return 0;
}

KERNEL(attend_back, Attend) {
    long size = call->size, heads = call->heads, step = heads * size, wide = round_up(size, LANES), all = call->keys;
    float *memory = scratch(2 * all * (size + wide) + (3 * size + 2 * KEYS) * STRIP + 2 * packed_size(STRIP, size));
    if (!memory) return 1;
    float *k = take(&memory, all * size), *v = take(&memory, all * size);
    float *d_k = take(&memory, all * wide), *d_v = take(&memory, all * wide);
    float *q = take(&memory, size * STRIP), *d_out = take(&memory, size * STRIP), *d_q = take(&memory, size * STRIP);
    float *q_rows = take(&memory, packed_size(STRIP, size)), *d_out_rows = take(&memory, packed_size(STRIP, size));
    float *weights = take(&memory, KEYS * STRIP), *d_scores = memory, scale = call->scale;
    for (long item = first; item < last; item++) {
        long set = item / heads, head = item % heads, keys = call->lengths ? call->lengths[set] : all;
        copy_rows(keys, size, head_of(call->k, set, head), call->k.token, k, size);
        copy_rows(keys, size, head_of(call->v, set, head), call->v.token, v, size);
        clear(d_k, all * wide), clear(d_v, all * wide);
        for (long query = 0; query < call->queries; query += STRIP) {
            long n = MIN(STRIP, call->queries - query), place = (set * call->queries + query) * heads + head;
            const float *own_q = head_of(call->q, set, head) + query * call->q.token, *own_d = call->d_out + place * size;
            float log_sum[STRIP] = {0}, common[STRIP] = {0};
            for (long i = 0; i < n; i++) {
                log_sum[i] = call->log_sum[place + i * heads];
                common[i] = dot(own_d + i * step, call->out + place * size + i * step, size);
                if (call->d_log_sum) common[i] -= call->d_log_sum[place + i * heads];
            }
            pack_transposed(size, n, own_q, call->q.token, q), pack(n, size, own_q, call->q.token, q_rows);
            pack_transposed(size, n, own_d, step, d_out), pack(n, size, own_d, step, d_out_rows);
            scale_all(q, size * STRIP, scale);
            if (!keys) clear(d_q, size * STRIP);
            for (long key = 0; key < keys; key += KEYS) {
                long m = MIN(KEYS, keys - key);
                product(m, STRIP, size, k + key * size, size, 1, q, 0, 0, weights, STRIP);
                product(m, STRIP, size, v + key * size, size, 1, d_out, 0, 0, d_scores, STRIP);
                for (long i = 0; i < m * STRIP; i += LANES) {
                    Vector weight = exp_negative(load(weights + i) - load(log_sum + i % STRIP));
                    store(weights + i, weight);
                    store(d_scores + i, weight * scale * (load(d_scores + i) - load(common + i % STRIP)));
                }
                product(size, STRIP, m, k + key * size, 1, size, d_scores, key ? d_q : 0, STRIP, d_q, STRIP);
                product(m, wide, n, d_scores, STRIP, 1, q_rows, d_k + key * wide, wide, d_k + key * wide, wide);
                product(m, wide, n, weights, STRIP, 1, d_out_rows, d_v + key * wide, wide, d_v + key * wide, wide);
            }
            transpose(size, n, d_q, STRIP, call->d_q + place * size, step);
        }
        copy_rows(all, size, d_k, wide, call->d_k + (set * all * heads + head) * size, step);
        copy_rows(all, size, d_v, wide, call->d_v + (set * all * heads + head) * size, step);
    }
    return 0;
}
