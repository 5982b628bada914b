"""Running sums along each person's paths through the illness-death model."""

import numpy as np


def running_sums(
    const double[:, :] values, const Py_ssize_t[::1] bounds, bint forwards, bint strictly
):
    """Each row's sum over the rows of its segment up to it, or from it on.

    Segment j is ``bounds[j]:bounds[j + 1]``. If `strictly`, a row's own value is left out.
    """
    cdef Py_ssize_t q = values.shape[1], step = 1 if forwards else -1, j, k, c, i
    cdef Py_ssize_t lag = step if strictly else 0
    sums = np.empty((values.shape[0], q))
    cdef double[:, ::1] out = sums
    with nogil:
        for j in range(bounds.shape[0] - 1):
            i = bounds[j] if forwards else bounds[j + 1] - 1
            for k in range(bounds[j + 1] - bounds[j]):
                if k == 0:
                    for c in range(q):
                        out[i, c] = 0 if strictly else values[i, c]
                else:
                    for c in range(q):
                        out[i, c] = out[i - step, c] + values[i - lag, c]
                i += step
    return sums
