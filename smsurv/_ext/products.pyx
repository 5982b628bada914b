"""Products of row-wise Kronecker products, formed a cache-sized tile at a time.

``pairs(left, right)`` is the matrix whose row i is ``kron(left[i], right[i])``. With
`symmetric` it keeps only the upper triangle, in the order of ``numpy.triu_indices``.
"""

from scipy.linalg.cython_blas cimport dgemm

import numpy as np

cdef enum:
    TILE_SIZE = 24000  # doubles: well inside a second-level cache


cdef inline int pair_count(Py_ssize_t left, Py_ssize_t right, bint symmetric) noexcept:
    return left * (left + 1) // 2 if symmetric else left * right


cdef inline void fill_pairs(
    const double *left, Py_ssize_t n_left, const double *right, Py_ssize_t n_right,
    double weight, bint symmetric, double *out,
) noexcept nogil:
    cdef Py_ssize_t a, b, skip
    cdef double scaled
    for a in range(n_left):
        scaled, skip = weight * left[a], a if symmetric else 0
        for b in range(n_right - skip):
            out[b] = scaled * right[skip + b]
        out += n_right - skip


def pair_rows(const double[:, ::1] left, const double[:, ::1] right, bint symmetric=False):
    """Return ``pairs(left, right)``."""
    cdef Py_ssize_t i
    result = np.empty((left.shape[0], pair_count(left.shape[1], right.shape[1], symmetric)))
    cdef double[:, ::1] out = result
    with nogil:
        for i in range(left.shape[0]):
            fill_pairs(
                &left[i, 0], left.shape[1], &right[i, 0], right.shape[1], 1, symmetric, &out[i, 0]
            )
    return result


def pair_sums(
    const double[:, ::1] values,
    const double[::1] weights,
    const double[:, ::1] left,
    const double[:, ::1] right,
    bint symmetric,
):
    """Return ``values.T @ (weights[:, None] * pairs(left, right))``."""
    cdef int size = pair_count(left.shape[1], right.shape[1], symmetric), width = values.shape[1]
    cdef int rows, step = max(32, TILE_SIZE // size)
    cdef Py_ssize_t i, begin = 0, n = values.shape[0]
    cdef double one = 1
    result = np.zeros((width, size))
    cdef double[:, ::1] out = result
    cdef double[:, ::1] tile = np.empty((step, size))
    with nogil:
        while begin < n:
            rows = min(step, n - begin)
            for i in range(rows):
                fill_pairs(
                    &left[begin + i, 0], left.shape[1], &right[begin + i, 0], right.shape[1],
                    weights[begin + i], symmetric, &tile[i, 0],
                )
            dgemm(
                "N", "T", &size, &width, &rows, &one, &tile[0, 0], &size,
                <double *> &values[begin, 0], &width, &one, &out[0, 0], &size,
            )
            begin += rows
    return result


def pair_forms(
    const double[:, ::1] coefficients,
    const double[:, ::1] left,
    const double[:, ::1] right,
    bint symmetric,
):
    """Return ``pairs(left, right) @ coefficients.T``."""
    cdef int size = coefficients.shape[1], width = coefficients.shape[0]
    cdef int rows, step = max(32, TILE_SIZE // size)
    cdef Py_ssize_t i, begin = 0, n = left.shape[0]
    cdef double one = 1, zero = 0
    result = np.empty((n, width))
    cdef double[:, ::1] out = result
    cdef double[:, ::1] tile = np.empty((step, size))
    with nogil:
        while begin < n:
            rows = min(step, n - begin)
            for i in range(rows):
                fill_pairs(
                    &left[begin + i, 0], left.shape[1], &right[begin + i, 0], right.shape[1],
                    1, symmetric, &tile[i, 0],
                )
            dgemm(
                "T", "N", &width, &rows, &size, &one, <double *> &coefficients[0, 0], &size,
                &tile[0, 0], &size, &zero, &out[begin, 0], &width,
            )
            begin += rows
    return result


def add_rows(
    double[:, ::1] out,
    const Py_ssize_t[::1] index,
    const double[::1] weights,
    const double[:, ::1] values,
):
    """Do ``numpy.add.at(out, index, weights[:, None] * values)``."""
    cdef Py_ssize_t i, j, width = values.shape[1]
    cdef double weight
    cdef double *target
    cdef const double *source
    with nogil:
        for i in range(index.shape[0]):
            target, source, weight = &out[index[i], 0], &values[i, 0], weights[i]
            for j in range(width):
                target[j] += weight * source[j]
