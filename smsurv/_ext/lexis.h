/* Following the rows through a Lexis diagram, and integrating on the way. See lexis.pyx. */
#ifndef SMSURV_LEXIS_H
#define SMSURV_LEXIS_H

#include "lexis_terms.h"

/* Scale s of row i is t + offsets[i, s]. The other arrays are of shape (scales, most_cells). */
typedef struct {
    ptrdiff_t scales, most_cells, panels;
    double lower, upper;
    const double *ends, *centres, *offsets;
} Diagram;

typedef enum { INTEGRATE, SUM_MOMENTS, EXPAND } Task;

/* `values` has `columns` numbers per interval: `depth` of them, and then either nothing or `powers`
 * per panel. SUM_MOMENTS reads it, and the other tasks write it. Only INTEGRATE uses the members
 * after it, and there `linear_tilt` and `tilt`, which adds to it, may be NULL. Without `index`, the
 * intervals are the rows' whole lines. */
typedef struct {
    Task task;
    int vector;
    Diagram diagram;
    Terms *terms;
    ptrdiff_t intervals, powers, depth, columns;
    double *values;
    const ptrdiff_t *index;
    const double *start, *stop, *nodes, *weights, *tilt;
    ptrdiff_t node_count;
    Terms *log_hazard, *linear_tilt;
    Lanes *at_nodes, *tilt_powers;
} Job;

/* A polynomial of `powers` coefficients at w, by Horner's rule. */
INLINED void horner(Lanes *coefficients, ptrdiff_t powers, const double *w, double *out) {
    Quad sum[LANES / 4];
    FOR_QUADS sum[lane / 4] = QUAD(coefficients[powers - 1]);
    for (ptrdiff_t j = powers - 2; j >= 0; j--)
        FOR_QUADS sum[lane / 4] = quad_times_plus(sum[lane / 4], QUAD(w), QUAD(coefficients[j]));
    FOR_QUADS QUAD(out) = sum[lane / 4];
}

/* Read each piece's numbers from an array with a full row of values per row. */
INLINED void read_panels(const Job *job, const double *values, const Batch *batch, Lanes *out) {
    const ptrdiff_t powers = job->powers;
    const ptrdiff_t columns = job->depth + job->diagram.panels * powers;
    FOR_QUADS {
        const double *source[4];
        FOR_FOUR source[j] =
            values + batch->row[lane + j] * columns + job->depth + batch->panel[lane + j] * powers;
        for (ptrdiff_t j = 0; j < powers; j++)
            QUAD(out[j]) = quad_of(source[0][j], source[1][j], source[2][j], source[3][j]);
    }
}

INLINED void write_panels(const Job *job, const Batch *batch, Lanes *by_power) {
    const ptrdiff_t powers = job->powers;
    for (int lane = 0; lane < batch->size; lane++) {
        double *target = job->values + batch->interval[lane] * job->columns + job->depth;
        const double *source = by_power[0] + lane;
        target += batch->panel[lane] * powers;
        /* The number of powers is odd. */
        target[0] = source[0];
        for (ptrdiff_t j = 1; j < powers; j += 2) {
            target[j] = source[j * LANES];
            target[j + 1] = source[(j + 1) * LANES];
        }
    }
}

/* Multiply the masses at the nodes w by the tilt, whose linear part has been expanded. */
INLINED void apply_tilt(const Job *job, const Batch *batch, Lanes *w, Lanes *mass) {
    Lanes *tilt = job->linear_tilt->slots;
    ptrdiff_t powers = job->powers / 2 + 1;
    Lanes value;
    if (job->tilt) {
        Lanes *linear = tilt;
        tilt = job->tilt_powers;
        read_panels(job, job->tilt, batch, tilt);
        for (ptrdiff_t j = 0; j < powers; j++)
            FOR_QUADS QUAD(tilt[j]) = quad_add(QUAD(tilt[j]), QUAD(linear[j]));
        powers = job->powers;
    }
    for (ptrdiff_t q = 0; q < job->node_count; q++) {
        horner(tilt, powers, w[q], value);
        FOR_QUADS QUAD(mass[q]) = quad_times(QUAD(mass[q]), QUAD(value));
    }
}

/* out[j] = sum over the nodes of mass * w^j, for j < count. The masses are overwritten. */
INLINED void sum_powers(ptrdiff_t nodes, Lanes *w, Lanes *mass, ptrdiff_t count, Lanes *out) {
    for (ptrdiff_t first = 0; first < count; first += 4)
        NOT_UNROLLED FOR_QUADS {
            Quad sum[4];
            FOR_FOUR sum[j] = quad_all(0);
            NOT_UNROLLED for (ptrdiff_t q = 0; q < nodes; q++) {
                const Quad node = QUAD(w[q]), square = quad_times(node, node);
                const Quad term = QUAD(mass[q]), later_term = quad_times(term, square);
                sum[0] = quad_add(term, sum[0]);
                sum[1] = quad_times_plus(term, node, sum[1]);
                sum[2] = quad_add(later_term, sum[2]);
                sum[3] = quad_times_plus(later_term, node, sum[3]);
                QUAD(mass[q]) = quad_times(later_term, square);
            }
            FOR_FOUR if (first + j < count) QUAD(out[first + j]) = sum[j];
        }
}

/* From the expanded log hazard to the pieces' moments of w, in the first slots of the terms. */
INLINED void integrate(const Job *job, const Batch *batch) {
    const ptrdiff_t nodes = job->node_count;
    const ptrdiff_t basis_powers = job->powers / 2 + 1;
    const ptrdiff_t moments = job->columns > job->depth ? job->powers : basis_powers;
    const double per_unit = 1 / (job->diagram.upper - job->diagram.lower);
    Lanes *w = job->at_nodes, *mass = job->at_nodes + nodes, *out = job->terms->slots;
    CACHE_ALIGNED Lanes middle, half, half_length;
    FOR_LANES {
        half_length[lane] = (batch->upper[lane] - batch->lower[lane]) / 2;
        half[lane] = half_length[lane] * per_unit;
        middle[lane] = (batch->lower[lane] - batch->panel_middle[lane]) * per_unit + half[lane];
    }
    for (ptrdiff_t q = 0; q < nodes; q++) {
        const Quad node = quad_all(job->nodes[q]);
        FOR_QUADS QUAD(w[q]) = quad_times_plus(QUAD(half), node, QUAD(middle));
        horner(job->log_hazard->slots, basis_powers, w[q], mass[q]);
    }
    exp_array(job->vector, mass[0], nodes * LANES);
    for (ptrdiff_t q = 0; q < nodes; q++) {
        const Quad weight = quad_all(job->weights[q]);
        FOR_QUADS QUAD(mass[q]) = quad_times(QUAD(mass[q]), quad_times(weight, QUAD(half_length)));
    }
    if (job->linear_tilt) apply_tilt(job, batch, w, mass);
    sum_powers(nodes, w, mass, moments, out);
}

INLINED void do_task(const Job *job, const Batch *batch) {
    Lanes *slots = job->terms->slots;
    /* A loop, so that the long code of `expand` is inlined only once. */
    const Terms *sums[2] = {job->task == EXPAND ? job->terms : job->log_hazard, job->linear_tilt};
    NOT_UNROLLED for (int k = 0; k < 2; k++)
        if (sums[k]) expand(*sums[k], batch);
    if (job->task == INTEGRATE) integrate(job, batch);
    if (job->task == SUM_MOMENTS)
        read_panels(job, job->values, batch, slots);
    else if (job->columns > job->depth)
        write_panels(job, batch, slots);
    if (job->task != EXPAND) spread(*job->terms, batch);
}

static void do_task_portable(const Job *job, const Batch *batch) { do_task(job, batch); }

#ifdef SMSURV_AVX2
SMSURV_AVX2 static void do_task_avx2(const Job *job, const Batch *batch) { do_task(job, batch); }
#else
#define do_task_avx2 do_task_portable
#endif

static void finish_batch(const Job *job, Batch *batch) {
    (job->vector ? do_task_avx2 : do_task_portable)(job, batch);
    batch->size = 0;
}

/* Whether a job needs a panel. Outside a row's time at risk, there are no moments to sum. */
INLINED int is_needed(const Job *job, const double *values, ptrdiff_t panel) {
    if (job->task != SUM_MOMENTS) return 1;
    const double *moments = values + job->depth + panel * job->powers;
    for (ptrdiff_t j = 0; j < job->powers; j++)
        if (moments[j] != 0) return 1;
    return 0;
}

/* On one scale: a row's cell, and the times at which it is at that cell's centre and end. */
typedef struct {
    ptrdiff_t cell;
    double at_centre, at_end;
} Place;

INLINED Place place_in(const Diagram *diagram, ptrdiff_t scale, ptrdiff_t cell, double offset) {
    const ptrdiff_t entry = scale * diagram->most_cells + cell;
    const Place place = {cell, diagram->centres[entry] - offset, diagram->ends[entry] - offset};
    return place;
}

/* Follow an interval's row from panel to panel. Returns zero if the row has too many panels. */
INLINED int follow(const Job *job, ptrdiff_t interval, Batch *batch) {
    const Diagram diagram = job->diagram;
    const ptrdiff_t row = job->index ? job->index[interval] : interval;
    const double start = job->index ? job->start[interval] : diagram.lower;
    const double stop = job->index ? job->stop[interval] : diagram.upper;
    const double per_unit = 1 / (diagram.upper - diagram.lower);
    const double *offsets = diagram.offsets + row * diagram.scales;
    double *values = job->values + interval * job->columns;
    if (job->task != SUM_MOMENTS) memset(values, 0, job->columns * sizeof(double));

    Place places[MOST_SCALES];
    for (ptrdiff_t s = 0; s < diagram.scales; s++) {
        const double *ends = diagram.ends + s * diagram.most_cells;
        ptrdiff_t cell = 0;
        while (ends[cell] - offsets[s] <= diagram.lower) cell++;
        places[s] = place_in(&diagram, s, cell, offsets[s]);
    }
    double time = diagram.lower;
    for (ptrdiff_t panel = 0; time < stop && time < diagram.upper; panel++) {
        if (panel == diagram.panels) return 0;
        double end = diagram.upper;
        ptrdiff_t ending = 0;
        NOT_UNROLLED for (ptrdiff_t s = 0; s < diagram.scales; s++) {
            ending = places[s].at_end < end ? s : ending;
            end = places[s].at_end < end ? places[s].at_end : end;
        }
        const double lower = start > time ? start : time;
        const double upper = stop < end ? stop : end;
        if (lower < upper && is_needed(job, values, panel)) {
            const int lane = batch->size++;
            const double middle = (time + end) / 2;
            batch->interval[lane] = interval;
            batch->row[lane] = row;
            batch->panel[lane] = panel;
            batch->lower[lane] = lower;
            batch->upper[lane] = upper;
            batch->panel_middle[lane] = middle;
            NOT_UNROLLED for (ptrdiff_t s = 0; s < diagram.scales; s++) {
                batch->cell[s][lane] = (int)places[s].cell;
                batch->shift[s][lane] = (middle - places[s].at_centre) * per_unit;
            }
            if (batch->size == LANES) finish_batch(job, batch);
        }
        /* If two scales change their cells at once, the next panel is empty. */
        if (end < diagram.upper)
            places[ending] = place_in(&diagram, ending, places[ending].cell + 1, offsets[ending]);
        time = end;
    }
    return 1;
}

/* Returns zero if a row has too many panels. */
static int run_job(const Job *job) {
    CACHE_ALIGNED Batch batch;
    if (job->intervals == 0) return 1;
    memset(&batch, 0, sizeof(batch));
    batch.scales = (int)job->diagram.scales;
    for (ptrdiff_t interval = 0; interval < job->intervals; interval++)
        if (!follow(job, interval, &batch)) return 0;
    finish_batch(job, &batch);
    return 1;
}

#endif
