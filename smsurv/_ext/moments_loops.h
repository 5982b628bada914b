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

/* cubic += the powers of u in `coefficients` times the time functions of a panel. */
TARGET INLINED void NAMED(add_cubic)(
    const Vector *coefficients, const double *table, ptrdiff_t m, Vector *cubic) {
    Vector sum[CUBIC];
    for (int j = 0; j < CUBIC; j++) sum[j] = cubic[j];
    for (ptrdiff_t a = 0; a < m; a++, table += CUBIC)
        for (int j = 0; j < CUBIC; j++) sum[j] += coefficients[a] * table[j];
    for (int j = 0; j < CUBIC; j++) cubic[j] = sum[j];
}

/* hazard[q] = exp(cubic(middle + half * nodes[q])), where the cubic is `local` times `table`. */
TARGET INLINED void NAMED(hazard_at_nodes)(
    const Integrals *job, const Vector *local, const double *table, Vector middle, Vector half,
    Vector *hazard) {
    const Vector zero = {0};
    Vector c[CUBIC] = {zero, zero, zero, zero};
    NAMED(add_cubic)(local, table, job->m, c);
    for (ptrdiff_t q = 0; q < job->n; q++) {
        Vector u = middle + half * job->nodes[q];
        hazard[q] = c[0] + u * (c[1] + u * (c[2] + u * c[3]));
    }
    exp_array(INSTRUCTIONS, (double *)hazard, job->n * LANES);
}

/* `count` plain moments over a whole panel, from the power `first` on. Its nodes are the same in
 * every lane. `count` is a constant where this is inlined. */
TARGET INLINED void NAMED(sum_whole_panel)(
    const Integrals *job, const Workspace *work, const Vector *hazard, int first, int count,
    Vector *plain) {
    const double *powers = work->node_powers + first;
    Vector sum[MOMENTS];
    for (int j = 0; j < count; j++) sum[j] = (Vector){0};
    for (ptrdiff_t q = 0; q < job->n; q++, powers += PLAIN_MOMENTS)
        for (int j = 0; j < count; j++) sum[j] += hazard[q] * powers[j];
    for (int j = 0; j < count; j++) plain[first + j] = sum[j];
}

/* The first `count` plain moments over a whole panel, which are 4, 7, 10 or 13. */
TARGET INLINED void NAMED(plain_moments)(
    const Integrals *job, const Workspace *work, const Vector *hazard, int count, Vector *plain) {
    if (count == CUBIC) NAMED(sum_whole_panel)(job, work, hazard, 0, CUBIC, plain);
    else NAMED(sum_whole_panel)(job, work, hazard, 0, MOMENTS, plain);
    if (count == PLAIN_MOMENTS) NAMED(sum_whole_panel)(job, work, hazard, MOMENTS, 6, plain);
    else if (count > MOMENTS) NAMED(sum_whole_panel)(job, work, hazard, MOMENTS, 3, plain);
}

/* sums[j] = scale * sum over r of t[r] * plain[j + r], for a tilt of `terms` coefficients.
 * `count`, the number of sums, is a constant where this is inlined. */
TARGET INLINED void NAMED(tilt_moments)(
    const Vector *plain, const Vector *t, int terms, Vector scale, int count, Vector *sums) {
    for (int j = 0; j < count; j++) sums[j] = t[0] * plain[j];
    for (int r = 1; r < terms; r++)
        for (int j = 0; j < count; j++) sums[j] += t[r] * plain[j + r];
    for (int j = 0; j < count; j++) sums[j] *= scale;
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

/* The rows of a batch are read out of order, so the processor cannot foresee which come next. */
TARGET INLINED void NAMED(prefetch_tilts)(
    const Integrals *job, const ptrdiff_t *intervals, ptrdiff_t panel) {
    for (int lane = 0; lane < LANES; lane++)
        PREFETCH(job->tilt + (job->index[intervals[lane]] * job->panels + panel) * MOMENTS);
}

/* All the results for one vector of intervals. Those of the next vector follow in `intervals`. */
TARGET static void NAMED(integrate_lanes)(
    const Integrals job, Workspace *work, const ptrdiff_t *intervals) {
    const ptrdiff_t m = job.m;
    const Vector zero = {0};
    Vector *local = (Vector *)work->lanes;
    Vector *gradient = local + m + 8;
    Vector *linear_tilt = gradient + m + 8;
    Vector *hazard = linear_tilt + m + 8;
    Vector start = zero, stop = zero, ratio = zero;
    const double *local_rows[LANES], *tilt_rows[LANES], *linear_tilt_rows[LANES];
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
        linear_tilt_rows[lane] = job.linear_tilt ? job.linear_tilt + row * m : NULL;
        gradient_rows[lane] = job.gradient + i * m;
        moment_rows[lane] = job.moments ? job.moments + i * job.panels * MOMENTS : NULL;
        outer_start = job.start[i] < outer_start ? job.start[i] : outer_start;
        inner_start = job.start[i] > inner_start ? job.start[i] : inner_start;
        inner_stop = inner_stop < job.stop[i] ? inner_stop : job.stop[i];
        outer_stop = job.stop[i] > outer_stop ? job.stop[i] : outer_stop;
    }
    for (ptrdiff_t a = 0; a < m; a += 8)
        NAMED(read_columns)(local + a, local_rows, a, m - a < 8 ? m - a : 8);
    for (ptrdiff_t a = 0; job.linear_tilt && a < m; a += 8)
        NAMED(read_columns)(linear_tilt + a, linear_tilt_rows, a, m - a < 8 ? m - a : 8);
    for (ptrdiff_t a = 0; a < m; a++) gradient[a] = zero;
    const int follows = NAMED(follow_leader)(&job, work, local, intervals[0], &ratio);
    int tilt_terms = job.linear_tilt ? CUBIC : 1;
    if (job.tilt) tilt_terms = MOMENTS;
    const int plain_count = (job.moments ? MOMENTS : CUBIC) + tilt_terms - 1;

    for (ptrdiff_t panel = 0; panel < job.panels; panel++) {
        const double left = job.cuts[panel];
        const double right = job.cuts[panel + 1];
        const double *table = job.table + panel * m * 4;
        if (right <= outer_start || left >= outer_stop) continue;
        Vector sums[MOMENTS], tilt[8];
        for (int j = 0; j < MOMENTS; j++) sums[j] = zero;
        if (job.tilt) NAMED(prefetch_tilts)(&job, intervals + LANES, panel);
        if (job.tilt) NAMED(read_columns)(tilt, tilt_rows, panel * MOMENTS, MOMENTS);
        else if (job.linear_tilt) memset(tilt, 0, sizeof tilt);
        else tilt[0] = zero + 1;
        if (job.linear_tilt) NAMED(add_cubic)(linear_tilt, table, m, tilt);
        if (inner_start <= left && right <= inner_stop) {
            Vector plain[PLAIN_MOMENTS], scale;
            if (follows) {
                const double *shared = leader_moments(&job, work, panel);
                for (int j = 0; j < PLAIN_MOMENTS; j++) plain[j] = zero + shared[j];
                scale = ratio;
            } else {
                NAMED(hazard_at_nodes)(&job, local, table, zero, zero + 1, hazard);
                NAMED(plain_moments)(&job, work, hazard, plain_count, plain);
                scale = zero + (right - left) / 2;
            }
            if (job.moments) NAMED(tilt_moments)(plain, tilt, tilt_terms, scale, MOMENTS, sums);
            else NAMED(tilt_moments)(plain, tilt, tilt_terms, scale, CUBIC, sums);
        } else {
            const Vector lower = WHERE(start > left, start, zero + left);
            const Vector upper = WHERE(stop < right, stop, zero + right);
            const double inverse_width = 1 / (right - left);
            const Vector middle = ((lower - left) + (upper - right)) * inverse_width;
            const Vector half = (upper - lower) * inverse_width;
            NAMED(hazard_at_nodes)(&job, local, table, middle, half, hazard);
            if (tilt_terms > 1) NAMED(sum_nodes)(&job, hazard, tilt, middle, half, sums);
            else NAMED(sum_nodes)(&job, hazard, NULL, middle, half, sums);
            /* A lane that is not at risk in this panel may have overflowed. */
            for (int j = 0; j < MOMENTS; j++)
                sums[j] = WHERE(lower < upper, sums[j] * ((upper - lower) / 2), zero);
        }
        if (job.moments) NAMED(write_columns)(sums, moment_rows, panel * MOMENTS, MOMENTS);
        for (ptrdiff_t a = 0; a < m; a++, table += CUBIC) {
            Vector sum = gradient[a];
            for (int j = 0; j < CUBIC; j++) sum += sums[j] * table[j];
            gradient[a] = sum;
        }
    }
    for (ptrdiff_t a = 0; a < m; a += 8)
        NAMED(write_columns)(gradient + a, gradient_rows, a, m - a < 8 ? m - a : 8);
}

TARGET static void NAMED(integrate)(const Integrals *job, Workspace *work) {
    ptrdiff_t order[BATCH + 2 * LANES];
    for (ptrdiff_t begin = 0; begin < job->intervals; begin += BATCH) {
        const ptrdiff_t size = sort_batch(job, begin, work->counts, order);
        const ptrdiff_t width = job->panels * MOMENTS;
        if (job->moments) memset(job->moments + begin * width, 0, size * width * sizeof(double));
        /* Spare lanes repeat the last interval. */
        for (int lane = 0; lane < 2 * LANES; lane++) order[size + lane] = order[size - 1];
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
