/* Between polynomials along a row's line and terms on the cells of a Lexis diagram.
 *
 * lexis.pyx explains the words. Pieces are treated LANES at a time and the arithmetic runs across
 * them, so that the vectors are full whatever the degrees of the polynomials.
 */
#ifndef SMSURV_LEXIS_TERMS_H
#define SMSURV_LEXIS_TERMS_H

#include <string.h>

#include "quad.h"

#define LANES 16      /* with more, the slots of a tensor product leave the first-level cache */
#define MOST_SCALES 8 /* time itself included */

typedef double Lanes[LANES];

#define FOR_LANES NOT_UNROLLED for (int lane = 0; lane < LANES; lane++)
/* A loop over the lanes four at a time, and those four of some Lanes. */
#define FOR_QUADS for (int lane = 0; lane < LANES; lane += 4)
#define QUAD(lanes) quad_at((lanes) + lane)
#define FOR_FOUR for (int j = 0; j < 4; j++)
#define FOR_MONOMIALS for (ptrdiff_t m = 0; m < size; m += 4)

/* Piece `lane` runs from `lower` to `upper`, in a panel whose middle is at `panel_middle`. There,
 * x_s = shift[s] + w. Only the last batch is not full, and its other lanes hold leftovers. */
typedef struct {
    Lanes lower, upper, panel_middle, shift[MOST_SCALES];
    ptrdiff_t interval[LANES], row[LANES], panel[LANES];
    int cell[MOST_SCALES][LANES];
    int size, scales;
} Batch;

/* slots[target] = shift[scale] * slots[low] + slots[high]. */
typedef struct {
    ptrdiff_t target, low, high, scale;
} Step;

/* A `table` of shape (cells, width, size), and `features` with `width` numbers per row.
 * `size` is a multiple of four, and `by_piece` has room for that many numbers per lane. `run` sums
 * the moments of the latest pieces, which lie in the cell `run_cell` of the row `run_row`. */
typedef struct {
    const ptrdiff_t *strides, *slots;
    ptrdiff_t size, width, row_stride;
    int onto_features;
    double *table, *features, *by_piece, *run;
    ptrdiff_t run_row, run_cell;
} Term;

/* Some terms, and the steps from the first `powers` slots to those of their monomials. */
typedef struct {
    Term *terms;
    const Step *steps;
    ptrdiff_t term_count, step_count, powers;
    Lanes *slots;
} Terms;

/* The cell of each piece in a term's table. */
INLINED void find_cells(const Term *term, const Batch *batch, int *__restrict cells) {
    FOR_LANES cells[lane] = 0;
    for (int s = 0; s < batch->scales; s++) {
        const int stride = (int)term->strides[s];
        if (stride == 0) continue;
        FOR_LANES cells[lane] += batch->cell[s][lane] * stride;
    }
}

/* out = features @ table, for `size` columns, at most 16, of a table with rows of `stride`. */
INLINED void combine(
    const double *features, ptrdiff_t width, const double *table, ptrdiff_t stride, int size,
    double *out) {
    Quad sum[4];
    FOR_MONOMIALS sum[m / 4] = quad_times(quad_all(features[0]), quad_at(table + m));
    for (ptrdiff_t f = 1; f < width; f++) {
        const Quad feature = quad_all(features[f]);
        table += stride;
        FOR_MONOMIALS sum[m / 4] = quad_times_plus(feature, quad_at(table + m), sum[m / 4]);
    }
    FOR_MONOMIALS quad_at(out + m) = sum[m / 4];
}

/* Add a term's coefficients on its monomials to their slots. */
INLINED void add_coefficients(
    const Term term, ptrdiff_t size, const Batch *batch, const int *cells, Lanes *slots) {
    /* Where each piece has its coefficients: with the piece before, if that is in its cell. */
    const double *source[LANES];
    double *next = term.by_piece;
    ptrdiff_t row = -1, cell = -1;
    FOR_LANES {
        if (batch->row[lane] != row || cells[lane] != cell) {
            row = batch->row[lane];
            cell = cells[lane];
            const double *features = term.features + row * term.row_stride;
            const double *table = term.table + cell * term.width * size;
            ptrdiff_t m = 0;
            for (; m + 16 <= size; m += 16)
                combine(features, term.width, table + m, size, 16, next + m);
            for (; m < size; m += 4) combine(features, term.width, table + m, size, 4, next + m);
            next += size;
        }
        source[lane] = next - size;
    }
    NOT_UNROLLED FOR_MONOMIALS {
        double *target[4];
        FOR_FOUR target[j] = slots[term.slots[m + j]];
        FOR_QUADS {
            Quad square[4];
            FOR_FOUR square[j] = quad_at(source[lane + j] + m);
            quad_transpose(square);
            FOR_FOUR QUAD(target[j]) = quad_add(QUAD(target[j]), square[j]);
        }
    }
}

/* features[row] += table[cell] @ run, and start a new run. */
INLINED void end_run(const Term term, ptrdiff_t size) {
    if (term.run_row < 0) return;
    double *features = term.features + term.run_row * term.row_stride;
    const double *table = term.table + term.run_cell * term.width * size;
    ptrdiff_t f = 0;
    /* Four features at a time, since a sum across one vector is slow. */
    for (; f + 4 <= term.width; f += 4, table += 4 * size) {
        Quad sum[4];
        FOR_FOUR sum[j] = quad_times(quad_at(table + j * size), quad_at(term.run));
        for (ptrdiff_t m = 4; m < size; m += 4) {
            const Quad moments = quad_at(term.run + m);
            FOR_FOUR sum[j] = quad_times_plus(quad_at(table + j * size + m), moments, sum[j]);
        }
        quad_transpose(sum);
        const Quad total = quad_add(quad_add(sum[0], sum[1]), quad_add(sum[2], sum[3]));
        quad_at(features + f) = quad_add(quad_at(features + f), total);
    }
    NOT_UNROLLED for (; f < term.width; f++, table += size) {
        Quad sum = quad_times(quad_at(table), quad_at(term.run));
        for (ptrdiff_t m = 4; m < size; m += 4)
            sum = quad_times_plus(quad_at(table + m), quad_at(term.run + m), sum);
        features[f] += quad_sum(sum);
    }
    FOR_MONOMIALS quad_at(term.run + m) = quad_all(0);
}

/* features[row] += table[cell] @ moments, where a run of pieces in one cell is summed first. */
INLINED void add_to_features(Term *state, ptrdiff_t size, const Batch *batch, const int *cells) {
    Term term = *state;
    const int pieces = batch->size;
    FOR_LANES {
        /* The first lane without a piece ends the last run. */
        const ptrdiff_t row = lane < pieces ? batch->interval[lane] : -1;
        const double *moments = term.by_piece + lane * size;
        if (row != term.run_row || cells[lane] != term.run_cell) {
            end_run(term, size);
            term.run_row = row;
            term.run_cell = cells[lane];
        }
        FOR_MONOMIALS quad_at(term.run + m) = quad_add(quad_at(term.run + m), quad_at(moments + m));
    }
    state->run_row = term.run_row;
    state->run_cell = term.run_cell;
}

/* table[cell] += outer(features[row], moments). Under by= a factor, most features are zero. */
INLINED void add_to_table(const Term term, ptrdiff_t size, const Batch *batch, const int *cells) {
    const int pieces = batch->size;
    const ptrdiff_t cell_stride = term.width * size;
    for (ptrdiff_t f = 0; f < term.width; f++)
        NOT_UNROLLED for (int lane = 0; lane < pieces; lane++) {
            const double feature = term.features[batch->interval[lane] * term.row_stride + f];
            const double *moments = term.by_piece + lane * size;
            double *sums = term.table + f * size + cells[lane] * cell_stride;
            if (feature == 0) continue;
            FOR_MONOMIALS quad_at(sums + m) =
                quad_times_plus(quad_all(feature), quad_at(moments + m), quad_at(sums + m));
        }
}

/* Add the moments in the slots of a term's monomials to the term. */
INLINED void add_moments(
    Term *term, ptrdiff_t size, const Batch *batch, const int *cells, Lanes *slots) {
    double *by_piece = term->by_piece;
    NOT_UNROLLED FOR_MONOMIALS {
        const double *source[4];
        FOR_FOUR source[j] = slots[term->slots[m + j]];
        FOR_QUADS {
            Quad square[4];
            FOR_FOUR square[j] = QUAD(source[j]);
            quad_transpose(square);
            FOR_FOUR quad_at(by_piece + (lane + j) * size + m) = square[j];
        }
    }
    if (term->onto_features)
        add_to_features(term, size, batch, cells);
    else
        add_to_table(*term, size, batch, cells);
}

/* Short loops cost more than their arithmetic, so the compiler is told the usual sizes: those of
 * one cubic, of its square, and of two cubics. */
#define WITH_SIZE(function, term, size, ...)         \
    switch (size) {                                  \
    case 4: function(term, 4, __VA_ARGS__); break;   \
    case 8: function(term, 8, __VA_ARGS__); break;   \
    case 16: function(term, 16, __VA_ARGS__); break; \
    default: function(term, size, __VA_ARGS__);      \
    }

/* From the moments of w, in the first slots, to those of the monomials, added to the terms. */
INLINED void spread(const Terms terms, const Batch *batch) {
    for (const Step *step = terms.steps; step < terms.steps + terms.step_count; step++) {
        const double *shift = batch->shift[step->scale];
        const double *low = terms.slots[step->low], *high = terms.slots[step->high];
        double *target = terms.slots[step->target];
        FOR_QUADS QUAD(target) = quad_times_plus(QUAD(shift), QUAD(low), QUAD(high));
    }
    for (Term *term = terms.terms; term < terms.terms + terms.term_count; term++) {
        int cells[LANES];
        find_cells(term, batch, cells);
        WITH_SIZE(add_moments, term, term->size, batch, cells, terms.slots)
    }
}

/* The adjoint of `spread`: leave the sum of the terms in the first slots, as powers of w. */
INLINED void expand(const Terms terms, const Batch *batch) {
    memset(terms.slots, 0, (terms.powers + terms.step_count) * sizeof(Lanes));
    for (Term *term = terms.terms; term < terms.terms + terms.term_count; term++) {
        int cells[LANES];
        find_cells(term, batch, cells);
        WITH_SIZE(add_coefficients, *term, term->size, batch, cells, terms.slots)
    }
    for (ptrdiff_t k = terms.step_count - 1; k >= 0; k--) {
        const Step *step = terms.steps + k;
        const double *shift = batch->shift[step->scale], *target = terms.slots[step->target];
        double *low = terms.slots[step->low], *high = terms.slots[step->high];
        FOR_QUADS {
            const Quad coefficient = QUAD(target);
            QUAD(low) = quad_times_plus(QUAD(shift), coefficient, QUAD(low));
            QUAD(high) = quad_add(coefficient, QUAD(high));
        }
    }
}

#endif
