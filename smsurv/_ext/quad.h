/* Four numbers that are treated at once, in whatever vector registers the target has.
 *
 * Code that uses them is written once. A function marked INLINED takes the instruction set of its
 * caller, so a caller marked SMSURV_AVX2 gives a second version to choose at run time.
 */
#ifndef SMSURV_QUAD_H
#define SMSURV_QUAD_H

#include "simd.h"

#ifdef __GNUC__
#define CACHE_ALIGNED __attribute__((aligned(64)))
/* Before a loop whose copies would only fill the cache of instructions. */
#define NOT_UNROLLED _Pragma("GCC unroll 1")

/* These are macros because the way to pass a vector depends on the instruction set. */
typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));
#define quad_of(a, b, c, d) ((Quad){a, b, c, d})
#define quad_add(a, b) ((a) + (b))
#define quad_times(a, b) ((a) * (b))
#define quad_item(a, j) ((a)[j])

/* Four of the eight items of a and b. */
#ifdef __clang__
#define quad_pick __builtin_shufflevector
#else
typedef long long QuadPlaces __attribute__((vector_size(32)));
#define quad_pick(a, b, i, j, k, l) __builtin_shuffle(a, b, (QuadPlaces){i, j, k, l})
#endif

#else
#define CACHE_ALIGNED
#define NOT_UNROLLED

typedef struct {
    double items[4];
} Quad;
#define quad_item(a, j) ((a).items[j])

INLINED Quad quad_of(double a, double b, double c, double d) {
    Quad result = {{a, b, c, d}};
    return result;
}

INLINED Quad quad_add(Quad a, Quad b) {
    for (int j = 0; j < 4; j++) a.items[j] += b.items[j];
    return a;
}

INLINED Quad quad_times(Quad a, Quad b) {
    for (int j = 0; j < 4; j++) a.items[j] *= b.items[j];
    return a;
}

INLINED Quad quad_pick(Quad a, Quad b, int i, int j, int k, int l) {
    const int places[4] = {i, j, k, l};
    Quad result;
    for (int n = 0; n < 4; n++) result.items[n] = (places[n] < 4 ? a : b).items[places[n] % 4];
    return result;
}
#endif

/* The four numbers from an address on, to read or to assign to. */
#define quad_at(address) (*(Quad *)(address))
#define quad_all(a) quad_of(a, a, a, a)
#define quad_times_plus(a, b, c) quad_add(quad_times(a, b), c)
#define quad_sum(a) ((quad_item(a, 0) + quad_item(a, 1)) + (quad_item(a, 2) + quad_item(a, 3)))

/* Transpose, in place, the matrix whose rows are these four. */
INLINED void quad_transpose(Quad rows[4]) {
    const Quad upper_even = quad_pick(rows[0], rows[1], 0, 4, 2, 6);
    const Quad upper_odd = quad_pick(rows[0], rows[1], 1, 5, 3, 7);
    const Quad lower_even = quad_pick(rows[2], rows[3], 0, 4, 2, 6);
    const Quad lower_odd = quad_pick(rows[2], rows[3], 1, 5, 3, 7);
    rows[0] = quad_pick(upper_even, lower_even, 0, 1, 4, 5);
    rows[1] = quad_pick(upper_odd, lower_odd, 0, 1, 4, 5);
    rows[2] = quad_pick(upper_even, lower_even, 2, 3, 6, 7);
    rows[3] = quad_pick(upper_odd, lower_odd, 2, 3, 6, 7);
}

#endif
