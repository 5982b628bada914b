/* The innermost loop of collocation.pyx, compiled for AVX2 and as portable C. */
#ifndef SMSURV_COLLOCATION_H
#define SMSURV_COLLOCATION_H

#include "simd.h"

/* Rows are padded to a multiple of this many numbers, which are summed in registers. */
#define ROW_LANES 8

static inline void subtract_portable(double *out, double scale, const double *factors,
                                     const double *rows, ptrdiff_t count, ptrdiff_t width) {
    for (ptrdiff_t first = 0; first < width; first += ROW_LANES) {
        double sums[ROW_LANES];
        for (int lane = 0; lane < ROW_LANES; lane++) sums[lane] = out[first + lane];
        for (ptrdiff_t row = 0; row < count; row++)
            for (int lane = 0; lane < ROW_LANES; lane++)
                sums[lane] -= factors[row] * rows[row * width + first + lane];
        for (int lane = 0; lane < ROW_LANES; lane++) out[first + lane] = scale * sums[lane];
    }
}

#ifdef SMSURV_AVX2
SMSURV_AVX2 static void subtract_avx2(double *out, double scale, const double *factors,
                                      const double *rows, ptrdiff_t count, ptrdiff_t width) {
    for (ptrdiff_t first = 0; first < width; first += ROW_LANES) {
        __m256d low = _mm256_loadu_pd(out + first);
        __m256d high = _mm256_loadu_pd(out + first + 4);
        for (ptrdiff_t row = 0; row < count; row++) {
            const double *values = rows + row * width + first;
            __m256d factor = _mm256_set1_pd(factors[row]);
            low = _mm256_fnmadd_pd(factor, _mm256_loadu_pd(values), low);
            high = _mm256_fnmadd_pd(factor, _mm256_loadu_pd(values + 4), high);
        }
        _mm256_storeu_pd(out + first, low * scale);
        _mm256_storeu_pd(out + first + 4, high * scale);
    }
}
#endif

/* out = scale * (out - factors @ rows), for `count` rows of a `width` that is padded. */
static inline void subtract_rows(int vector, double *out, double scale, const double *factors,
                                 const double *rows, ptrdiff_t count, ptrdiff_t width) {
#ifdef SMSURV_AVX2
    if (vector != PORTABLE) {
        subtract_avx2(out, scale, factors, rows, count, width);
        return;
    }
#endif
    subtract_portable(out, scale, factors, rows, count, width);
}

#endif
