"""Sums of lagged doses, by sliding a window over each subject's sorted records.

A piecewise polynomial of the lag, summed over records, is a piecewise polynomial of time. It is
kept as one polynomial about a recent time, and changes only when a record's lag passes a knot. So
the cost of a time does not depend on the number of records in the window.
"""

from libc.math cimport INFINITY, fabs
from libc.string cimport memset

import numpy as np

cdef enum:
    ORDER = 5  # the coefficients of a quartic, which is the integral of a cubic

# A lag within this share of the time is on a knot but for rounding, and so has not passed it.
cdef double SAME_TIME = 1e-12


cdef struct Window:
    # The arguments of lagged_sums, and their sizes.
    const double *dates
    const double *amounts
    const double *lasting
    const double *knots
    const double *table
    Py_ssize_t k, d
    # Like the table, the change in the functions at each knot.
    const double *jumps
    # The subject's records are first:end. Those before passed[j] have passed knot j, which the
    # next will pass at the time due[j]. The earliest of those times is due[soonest].
    Py_ssize_t first, end, soonest
    Py_ssize_t *passed
    double *due
    # The sums are polynomials in t - origin, of shape (k * d, ORDER).
    double origin
    double *sums


cdef inline void add_shifted(
    double *sums, const double *polynomials, Py_ssize_t k, double shift, const double *amount,
    Py_ssize_t d,
) noexcept nogil:
    """Add ``kron(f(u + shift), amount)`` to some polynomials in u, for k polynomials f."""
    cdef double shifted[ORDER]
    cdef double factor
    cdef Py_ssize_t a, c, p, lowest
    for a in range(k):
        for p in range(ORDER):
            shifted[p] = polynomials[a * ORDER + p]
        # Horner's rule, repeated, gives the Taylor coefficients at `shift`.
        for lowest in range(ORDER - 1):
            for p in range(ORDER - 2, lowest - 1, -1):
                shifted[p] += shift * shifted[p + 1]
        for c in range(d):
            factor = amount[c]
            for p in range(ORDER):
                sums[p] += factor * shifted[p]
            sums += ORDER


cdef inline void add_record(
    Window *window, const double *table, Py_ssize_t j, Py_ssize_t record
) noexcept nogil:
    """Add a record's amount times the polynomials that `table` has for knot j."""
    cdef double shift = window.origin - window.dates[record] - window.knots[j]
    add_shifted(
        window.sums, table + j * window.k * ORDER, window.k, shift,
        window.amounts + record * window.d, window.d,
    )


cdef inline void set_passed(Window *window, Py_ssize_t j, Py_ssize_t passed) noexcept nogil:
    window.passed[j] = passed
    window.due[j] = window.dates[passed] + window.knots[j] if passed < window.end else INFINITY


cdef inline void find_soonest(Window *window) noexcept nogil:
    cdef Py_ssize_t soonest = 0
    cdef double earliest = window.due[0]
    cdef Py_ssize_t j
    for j in range(1, window.k):
        soonest = j if window.due[j] < earliest else soonest
        earliest = min(earliest, window.due[j])
    window.soonest = soonest


cdef void restart(Window *window, double time, double reach) noexcept nogil:
    """Sum the records anew about `time`. Those with ``date + knot < reach`` have passed a knot."""
    cdef Py_ssize_t last = window.k - 1
    cdef Py_ssize_t upper = window.end
    cdef Py_ssize_t j, lower, middle, record
    for j in range(window.k):
        lower = window.first
        while lower < upper:
            middle = (lower + upper) // 2
            if window.dates[middle] + window.knots[j] < reach:
                lower = middle + 1
            else:
                upper = middle
        set_passed(window, j, lower)
    find_soonest(window)

    window.origin = time
    memset(window.sums, 0, window.k * window.d * ORDER * sizeof(double))
    for j in range(last):
        for record in range(window.passed[j + 1], window.passed[j]):
            add_record(window, window.table, j, record)
    if window.passed[last] > window.first:
        add_shifted(
            window.sums, window.table + last * window.k * ORDER, window.k, 0,
            window.lasting + (window.passed[last] - 1) * window.d, window.d,
        )


cdef void slide(Window *window, double time, double reach) noexcept nogil:
    """Move on to a later time, one passage of a knot after another."""
    cdef Py_ssize_t j
    while window.due[window.soonest] < reach:
        j = window.soonest
        add_record(window, window.jumps, j, window.passed[j])
        set_passed(window, j, window.passed[j] + 1)
        find_soonest(window)
    if window.passed[0] == window.passed[window.k - 1]:
        # An empty window gives an exact zero, and not what rounding has left of its records.
        restart(window, time, reach)


cdef inline void evaluate(
    Window *window, double time, double *out, Py_ssize_t stride
) noexcept nogil:
    """Write the sums at a time, `stride` numbers apart."""
    cdef double u = time - window.origin
    cdef const double *c = window.sums
    cdef Py_ssize_t column
    for column in range(window.k * window.d):
        out[column * stride] = c[0] + u * (c[1] + u * (c[2] + u * (c[3] + u * c[4])))
        c += ORDER


cdef double[:, :, ::1] jumps_at(const double[::1] knots, const double[:, :, ::1] table):
    """Each piece of the table, less the continuation of the piece before it."""
    cdef double[:, :, ::1] jumps = np.array(table)
    cdef double minus_one = -1
    cdef Py_ssize_t k = knots.shape[0]
    cdef Py_ssize_t j
    for j in range(1, k):
        add_shifted(&jumps[j, 0, 0], &table[j - 1, 0, 0], k, knots[j] - knots[j - 1], &minus_one, 1)
    return jumps


def lagged_sums(
    const Py_ssize_t[::1] subjects,
    const double[:, ::1] times,
    const Py_ssize_t[::1] bounds,
    const double[::1] dates,
    const double[:, ::1] amounts,
    const double[:, ::1] lasting,
    const double[::1] knots,
    const double[:, :, ::1] table,
    double longest_slide,
    double[:, :, :] out,
):
    """For each subject and time t, write the sum of ``kron(f(t - date), amount)`` over its records.

    The k functions f are zero up to and at the first knot, piecewise polynomials up to and at the
    last, and constant beyond it. It is fastest if each subject's times come together and in order.

    Parameters
    ----------
    subjects : ndarray of shape (panels,)
    times : ndarray of shape (panels, nodes)
    bounds : ndarray of shape (n_subjects + 1,)
        Subject i has the records ``bounds[i]:bounds[i + 1]``.
    dates : ndarray of shape (records,)
        Sorted within each subject.
    amounts : ndarray of shape (records, d)
    lasting : ndarray of shape (records, d)
        The running sums of `amounts` within each subject. They multiply the constant of f.
    knots : ndarray of shape (k,)
    table : ndarray of shape (k, k, 5)
        ``table[j, a, p]`` is the coefficient of ``(lag - knots[j])**p`` in function a after knot j.
    longest_slide : float
        The records are summed anew after this much time, since rounding errors grow with a
        power of it.
    out : ndarray of shape (panels, k * d, nodes)
    """
    cdef Py_ssize_t k = knots.shape[0]
    cdef Py_ssize_t d = amounts.shape[1]
    cdef Py_ssize_t panels = times.shape[0]
    cdef Py_ssize_t nodes = times.shape[1]
    if not (table.shape[0] == table.shape[1] == k and table.shape[2] == ORDER):
        raise ValueError("The table must have a piece and a quartic for each knot.")
    if not (out.shape[0] == subjects.shape[0] == panels and out.shape[2] == nodes):
        raise ValueError("The output or the subjects do not fit the times.")
    if out.shape[1] != k * d:
        raise ValueError("The output does not fit the functions and the amounts.")
    cdef double[:, :, ::1] jumps = jumps_at(knots, table)
    cdef double[::1] sums = np.empty(k * d * ORDER)
    cdef double[::1] due = np.empty(k)
    cdef Py_ssize_t[::1] passed = np.empty(k, dtype=np.intp)
    cdef Window window = Window(
        &dates[0], &amounts[0, 0], &lasting[0, 0], &knots[0], &table[0, 0, 0], k, d,
        &jumps[0, 0, 0], 0, 0, 0, &passed[0], &due[0], 0, &sums[0],
    )
    cdef Py_ssize_t stride = out.strides[1] // <Py_ssize_t> sizeof(double)
    cdef Py_ssize_t subject = -1
    cdef double last_time = 0
    cdef Py_ssize_t panel, node
    cdef double time, reach
    cdef bint continues
    with nogil:
        for panel in range(panels):
            for node in range(nodes):
                time = times[panel, node]
                reach = time - SAME_TIME * (fabs(time) + knots[k - 1])
                continues = subjects[panel] == subject and time >= last_time
                if not continues or time - window.origin > longest_slide:
                    subject = subjects[panel]
                    window.first = bounds[subject]
                    window.end = bounds[subject + 1]
                    restart(&window, time, reach)
                elif window.due[window.soonest] < reach:
                    slide(&window, time, reach)
                evaluate(&window, time, &out[panel, 0, node], stride)
                last_time = time
