/* Products in which one side of a matrix is a dozen or so. BLAS would spend more time copying
 * them into its own layout than multiplying. Without AVX2 the caller uses BLAS. */
#ifndef SMSURV_SKINNY_H
#define SMSURV_SKINNY_H

#include "simd.h"

/* c[i, j] += sum over k of a[i * a_row + k * a_step] * b[k, j], for c of `rows` by `columns`. */
typedef struct {
    const double *a, *b;
    double *c;
    ptrdiff_t rows, columns, depth, a_row, a_step, b_step, c_row;
} Product;

#ifdef SMSURV_AVX2
SMSURV_AVX2 static inline __m256i first_lanes(ptrdiff_t count) {
    return _mm256_cmpgt_epi64(_mm256_set1_epi64x(count), _mm256_setr_epi64x(0, 1, 2, 3));
}

/* A block of c held in registers. `height` and `vectors` are constants where this is inlined. */
SMSURV_AVX2 __attribute__((always_inline)) static inline void product_block(
    const Product *p, ptrdiff_t i, ptrdiff_t j, int height, int vectors, int partial) {
    const double *a = p->a + i * p->a_row, *b = p->b + j;
    const ptrdiff_t a_row = p->a_row, a_step = p->a_step, b_step = p->b_step;
    const __m256i last = first_lanes(p->columns - j - 4 * (vectors - 1));
    __m256d sum[4][3], x[3];
    for (int r = 0; r < height; r++)
        for (int v = 0; v < vectors; v++) sum[r][v] = _mm256_setzero_pd();
    for (ptrdiff_t k = p->depth; k > 0; k--, a += a_step, b += b_step) {
        for (int v = 0; v < vectors; v++)
            x[v] = partial && v == vectors - 1 ? _mm256_maskload_pd(b + 4 * v, last) : LOAD(b + 4 * v);
        for (int r = 0; r < height; r++)
            for (int v = 0; v < vectors; v++) sum[r][v] = FMA(SPLAT(a[r * a_row]), x[v], sum[r][v]);
    }
    for (int r = 0; r < height; r++)
        for (int v = 0; v < vectors; v++) {
            double *c = p->c + (i + r) * p->c_row + j + 4 * v;
            if (partial && v == vectors - 1) {
                double lanes[4];
                STORE(lanes, sum[r][v]);
                for (int lane = 0; lane < 4; lane++)
                    if (j + 4 * v + lane < p->columns) c[lane] += lanes[lane];
            } else {
                STORE(c, LOAD(c) + sum[r][v]);
            }
        }
}

SMSURV_AVX2 __attribute__((always_inline)) static inline void product_strip(
    const Product *p, ptrdiff_t i, int height) {
    ptrdiff_t j = 0;
    for (; j + 12 <= p->columns; j += 12) product_block(p, i, j, height, 3, 0);
    if (p->columns - j > 8) product_block(p, i, j, height, 3, 1);
    else if (p->columns - j > 4) product_block(p, i, j, height, 2, 1);
    else if (p->columns > j) product_block(p, i, j, height, 1, 1);
}

SMSURV_AVX2 static void add_product_avx2(const Product *p) {
    ptrdiff_t i = 0;
    for (; i + 4 <= p->rows; i += 4) product_strip(p, i, 4);
    if (p->rows - i == 3) product_strip(p, i, 3);
    else if (p->rows - i == 2) product_strip(p, i, 2);
    else if (p->rows > i) product_strip(p, i, 1);
}

/* Whole vectors are stored, so up to three numbers past the end of out are overwritten. */
SMSURV_AVX2 static void fill_pairs_avx2(
    const double *left, ptrdiff_t n_left, const double *right, ptrdiff_t n_right, double weight,
    double *out) {
    ptrdiff_t j = 0;
    if (n_right % 4) {
        __m256d x = _mm256_maskload_pd(right + n_right / 4 * 4, first_lanes(n_right % 4));
        for (ptrdiff_t a = 0; a < n_left; a++)
            STORE(out + a * n_right + n_right / 4 * 4, x * SPLAT(weight) * SPLAT(left[a]));
    }
    for (; j + 4 <= n_right; j += 4) {
        __m256d x = LOAD(right + j) * SPLAT(weight);
        for (ptrdiff_t a = 0; a < n_left; a++) STORE(out + a * n_right + j, x * SPLAT(left[a]));
    }
}
#else
static inline void add_product_avx2(const Product *p) { (void)p; }
static inline void fill_pairs_avx2(
    const double *left, ptrdiff_t n_left, const double *right, ptrdiff_t n_right, double weight,
    double *out) {}
#endif

#endif
