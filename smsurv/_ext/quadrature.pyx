"""Gauss-Legendre sums of a hazard ``h(t) = exp(b(t) @ local)`` over intervals of time.

The first time function is the constant 1. Successive intervals whose other coefficients are
equal have proportional hazards, so the sums over whole panels are computed once and rescaled.
The number of nodes must be a multiple of four.
"""

from libc.math cimport exp, fabs
from libc.string cimport memset

from smsurv._ext.dispatch cimport vector

import numpy as np

cdef extern from "moments.h" nogil:
    ctypedef struct Piece:
        const double *local
        const double *table
        const double *tilt
        double *out
        double middle, half, scale

    void exp_array(bint vector, double *x, Py_ssize_t n)
    void cubic_moments(
        bint vector, const Piece *pieces, Py_ssize_t size, Py_ssize_t m, const double *nodes,
        const double *weights, Py_ssize_t n, int count, double *work,
    )
    void rescaled_moments(
        bint vector, const double *shared, Py_ssize_t panels, double ratio, const double *tilt,
        int count, double *out,
    )

cdef enum:
    BATCH = 64  # pieces integrated together
    RUN = 8  # proportional intervals that must follow one, for its panels to be worth sharing


cdef inline bint proportional(const double *a, const double *b, Py_ssize_t m) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(1, m):
        if a[j] != b[j]:
            return False
    # Far-apart levels are not shared: one row's overflow must not spoil another's sum.
    return fabs(a[0] - b[0]) < 50


def panel_moments(
    const double[:, ::1] local,
    const Py_ssize_t[::1] index,
    const double[::1] start,
    const double[::1] stop,
    const double[::1] cuts,
    const double[:, :, ::1] table,
    const double[::1] nodes,
    const double[::1] weights,
    const double[:, ::1] tilt,
    int count,
):
    """Integrate ``tilt(u) * h * u**j``, j < count (4 or 7), over each interval's part of each panel.

    u runs over [-1, 1] in a panel, and ``b(t) = table[panel] @ (1, u, u**2, u**3)``. Interval i
    takes row ``index[i]`` of `local` and of `tilt`, which holds seven coefficients a panel or is
    None. Returns an array of shape (intervals, panels * count).
    """
    cdef Py_ssize_t k = index.shape[0], panels = table.shape[0], m = table.shape[1]
    cdef Py_ssize_t n = nodes.shape[0], i, j, p, row, first, last, leader = -1, waiting = 0
    cdef bint tilted = tilt is not None, sharing
    cdef double a, b, width, ratio
    cdef double sixth[7]
    cdef Piece batch[BATCH]
    cdef Piece pair[2]
    cdef Piece *piece
    if local.shape[1] != m or cuts.shape[0] != panels + 1 or n % 4:
        raise ValueError("The coefficients, the cuts or the nodes do not fit the table.")
    sixth[:] = [0, 0, 0, 0, 0, 0, 1]
    result = np.empty((k, panels * count))
    cdef double[:, ::1] out = result
    cdef double[:, ::1] shared = np.empty((panels, 13))
    cdef double[::1] work = np.empty(BATCH * n)
    with nogil:
        for i in range(k):
            row, first, last = index[i], 0, 0
            memset(&out[i, 0], 0, panels * count * sizeof(double))
            for p in range(panels + 1):
                first += cuts[p] < start[i]
                last += cuts[p] <= stop[i]
            # The panels first:last are whole; those on either side may be partly covered.
            last -= 1
            sharing = leader >= 0 and proportional(&local[row, 0], &local[leader, 0], m)
            if not sharing and first < last and i + RUN < k:
                sharing = True
                for j in range(1, RUN + 1):
                    sharing = sharing and proportional(&local[row, 0], &local[index[i + j], 0], m)
                if sharing:
                    leader = row
                    for p in range(panels):
                        width = (cuts[p + 1] - cuts[p]) / 2
                        pair[0] = Piece(
                            &local[row, 0], &table[p, 0, 0], NULL, &shared[p, 0], 0, 1, width
                        )
                        pair[1] = Piece(
                            &local[row, 0], &table[p, 0, 0], &sixth[0], &shared[p, 6], 0, 1, width
                        )
                        cubic_moments(vector, pair, 2, m, &nodes[0], &weights[0], n, 7, &work[0])
            sharing = sharing and first < last
            if sharing:
                ratio = local[row, 0] - local[leader, 0]
                ratio = exp(ratio) if ratio else 1
                rescaled_moments(
                    vector, &shared[first, 0], last - first, ratio,
                    &tilt[row, 7 * first] if tilted else NULL, count, &out[i, first * count],
                )
            p = max(first - 1, 0)
            while p <= last and p < panels:
                if sharing and p == first:
                    p = last
                    continue
                a, b = max(start[i], cuts[p]), min(stop[i], cuts[p + 1])
                if a < b:
                    piece, width = &batch[waiting], 1 / (cuts[p + 1] - cuts[p])
                    piece.local, piece.table = &local[row, 0], &table[p, 0, 0]
                    piece.tilt = &tilt[row, 7 * p] if tilted else NULL
                    piece.out = &out[i, p * count]
                    piece.middle = ((a - cuts[p]) + (b - cuts[p + 1])) * width
                    piece.half, piece.scale = (b - a) * width, (b - a) / 2
                    waiting += 1
                    if waiting == BATCH:
                        cubic_moments(
                            vector, batch, waiting, m, &nodes[0], &weights[0], n, count, &work[0]
                        )
                        waiting = 0
                p += 1
        cubic_moments(vector, batch, waiting, m, &nodes[0], &weights[0], n, count, &work[0])
    return result


cdef void add_piece(
    const double *local, const double *b, const double *weights, Py_ssize_t m, Py_ssize_t n,
    const double *tilt, Py_ssize_t leading, double *work, double *out,
) noexcept nogil:
    """Add one piece's sums of ``h b[a] b[c]``, for a < leading and a <= c, to `out`."""
    cdef Py_ssize_t a, c, q, pair = 0
    cdef double *h = work
    cdef double *scaled = work + n
    cdef const double *other
    cdef double s0, s1, s2, s3
    for q in range(n):
        h[q] = local[0]
    for a in range(1, m):
        for q in range(n):
            h[q] += local[a] * b[a * n + q]
    exp_array(vector, h, n)
    for q in range(n):
        h[q] *= weights[q]
    if tilt != NULL:
        memset(scaled, 0, n * sizeof(double))
        for a in range(m):
            for c in range(a, m):
                for q in range(n):
                    scaled[q] += tilt[pair] * b[a * n + q] * b[c * n + q]
                pair += 1
        for q in range(n):
            h[q] *= scaled[q]
    for a in range(leading):
        for q in range(n):
            scaled[q] = h[q] * b[a * n + q]
        for c in range(a, m):
            other = b + c * n
            s0 = s1 = s2 = s3 = 0
            for q in range(0, n, 4):
                s0 += scaled[q] * other[q]
                s1 += scaled[q + 1] * other[q + 1]
                s2 += scaled[q + 2] * other[q + 2]
                s3 += scaled[q + 3] * other[q + 3]
            out[0] += (s0 + s2) + (s1 + s3)
            out += 1


def node_products(
    const double[:, ::1] local,
    const Py_ssize_t[::1] index,
    const Py_ssize_t[::1] first,
    const Py_ssize_t[::1] last,
    const double[:, :, ::1] panel_values,
    const double[:, ::1] panel_weights,
    const Py_ssize_t[::1] bounds,
    const double[:, :, ::1] own_values,
    const double[:, ::1] own_weights,
    const double[:, ::1] tilt,
    bint pairs,
):
    """Integrate ``tilt * h * b[a] * b[c]``, a <= c, from time functions tabulated at the nodes.

    Interval i is made of the whole panels ``first[i]:last[i]`` and of its own pieces
    ``bounds[i]:bounds[i + 1]``; values have the shape (pieces, functions, nodes). `tilt` holds
    a row's coefficients on the same pairs, or is None. Without `pairs`, only a = 0 is returned.
    """
    cdef Py_ssize_t k = index.shape[0], m = local.shape[1], n = own_values.shape[2]
    cdef Py_ssize_t leading = m if pairs else 1, size = m * (m + 1) // 2 if pairs else m
    cdef Py_ssize_t i, j, p, row, leader = -1
    cdef bint tilted = tilt is not None
    cdef const double *factor
    cdef double *target
    cdef double ratio
    if not (panel_values.shape[1] == own_values.shape[1] == m and n % 4 == 0):
        raise ValueError("The coefficients or the nodes do not fit the tabulated functions.")
    result = np.zeros((k, size))
    cdef double[:, ::1] out = result
    cdef double[:, ::1] shared = np.empty((panel_values.shape[0], size))
    cdef Py_ssize_t[::1] owner = np.full(panel_values.shape[0], -1, dtype=np.intp)
    cdef double[::1] work = np.empty(2 * n)
    with nogil:
        for i in range(k):
            row, target = index[i], &out[i, 0]
            factor = &tilt[row, 0] if tilted else NULL
            if first[i] < last[i]:
                if tilted or leader < 0 or not proportional(&local[row, 0], &local[leader, 0], m):
                    leader = row
                for p in range(first[i], last[i]):
                    if owner[p] != leader:
                        owner[p] = leader
                        memset(&shared[p, 0], 0, size * sizeof(double))
                        add_piece(
                            &local[leader, 0], &panel_values[p, 0, 0], &panel_weights[p, 0], m, n,
                            factor, leading, &work[0], &shared[p, 0],
                        )
                    for j in range(size):
                        target[j] += shared[p, j]
                if row != leader:
                    ratio = exp(local[row, 0] - local[leader, 0])
                    for j in range(size):
                        target[j] *= ratio
            for p in range(bounds[i], bounds[i + 1]):
                add_piece(
                    &local[row, 0], &own_values[p, 0, 0], &own_weights[p, 0], m, n,
                    factor, leading, &work[0], target,
                )
    return result
