/* Vector code for the innermost loops, each of which also exists in portable C.
 *
 * The AVX2 and AVX-512 versions are compiled for those instruction sets alone and chosen at run
 * time, so one binary serves every x86-64 processor. `vector` says which to use. The portable
 * loops have no calls or branches, so that the compiler can vectorize them, as with NEON on arm64.
 */
#ifndef SMSURV_SIMD_H
#define SMSURV_SIMD_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__x86_64__) && defined(__GNUC__) && !defined(_WIN32)
#define SMSURV_AVX2 __attribute__((target("avx2,fma")))
#define SMSURV_AVX512 __attribute__((target("avx512f,avx2,fma")))
#include <immintrin.h>
#endif

#ifdef __GNUC__
#define INLINED static inline __attribute__((always_inline))
#define PREFETCH __builtin_prefetch
#else
#define INLINED static inline
#define PREFETCH (void)
#endif

/* The values of `vector`. Each set of instructions includes those before it. */
enum { PORTABLE, AVX2, AVX512 };

static inline int widest_instructions(void) {
#ifdef SMSURV_AVX2
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512f") ? AVX512 : AVX2;
#endif
    return PORTABLE;
}

/* exp(x) = 2^n exp(r) with |r| <= log(2) / 2, where 13 Taylor terms err by under 2e-16.
 * Adding EXP_ROUND, which is 1.5 * 2^52, rounds to a whole number and leaves it in the lowest bits.
 * log(2) is split in two, so that n times the first part is exact. */
#define EXP_ROUND 6755399441055744.0
#define LOG2_E 1.4426950408889634
#define LOG_2_HIGH 0.6931471803691238
#define LOG_2_LOW 1.9082149292705877e-10
/* Outside this range, exp(x) is taken to be zero or infinite. */
#define EXP_LOWEST -708.
#define EXP_HIGHEST 709.

/* Those Taylor terms, for a number or a vector. They are grouped to keep the chains short. */
#define EXP_TAYLOR(r, r2, r4)                                                            \
    (1 + (r + r2 * (1. / 2 + r * (1. / 6)) +                                             \
          r4 * (1. / 24 + r * (1. / 120) + r2 * (1. / 720 + r * (1. / 5040)) +           \
                r4 * (1. / 40320 + r * (1. / 362880) +                                   \
                      r2 * (1. / 3628800 + r * (1. / 39916800)) + r4 * (1. / 479001600)))))

static inline double exp1(double x) {
    double shifted = x * LOG2_E + EXP_ROUND;
    double n = shifted - EXP_ROUND;
    double r = x - n * LOG_2_HIGH - n * LOG_2_LOW;
    double r2 = r * r;
    double r4 = r2 * r2;
    uint64_t bits;
    double power;
    memcpy(&bits, &shifted, sizeof bits);
    bits = (bits + 1023) << 52;
    memcpy(&power, &bits, sizeof power);
    double y = EXP_TAYLOR(r, r2, r4) * power;
    y = x < EXP_LOWEST ? 0 : y;
    return x > EXP_HIGHEST ? INFINITY : y;
}

#ifdef SMSURV_AVX2
#define SPLAT _mm256_set1_pd
#define FMA _mm256_fmadd_pd
#define LOAD _mm256_loadu_pd
#define STORE _mm256_storeu_pd

SMSURV_AVX2 static inline __m256d exp4(__m256d x) {
    __m256d shifted = x * LOG2_E + EXP_ROUND;
    __m256d n = shifted - EXP_ROUND;
    __m256d r = x - n * LOG_2_HIGH - n * LOG_2_LOW;
    __m256d r2 = r * r;
    __m256d r4 = r2 * r2;
    __m256i exponent = _mm256_add_epi64(_mm256_castpd_si256(shifted), _mm256_set1_epi64x(1023));
    __m256d y = EXP_TAYLOR(r, r2, r4) * _mm256_castsi256_pd(_mm256_slli_epi64(exponent, 52));
    y = _mm256_andnot_pd(_mm256_cmp_pd(x, SPLAT(EXP_LOWEST), _CMP_LT_OQ), y);
    return _mm256_blendv_pd(y, SPLAT(INFINITY), _mm256_cmp_pd(x, SPLAT(EXP_HIGHEST), _CMP_GT_OQ));
}

/* The four horizontal sums of a, b, c and d. */
SMSURV_AVX2 static inline __m256d sums4(__m256d a, __m256d b, __m256d c, __m256d d) {
    __m256d ab = _mm256_hadd_pd(a, b), cd = _mm256_hadd_pd(c, d);
    return _mm256_permute2f128_pd(ab, cd, 0x21) + _mm256_blend_pd(ab, cd, 12);
}

SMSURV_AVX2 static inline void exp_array_avx2(double *x, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i += 4) STORE(x + i, exp4(LOAD(x + i)));
}

#define SPLAT8 _mm512_set1_pd
#define LOAD8 _mm512_loadu_pd
#define STORE8 _mm512_storeu_pd

/* The mask of the first `count` lanes, from none to eight. */
static inline __mmask8 first_lanes8(ptrdiff_t count) { return (__mmask8)((1u << count) - 1); }

/* 2^(j / 16). */
static const double SIXTEENTHS_OF_TWO[16] = {
    1.0, 1.0442737824274138, 1.0905077326652577, 1.1387886347566916,
    1.189207115002721, 1.241857812073484, 1.2968395546510096, 1.3542555469368927,
    1.4142135623730951, 1.4768261459394993, 1.5422108254079407, 1.6104903319492543,
    1.681792830507429, 1.7562521603732995, 1.8340080864093424, 1.9152065613971474,
};

/* Here n is rounded to sixteenths, whose powers of two fit in two registers. Then
 * |r| <= log(2) / 32, and 8 Taylor terms err by under 2e-18. */
SMSURV_AVX512 static inline __m512d exp8(__m512d x) {
    __mmask8 not_zero = _mm512_cmp_pd_mask(x, SPLAT8(EXP_LOWEST), _CMP_NLT_UQ);
    /* This bound overflows to infinity, and NaN passes it. */
    x = _mm512_min_pd(SPLAT8(EXP_HIGHEST + 1), x);
    __m512d shifted = x * LOG2_E + EXP_ROUND / 16;
    __m512d n = shifted - EXP_ROUND / 16;
    __m512d r = x - n * LOG_2_HIGH - n * LOG_2_LOW;
    __m512d r2 = r * r;
    __m512d last_terms = 1. / 24 + r * (1. / 120) + r2 * (1. / 720 + r * (1. / 5040));
    __m512d expm1_r = r + r2 * (1. / 2 + r * (1. / 6) + r2 * last_terms);
    __m512d power = _mm512_permutex2var_pd(
        LOAD8(SIXTEENTHS_OF_TWO), _mm512_castpd_si512(shifted), LOAD8(SIXTEENTHS_OF_TWO + 8));
    return _mm512_maskz_scalef_pd(not_zero, power + power * expm1_r, n);
}

SMSURV_AVX512 static inline void exp_array_avx512(double *x, ptrdiff_t n) {
    ptrdiff_t i = 0;
    for (; i + 8 <= n; i += 8) STORE8(x + i, exp8(LOAD8(x + i)));
    if (i < n) STORE(x + i, exp4(LOAD(x + i)));
}

#endif

/* x[i] = exp(x[i]). Unless `vector` is PORTABLE, n is a multiple of four. */
static inline void exp_array(int vector, double *x, ptrdiff_t n) {
#ifdef SMSURV_AVX2
    if (vector == AVX512) {
        exp_array_avx512(x, n);
        return;
    }
    if (vector == AVX2) {
        exp_array_avx2(x, n);
        return;
    }
#endif
    for (ptrdiff_t i = 0; i < n; i++) x[i] = exp1(x[i]);
}

#endif
