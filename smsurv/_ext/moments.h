/* Gauss-Legendre moments of exp(cubic), for a batch of pieces of panels. */
#ifndef SMSURV_MOMENTS_H
#define SMSURV_MOMENTS_H

#include "simd.h"

/* out[j] = scale * sum over q of weights[q] * tilt(u) * exp(cubic(u)) * u^j, at
 * u = middle + half * nodes[q]. The cubic's coefficients are local (m) times table (m by 4).
 * tilt holds the seven of a sextic, or is NULL for a factor of one. */
typedef struct {
    const double *local, *table, *tilt;
    double *out;
    double middle, half, scale;
} Piece;

#ifdef SMSURV_AVX2
/* Three short loops over the batch keep the processor busy; one long chain a piece would not. */
SMSURV_AVX2 static void cubic_moments_avx2(
    const Piece *pieces, ptrdiff_t size, ptrdiff_t m, const double *nodes, const double *weights,
    ptrdiff_t n, int count, double *work) {
    for (ptrdiff_t i = 0; i < size; i++) {
        const Piece *p = pieces + i;
        __m256d c = _mm256_setzero_pd();
        for (ptrdiff_t a = 0; a < m; a++) c = FMA(SPLAT(p->local[a]), LOAD(p->table + 4 * a), c);
        __m256d c0 = SPLAT(c[0]), c1 = SPLAT(c[1]), c2 = SPLAT(c[2]), c3 = SPLAT(c[3]);
        for (ptrdiff_t q = 0; q < n; q += 4) {
            __m256d u = FMA(LOAD(nodes + q), SPLAT(p->half), SPLAT(p->middle));
            STORE(work + i * n + q, FMA(u * u, FMA(u, c3, c2), FMA(u, c1, c0)));
        }
    }
    exp_array_avx2(work, size * n);
    for (ptrdiff_t i = 0; i < size; i++) {
        const Piece *p = pieces + i;
        const double *t = p->tilt;
        __m256d s0 = _mm256_setzero_pd(), s1 = s0, s2 = s0, s3 = s0, s4 = s0, s5 = s0, s6 = s0;
        for (ptrdiff_t q = 0; q < n; q += 4) {
            __m256d u = FMA(LOAD(nodes + q), SPLAT(p->half), SPLAT(p->middle));
            __m256d u2 = u * u, u3 = u2 * u, h = LOAD(work + i * n + q) * LOAD(weights + q);
            if (t) {
                __m256d low = FMA(u2, SPLAT(t[2]), FMA(u, SPLAT(t[1]), SPLAT(t[0])));
                __m256d high = FMA(u2, SPLAT(t[5]), FMA(u, SPLAT(t[4]), SPLAT(t[3])));
                h = h * FMA(u3, FMA(u3, SPLAT(t[6]), high), low);
            }
            __m256d h3 = h * u3;
            s0 = s0 + h, s1 = FMA(h, u, s1), s2 = FMA(h, u2, s2), s3 = s3 + h3;
            s4 = FMA(h3, u, s4), s5 = FMA(h3, u2, s5), s6 = FMA(h3, u3, s6);
        }
        STORE(p->out, sums4(s0, s1, s2, s3) * SPLAT(p->scale));
        if (count == 7) STORE(p->out + 3, sums4(s3, s4, s5, s6) * SPLAT(p->scale));
    }
}
#endif

/* The first `count`, 4 or 7, moments of each piece. n is a multiple of four, and work has room
 * for size * n numbers. */
static inline void cubic_moments(
    int vector, const Piece *pieces, ptrdiff_t size, ptrdiff_t m, const double *nodes,
    const double *weights, ptrdiff_t n, int count, double *work) {
#ifdef SMSURV_AVX2
    if (vector) {
        cubic_moments_avx2(pieces, size, m, nodes, weights, n, count, work);
        return;
    }
#endif
    for (const Piece *p = pieces; p < pieces + size; p++) {
        double c[4] = {0, 0, 0, 0};
        for (ptrdiff_t a = 0; a < m; a++)
            for (int j = 0; j < 4; j++) c[j] += p->local[a] * p->table[4 * a + j];
        for (int j = 0; j < count; j++) p->out[j] = 0;
        for (ptrdiff_t q = 0; q < n; q++) {
            double u = p->middle + p->half * nodes[q], factor = p->tilt ? 0 : 1;
            for (int j = 6; p->tilt && j >= 0; j--) factor = factor * u + p->tilt[j];
            double h = exp(c[0] + u * (c[1] + u * (c[2] + u * c[3])));
            h *= p->scale * weights[q] * factor;
            for (int j = 0; j < count; j++, h *= u) p->out[j] += h;
        }
    }
}

#ifdef SMSURV_AVX2
SMSURV_AVX2 static void rescaled_moments_avx2(
    const double *shared, ptrdiff_t panels, double ratio, const double *tilt, int count,
    double *out) {
    for (ptrdiff_t p = 0; p < panels; p++, shared += 13, out += count) {
        __m256d low = LOAD(shared), high = LOAD(shared + 3);
        if (tilt) {
            low = low * SPLAT(tilt[7 * p]), high = high * SPLAT(tilt[7 * p]);
            for (int r = 1; r < 7; r++) {
                low = FMA(SPLAT(tilt[7 * p + r]), LOAD(shared + r), low);
                high = FMA(SPLAT(tilt[7 * p + r]), LOAD(shared + r + 3), high);
            }
        }
        STORE(out, low * SPLAT(ratio));
        if (count == 7) STORE(out + 3, high * SPLAT(ratio));
    }
}
#endif

/* The moments of some whole panels, from the thirteen a panel of a hazard `ratio` times lower. */
static inline void rescaled_moments(
    int vector, const double *shared, ptrdiff_t panels, double ratio, const double *tilt,
    int count, double *out) {
#ifdef SMSURV_AVX2
    if (vector) {
        rescaled_moments_avx2(shared, panels, ratio, tilt, count, out);
        return;
    }
#endif
    for (ptrdiff_t p = 0; p < panels; p++, shared += 13, out += count)
        for (int j = 0; j < count; j++) {
            double sum = tilt ? 0 : shared[j];
            for (int r = 0; tilt && r < 7; r++) sum += tilt[7 * p + r] * shared[r + j];
            out[j] = ratio * sum;
        }
}

#endif
