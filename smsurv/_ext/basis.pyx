"""Evaluation of spline bases."""

import numpy as np


def piecewise_polynomial(
    const double[::1] x,
    const double[::1] breaks,
    const double[::1] origins,
    const double[:, :, ::1] table,
):
    """Return ``sum_j table[p, j] * (x - origins[p])**j``, p being ``searchsorted(breaks, x)``."""
    cdef Py_ssize_t n = x.shape[0], order = table.shape[1], k = table.shape[2]
    cdef Py_ssize_t i, j, a, p
    cdef double u
    cdef double *row
    cdef const double *coefficients
    if not (table.shape[0] == origins.shape[0] == breaks.shape[0] + 1 and order > 0):
        raise ValueError("The table must have one piece more than there are breaks.")
    result = np.empty((n, k))
    cdef double[:, ::1] out = result
    with nogil:
        for i in range(n):
            p = 0
            for j in range(breaks.shape[0]):
                p += breaks[j] < x[i]
            u = x[i] - origins[p]
            row, coefficients = &out[i, 0], &table[p, order - 1, 0]
            for a in range(k):
                row[a] = coefficients[a]
            for j in range(order - 1):
                coefficients -= k
                for a in range(k):
                    row[a] = row[a] * u + coefficients[a]
    return result
