/* Vector code for the innermost loops, each of which also exists in portable C.
 *
 * The AVX2 versions are compiled for that instruction set alone and chosen at run time, so one
 * binary serves every x86-64 processor. `vector` says whether to use them.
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
#define LOAD _mm256_loadu_pd
#define STORE _mm256_storeu_pd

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
    for (ptrdiff_t i = 0; i < n; i += 4) STORE(x + i, exp4(LOAD(x + i)));
}

#endif

/* x[i] = exp(x[i]), where n is a multiple of four. */
static inline void exp_array(int vector, double *x, ptrdiff_t n) {
#ifdef SMSURV_AVX2
    if (vector) {
        exp_array_avx2(x, n);
        return;
    }
#endif
    for (ptrdiff_t i = 0; i < n; i++) x[i] = exp(x[i]);
}

#endif
