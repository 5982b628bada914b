/* Products in which one side of a matrix is a dozen or so. BLAS would spend more time copying
 * them into its own layout than multiplying. Without AVX2 the caller uses BLAS.
 *
 * The vector loops are written once, in skinny_loops.h, and compiled for each width of vector. */
#ifndef SMSURV_SKINNY_H
#define SMSURV_SKINNY_H

#include "simd.h"

/* c[i, j] = sum over k of a[i * a_row + k * a_step] * b[k, j], for c of `rows` by `columns`.
 * If `add`, that is added to c. */
typedef struct {
    const double *a, *b;
    double *c;
    ptrdiff_t rows, columns, depth, a_row, a_step, b_step, c_row;
    int add;
} Product;

/* Some rows of a matrix, `step` apart. */
typedef struct {
    const double *first;
    ptrdiff_t width, step;
} Rows;

/* out[i] = weights[i] * kron(left[i], right[i]), or its upper triangle if `symmetric`. Without
 * weights they are one. With an index, that is added to out[index[i]] instead. */
typedef struct {
    Rows left, right;
    const double *weights;
    const ptrdiff_t *index;
    double *out;
    ptrdiff_t rows, out_row;
    int symmetric;
} Pairs;

#ifdef SMSURV_AVX2
/* The first `count` numbers at x, at most four, followed by zeros. */
SMSURV_AVX2 INLINED __m256d load_first_avx2(const double *x, ptrdiff_t count) {
    __m256i lanes = _mm256_cmpgt_epi64(_mm256_set1_epi64x(count), _mm256_setr_epi64x(0, 1, 2, 3));
    return _mm256_maskload_pd(x, lanes);
}

/* AVX2 has a masked store too, but some processors take twenty cycles over it. */
SMSURV_AVX2 INLINED void store_first_avx2(double *x, ptrdiff_t count, __m256d values) {
    if (count == 4) {
        STORE(x, values);
        return;
    }
    x[0] = values[0];
    if (count > 1) x[1] = values[1];
    if (count > 2) x[2] = values[2];
}

SMSURV_AVX512 INLINED __m512d load_first_avx512(const double *x, ptrdiff_t count) {
    return _mm512_maskz_loadu_pd(first_lanes8(count), x);
}

SMSURV_AVX512 INLINED void store_first_avx512(double *x, ptrdiff_t count, __m512d values) {
    _mm512_mask_storeu_pd(x, first_lanes8(count), values);
}

/* A block of the product takes 12 of the 16 registers. */
#define TARGET SMSURV_AVX2
#define NAMED(name) name##_avx2
#define VECTOR __m256d
#define UNALIGNED __m256d_u
#define LANES 4
#define BLOCK_HEIGHT 4
#define BLOCK_VECTORS 3
#include "skinny_loops.h"

/* A block takes 24 of the 32 registers. */
#define TARGET SMSURV_AVX512
#define NAMED(name) name##_avx512
#define VECTOR __m512d
#define UNALIGNED __m512d_u
#define LANES 8
#define BLOCK_HEIGHT 6
#define BLOCK_VECTORS 4
#include "skinny_loops.h"

/* Pairs of factors that fit in one vector each. Permuting their lanes fills whole vectors. */
SMSURV_AVX512 static void put_narrow_pairs_avx512(const Pairs p) {
    int64_t left_lanes[64] = {0}, right_lanes[64] = {0};
    ptrdiff_t count = 0;
    for (ptrdiff_t a = 0; a < p.left.width; a++)
        for (ptrdiff_t b = p.symmetric ? a : 0; b < p.right.width; b++, count++) {
            left_lanes[count] = a;
            right_lanes[count] = b;
        }
    const int add = p.index != NULL;
    const ptrdiff_t last = (count - 1) / 8 * 8;
    for (ptrdiff_t i = 0; i < p.rows; i++) {
        __m512d left = load_first_avx512(p.left.first + i * p.left.step, p.left.width);
        __m512d right = load_first_avx512(p.right.first + i * p.right.step, p.right.width);
        double *out = p.out + (add ? p.index[i] : i) * p.out_row;
        if (p.weights) left *= p.weights[i];
        for (ptrdiff_t j = 0;; j += 8) {
            __m512d pairs = _mm512_permutexvar_pd(_mm512_loadu_si512(left_lanes + j), left) *
                            _mm512_permutexvar_pd(_mm512_loadu_si512(right_lanes + j), right);
            if (j == last) {
                put_avx512(out + j, count - last, pairs, add);
                break;
            }
            put_avx512(out + j, 8, pairs, add);
        }
    }
}
#endif

/* Only for a `vector` other than PORTABLE. */
static inline void skinny_product(int vector, const Product *p) {
#ifdef SMSURV_AVX2
    if (vector == AVX512) product_avx512(p);
    else product_avx2(p);
#endif
}

static void put_pairs_portable(const Pairs *p) {
    for (ptrdiff_t i = 0; i < p->rows; i++) {
        const double *left = p->left.first + i * p->left.step;
        const double *right = p->right.first + i * p->right.step;
        double *out = p->out + (p->index ? p->index[i] : i) * p->out_row;
        double weight = p->weights ? p->weights[i] : 1;
        ptrdiff_t length = p->right.width;
        for (ptrdiff_t a = 0; a < p->left.width; a++) {
            double scale = weight * left[a];
            if (p->index)
                for (ptrdiff_t b = 0; b < length; b++) out[b] += scale * right[b];
            else
                for (ptrdiff_t b = 0; b < length; b++) out[b] = scale * right[b];
            out += length;
            right += p->symmetric;
            length -= p->symmetric;
        }
    }
}

static inline void put_pairs(int vector, Pairs p) {
    if (p.right.width == 1) {
        /* The pairs are the same either way, and the right factor lies along the vectors. */
        Rows single = p.right;
        p.right = p.left;
        p.left = single;
    }
    if (p.left.width == 0 || p.right.width == 0) return;
#ifdef SMSURV_AVX2
    if (vector == AVX512) {
        if (p.left.width <= 8 && p.right.width <= 8) put_narrow_pairs_avx512(p);
        else put_pairs_avx512(&p);
        return;
    }
    if (vector == AVX2) {
        put_pairs_avx2(&p);
        return;
    }
#endif
    put_pairs_portable(&p);
}

#endif
