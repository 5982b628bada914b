"""Sums of lagged doses, by sliding a window over each subject's sorted records.

A piecewise polynomial of the lag, summed over records, is a piecewise polynomial of time. It is
kept as one polynomial about a recent time, and changes only when a record's lag passes a knot. So
the cost of a time does not depend on the number of records in the window.
"""

from libc.math cimport INFINITY, fabs
from libc.string cimport memset

import numpy as np

# A lag within this share of the time is on a knot but for rounding, and so has not passed it.
cdef double SAME_TIME = 1e-12


cdef struct Window:
    # The arguments of lagged_sums, and their sizes.
    const double *dates
    const double *amounts
    const double *lasting
    const double *knots
    const double *table
    Py_ssize_t k, order, d
    # The subject's records are first:end. Those before passed[j] have passed knot j.
    Py_ssize_t first, end
    Py_ssize_t *passed
    # The sum is a polynomial in t - origin, of shape (order, d, k).
    double origin
    double *polynomial


cdef inline void add_piece(
    Window *window, Py_ssize_t piece, Py_ssize_t lowest, double zero, const double *amount,
    double sign,
) noexcept nogil:
    """Add ``sign * kron(table[piece, p], amount) * (t - zero)**p``, for p from `lowest` up."""
    cdef Py_ssize_t k = window.k
    cdef Py_ssize_t d = window.d
    cdef double shift = window.origin - zero
    cdef Py_ssize_t p, i, a, c
    cdef double binomial_term, factor
    cdef const double *coefficients
    cdef double *target
    for p in range(lowest, window.order):
        coefficients = window.table + (piece * window.order + p) * k
        # The coefficient of u**i in (u + shift)**p.
        binomial_term = sign
        for i in range(p, -1, -1):
            target = window.polynomial + i * k * d
            for c in range(d):
                factor = binomial_term * amount[c]
                for a in range(k):
                    target[c * k + a] += factor * coefficients[a]
            binomial_term *= shift * i / (p - i + 1)


cdef void restart(Window *window, double time, double reach) noexcept nogil:
    """Sum the records anew about `time`. Those with ``date + knot < reach`` have passed a knot."""
    cdef Py_ssize_t last = window.k - 1
    cdef Py_ssize_t j, lower, upper, middle, record
    window.origin = time
    memset(window.polynomial, 0, window.order * window.k * window.d * sizeof(double))
    upper = window.end
    for j in range(window.k):
        lower = window.first
        while lower < upper:
            middle = (lower + upper) // 2
            if window.dates[middle] + window.knots[j] < reach:
                lower = middle + 1
            else:
                upper = middle
        window.passed[j] = lower
    for j in range(last):
        for record in range(window.passed[j + 1], window.passed[j]):
            add_piece(
                window, j, 0, window.dates[record] + window.knots[j],
                window.amounts + record * window.d, 1,
            )
    if window.passed[last] > window.first:
        add_piece(window, last, 0, time, window.lasting + (window.passed[last] - 1) * window.d, 1)


cdef void pass_knot(Window *window, Py_ssize_t j) noexcept nogil:
    """Move the next record from the piece before knot j to the piece after it."""
    cdef Py_ssize_t record = window.passed[j]
    cdef const double *amount = window.amounts + record * window.d
    cdef double date = window.dates[record]
    cdef Py_ssize_t highest = window.order - 1
    window.passed[j] += 1
    if 0 < j < window.k - 1:
        # At an inner knot of a spline, only the highest power changes.
        add_piece(window, j, highest, date + window.knots[j], amount, 1)
        add_piece(window, j - 1, highest, date + window.knots[j], amount, -1)
        return
    add_piece(window, j, 0, date + window.knots[j], amount, 1)
    if j > 0:
        add_piece(window, j - 1, 0, date + window.knots[j - 1], amount, -1)


cdef void slide(Window *window, double time, double reach) noexcept nogil:
    """Move on to a later time."""
    cdef Py_ssize_t j
    for j in range(window.k):
        while (
            window.passed[j] < window.end
            and window.dates[window.passed[j]] + window.knots[j] < reach
        ):
            pass_knot(window, j)
    if window.passed[0] == window.passed[window.k - 1]:
        # An empty window gives an exact zero, and not what rounding has left of its records.
        restart(window, time, reach)


cdef double next_passage(Window *window) noexcept nogil:
    """The time at which a record next passes a knot."""
    cdef double earliest = INFINITY
    cdef Py_ssize_t j
    for j in range(window.k):
        if window.passed[j] < window.end:
            earliest = min(earliest, window.dates[window.passed[j]] + window.knots[j])
    return earliest


cdef inline void evaluate(Window *window, double time, double *work, double *out) noexcept nogil:
    """The sum at a time, by Horner's rule."""
    cdef Py_ssize_t width = window.k * window.d
    cdef double u = time - window.origin
    cdef const double *coefficients = window.polynomial + (window.order - 1) * width
    cdef double *values = out if window.d == 1 else work
    cdef Py_ssize_t a, c, column
    for column in range(width):
        values[column] = coefficients[column] * u + coefficients[column - width]
    coefficients -= width
    while coefficients > window.polynomial:
        coefficients -= width
        for column in range(width):
            values[column] = values[column] * u + coefficients[column]
    if window.d > 1:
        for a in range(window.k):
            for c in range(window.d):
                out[a * window.d + c] = work[c * window.k + a]


def lagged_sums(
    const Py_ssize_t[::1] subjects,
    const double[::1] times,
    const Py_ssize_t[::1] bounds,
    const double[::1] dates,
    const double[:, ::1] amounts,
    const double[:, ::1] lasting,
    const double[::1] knots,
    const double[:, :, ::1] table,
    double longest_slide,
):
    """For each subject and time t, the sum of ``kron(f(t - date), amount)`` over its records.

    The k functions f are zero up to and at the first knot, a spline up to and at the last, and
    constant beyond it. It is fastest if each subject's times come together and in order.

    Parameters
    ----------
    subjects, times : ndarray of shape (n,)
    bounds : ndarray of shape (n_subjects + 1,)
        Subject i has the records ``bounds[i]:bounds[i + 1]``.
    dates : ndarray of shape (records,)
        Sorted within each subject.
    amounts : ndarray of shape (records, d)
    lasting : ndarray of shape (records, d)
        The running sums of `amounts` within each subject. They multiply the constant of f.
    knots : ndarray of shape (k,)
    table : ndarray of shape (k, order, k)
        ``table[j, p]`` holds the coefficients of ``(lag - knots[j])**p`` in f after knot j.
    longest_slide : float
        The records are summed anew after this much time, since rounding errors grow with a
        power of it.

    Returns
    -------
    ndarray of shape (n, k * d)
    """
    cdef Py_ssize_t k = knots.shape[0]
    cdef Py_ssize_t order = table.shape[1]
    cdef Py_ssize_t d = amounts.shape[1]
    if not (table.shape[0] == table.shape[2] == k > 1 and order > 1):
        raise ValueError("The table must have a piece and a function for each knot.")
    result = np.empty((times.shape[0], k * d))
    cdef double[:, ::1] out = result
    cdef double[::1] polynomial = np.empty(order * k * d)
    cdef double[::1] work = np.empty(k * d)
    cdef Py_ssize_t[::1] passed = np.empty(k, dtype=np.intp)
    cdef Window window = Window(
        &dates[0], &amounts[0, 0], &lasting[0, 0], &knots[0], &table[0, 0, 0], k, order, d,
        0, 0, &passed[0], 0, &polynomial[0],
    )
    cdef Py_ssize_t i
    cdef double time, reach
    cdef double passage = INFINITY
    cdef bint continues
    with nogil:
        for i in range(times.shape[0]):
            time = times[i]
            reach = time - SAME_TIME * (fabs(time) + knots[k - 1])
            continues = i > 0 and subjects[i] == subjects[i - 1] and time >= times[i - 1]
            if not continues or time - window.origin > longest_slide:
                window.first = bounds[subjects[i]]
                window.end = bounds[subjects[i] + 1]
                restart(&window, time, reach)
                passage = next_passage(&window)
            elif passage < reach:
                slide(&window, time, reach)
                passage = next_passage(&window)
            evaluate(&window, time, &work[0], &out[i, 0])
    return result
