"""Gauss-Legendre sums of a hazard ``h(t) = exp(b(t) @ local)`` over intervals of time.

The first time function is the constant 1. Successive intervals whose other coefficients are
equal have proportional hazards, so the sums over whole panels are computed once and rescaled.
The number of nodes must be a multiple of four.
"""

from libc.math cimport exp, fabs
from libc.string cimport memcpy, memset

import numpy as np

cdef extern from "simd.h" nogil:
    bint has_avx2()
    void exp_array(bint vector, double *x, Py_ssize_t n)
    void cubic_moments(
        bint vector, const double *local, const double *table, Py_ssize_t m, double middle,
        double half, double scale, const double *nodes, const double *weights, Py_ssize_t n,
        const double *tilt, double *out,
    )

cdef bint vector = has_avx2()


def use_vector_code(bint wanted):
    """Choose between the AVX2 and the portable loops; return whether AVX2 is now in use."""
    global vector
    vector = wanted and has_avx2()
    return vector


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
    Py_ssize_t count,
):
    """Integrate ``tilt(u) * h * u**j``, j < count <= 7, over each interval's part of each panel.

    u runs over [-1, 1] in a panel, and ``b(t) = table[panel] @ (1, u, u**2, u**3)``. Interval i
    takes row ``index[i]`` of `local` and of `tilt`, which holds seven coefficients a panel or is
    None. Returns an array of shape (intervals, panels * count).
    """
    cdef Py_ssize_t k = index.shape[0], panels = table.shape[0], m = table.shape[1]
    cdef Py_ssize_t n = nodes.shape[0], i, j, p, row, leader = -1
    cdef bint tilted = tilt is not None
    cdef double a, b, width, ratio
    cdef double sums[7]
    cdef double *target
    result = np.empty((k, panels * count))
    cdef double[:, ::1] out = result
    cdef double[:, ::1] shared = np.empty((panels, 7))
    cdef Py_ssize_t[::1] owner = np.full(panels, -1, dtype=np.intp)
    with nogil:
        for i in range(k):
            row = index[i]
            memset(&out[i, 0], 0, panels * count * sizeof(double))
            if leader >= 0 and proportional(&local[row, 0], &local[leader, 0], m):
                ratio = 1 if row == leader else exp(local[row, 0] - local[leader, 0])
            else:
                leader, ratio = row, 1
            for p in range(panels):
                if cuts[p] >= stop[i]:
                    break
                a, b = max(start[i], cuts[p]), min(stop[i], cuts[p + 1])
                if b <= a:
                    continue
                width, target = cuts[p + 1] - cuts[p], &out[i, p * count]
                if not tilted and a == cuts[p] and b == cuts[p + 1]:
                    if owner[p] != leader:
                        owner[p] = leader
                        cubic_moments(
                            vector, &local[leader, 0], &table[p, 0, 0], m, 0, 1, width / 2,
                            &nodes[0], &weights[0], n, NULL, &shared[p, 0],
                        )
                    for j in range(count):
                        target[j] = ratio * shared[p, j]
                    continue
                cubic_moments(
                    vector, &local[row, 0], &table[p, 0, 0], m,
                    ((a - cuts[p]) + (b - cuts[p + 1])) / width, (b - a) / width, (b - a) / 2,
                    &nodes[0], &weights[0], n, &tilt[row, 7 * p] if tilted else NULL,
                    target if count == 7 else sums,
                )
                if count < 7:
                    memcpy(target, sums, count * sizeof(double))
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
