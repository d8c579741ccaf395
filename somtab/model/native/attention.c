// Softmax attention, forward and backward. Sixteen queries lie across the vector lanes, so heads may be of any size.
#include "vectors.h"

enum { KEYS = 192 };  // Keys whose scores are in the cache together.

typedef struct {
    const float *data;
    long set, head, token;  // Strides.
} Heads;

typedef struct {
    long count, heads, queries, keys, size;  // count is sets times heads.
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

KERNEL(attend, Attend) {
    long size = call->size, heads = call->heads, step = heads * size;
    float *memory = scratch(2 * call->keys * size + (2 * size + KEYS) * STRIP);
    if (!memory) return 1;
    float *k = take(&memory, call->keys * size), *v = take(&memory, call->keys * size);
    float *q = take(&memory, size * STRIP), *out = take(&memory, size * STRIP), *scores = memory;
    for (long item = first; item < last; item++) {
        long set = item / heads, head = item % heads, keys = call->lengths ? call->lengths[set] : call->keys;
        copy_rows(keys, size, head_of(call->k, set, head), call->k.token, k, size);
        copy_rows(keys, size, head_of(call->v, set, head), call->v.token, v, size);
        for (long query = 0; query < call->queries; query += STRIP) {
            long n = MIN(STRIP, call->queries - query), place = (set * call->queries + query) * heads + head;
            pack_transposed(size, n, head_of(call->q, set, head) + query * call->q.token, call->q.token, q);
            scale_all(q, size * STRIP, call->scale);
            // A set with no keys gives zeros, and a finite log_sum that leaves it no weight beside another.
            Vector peak[2] = {splat(-1e30f), splat(-1e30f)}, sum[2] = {splat(!keys), splat(!keys)};
            if (!keys) clear(out, size * STRIP);
            for (long key = 0; key < keys; key += KEYS) {
                long m = MIN(KEYS, keys - key);
                product(m, STRIP, size, k + key * size, size, 1, q, 0, 0, scores, STRIP);
                for (int h = 0; h < 2; h++) {
                    float *s = scores + h * LANES, *o = out + h * LANES;
                    Vector top = peak[h], added = splat(0);
                    for (long j = 0; j < m; j++) top = _mm256_max_ps(top, load(s + j * STRIP));
                    for (long j = 0; j < m; j++) {
                        Vector weight = exp_negative(load(s + j * STRIP) - top);
                        store(s + j * STRIP, weight), added += weight;
                    }
                    if (key) {
                        Vector kept = exp_negative(peak[h] - top);
                        for (long p = 0; p < size; p++) store(o + p * STRIP, load(o + p * STRIP) * kept);
                        added += sum[h] * kept;
                    }
                    peak[h] = top, sum[h] = added;
                }
                product(size, STRIP, m, v + key * size, 1, size, scores, key ? out : 0, STRIP, out, STRIP);
            }
            Vector inverse[2] = {1 / sum[0], 1 / sum[1]};
            for (long i = 0; i < 2 * size; i++) store(out + i * LANES, load(out + i * LANES) * inverse[i & 1]);
            transpose(size, n, out, STRIP, call->out + place * size, step);
            if (call->log_sum)
                for (long i = 0; i < n; i++)
                    call->log_sum[place + i * heads] = peak[i / LANES][i % LANES] + logf(sum[i / LANES][i % LANES]);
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
                    Vector weight = exp_negative(load(weights + i) - load(log_sum + (i & LANES)));
                    store(weights + i, weight);
                    store(d_scores + i, weight * scale * (load(d_scores + i) - load(common + (i & LANES))));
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
