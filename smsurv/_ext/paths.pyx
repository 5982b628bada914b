"""Running sums along each person's paths through the illness-death model."""

import numpy as np


def running_sums(
    const double[:, :] values, const Py_ssize_t[::1] bounds, bint forwards, bint strictly
):
    """Cumulative sums of the rows within each segment.

    Going forwards and not strictly, a segment's result is ``numpy.cumsum(segment, axis=0)``.

    Parameters
    ----------
    values : ndarray of shape (n_rows, n_columns)
        What to sum.
    bounds : ndarray of shape (n_segments + 1,)
        Segment j is the rows ``bounds[j]:bounds[j + 1]``.
    forwards : bool
        Whether to sum from the segment's first row, or else from its last.
    strictly : bool
        Whether to leave each row's value out of its sum.

    Returns
    -------
    ndarray of shape (n_rows, n_columns)
    """
    cdef Py_ssize_t n_columns = values.shape[1]
    cdef Py_ssize_t step = 1 if forwards else -1
    cdef Py_ssize_t segment, rows_done, column, row
    cdef Py_ssize_t lag = step if strictly else 0
    sums = np.empty((values.shape[0], n_columns))
    cdef double[:, ::1] out = sums
    with nogil:
        for segment in range(bounds.shape[0] - 1):
            row = bounds[segment] if forwards else bounds[segment + 1] - 1
            for rows_done in range(bounds[segment + 1] - bounds[segment]):
                if rows_done == 0:
                    for column in range(n_columns):
                        out[row, column] = 0 if strictly else values[row, column]
                else:
                    for column in range(n_columns):
                        out[row, column] = out[row - step, column] + values[row - lag, column]
                row += step
    return sums
