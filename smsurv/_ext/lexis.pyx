"""Integrals of a hazard whose log is a polynomial in several time scales, cell by cell.

Scale s of a row is ``t + offsets[row, s]``. Its knots cut it into *cells*, and ``x_s`` is the
distance from the centre of a cell. A row's *panels* are the stretches of time in which it changes
no cell, and w is the time from the middle of a panel. The unit of both is the diagram's range of
time. So on a panel ``x_s = shift_s + w``, and the integrals ``M(e, j)`` of
``h * prod(x_s ** e_s) * w**j`` follow from those of ``h * w**j`` by the *steps*::

    M(e + unit_s, j) = shift_s * M(e, j) + M(e, j + 1)

Each of those integrals has a *slot*. Taken backwards, the same steps turn a polynomial in the x_s
into one in w. A *term* is the function ``features[row] @ table[cell] @ monomials(x)``, and a
*piece* is an interval's part of a panel.

An array of *values* has a row per interval: one number per time function, and then one per power
of w on each panel. They are either integrals of those functions, or coefficients on them.

The arguments `diagram` and `terms` are a `Diagram` and a `Terms` of ``smsurv.hazard._scales``.
"""

from libc.stdlib cimport calloc, free

from smsurv._ext.dispatch cimport vector

import numpy as np

cdef extern from "lexis.h" nogil:
    enum:
        LANES
        MOST_SCALES

    ctypedef double *Lanes

    ctypedef struct Diagram:
        Py_ssize_t scales, most_cells, panels
        double lower, upper
        const double *ends
        const double *centres
        const double *offsets

    ctypedef struct Step:
        pass

    ctypedef struct Term:
        const Py_ssize_t *strides
        const Py_ssize_t *slots
        Py_ssize_t size, width, row_stride
        bint onto_features
        double *table
        double *features
        double *by_piece
        double *run
        Py_ssize_t run_row

    ctypedef struct Terms:
        Term *terms
        const Step *steps
        Py_ssize_t term_count, step_count, powers
        Lanes *slots

    ctypedef enum Task:
        INTEGRATE
        SUM_MOMENTS
        EXPAND

    ctypedef struct Job:
        Task task
        int vector
        Diagram diagram
        Terms *terms
        Py_ssize_t intervals, powers, depth, columns
        double *values
        const Py_ssize_t *index
        const double *start
        const double *stop
        const double *nodes
        const double *weights
        const double *tilt
        Py_ssize_t node_count
        Terms *log_hazard
        Terms *linear_tilt
        Lanes *at_nodes
        Lanes *tilt_powers

    bint run_job(const Job *job)

SCALE_LIMIT = MOST_SCALES


cdef require(bint fits):
    if not fits:
        raise ValueError("The shapes of the arrays do not fit together.")


cdef class _Job:
    """A job for the C code, which checks the arrays that it points to and keeps them alive."""

    cdef Job job
    cdef Terms term_sets[3]
    cdef Py_ssize_t set_count, full_columns
    cdef list arrays

    def __init__(self, Task task, diagram, const double[:, ::1] offsets, Py_ssize_t intervals):
        cdef const double[:, ::1] ends = diagram.ends
        cdef const double[:, ::1] centres = diagram.centres
        require(offsets.shape[1] == ends.shape[0] <= MOST_SCALES)
        self.arrays = [diagram, offsets]
        self.job.task = task
        self.job.vector = vector
        self.job.intervals = intervals
        self.job.powers = diagram.powers
        self.job.depth = diagram.depth
        self.full_columns = diagram.columns
        self.job.diagram = Diagram(
            ends.shape[0], ends.shape[1], diagram.panels, diagram.lower, diagram.upper,
            &ends[0, 0], &centres[0, 0], &offsets[0, 0],
        )

    def __dealloc__(self):
        for place in range(self.set_count):
            free(self.term_sets[place].terms)

    cdef double *room(self, Py_ssize_t size) except NULL:
        """Zeroed working memory, which starts on a cache line of eight numbers."""
        cdef double[::1] memory = np.zeros(size + 8)
        self.arrays.append(memory)
        return &memory[(-<size_t> &memory[0] % 64) // 8]

    cdef set_values(self, const double[:, ::1] values, bint needs_panels):
        """Point to the values, which may lack their panels unless those are needed."""
        has_panels = values.shape[1] == self.full_columns
        require(has_panels or values.shape[1] == self.job.depth and not needs_panels)
        require(values.shape[0] == self.job.intervals)
        self.job.values = <double *> &values[0, 0]
        self.job.columns = values.shape[1]

    cdef Terms *add_terms(self, terms, Py_ssize_t rows) except NULL:
        """The C form of some terms, whose features have this number of rows."""
        cdef const Py_ssize_t[:, ::1] steps = terms.steps
        cdef const Py_ssize_t[::1] strides, slots
        cdef const double[:, :, ::1] table
        cdef const double[:, :] features
        cdef Term *target
        cdef Terms *result = &self.term_sets[self.set_count]
        result.terms = <Term *> calloc(len(terms.terms) + 1, sizeof(Term))
        if result.terms == NULL:
            raise MemoryError
        self.set_count += 1
        self.arrays.append(terms)
        result.term_count = len(terms.terms)
        result.steps = <const Step *> &steps[0, 0]
        result.step_count = steps.shape[0]
        result.powers = self.job.powers
        result.slots = <Lanes *> self.room((result.powers + result.step_count) * LANES)
        for place in range(result.term_count):
            term = terms.terms[place]
            strides = term.strides
            slots = terms.slots[place]
            table = term.table
            features = term.features
            require(strides.shape[0] == self.job.diagram.scales)
            require(slots.shape[0] == table.shape[2] and slots.shape[0] % 4 == 0)
            require(features.shape[0] == rows and features.shape[1] == table.shape[1])
            require(rows == 0 or features.shape[1] == 1 or features.strides[1] == sizeof(double))
            target = &result.terms[place]
            target.strides = &strides[0]
            target.slots = &slots[0]
            target.size = table.shape[2]
            target.width = table.shape[1]
            target.table = <double *> &table[0, 0, 0]
            target.features = <double *> &features[0, 0]
            target.row_stride = features.strides[0] // <Py_ssize_t> sizeof(double)
            target.onto_features = term.onto_features
            target.by_piece = self.room(target.size * (LANES + 1))
            target.run = target.by_piece + target.size * LANES
            target.run_row = -1
        return result

    cdef run(self):
        cdef bint fits
        with nogil:
            fits = run_job(&self.job)
        if not fits:
            raise ValueError("A row has more panels than its diagram allows.")


def integrate(
    diagram,
    const double[:, ::1] offsets,
    const Py_ssize_t[::1] index,
    const double[::1] start,
    const double[::1] stop,
    const double[::1] nodes,
    const double[::1] weights,
    log_hazard,
    const double[:, ::1] tilt,
    linear_tilt,
    integrals,
    gradient,
):
    """Integrate ``tilt * h`` over some intervals, times each time function and each power of w.

    Parameters
    ----------
    diagram : Diagram
    offsets : ndarray of shape (rows, scales)
        They must be finite.
    index, start, stop : ndarray of shape (intervals,)
        The row and the ends of each interval.
    nodes, weights : ndarray of shape (n,)
        A rule on [-1, 1], which is applied to each piece.
    log_hazard : Terms
        Their sum is ``log h``.
    tilt : ndarray of shape (rows, depth + panels * powers), or None
        The tilt's coefficients on the panels' powers. Its first columns are not read.
    linear_tilt : Terms or None
        The rest of the tilt, a combination of the time functions. None stands for a tilt of 1.
    integrals : ndarray of shape (intervals, depth + panels * powers) or (intervals, depth)
        It is overwritten by the results.
    gradient : Terms
        The time functions, with the first columns of `integrals` as their features.
    """
    cdef Py_ssize_t rows = offsets.shape[0]
    cdef Py_ssize_t intervals = index.shape[0]
    cdef Py_ssize_t i
    cdef _Job holder = _Job(INTEGRATE, diagram, offsets, intervals)
    cdef Job *job = &holder.job
    require(start.shape[0] == stop.shape[0] == intervals and nodes.shape[0] == weights.shape[0])
    for i in range(intervals):
        if not 0 <= index[i] < rows:
            raise IndexError("An interval's row is out of range.")
    job.index = &index[0]
    job.start = &start[0]
    job.stop = &stop[0]
    job.nodes = &nodes[0]
    job.weights = &weights[0]
    job.node_count = nodes.shape[0]
    job.at_nodes = <Lanes *> holder.room(2 * job.node_count * LANES)
    job.log_hazard = holder.add_terms(log_hazard, rows)
    job.terms = holder.add_terms(gradient, intervals)
    holder.set_values(integrals, needs_panels=False)
    if linear_tilt is not None:
        job.linear_tilt = holder.add_terms(linear_tilt, rows)
    if tilt is not None:
        require(linear_tilt is not None)
        require(tilt.shape[0] == rows and tilt.shape[1] == holder.full_columns)
        job.tilt = &tilt[0, 0]
        job.tilt_powers = <Lanes *> holder.room(job.powers * LANES)
    holder.run()


def sum_moments(diagram, const double[:, ::1] offsets, integrals, terms):
    """Turn the rows' moments of w into those of the terms' monomials, and add them to the terms.

    With a row's moments m in a cell, a term gets ``features[row] += table[cell] @ m`` if it is
    `onto_features`, and else ``table[cell] += outer(features[row], m)``.

    Parameters
    ----------
    diagram : Diagram
    offsets : ndarray of shape (rows, scales)
    integrals : ndarray of shape (rows, depth + panels * powers)
    terms : Terms
    """
    cdef _Job holder = _Job(SUM_MOMENTS, diagram, offsets, offsets.shape[0])
    holder.job.terms = holder.add_terms(terms, offsets.shape[0])
    holder.set_values(integrals, needs_panels=True)
    holder.run()


def expand_terms(diagram, const double[:, ::1] offsets, terms):
    """Write the sum of some terms as a polynomial in w, on each panel of each row.

    Parameters
    ----------
    diagram : Diagram
    offsets : ndarray of shape (rows, scales)
    terms : Terms

    Returns
    -------
    ndarray of shape (rows, depth + panels * powers)
        Coefficients, of which those on the time functions are zero.
    """
    cdef _Job holder = _Job(EXPAND, diagram, offsets, offsets.shape[0])
    coefficients = np.empty((offsets.shape[0], holder.full_columns))
    holder.job.terms = holder.add_terms(terms, offsets.shape[0])
    holder.set_values(coefficients, needs_panels=True)
    holder.run()
    return coefficients
