/* The innermost loops of the kernels, each in portable C and with AVX2.
 *
 * The AVX2 versions are compiled for that instruction set alone and chosen at run time, so one
 * binary serves every x86-64 processor. `vector` says whether to use them. Lengths are
 * multiples of four.
 */
#ifndef SMSURV_SIMD_H
#define SMSURV_SIMD_H

#include <math.h>
#include <stddef.h>

#if defined(__x86_64__) && defined(__GNUC__) && !defined(_WIN32)
#define SMSURV_AVX2 __attribute__((target("avx2,fma")))
#include <immintrin.h>
#endif

static inline int has_avx2(void) {
#ifdef SMSURV_AVX2
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
    return 0;
#endif
}

#ifdef SMSURV_AVX2
#define SPLAT _mm256_set1_pd
#define FMA _mm256_fmadd_pd

/* exp(x) = 2^n exp(r) with |r| <= log(2) / 2, where 13 Taylor terms err by under 2e-16. */
SMSURV_AVX2 static inline __m256d exp4(__m256d x) {
    const __m256d round = SPLAT(6755399441055744.0); /* 1.5 * 2^52 */
    __m256d shifted = FMA(x, SPLAT(1.4426950408889634), round), n = shifted - round;
    __m256d r = FMA(n, SPLAT(-1.9082149292705877e-10), FMA(n, SPLAT(-0.6931471803691238), x));
    __m256d r2 = r * r, r4 = r2 * r2;
    __m256d low = FMA(r2, FMA(r, SPLAT(1. / 6), SPLAT(.5)), r);
    __m256d middle = FMA(r2, FMA(r, SPLAT(1. / 5040), SPLAT(1. / 720)),
                         FMA(r, SPLAT(1. / 120), SPLAT(1. / 24)));
    __m256d high = FMA(r2, FMA(r, SPLAT(1. / 39916800), SPLAT(1. / 3628800)),
                       FMA(r, SPLAT(1. / 362880), SPLAT(1. / 40320)));
    high = FMA(r4, SPLAT(1. / 479001600), high);
    __m256d sum = FMA(r4, FMA(r4, high, middle), low) + SPLAT(1.);
    __m256i exponent = _mm256_add_epi64(_mm256_castpd_si256(shifted), _mm256_set1_epi64x(1023));
    __m256d y = sum * _mm256_castsi256_pd(_mm256_slli_epi64(exponent, 52));
    y = _mm256_andnot_pd(_mm256_cmp_pd(x, SPLAT(-708.), _CMP_LT_OQ), y);
    return _mm256_blendv_pd(y, SPLAT(INFINITY), _mm256_cmp_pd(x, SPLAT(709.), _CMP_GT_OQ));
}

/* The four horizontal sums of a, b, c and d. */
SMSURV_AVX2 static inline __m256d sums4(__m256d a, __m256d b, __m256d c, __m256d d) {
    __m256d ab = _mm256_hadd_pd(a, b), cd = _mm256_hadd_pd(c, d);
    return _mm256_permute2f128_pd(ab, cd, 0x21) + _mm256_blend_pd(ab, cd, 12);
}

SMSURV_AVX2 static inline void exp_array_avx2(double *x, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i += 4) _mm256_storeu_pd(x + i, exp4(_mm256_loadu_pd(x + i)));
}

SMSURV_AVX2 static inline void cubic_moments_avx2(
    const double *local, const double *table, ptrdiff_t m, double middle, double half,
    double scale, const double *nodes, const double *weights, ptrdiff_t n, const double *tilt,
    double *out) {
    __m256d c = _mm256_setzero_pd(), s0 = c, s1 = c, s2 = c, s3 = c, s4 = c, s5 = c, s6 = c;
    for (ptrdiff_t a = 0; a < m; a++) c = FMA(SPLAT(local[a]), _mm256_loadu_pd(table + 4 * a), c);
    __m256d c0 = SPLAT(c[0]), c1 = SPLAT(c[1]), c2 = SPLAT(c[2]), c3 = SPLAT(c[3]);
    for (ptrdiff_t q = 0; q < n; q += 4) {
        __m256d u = FMA(_mm256_loadu_pd(nodes + q), SPLAT(half), SPLAT(middle));
        __m256d u2 = u * u, u3 = u2 * u, w = _mm256_loadu_pd(weights + q) * SPLAT(scale);
        if (tilt) {
            __m256d factor = SPLAT(tilt[6]);
            for (int j = 5; j >= 0; j--) factor = FMA(factor, u, SPLAT(tilt[j]));
            w = w * factor;
        }
        __m256d h = exp4(FMA(u2, FMA(u, c3, c2), FMA(u, c1, c0))) * w, h3 = h * u3;
        s0 = s0 + h, s1 = FMA(h, u, s1), s2 = FMA(h, u2, s2), s3 = s3 + h3;
        s4 = FMA(h3, u, s4), s5 = FMA(h3, u2, s5), s6 = FMA(h3, u3, s6);
    }
    _mm256_storeu_pd(out, sums4(s0, s1, s2, s3));
    _mm256_storeu_pd(out + 3, sums4(s3, s4, s5, s6));
}
#endif

/* x[i] = exp(x[i]) */
static inline void exp_array(int vector, double *x, ptrdiff_t n) {
#ifdef SMSURV_AVX2
    if (vector) {
        exp_array_avx2(x, n);
        return;
    }
#endif
    for (ptrdiff_t i = 0; i < n; i++) x[i] = exp(x[i]);
}

/* out[j] = scale * sum over q of weights[q] * tilt(u) * exp(cubic(u)) * u^j, for j = 0..6,
 * at u = middle + half * nodes[q]. The cubic's coefficients are local (m) times table (m by 4);
 * tilt holds the seven of a sextic, or is NULL for a factor of one. */
static inline void cubic_moments(
    int vector, const double *local, const double *table, ptrdiff_t m, double middle, double half,
    double scale, const double *nodes, const double *weights, ptrdiff_t n, const double *tilt,
    double *out) {
#ifdef SMSURV_AVX2
    if (vector) {
        cubic_moments_avx2(local, table, m, middle, half, scale, nodes, weights, n, tilt, out);
        return;
    }
#endif
    double c[4] = {0, 0, 0, 0};
    for (ptrdiff_t a = 0; a < m; a++)
        for (int j = 0; j < 4; j++) c[j] += local[a] * table[4 * a + j];
    for (int j = 0; j < 7; j++) out[j] = 0;
    for (ptrdiff_t q = 0; q < n; q++) {
        double u = middle + half * nodes[q], factor = tilt ? 0 : 1;
        for (int j = 6; tilt && j >= 0; j--) factor = factor * u + tilt[j];
        double h = scale * weights[q] * factor * exp(c[0] + u * (c[1] + u * (c[2] + u * c[3])));
        for (int j = 0; j < 7; j++, h *= u) out[j] += h;
    }
}

#endif
