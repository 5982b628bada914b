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
    """Do ``high += weight * values``, and add its rounding error to `low` (Knuth's two-sum)."""
    cdef Py_ssize_t c
    cdef double before, value, total, part
    for c in range(size):
        before = high[c]
        value = weight * values[c]
        total = before + value
        part = total - before
        low[c] += (before - (total - part)) + (value - part)
        high[c] = total


cdef inline void add_outer(
    double *high,
    double *low,
    double weight,
    const double *values,
    Py_ssize_t width,
    const double *scale,
    Py_ssize_t rank,
) noexcept nogil:
    """Add ``weight * numpy.outer(values, scale)``, of shape (width, rank), to a compensated sum."""
    cdef Py_ssize_t c
    if rank == 1:
        add_exactly(high, low, weight * scale[0], values, width)
    else:
        for c in range(width):
            add_exactly(high + c * rank, low + c * rank, weight * values[c], scale, rank)


cdef inline double dot(
    const double *scale, const double *high, const double *low, Py_ssize_t rank
) noexcept nogil:
    """Return ``scale @ (high + low)``."""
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
    """Add to each event time the weighted sum over its risk set.

    With ``W[k, j]`` the weight of entry j at time k, or 0 if it is not at risk then, this is
    ``out += W @ (risk[rows, None] * values[rows])``. The sweep runs backwards in time.

    Parameters
    ----------
    out : ndarray of shape (n_times, width)
    values : ndarray of shape (nobs, width)
    risk : ndarray of shape (nobs,)
    rows : ndarray of shape (n_entries,)
        The row of each entry.
    scale : ndarray of shape (n_entries, rank)
        The entry's side of the weights.
    first, last : ndarray of shape (n_entries,)
        An entry is at risk at the event times ``first:last``.
    factor : ndarray of shape (n_steps, rank)
        The time's side of the weights.
    steps : ndarray of shape (n_times,)
        The row of `factor` for each event time.
    leaving : ndarray of shape (n_entries,)
        The order that sorts the entries by `first`.
    """
    cdef Py_ssize_t width = values.shape[1]
    cdef Py_ssize_t rank = scale.shape[1]
    cdef Py_ssize_t k, c, r, j
    cdef Py_ssize_t enter = rows.shape[0] - 1
    cdef Py_ssize_t leave = enter
    cdef double total
    cdef const double *row_values
    cdef const double *time_factor
    cdef double[::1] high = np.zeros(width * rank)
    cdef double[::1] low = np.zeros(width * rank)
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
                    prefetch(&values[j, width - 1])
                j = leaving[leave]
                row_values = &values[rows[j], 0]
                add_outer(&high[0], &low[0], -risk[rows[j]], row_values, width, &scale[j, 0], rank)
                leave -= 1
            # An empty risk set sheds what rounding error is left.
            if leave == enter:
                for c in range(width * rank):
                    high[c] = 0
                    low[c] = 0
            while enter >= 0 and last[enter] > k:
                if enter >= AHEAD:
                    j = rows[enter - AHEAD]
                    prefetch(&risk[j])
                    prefetch(&values[j, 0])
                    prefetch(&values[j, width - 1])
                j = rows[enter]
                add_outer(&high[0], &low[0], risk[j], &values[j, 0], width, &scale[enter, 0], rank)
                enter -= 1
            if leave > enter:
                time_factor = &factor[steps[k], 0]
                for c in range(width):
                    total = 0
                    for r in range(rank):
                        total += time_factor[r] * (high[c * rank + r] + low[c * rank + r])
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
    """Add to each row the weighted sum over the event times at which it is at risk.

    With ``W`` as in `add_risk_sums`, this is ``numpy.add.at(out, rows, W.T @ values)``.

    That is the difference of a running sum at an entry's two ends. An interpolated weight, of a
    rank above 1, has fewer digits than a double, so its first end is kept as one number.

    Parameters
    ----------
    out : ndarray of shape (nobs, width)
    values : ndarray of shape (n_times, width)
    rows : ndarray of shape (n_entries,)
        The row of each entry.
    scale : ndarray of shape (n_entries, rank)
        The entry's side of the weights.
    first, last : ndarray of shape (n_entries,)
        An entry is at risk at the event times ``first:last``.
    factor : ndarray of shape (n_steps, rank)
        The time's side of the weights.
    steps : ndarray of shape (n_times,)
        The row of `factor` for each event time.
    leaving : ndarray of shape (n_entries,)
        The order that sorts the entries by `first`.
    """
    cdef Py_ssize_t width = values.shape[1]
    cdef Py_ssize_t rank = scale.shape[1]
    cdef Py_ssize_t n_entries = rows.shape[0]
    cdef Py_ssize_t k, c, j
    cdef Py_ssize_t begun = 0
    cdef Py_ssize_t ended = 0
    cdef double[::1] high = np.zeros(width * rank)
    cdef double[::1] low = np.zeros(width * rank)
    cdef double[:, ::1] opened = np.zeros((n_entries, 2 * width if rank == 1 else width))
    if n_entries == 0:
        return
    with nogil:
        for k in range(first[leaving[0]], last[n_entries - 1]):
            if begun == ended:
                for c in range(width * rank):
                    high[c] = 0
                    low[c] = 0
            while begun < n_entries and first[leaving[begun]] == k:
                if begun + AHEAD < n_entries:
                    j = leaving[begun + AHEAD]
                    prefetch(&first[j])
                    prefetch(&opened[j, 0])
                    prefetch(&scale[j, 0])
                    prefetch(&scale[j, rank - 1])
                j = leaving[begun]
                for c in range(width):
                    if rank == 1:
                        opened[j, 2 * c] = high[c]
                        opened[j, 2 * c + 1] = low[c]
                    else:
                        opened[j, c] = dot(&scale[j, 0], &high[c * rank], &low[c * rank], rank)
                begun += 1
            add_outer(&high[0], &low[0], 1, &values[k, 0], width, &factor[steps[k], 0], rank)
            while ended < n_entries and last[ended] == k + 1:
                if ended + AHEAD < n_entries:
                    prefetch(&out[rows[ended + AHEAD], 0])
                j = ended
                for c in range(width):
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
    """Write each event's denominator, and the means over its risk set.

    Under Breslow's rule ``denominators = sums[places, 0]`` and
    ``means = sums[places] / denominators[:, None]``. Under Efron's rule the i-th of m tied events
    first takes ``i / m`` of their ``risk * values`` off the sums.

    Parameters
    ----------
    means : ndarray of shape (n_events, width)
    denominators : ndarray of shape (n_events,)
    sums : ndarray of shape (n_times, width)
        The sums over each risk set. The first column is the sum of the risks.
    places : ndarray of shape (n_events,)
        The time of each event, as a row of `sums`, sorted.
    values : ndarray of shape (n_events, width)
    risk : ndarray of shape (n_events,)
    efron : bool
        Whether to use Efron's rule for ties.
    """
    cdef Py_ssize_t width = sums.shape[1]
    cdef Py_ssize_t n_events = places.shape[0]
    cdef Py_ssize_t begin = 0
    cdef Py_ssize_t end, i, c, time
    cdef double share, inverse
    cdef double[::1] tied = np.zeros(width)
    with nogil:
        while begin < n_events:
            time = places[begin]
            end = begin + 1
            while efron and end < n_events and places[end] == time:
                end += 1
            if end > begin + 1:
                tied[:] = 0
                for i in range(begin, end):
                    for c in range(width):
                        tied[c] += risk[i] * values[i, c]
            for i in range(begin, end):
                share = (i - begin) / <double> (end - begin)
                denominators[i] = sums[time, 0] - (share * tied[0] if share else 0)
                inverse = 1 / denominators[i]
                means[i, 0] = 1
                for c in range(1, width):
                    means[i, c] = (sums[time, c] - (share * tied[c] if share else 0)) * inverse
            begin = end
