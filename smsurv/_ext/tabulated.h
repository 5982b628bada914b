/* Gauss-Legendre sums of h * b[a] * b[c], from time functions b that are tabulated at the nodes. */
#ifndef SMSURV_TABULATED_H
#define SMSURV_TABULATED_H

#include "quad.h"

/* Some pieces of one row, whose hazard is h = exp(local @ b). `b` is of shape (count, m, n) and
 * `weights` of shape (count, n), where the number of nodes n is a multiple of four. `tilt` holds
 * coefficients on the packed products b[a] * b[c], or is NULL for a factor of one. */
typedef struct {
    const double *local, *b, *weights, *tilt;
    ptrdiff_t count, m, n;
} Pieces;

/* A loop over the nodes four at a time: `node` counts all of them, and `at` is where b[0] is. */
#define FOR_NODES(pieces)                                                   \
    for (ptrdiff_t piece = 0, node = 0; piece < pieces.count; piece++)      \
        for (const double *at = pieces.b + piece * pieces.m * pieces.n;     \
             node < (piece + 1) * pieces.n; node += 4, at += 4)

/* sum over c < size of coefficients[c] * b[c], at four nodes. */
INLINED void combine_functions(
    const double *coefficients, ptrdiff_t size, const double *b, ptrdiff_t n, Quad *sum) {
    *sum = quad_all(0);
    for (ptrdiff_t c = 0; c < size; c++)
        *sum = quad_times_plus(quad_all(coefficients[c]), quad_at(b + c * n), *sum);
}

/* mass = weight * tilt * h, at every node. */
INLINED void find_masses(int vector, const Pieces pieces, double *mass) {
    const ptrdiff_t m = pieces.m, n = pieces.n;
    Quad sum;
    FOR_NODES(pieces) {
        combine_functions(pieces.local, m, at, n, &sum);
        quad_at(mass + node) = sum;
    }
    exp_array(vector, mass, pieces.count * n);
    FOR_NODES(pieces) {
        const double *coefficients = pieces.tilt;
        Quad tilt = quad_all(coefficients ? 0.0 : 1.0);
        for (ptrdiff_t a = 0; coefficients && a < m; coefficients += m - a, a++) {
            combine_functions(coefficients, m - a, at + a * n, n, &sum);
            tilt = quad_times_plus(sum, quad_at(at + a * n), tilt);
        }
        const Quad weight = quad_times(quad_at(pieces.weights + node), tilt);
        quad_at(mass + node) = quad_times(quad_at(mass + node), weight);
    }
}

INLINED void sum_products(
    int vector, const Pieces pieces, ptrdiff_t leading, double *work, double *out) {
    const ptrdiff_t m = pieces.m, n = pieces.n;
    double *mass = work, *scaled = work + pieces.count * n;
    find_masses(vector, pieces, mass);
    for (ptrdiff_t a = 0; a < leading; a++) {
        FOR_NODES(pieces)
            quad_at(scaled + node) = quad_times(quad_at(mass + node), quad_at(at + a * n));
        ptrdiff_t c = a;
        /* Four sums at a time, so that no addition waits for the one before. */
        for (; c + 4 <= m; c += 4, out += 4) {
            Quad sum[4] = {quad_all(0), quad_all(0), quad_all(0), quad_all(0)};
            FOR_NODES(pieces) {
                const Quad factor = quad_at(scaled + node);
                for (int j = 0; j < 4; j++)
                    sum[j] = quad_times_plus(factor, quad_at(at + (c + j) * n), sum[j]);
            }
            quad_transpose(sum);
            const Quad total = quad_add(quad_add(sum[0], sum[1]), quad_add(sum[2], sum[3]));
            quad_at(out) = quad_add(quad_at(out), total);
        }
        for (; c < m; c++, out++) {
            Quad sum = quad_all(0);
            FOR_NODES(pieces)
                sum = quad_times_plus(quad_at(scaled + node), quad_at(at + c * n), sum);
            *out += quad_sum(sum);
        }
    }
}

#ifdef SMSURV_AVX2
SMSURV_AVX2 static void sum_products_avx2(
    int vector, const Pieces *pieces, ptrdiff_t leading, double *work, double *out) {
    sum_products(vector, *pieces, leading, work, out);
}
#endif

/* Add the pieces' sums of tilt * h * b[a] * b[c], for a < leading and a <= c, to `out`.
 * `work` has room for 2 * count * n numbers. */
static void add_pieces(int vector, Pieces pieces, ptrdiff_t leading, double *work, double *out) {
#ifdef SMSURV_AVX2
    if (vector) {
        sum_products_avx2(vector, &pieces, leading, work, out);
        return;
    }
#endif
    sum_products(vector, pieces, leading, work, out);
}

#endif
