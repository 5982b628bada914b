"""Sums over risk sets, in one sweep.

Entry j is the row ``rows[j]``, at risk at the event times ``first[j]:last[j]``. At the k-th its
weight is ``scale[j] @ factor[steps[k]]``. The entries are sorted by `last`, and ``first < last``.

Rows enter and leave a running sum, and one of enormous risk would take every digit with it as it
left. So the sums are compensated: they carry their rounding error beside them, and keep about 32
digits.
"""

import numpy as np

cdef extern from *:
    """
    #if defined(__GNUC__)
    #define prefetch(address) __builtin_prefetch(address)
    #else
    #define prefetch(address) ((void) (address))
    #endif
    """
    void prefetch(const void *address) noexcept nogil

# The rows are read out of order, so each is asked for this many entries before its turn.
cdef enum:
    AHEAD = 12


cdef inline void add_exactly(
    double *high, double *low, double weight, const double *values, Py_ssize_t size
) noexcept nogil:
    cdef Py_ssize_t c
    cdef double before, value, total, part
    for c in range(size):
        before, value = high[c], weight * values[c]
        total = before + value
        part = total - before
        low[c] += (before - (total - part)) + (value - part)
        high[c] = total


cdef inline void add_outer(
    double *high,
    double *low,
    double weight,
    const double *values,
    Py_ssize_t q,
    const double *scale,
    Py_ssize_t rank,
) noexcept nogil:
    cdef Py_ssize_t c
    if rank == 1:
        add_exactly(high, low, weight * scale[0], values, q)
    else:
        for c in range(q):
            add_exactly(high + c * rank, low + c * rank, weight * values[c], scale, rank)


cdef inline double dot(
    const double *scale, const double *high, const double *low, Py_ssize_t rank
) noexcept nogil:
    cdef Py_ssize_t r
    cdef double total = 0
    for r in range(rank):
        total += scale[r] * (high[r] + low[r])
    return total


def add_risk_sums(
    double[:, ::1] out,
    const double[:, ::1] values,
    const double[::1] risk,
    const Py_ssize_t[::1] rows,
    const double[:, ::1] scale,
    const Py_ssize_t[::1] first,
    const Py_ssize_t[::1] last,
    const double[:, ::1] factor,
    const Py_ssize_t[::1] steps,
    const Py_ssize_t[::1] leaving,
):
    """``out[k] += sum(weight * risk[row] * values[row])`` over the entries at risk at k.

    `leaving` sorts the entries by `first`.
    """
    cdef Py_ssize_t q = values.shape[1], rank = scale.shape[1], k, c, r, j
    cdef Py_ssize_t enter = rows.shape[0] - 1, leave = enter
    cdef double total
    cdef const double *own
    cdef double[::1] high = np.zeros(q * rank), low = np.zeros(q * rank)
    if enter < 0:
        return
    with nogil:
        for k in range(last[enter] - 1, first[leaving[0]] - 1, -1):
            while leave >= 0 and first[leaving[leave]] > k:
                if leave >= 2 * AHEAD:
                    j = leaving[leave - 2 * AHEAD]
                    prefetch(&rows[j])
                    prefetch(&first[j])
                    prefetch(&scale[j, 0])
                    prefetch(&scale[j, rank - 1])
                    j = rows[leaving[leave - AHEAD]]
                    prefetch(&risk[j])
                    prefetch(&values[j, 0])
                    prefetch(&values[j, q - 1])
                j = leaving[leave]
                own = &values[rows[j], 0]
                add_outer(&high[0], &low[0], -risk[rows[j]], own, q, &scale[j, 0], rank)
                leave -= 1
            if leave == enter:
                for c in range(q * rank):
                    high[c] = low[c] = 0
            while enter >= 0 and last[enter] > k:
                if enter >= AHEAD:
                    j = rows[enter - AHEAD]
                    prefetch(&risk[j])
                    prefetch(&values[j, 0])
                    prefetch(&values[j, q - 1])
                j = rows[enter]
                add_outer(&high[0], &low[0], risk[j], &values[j, 0], q, &scale[enter, 0], rank)
                enter -= 1
            if leave > enter:
                own = &factor[steps[k], 0]
                for c in range(q):
                    total = 0
                    for r in range(rank):
                        total += own[r] * (high[c * rank + r] + low[c * rank + r])
                    out[k, c] += total


def add_time_sums(
    double[:, ::1] out,
    const double[:, ::1] values,
    const Py_ssize_t[::1] rows,
    const double[:, ::1] scale,
    const Py_ssize_t[::1] first,
    const Py_ssize_t[::1] last,
    const double[:, ::1] factor,
    const Py_ssize_t[::1] steps,
    const Py_ssize_t[::1] leaving,
):
    """``out[row] += sum(weight * values[k])`` over the times k at which each entry is at risk.

    That is the difference of a running sum at an entry's two ends. An interpolated weight, of a
    rank above 1, has fewer digits than a double, so its first end is kept as one number.
    """
    cdef Py_ssize_t q = values.shape[1], rank = scale.shape[1], n = rows.shape[0], k, c, j
    cdef Py_ssize_t begun = 0, ended = 0
    cdef double[::1] high = np.zeros(q * rank), low = np.zeros(q * rank)
    cdef double[:, ::1] opened = np.zeros((n, 2 * q if rank == 1 else q))
    if n == 0:
        return
    with nogil:
        for k in range(first[leaving[0]], last[n - 1]):
            if begun == ended:
                for c in range(q * rank):
                    high[c] = low[c] = 0
            while begun < n and first[leaving[begun]] == k:
                if begun + AHEAD < n:
                    j = leaving[begun + AHEAD]
                    prefetch(&first[j])
                    prefetch(&opened[j, 0])
                    prefetch(&scale[j, 0])
                    prefetch(&scale[j, rank - 1])
                j = leaving[begun]
                for c in range(q):
                    if rank == 1:
                        opened[j, 2 * c], opened[j, 2 * c + 1] = high[c], low[c]
                    else:
                        opened[j, c] = dot(&scale[j, 0], &high[c * rank], &low[c * rank], rank)
                begun += 1
            add_outer(&high[0], &low[0], 1, &values[k, 0], q, &factor[steps[k], 0], rank)
            while ended < n and last[ended] == k + 1:
                if ended + AHEAD < n:
                    prefetch(&out[rows[ended + AHEAD], 0])
                j = ended
                for c in range(q):
                    if rank == 1:
                        out[rows[j], c] += scale[j, 0] * (
                            (high[c] - opened[j, 2 * c]) + (low[c] - opened[j, 2 * c + 1])
                        )
                    else:
                        out[rows[j], c] += (
                            dot(&scale[j, 0], &high[c * rank], &low[c * rank], rank) - opened[j, c]
                        )
                ended += 1


def event_means(
    double[:, ::1] means,
    double[::1] denominators,
    const double[:, ::1] sums,
    const Py_ssize_t[::1] places,
    const double[:, ::1] values,
    const double[::1] risk,
    bint efron,
):
    """For each event, the first of its time's `sums`, and all of them divided by that.

    The events are sorted by their times, `places`. Under Efron's rule the i-th of m tied ones
    first takes ``i / m`` of their ``risk * values`` off the sums.
    """
    cdef Py_ssize_t q = sums.shape[1], n = places.shape[0], begin = 0, end, i, c, k
    cdef double share, inverse
    cdef double[::1] tied = np.zeros(q)
    with nogil:
        while begin < n:
            k, end = places[begin], begin + 1
            while efron and end < n and places[end] == k:
                end += 1
            if end > begin + 1:
                tied[:] = 0
                for i in range(begin, end):
                    for c in range(q):
                        tied[c] += risk[i] * values[i, c]
            for i in range(begin, end):
                share = (i - begin) / <double> (end - begin)
                denominators[i] = sums[k, 0] - (share * tied[0] if share else 0)
                inverse, means[i, 0] = 1 / denominators[i], 1
                for c in range(1, q):
                    means[i, c] = (sums[k, c] - (share * tied[c] if share else 0)) * inverse
            begin = end
