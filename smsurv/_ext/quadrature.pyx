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
    enum: MOST_LANES, MOMENTS, PLAIN_MOMENTS

    ctypedef struct Integrals:
        const double *local
        const double *start
        const double *stop
        const double *cuts
        const double *table
        const double *nodes
        const double *weights
        const double *tilt
        const double *linear_tilt
        const Py_ssize_t *index
        double *gradient
        double *moments
        Py_ssize_t intervals, panels, m, n

    ctypedef struct Workspace:
        double *lanes
        double *node_powers
        double *shared
        Py_ssize_t *shared_by
        Py_ssize_t *counts
        Py_ssize_t leader

    void integrate_panels(int vector, const Integrals *job, Workspace *work)

cdef extern from "tabulated.h" nogil:
    ctypedef struct Pieces:
        const double *local
        const double *b
        const double *weights
        const double *tilt
        Py_ssize_t count, m, n

    void add_pieces(int vector, Pieces pieces, Py_ssize_t leading, double *work, double *out)

cdef enum:
    TOGETHER = 8  # tabulated pieces summed together, which then stay in the first-level cache


cdef inline bint proportional(
    const double *row, const double *leader, Py_ssize_t n_functions
) noexcept nogil:
    """Whether two rows of coefficients differ in their first alone, and by little there."""
    cdef Py_ssize_t j
    for j in range(1, n_functions):
        if row[j] != leader[j]:
            return False
    # Far-apart levels are not shared: one row's overflow must not spoil another's sum.
    return fabs(row[0] - leader[0]) < 50


def panel_integrals(
    const double[:, ::1] local,
    const Py_ssize_t[::1] index,
    const double[::1] start,
    const double[::1] stop,
    const double[::1] cuts,
    const double[:, :, ::1] table,
    const double[::1] nodes,
    const double[::1] weights,
    const double[:, ::1] tilt,
    bint with_moments,
    const double[:, ::1] linear_tilt=None,
):
    """Integrate ``tilt * h * b`` over each interval, and ``tilt * h * u**j`` over its panels.

    u runs over [-1, 1] in a panel, where ``b(t) = table[panel] @ (1, u, u**2, u**3)``.

    Parameters
    ----------
    local : ndarray of shape (nobs, m)
        Each row's coefficients on the m time functions.
    index : ndarray of shape (n_intervals,)
        The row of `local` and of `tilt` that each interval takes.
    start, stop : ndarray of shape (n_intervals,)
        The ends of the intervals.
    cuts : ndarray of shape (panels + 1,)
        The ends of the panels.
    table : ndarray of shape (panels, m, 4)
        The time functions, as cubics in u.
    nodes, weights : ndarray of shape (n,)
        A rule on [-1, 1].
    tilt : ndarray of shape (nobs, panels * 7), or None
        A polynomial of degree six in u for each panel.
    with_moments : bool
        Whether the second integrals, for j from 0 to 6, are wanted.
    linear_tilt : ndarray of shape (nobs, m), optional
        Coefficients on the time functions, which add to `tilt`. Without both, the tilt is 1.

    Returns
    -------
    gradient : ndarray of shape (n_intervals, m)
    moments : ndarray of shape (n_intervals, panels * 7), or None
    """
    cdef Py_ssize_t n_intervals = index.shape[0]
    cdef Py_ssize_t panels = table.shape[0]
    cdef Py_ssize_t m = table.shape[1]
    cdef Py_ssize_t n = nodes.shape[0]
    if local.shape[1] != m or cuts.shape[0] != panels + 1 or n % 4:
        raise ValueError("The coefficients, the cuts or the nodes do not fit the table.")
    gradient = np.empty((n_intervals, m))
    moments = np.empty((n_intervals, panels * MOMENTS)) if with_moments else None
    cdef double[:, ::1] gradient_view = gradient
    cdef double[:, ::1] moments_view = moments
    # One vector more than the kernel needs, so that it can start on a line of the cache.
    cdef double[::1] lanes = np.empty((3 * m + n + 25) * MOST_LANES)
    cdef size_t past_line = <size_t> &lanes[0] // sizeof(double) % MOST_LANES
    cdef double[::1] node_powers = np.empty(n * PLAIN_MOMENTS)
    cdef double[::1] shared = np.empty(panels * PLAIN_MOMENTS)
    cdef Py_ssize_t[::1] shared_by = np.full(panels, -1, dtype=np.intp)
    cdef Py_ssize_t[::1] counts = np.empty(panels + 2, dtype=np.intp)
    cdef Workspace work = Workspace(
        &lanes[MOST_LANES - past_line], &node_powers[0], &shared[0], &shared_by[0], &counts[0], 0
    )
    cdef Integrals job = Integrals(
        &local[0, 0], &start[0], &stop[0], &cuts[0], &table[0, 0, 0], &nodes[0], &weights[0],
        NULL, NULL, &index[0], &gradient_view[0, 0], NULL, n_intervals, panels, m, n,
    )
    if tilt is not None:
        job.tilt = &tilt[0, 0]
    if linear_tilt is not None:
        if linear_tilt.shape[0] != local.shape[0] or linear_tilt.shape[1] != m:
            raise ValueError("The linear tilt does not fit the coefficients.")
        job.linear_tilt = &linear_tilt[0, 0]
    if with_moments:
        job.moments = &moments_view[0, 0]
    with nogil:
        integrate_panels(vector, &job, &work)
    return gradient, moments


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

    An interval is made of whole panels, which all intervals share, and of pieces of its own.

    Parameters
    ----------
    local : ndarray of shape (nobs, m)
        Each row's coefficients on the m time functions.
    index : ndarray of shape (n_intervals,)
        The row of `local` and of `tilt` that each interval takes.
    first, last : ndarray of shape (n_intervals,)
        Interval i covers the whole panels ``first[i]:last[i]``.
    panel_values : ndarray of shape (n_panels, m, n)
        The time functions at the n nodes of each panel.
    panel_weights : ndarray of shape (n_panels, n)
    bounds : ndarray of shape (n_intervals + 1,)
        Interval i has the pieces ``bounds[i]:bounds[i + 1]``.
    own_values : ndarray of shape (n_pieces, m, n)
        The time functions at the n nodes of each piece.
    own_weights : ndarray of shape (n_pieces, n)
    tilt : ndarray of shape (nobs, m * (m + 1) / 2), or None
        Each row's coefficients on the products ``b[a] * b[c]``. None stands for a factor of 1.
    pairs : bool
        Whether to return all the products, or only those with a = 0.

    Returns
    -------
    ndarray of shape (n_intervals, m * (m + 1) / 2), or (n_intervals, m) without `pairs`
    """
    cdef Py_ssize_t n_intervals = index.shape[0]
    cdef Py_ssize_t m = local.shape[1]
    cdef Py_ssize_t n = own_values.shape[2]
    cdef Py_ssize_t leading = m if pairs else 1
    cdef Py_ssize_t size = m * (m + 1) // 2 if pairs else m
    cdef Py_ssize_t leader = -1
    cdef Py_ssize_t i, j, piece, row
    cdef bint tilted = tilt is not None
    cdef const double *row_tilt
    cdef double *target
    cdef double ratio
    cdef Pieces pieces
    if not (panel_values.shape[1] == own_values.shape[1] == m and n % 4 == 0):
        raise ValueError("The coefficients or the nodes do not fit the tabulated functions.")
    result = np.zeros((n_intervals, size))
    cdef double[:, ::1] out = result
    cdef double[:, ::1] shared = np.empty((panel_values.shape[0], size))
    cdef Py_ssize_t[::1] computed_for = np.full(panel_values.shape[0], -1, dtype=np.intp)
    cdef double[::1] work = np.empty(2 * TOGETHER * n)
    with nogil:
        for i in range(n_intervals):
            row = index[i]
            target = &out[i, 0]
            row_tilt = &tilt[row, 0] if tilted else NULL
            if first[i] < last[i]:
                if tilted or leader < 0 or not proportional(&local[row, 0], &local[leader, 0], m):
                    leader = row
                for piece in range(first[i], last[i]):
                    if computed_for[piece] != leader:
                        computed_for[piece] = leader
                        memset(&shared[piece, 0], 0, size * sizeof(double))
                        pieces = Pieces(
                            &local[leader, 0], &panel_values[piece, 0, 0], &panel_weights[piece, 0],
                            row_tilt, 1, m, n,
                        )
                        add_pieces(vector, pieces, leading, &work[0], &shared[piece, 0])
                    for j in range(size):
                        target[j] += shared[piece, j]
                if row != leader:
                    ratio = exp(local[row, 0] - local[leader, 0])
                    for j in range(size):
                        target[j] *= ratio
            piece = bounds[i]
            while piece < bounds[i + 1]:
                pieces = Pieces(
                    &local[row, 0], &own_values[piece, 0, 0], &own_weights[piece, 0], row_tilt,
                    min(TOGETHER, bounds[i + 1] - piece), m, n,
                )
                add_pieces(vector, pieces, leading, &work[0], target)
                piece += TOGETHER
    return result
