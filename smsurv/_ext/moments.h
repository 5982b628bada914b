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

/* The sums of neighbouring lanes of a and of b, interleaved. */
SMSURV_AVX512 INLINED __m512d add_neighbours(__m512d a, __m512d b) {
    return _mm512_unpacklo_pd(a, b) + _mm512_unpackhi_pd(a, b);
}

/* The sums of neighbouring pairs of lanes of a, then those of b. */
SMSURV_AVX512 INLINED __m512d add_quarters(__m512d a, __m512d b) {
    return _mm512_shuffle_f64x2(a, b, 0x88) + _mm512_shuffle_f64x2(a, b, 0xdd);
}

/* The same three loops, where n is a multiple of eight. */
SMSURV_AVX512 INLINED void cubic_moments_of_count(
    const Piece *pieces, ptrdiff_t size, ptrdiff_t m, const double *nodes, const double *weights,
    ptrdiff_t n, int count, double *work) {
    for (ptrdiff_t i = 0; i < size; i++) {
        const Piece *p = pieces + i;
        __m256d c = _mm256_setzero_pd();
        for (ptrdiff_t a = 0; a < m; a++) c = FMA(SPLAT(p->local[a]), LOAD(p->table + 4 * a), c);
        for (ptrdiff_t q = 0; q < n; q += 8) {
            __m512d u = LOAD8(nodes + q) * p->half + p->middle;
            STORE8(work + i * n + q, c[0] + u * (c[1] + u * (c[2] + u * c[3])));
        }
    }
    exp_array_avx512(work, size * n);
    for (ptrdiff_t i = 0; i < size; i++) {
        const Piece *p = pieces + i;
        const double *t = p->tilt;
        __m512d s0 = _mm512_setzero_pd(), s1 = s0, s2 = s0, s3 = s0, s4 = s0, s5 = s0, s6 = s0;
        for (ptrdiff_t q = 0; q < n; q += 8) {
            __m512d u = LOAD8(nodes + q) * p->half + p->middle;
            __m512d u2 = u * u;
            __m512d u3 = u2 * u;
            __m512d h = LOAD8(work + i * n + q) * LOAD8(weights + q);
            if (t) h *= t[0] + u * t[1] + u2 * t[2] + u3 * (t[3] + u * t[4] + u2 * t[5] + u3 * t[6]);
            __m512d h3 = h * u3;
            s0 += h, s1 += h * u, s2 += h * u2, s3 += h3;
            s4 += h3 * u, s5 += h3 * u2, s6 += h3 * u3;
        }
        __m512d low = add_quarters(add_neighbours(s0, s1), add_neighbours(s2, s3));
        __m512d high = low;
        if (count == 7) high = add_quarters(add_neighbours(s4, s5), add_neighbours(s6, s6));
        _mm512_mask_storeu_pd(p->out, first_lanes8(count), add_quarters(low, high) * p->scale);
    }
}

SMSURV_AVX512 static void cubic_moments_avx512(
    const Piece *pieces, ptrdiff_t size, ptrdiff_t m, const double *nodes, const double *weights,
    ptrdiff_t n, int count, double *work) {
    /* With constant arguments, the usual rule loses its inner loops and tests. */
    if (n == 8 && count == 7) cubic_moments_of_count(pieces, size, m, nodes, weights, 8, 7, work);
    else if (n == 8) cubic_moments_of_count(pieces, size, m, nodes, weights, 8, 4, work);
    else cubic_moments_of_count(pieces, size, m, nodes, weights, n, count, work);
}
#endif

/* The same three loops in plain C. Four nodes at a time keep sums of their own, as lanes do. */
static void cubic_moments_portable(
    const Piece *pieces, ptrdiff_t size, ptrdiff_t m, const double *nodes, const double *weights,
    ptrdiff_t n, int count, double *work) {
    for (ptrdiff_t i = 0; i < size; i++) {
        const Piece p = pieces[i];
        double c[4] = {0, 0, 0, 0};
        for (ptrdiff_t a = 0; a < m; a++)
            for (int j = 0; j < 4; j++) c[j] += p.local[a] * p.table[4 * a + j];
        for (ptrdiff_t q = 0; q < n; q++) {
            double u = p.middle + p.half * nodes[q];
            work[i * n + q] = c[0] + u * (c[1] + u * (c[2] + u * c[3]));
        }
    }
    exp_array(PORTABLE, work, size * n);
    for (ptrdiff_t i = 0; i < size; i++) {
        const Piece p = pieces[i];
        double sums[7][4] = {{0}};
        for (ptrdiff_t q = 0; q < n; q += 4) {
            double u[4], h[4], factor[4] = {0, 0, 0, 0};
            for (int lane = 0; lane < 4; lane++) {
                u[lane] = p.middle + p.half * nodes[q + lane];
                h[lane] = work[i * n + q + lane] * weights[q + lane];
            }
            if (p.tilt) {
                for (int j = 6; j >= 0; j--)
                    for (int lane = 0; lane < 4; lane++)
                        factor[lane] = factor[lane] * u[lane] + p.tilt[j];
                for (int lane = 0; lane < 4; lane++) h[lane] *= factor[lane];
            }
            for (int j = 0; j < 7; j++)
                for (int lane = 0; lane < 4; lane++) {
                    sums[j][lane] += h[lane];
                    h[lane] *= u[lane];
                }
        }
        for (int j = 0; j < count; j++)
            p.out[j] = p.scale * ((sums[j][0] + sums[j][2]) + (sums[j][1] + sums[j][3]));
    }
}

/* The first `count`, 4 or 7, moments of each piece. n is a multiple of four, and work has room
 * for size * n numbers. */
static inline void cubic_moments(
    int vector, const Piece *pieces, ptrdiff_t size, ptrdiff_t m, const double *nodes,
    const double *weights, ptrdiff_t n, int count, double *work) {
#ifdef SMSURV_AVX2
    if (vector == AVX512 && n % 8 == 0) {
        cubic_moments_avx512(pieces, size, m, nodes, weights, n, count, work);
        return;
    }
    if (vector) {
        cubic_moments_avx2(pieces, size, m, nodes, weights, n, count, work);
        return;
    }
#endif
    cubic_moments_portable(pieces, size, m, nodes, weights, n, count, work);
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

SMSURV_AVX512 static void rescaled_moments_avx512(
    const double *shared, ptrdiff_t panels, double ratio, const double *tilt, int count,
    double *out) {
    const __mmask8 lanes = first_lanes8(count);
    for (ptrdiff_t p = 0; p < panels; p++, shared += 13, out += count) {
        __m512d sum = LOAD8(shared);
        if (tilt) {
            sum *= tilt[7 * p];
            for (int r = 1; r < 7; r++) sum += tilt[7 * p + r] * _mm512_maskz_loadu_pd(lanes, shared + r);
        }
        _mm512_mask_storeu_pd(out, lanes, sum * ratio);
    }
}
#endif

/* The moments of some whole panels, from the thirteen a panel of a hazard `ratio` times lower. */
static inline void rescaled_moments(
    int vector, const double *shared, ptrdiff_t panels, double ratio, const double *tilt,
    int count, double *out) {
#ifdef SMSURV_AVX2
    if (vector == AVX512) {
        rescaled_moments_avx512(shared, panels, ratio, tilt, count, out);
        return;
    }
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
