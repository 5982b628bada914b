"""Evaluation of spline bases."""

import numpy as np


def piecewise_polynomial(
    const double[::1] x,
    const double[::1] breaks,
    const double[::1] origins,
    const double[:, :, ::1] table,
):
    """Evaluate piecewise polynomials that share their breaks, by Horner's rule.

    Row i of the result is ``sum(table[p, j] * (x[i] - origins[p])**j for j in range(order))``,
    where ``p = numpy.searchsorted(breaks, x[i])``.

    Parameters
    ----------
    x : ndarray of shape (n_points,)
        Where to evaluate.
    breaks : ndarray of shape (n_pieces - 1,)
        The points between the pieces, sorted.
    origins : ndarray of shape (n_pieces,)
        The point that each piece is expanded about.
    table : ndarray of shape (n_pieces, order, n_functions)
        The coefficients, from the constant upwards.

    Returns
    -------
    ndarray of shape (n_points, n_functions)
    """
    cdef Py_ssize_t n_points = x.shape[0]
    cdef Py_ssize_t order = table.shape[1]
    cdef Py_ssize_t n_functions = table.shape[2]
    cdef Py_ssize_t i, j, function, piece
    cdef double offset
    cdef double *row
    cdef const double *coefficients
    if not (table.shape[0] == origins.shape[0] == breaks.shape[0] + 1 and order > 0):
        raise ValueError("The table must have one piece more than there are breaks.")
    result = np.empty((n_points, n_functions))
    cdef double[:, ::1] out = result
    with nogil:
        for i in range(n_points):
            piece = 0
            for j in range(breaks.shape[0]):
                piece += breaks[j] < x[i]
            offset = x[i] - origins[piece]
            row = &out[i, 0]
            coefficients = &table[piece, order - 1, 0]
            for function in range(n_functions):
                row[function] = coefficients[function]
            for j in range(order - 1):
                coefficients -= n_functions
                for function in range(n_functions):
                    row[function] = row[function] * offset + coefficients[function]
    return result
