/* The loops of moments.h, which includes this file once for each width of vector. It defines:
 *
 * TARGET        the attribute that allows the instructions
 * NAMED(name)   the name of a function or type for this width
 * INSTRUCTIONS  the value of `vector` that it stands for
 * LANES         the length of a vector
 */

#define Vector NAMED(Vector)
#if LANES > 1
typedef double Vector __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef int64_t NAMED(Bits) __attribute__((vector_size(8 * LANES)));
#define LANE(x, lane) (x)[lane]
#define WHERE(test, x, y) \
    ((Vector)(((NAMED(Bits))(test) & (NAMED(Bits))(x)) | (~(NAMED(Bits))(test) & (NAMED(Bits))(y))))
#else
typedef double Vector;
#define LANE(x, lane) (x)
#define WHERE(test, x, y) ((test) ? (x) : (y))
#endif

/* columns[j] = rows[lane][first + j] in each lane, for j < count, which is at most eight.
 * `columns` has room for eight. */
TARGET INLINED void NAMED(read_columns)(
    Vector *columns, const double *const *rows, ptrdiff_t first, ptrdiff_t count) {
#if LANES == 8
    __m512d x[8];
    for (int lane = 0; lane < 8; lane++)
        x[lane] = _mm512_maskz_loadu_pd(first_lanes8(count), rows[lane] + first);
    transpose8(x);
    for (int j = 0; j < 8; j++) columns[j] = x[j];
#else
    for (ptrdiff_t j = 0; j < count; j++) {
        Vector column = {0};
        for (int lane = 0; lane < LANES; lane++) LANE(column, lane) = rows[lane][first + j];
        columns[j] = column;
    }
#endif
}

/* The reverse of read_columns. */
TARGET INLINED void NAMED(write_columns)(
    const Vector *columns, double *const *rows, ptrdiff_t first, ptrdiff_t count) {
#if LANES == 8
    __m512d x[8];
    for (int j = 0; j < 8; j++) x[j] = columns[j < count ? j : 0];
    transpose8(x);
    for (int lane = 0; lane < 8; lane++)
        _mm512_mask_storeu_pd(rows[lane] + first, first_lanes8(count), x[lane]);
#else
    for (int lane = 0; lane < LANES; lane++)
        for (ptrdiff_t j = 0; j < count; j++) rows[lane][first + j] = LANE(columns[j], lane);
#endif
}

/* Whether the rows' coefficients differ from the leader's in the first alone, and by little. */
TARGET INLINED int NAMED(proportional)(const Vector *local, const double *leader, ptrdiff_t m) {
    const Vector zero = {0};
    Vector level = local[0] - leader[0];
    Vector differences = WHERE(level * level < FARTHEST_SHARED * FARTHEST_SHARED, zero, zero + 1);
    for (ptrdiff_t a = 1; a < m; a++) differences += WHERE(local[a] == leader[a], zero, zero + 1);
    for (int lane = 0; lane < LANES; lane++)
        if (LANE(differences, lane) != 0) return 0;
    return 1;
}

/* Whether the lanes are proportional to a leader, who is the first lane's `interval` if the last
 * one will not do. If so, `ratio` becomes their hazards over the leader's. */
TARGET INLINED int NAMED(follow_leader)(
    const Integrals *job, Workspace *work, const Vector *local, ptrdiff_t interval, Vector *ratio) {
    const ptrdiff_t m = job->m;
    if (m == 1) return 0; /* A constant hazard has nothing worth sharing. */
    if (!NAMED(proportional)(local, job->local + work->leader * m, m)) {
        const ptrdiff_t row = job->index[interval];
        if (!starts_run(job, interval)) return 0;
        if (!NAMED(proportional)(local, job->local + row * m, m)) return 0;
        work->leader = row;
    }
    *ratio = local[0] - job->local[work->leader * m];
    exp_array(INSTRUCTIONS, (double *)ratio, LANES);
    return 1;
}

/* hazard[q] = exp(cubic(middle + half * nodes[q])), where the cubic is `local` times `table`. */
TARGET INLINED void NAMED(hazard_at_nodes)(
    const Integrals *job, const Vector *local, const double *table, Vector middle, Vector half,
    Vector *hazard) {
    Vector c0 = {0}, c1 = {0}, c2 = {0}, c3 = {0};
    for (ptrdiff_t a = 0; a < job->m; a++, table += 4) {
        c0 += local[a] * table[0], c1 += local[a] * table[1];
        c2 += local[a] * table[2], c3 += local[a] * table[3];
    }
    for (ptrdiff_t q = 0; q < job->n; q++) {
        Vector u = middle + half * job->nodes[q];
        hazard[q] = c0 + u * (c1 + u * (c2 + u * c3));
    }
    exp_array(INSTRUCTIONS, (double *)hazard, job->n * LANES);
}

/* sums[j] = sum over q of weights[q] * tilt(u) * hazard[q] * u^j. `t` holds the tilt's
 * coefficients, or is NULL for a tilt of one. */
TARGET INLINED void NAMED(sum_nodes)(
    const Integrals *job, const Vector *hazard, const Vector *t, Vector middle, Vector half,
    Vector *sums) {
    for (int j = 0; j < MOMENTS; j++) sums[j] = (Vector){0};
    for (ptrdiff_t q = 0; q < job->n; q++) {
        Vector u = middle + half * job->nodes[q];
        Vector u2 = u * u;
        Vector u3 = u2 * u;
        Vector h = hazard[q] * job->weights[q];
        if (t) h *= t[0] + u * t[1] + u2 * t[2] + u3 * (t[3] + u * t[4] + u2 * t[5] + u3 * t[6]);
        Vector h3 = h * u3;
        sums[0] += h, sums[1] += h * u, sums[2] += h * u2, sums[3] += h3;
        sums[4] += h3 * u, sums[5] += h3 * u2, sums[6] += h3 * u3;
    }
}

/* All the results for one vector of intervals. */
TARGET static void NAMED(integrate_lanes)(
    const Integrals job, Workspace *work, const ptrdiff_t *intervals) {
    const ptrdiff_t m = job.m;
    const Vector zero = {0};
    Vector *local = (Vector *)work->lanes;
    Vector *gradient = local + m + 8;
    Vector *hazard = gradient + m + 8;
    Vector start = zero, stop = zero, ratio = zero;
    const double *local_rows[LANES], *tilt_rows[LANES];
    double *gradient_rows[LANES], *moment_rows[LANES];
    /* Some lane is at risk only within the `outer` times, and all are within the `inner` ones. */
    double outer_start = INFINITY, outer_stop = -INFINITY;
    double inner_start = -INFINITY, inner_stop = INFINITY;
    for (int lane = 0; lane < LANES; lane++) {
        const ptrdiff_t i = intervals[lane];
        const ptrdiff_t row = job.index[i];
        LANE(start, lane) = job.start[i];
        LANE(stop, lane) = job.stop[i];
        local_rows[lane] = job.local + row * m;
        tilt_rows[lane] = job.tilt ? job.tilt + row * job.panels * MOMENTS : NULL;
        gradient_rows[lane] = job.gradient + i * m;
        moment_rows[lane] = job.moments ? job.moments + i * job.panels * MOMENTS : NULL;
        outer_start = job.start[i] < outer_start ? job.start[i] : outer_start;
        inner_start = job.start[i] > inner_start ? job.start[i] : inner_start;
        inner_stop = inner_stop < job.stop[i] ? inner_stop : job.stop[i];
        outer_stop = job.stop[i] > outer_stop ? job.stop[i] : outer_stop;
    }
    for (ptrdiff_t a = 0; a < m; a += 8)
        NAMED(read_columns)(local + a, local_rows, a, m - a < 8 ? m - a : 8);
    for (ptrdiff_t a = 0; a < m; a++) gradient[a] = zero;
    const int follows = NAMED(follow_leader)(&job, work, local, intervals[0], &ratio);

    for (ptrdiff_t panel = 0; panel < job.panels; panel++) {
        const double left = job.cuts[panel];
        const double right = job.cuts[panel + 1];
        const double *table = job.table + panel * m * 4;
        if (right <= outer_start || left >= outer_stop) continue;
        Vector sums[MOMENTS], tilt[8];
        if (job.tilt) NAMED(read_columns)(tilt, tilt_rows, panel * MOMENTS, MOMENTS);
        if (follows && inner_start <= left && right <= inner_stop) {
            const double *shared = leader_moments(&job, work, panel);
            for (int j = 0; j < MOMENTS; j++) {
                Vector sum = zero + (job.tilt ? 0 : shared[j]);
                for (int r = 0; job.tilt && r < MOMENTS; r++) sum += tilt[r] * shared[j + r];
                sums[j] = ratio * sum;
            }
        } else {
            const Vector lower = WHERE(start > left, start, zero + left);
            const Vector upper = WHERE(stop < right, stop, zero + right);
            const double inverse_width = 1 / (right - left);
            const Vector middle = ((lower - left) + (upper - right)) * inverse_width;
            const Vector half = (upper - lower) * inverse_width;
            NAMED(hazard_at_nodes)(&job, local, table, middle, half, hazard);
            if (job.tilt) NAMED(sum_nodes)(&job, hazard, tilt, middle, half, sums);
            else NAMED(sum_nodes)(&job, hazard, NULL, middle, half, sums);
            /* A lane that is not at risk in this panel may have overflowed. */
            for (int j = 0; j < MOMENTS; j++)
                sums[j] = WHERE(lower < upper, sums[j] * ((upper - lower) / 2), zero);
        }
        if (job.moments) NAMED(write_columns)(sums, moment_rows, panel * MOMENTS, MOMENTS);
        for (ptrdiff_t a = 0; a < m; a++, table += 4)
            for (int j = 0; j < 4; j++) gradient[a] += sums[j] * table[j];
    }
    for (ptrdiff_t a = 0; a < m; a += 8)
        NAMED(write_columns)(gradient + a, gradient_rows, a, m - a < 8 ? m - a : 8);
}

TARGET static void NAMED(integrate)(const Integrals *job, Workspace *work) {
    ptrdiff_t order[BATCH + LANES];
    for (ptrdiff_t begin = 0; begin < job->intervals; begin += BATCH) {
        const ptrdiff_t size = sort_batch(job, begin, work->counts, order);
        const ptrdiff_t width = job->panels * MOMENTS;
        if (job->moments) memset(job->moments + begin * width, 0, size * width * sizeof(double));
        /* Spare lanes repeat the last interval. */
        for (int lane = 0; lane < LANES; lane++) order[size + lane] = order[size - 1];
        for (ptrdiff_t i = 0; i < size; i += LANES) NAMED(integrate_lanes)(*job, work, order + i);
    }
}

#undef Vector
#undef LANE
#undef WHERE
#undef TARGET
#undef NAMED
#undef INSTRUCTIONS
#undef LANES
