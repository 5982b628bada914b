/* The innermost loops of collocation.pyx, compiled for AVX2 and as portable C. */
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

/* out = a * x + b * y, for rows of a `width` that is padded. */
static inline void combine_rows(double *out, double a, const double *x, double b, const double *y,
                                ptrdiff_t width) {
    for (ptrdiff_t first = 0; first < width; first += ROW_LANES) {
        double sums[ROW_LANES];
        for (int lane = 0; lane < ROW_LANES; lane++)
            sums[lane] = a * x[first + lane] + b * y[first + lane];
        for (int lane = 0; lane < ROW_LANES; lane++) out[first + lane] = sums[lane];
    }
}

/* A product takes this many rows at a time, which is the usual number of nodes. */
#define HELD_ROWS 4

static inline void add_held_portable(double *out, const double *left, const double *right,
                                     ptrdiff_t n_out, ptrdiff_t length, ptrdiff_t width) {
    for (ptrdiff_t first = 0; first < length; first += ROW_LANES)
        for (ptrdiff_t i = 0; i < n_out; i++) {
            double sums[ROW_LANES];
            double *values = out + i * width + first;
            for (int lane = 0; lane < ROW_LANES; lane++) sums[lane] = values[lane];
            for (int j = 0; j < HELD_ROWS; j++)
                for (int lane = 0; lane < ROW_LANES; lane++)
                    sums[lane] += left[j * width + i] * right[j * width + first + lane];
            for (int lane = 0; lane < ROW_LANES; lane++) values[lane] = sums[lane];
        }
}

#ifdef SMSURV_AVX2
SMSURV_AVX2 static void add_held_avx2(double *out, const double *left, const double *right,
                                      ptrdiff_t n_out, ptrdiff_t length, ptrdiff_t width) {
    for (ptrdiff_t first = 0; first < length; first += ROW_LANES) {
        __m256d held_low[HELD_ROWS], held_high[HELD_ROWS];
        for (int j = 0; j < HELD_ROWS; j++) {
            held_low[j] = LOAD(right + j * width + first);
            held_high[j] = LOAD(right + j * width + first + 4);
        }
        for (ptrdiff_t i = 0; i < n_out; i++) {
            double *values = out + i * width + first;
            __m256d low = LOAD(values);
            __m256d high = LOAD(values + 4);
            for (int j = 0; j < HELD_ROWS; j++) {
                __m256d factor = SPLAT(left[j * width + i]);
                low = FMA(factor, held_low[j], low);
                high = FMA(factor, held_high[j], high);
            }
            STORE(values, low);
            STORE(values + 4, high);
        }
    }
}
#endif

/* out += left.T @ right, where left is (count, n_out), and right is (count, length) for a `length`
 * that is padded. In all three the rows are `width` apart. */
static inline void add_product(int vector, double *out, const double *left, const double *right,
                               ptrdiff_t count, ptrdiff_t n_out, ptrdiff_t length,
                               ptrdiff_t width) {
    ptrdiff_t j = 0;
    for (; j + HELD_ROWS <= count; j += HELD_ROWS) {
#ifdef SMSURV_AVX2
        if (vector != PORTABLE) {
            add_held_avx2(out, left + j * width, right + j * width, n_out, length, width);
            continue;
        }
#endif
        add_held_portable(out, left + j * width, right + j * width, n_out, length, width);
    }
    for (; j < count; j++)
        for (ptrdiff_t i = 0; i < n_out; i++) {
            double factor = -left[j * width + i];
            subtract_rows(vector, out + i * width, 1, &factor, right + j * width, 1, length);
        }
}

#endif
