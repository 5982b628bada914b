/* Gauss-Legendre integrals of exp(cubic) over the panels of some intervals.
 *
 * Each lane of a vector holds one interval. The loops are written once, in moments_loops.h, and
 * compiled for each width of vector. */
#ifndef SMSURV_MOMENTS_H
#define SMSURV_MOMENTS_H

#include "simd.h"

/* The arguments and results of panel_integrals in quadrature.pyx, which describes them. `tilt`,
 * `linear_tilt` and `moments` may be NULL. */
typedef struct {
    const double *local, *start, *stop, *cuts, *table, *nodes, *weights, *tilt, *linear_tilt;
    const ptrdiff_t *index;
    double *gradient, *moments;
    ptrdiff_t intervals, panels, m, n;
} Integrals;

/* Room for intermediate results. `lanes` holds (3 * m + n + 24) * MOST_LANES numbers, and
 * `node_powers` (n * PLAIN_MOMENTS) each node's weight times its powers.
 *
 * Successive intervals often have proportional hazards. So the moments of one row, the leader, are
 * kept for each whole panel, in `shared` (panels * PLAIN_MOMENTS), and `shared_by` (panels) says
 * whose they are. `counts` (panels + 2) serves for sorting. */
typedef struct {
    double *lanes, *node_powers, *shared;
    ptrdiff_t *shared_by, *counts;
    ptrdiff_t leader;
} Workspace;

enum {
    MOST_LANES = 8,
    /* The powers in a cubic, and in the product of two. */
    CUBIC = 4,
    MOMENTS = 7,
    /* Moments under a tilt of degree six draw on six more of the plain ones, which have no tilt. */
    PLAIN_MOMENTS = 13,
    /* The intervals that must follow one, for its panels to be worth sharing. */
    RUN = 32,
    /* Intervals sorted together: enough to fill the lanes with like ones, and still in the cache. */
    BATCH = 128,
    /* Far-apart levels of log hazard are not shared: one row's overflow must not spoil another. */
    FARTHEST_SHARED = 50
};

/* Order the intervals from `begin` by the panel in which they stop, and count them. Then the lanes
 * of a vector cover the same panels, and few of them are idle. */
static inline ptrdiff_t sort_batch(
    const Integrals *job, ptrdiff_t begin, ptrdiff_t *counts, ptrdiff_t *order) {
    const ptrdiff_t size = job->intervals - begin < BATCH ? job->intervals - begin : BATCH;
    const double *stop = job->stop + begin;
    double last_panel[BATCH] = {0};
    for (ptrdiff_t panel = 1; panel < job->panels; panel++)
        for (ptrdiff_t i = 0; i < size; i++) last_panel[i] += job->cuts[panel] < stop[i] ? 1. : 0.;
    memset(counts, 0, (job->panels + 1) * sizeof *counts);
    for (ptrdiff_t i = 0; i < size; i++) counts[(ptrdiff_t)last_panel[i] + 1]++;
    for (ptrdiff_t panel = 1; panel < job->panels; panel++) counts[panel] += counts[panel - 1];
    for (ptrdiff_t i = 0; i < size; i++) order[counts[(ptrdiff_t)last_panel[i]]++] = begin + i;
    return size;
}

/* Whether the interval RUN places on has the same shape of hazard, as then those between may. */
static inline int starts_run(const Integrals *job, ptrdiff_t interval) {
    if (interval + RUN >= job->intervals) return 0;
    const double *local = job->local + job->index[interval] * job->m;
    const double *later = job->local + job->index[interval + RUN] * job->m;
    return memcmp(local + 1, later + 1, (job->m - 1) * sizeof(double)) == 0;
}

/* The leader's moments over a whole panel. */
static inline const double *leader_moments(const Integrals *job, Workspace *work, ptrdiff_t panel) {
    double *shared = work->shared + panel * PLAIN_MOMENTS;
    if (work->shared_by[panel] == work->leader) return shared;
    work->shared_by[panel] = work->leader;
    const double *local = job->local + work->leader * job->m;
    const double *table = job->table + panel * job->m * 4;
    const double half_width = (job->cuts[panel + 1] - job->cuts[panel]) / 2;
    double c[4] = {0, 0, 0, 0};
    for (ptrdiff_t a = 0; a < job->m; a++)
        for (int j = 0; j < 4; j++) c[j] += local[a] * table[4 * a + j];
    memset(shared, 0, PLAIN_MOMENTS * sizeof(double));
    for (ptrdiff_t q = 0; q < job->n; q++) {
        const double u = job->nodes[q];
        double term = half_width * job->weights[q] * exp1(c[0] + u * (c[1] + u * (c[2] + u * c[3])));
        for (int j = 0; j < PLAIN_MOMENTS; j++, term *= u) shared[j] += term;
    }
    return shared;
}

#ifdef SMSURV_AVX2
/* Swap the rows and the columns of an eight by eight matrix. */
SMSURV_AVX512 INLINED void transpose8(__m512d *x) {
    __m512d y[8];
    for (int i = 0; i < 8; i += 2) {
        y[i] = _mm512_unpacklo_pd(x[i], x[i + 1]);
        y[i + 1] = _mm512_unpackhi_pd(x[i], x[i + 1]);
    }
    for (int i = 0; i < 8; i++) {
        int first = (i & 4) + (i & 1);
        x[i] = i & 2 ? _mm512_shuffle_f64x2(y[first], y[first + 2], 0xdd)
                     : _mm512_shuffle_f64x2(y[first], y[first + 2], 0x88);
    }
    for (int i = 0; i < 4; i++) {
        y[i] = _mm512_shuffle_f64x2(x[i], x[i + 4], 0x88);
        y[i + 4] = _mm512_shuffle_f64x2(x[i], x[i + 4], 0xdd);
    }
    for (int i = 0; i < 8; i++) x[i] = y[i];
}

#define TARGET SMSURV_AVX512
#define NAMED(name) name##_avx512
#define INSTRUCTIONS AVX512
#define LANES 8
#include "moments_loops.h"

#define TARGET SMSURV_AVX2
#define NAMED(name) name##_avx2
#define INSTRUCTIONS AVX2
#define LANES 4
#include "moments_loops.h"
#endif

/* GCC and Clang turn vectors of two into NEON or SSE2. Other compilers get plain numbers. */
#define TARGET
#define NAMED(name) name##_portable
#define INSTRUCTIONS PORTABLE
#ifdef __GNUC__
#define LANES 2
#else
#define LANES 1
#endif
#include "moments_loops.h"

static inline void integrate_panels(int vector, const Integrals *job, Workspace *work) {
    for (ptrdiff_t q = 0; q < job->n; q++) {
        double *powers = work->node_powers + q * PLAIN_MOMENTS;
        powers[0] = job->weights[q];
        for (int j = 1; j < PLAIN_MOMENTS; j++) powers[j] = powers[j - 1] * job->nodes[q];
    }
#ifdef SMSURV_AVX2
    if (vector == AVX512) {
        integrate_avx512(job, work);
        return;
    }
    if (vector == AVX2) {
        integrate_avx2(job, work);
        return;
    }
#endif
    integrate_portable(job, work);
}

#endif
