"""Sums over risk sets, in one sweep.

Row j is at risk at the event times ``first[j]:last[j]``. Rows enter and leave a running sum, and
one of enormous risk would take every digit with it as it left. So the sums are compensated: they
carry their rounding error beside them, and keep about 32 digits.
"""

import numpy as np


cdef inline void add_exactly(double *high, double *low, double value) noexcept nogil:
    cdef double total = high[0] + value
    cdef double part = total - high[0]
    low[0] += (high[0] - (total - part)) + (value - part)
    high[0] = total


def add_risk_sums(
    double[:, ::1] out,
    const double[:, ::1] values,
    const double[::1] risk,
    const Py_ssize_t[::1] rows,
    const double[::1] scale,
    const Py_ssize_t[::1] first,
    const Py_ssize_t[::1] last,
    const Py_ssize_t[::1] leaving,
    const double[::1] factor,
):
    """``out[k] += factor[k] * sum(scale[j] * risk[rows[j]] * values[rows[j]])``, j at risk at k.

    The entries are sorted by `last`, and ``first < last``. `leaving` sorts them by `first`.
    """
    cdef Py_ssize_t q = values.shape[1], k, c, j, enter = rows.shape[0] - 1, leave = enter
    cdef double weight
    cdef double[::1] high = np.zeros(q), low = np.zeros(q)
    if enter < 0:
        return
    with nogil:
        for k in range(last[enter] - 1, first[leaving[0]] - 1, -1):
            while leave >= 0 and first[leaving[leave]] > k:
                j = leaving[leave]
                weight = scale[j] * risk[rows[j]]
                for c in range(q):
                    add_exactly(&high[c], &low[c], -weight * values[rows[j], c])
                leave -= 1
            if leave == enter:
                for c in range(q):
                    high[c] = low[c] = 0
            while enter >= 0 and last[enter] > k:
                weight = scale[enter] * risk[rows[enter]]
                for c in range(q):
                    add_exactly(&high[c], &low[c], weight * values[rows[enter], c])
                enter -= 1
            if leave > enter:
                for c in range(q):
                    out[k, c] += factor[k] * (high[c] + low[c])


def add_time_sums(
    double[:, ::1] out,
    const double[:, ::1] values,
    const Py_ssize_t[::1] rows,
    const double[::1] scale,
    const Py_ssize_t[::1] first,
    const Py_ssize_t[::1] last,
    const double[::1] factor,
):
    """``out[rows[j]] += scale[j] * sum(factor[k] * values[k])``, k in ``first[j]:last[j]``."""
    cdef Py_ssize_t q = values.shape[1], n = rows.shape[0], k, c, j, a, b
    if n == 0:
        return
    cdef double[:, ::1] high = np.zeros((last[n - 1] + 1, q)), low = np.zeros((last[n - 1] + 1, q))
    with nogil:
        for k in range(last[n - 1]):
            for c in range(q):
                high[k + 1, c], low[k + 1, c] = high[k, c], low[k, c]
                add_exactly(&high[k + 1, c], &low[k + 1, c], factor[k] * values[k, c])
        for j in range(n):
            a, b = first[j], last[j]
            for c in range(q):
                out[rows[j], c] += scale[j] * ((high[b, c] - high[a, c]) + (low[b, c] - low[a, c]))
