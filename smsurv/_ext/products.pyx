"""Products of row-wise Kronecker products, formed a cache-sized tile at a time.

``pairs(left, right)`` is the matrix whose row i is ``kron(left[i], right[i])``. With
`symmetric` it keeps only the upper triangle, in the order of ``numpy.triu_indices``.
"""

from scipy.linalg.cython_blas cimport dgemm

from smsurv._ext.dispatch cimport vector

import numpy as np

cdef extern from "skinny.h" nogil:
    ctypedef struct Product:
        const double *a
        const double *b
        double *c
        Py_ssize_t rows, columns, depth, a_row, a_step, b_step, c_row

    void add_product_avx2(const Product *product)
    void fill_pairs_avx2(
        const double *left, Py_ssize_t n_left, const double *right, Py_ssize_t n_right,
        double weight, double *out,
    )

cdef enum:
    TILE_SIZE = 12000  # doubles: well inside a second-level cache
    SKINNY = 48  # from this size on all sides, BLAS is the faster


cdef require(bint fits):
    if not fits:
        raise ValueError("The shapes of the arrays do not fit together.")


cdef void multiply(Product p) noexcept nogil:
    """``c += a @ b``, where a is stored by rows or by columns."""
    cdef int m = p.columns, n = p.rows, k = p.depth, ldb = p.b_step, ldc = p.c_row
    cdef bint by_rows = p.a_step == 1 and p.a_row >= k
    cdef int lda = p.a_row if by_rows else p.a_step
    cdef double one = 1
    if m == 0 or n == 0 or k == 0:
        return
    if vector and min(m, n) < SKINNY or vector and k < SKINNY:
        add_product_avx2(&p)
    else:
        dgemm(
            "N", "N" if by_rows else "T", &m, &n, &k, &one, <double *> p.b, &ldb,
            <double *> p.a, &lda, &one, p.c, &ldc,
        )


cdef inline Py_ssize_t pair_count(Py_ssize_t left, Py_ssize_t right, bint symmetric) noexcept:
    return left * (left + 1) // 2 if symmetric else left * right


cdef inline void fill_pairs(
    const double *left, Py_ssize_t n_left, const double *right, Py_ssize_t n_right,
    double weight, bint symmetric, double *out,
) noexcept nogil:
    """Write one row of pairs, and perhaps three more numbers."""
    cdef Py_ssize_t a, b, skip
    cdef double scaled
    if vector and not symmetric and n_right >= 4:
        fill_pairs_avx2(left, n_left, right, n_right, weight, out)
        return
    if vector and not symmetric and n_right == 1 and n_left >= 4:
        fill_pairs_avx2(right, 1, left, n_left, weight, out)
        return
    for a in range(n_left):
        scaled, skip = weight * left[a], a if symmetric else 0
        for b in range(n_right - skip):
            out[b] = scaled * right[skip + b]
        out += n_right - skip


def pair_rows(const double[:, :] left, const double[:, :] right, bint symmetric=False):
    """Return ``pairs(left, right)``."""
    cdef Py_ssize_t i, n = left.shape[0]
    cdef Py_ssize_t size = pair_count(left.shape[1], right.shape[1], symmetric)
    cdef bint apart = left.shape[1] > 1 and left.strides[1] != 8
    if n and (apart or right.shape[1] > 1 and right.strides[1] != 8):
        return pair_rows(np.ascontiguousarray(left), np.ascontiguousarray(right), symmetric)
    require(right.shape[0] == n and (not symmetric or left.shape[1] == right.shape[1]))
    result = np.empty(n * size + 3)
    cdef double[::1] out = result
    with nogil:
        for i in range(n):
            fill_pairs(
                &left[i, 0], left.shape[1], &right[i, 0], right.shape[1], 1, symmetric,
                &out[i * size],
            )
    return result[: n * size].reshape(n, size)


def pair_sums(
    const double[:, ::1] values,
    const double[::1] weights,
    const double[:, ::1] left,
    const double[:, ::1] right,
    bint symmetric,
):
    """Return ``values.T @ (weights[:, None] * pairs(left, right))``."""
    cdef Py_ssize_t size = pair_count(left.shape[1], right.shape[1], symmetric)
    cdef Py_ssize_t width = values.shape[1], step = max(48, TILE_SIZE // (size + width))
    cdef Py_ssize_t i, rows, begin = 0, n = values.shape[0]
    # The longer side lies along the vectors.
    cdef bint flipped = size < 8 and size < width
    require(weights.shape[0] == left.shape[0] == right.shape[0] == n)
    result = np.zeros((size, width) if flipped else (width, size))
    cdef double[:, ::1] out = result
    cdef double[::1] tile = np.empty(step * size + 3)
    with nogil:
        while begin < n:
            rows = min(step, n - begin)
            for i in range(rows):
                fill_pairs(
                    &left[begin + i, 0], left.shape[1], &right[begin + i, 0], right.shape[1],
                    weights[begin + i], symmetric, &tile[i * size],
                )
            if flipped:
                multiply(Product(
                    &tile[0], &values[begin, 0], &out[0, 0], size, width, rows, 1, size, width, width
                ))
            else:
                multiply(Product(
                    &values[begin, 0], &tile[0], &out[0, 0], width, size, rows, 1, width, size, size
                ))
            begin += rows
    return result.T if flipped else result


def add_pair_products(
    double[:, ::1] out,
    Py_ssize_t first,
    const double[:, ::1] left,
    const double[:, ::1] right,
    bint symmetric,
    const double[:, ::1] coefficients,
):
    """Add ``pairs(left, right) @ coefficients`` to the columns of `out` from `first` on."""
    cdef Py_ssize_t size = coefficients.shape[0], width = coefficients.shape[1]
    cdef Py_ssize_t i, rows, step = max(48, TILE_SIZE // (size + width))
    cdef Py_ssize_t begin = 0, n = left.shape[0]
    cdef double[::1] tile = np.empty(step * size + 3)
    require(size == pair_count(left.shape[1], right.shape[1], symmetric))
    require(out.shape[0] == right.shape[0] == n and 0 <= first <= out.shape[1] - width)
    with nogil:
        while begin < n:
            rows = min(step, n - begin)
            for i in range(rows):
                fill_pairs(
                    &left[begin + i, 0], left.shape[1], &right[begin + i, 0], right.shape[1],
                    1, symmetric, &tile[i * size],
                )
            multiply(Product(
                &tile[0], &coefficients[0, 0], &out[begin, first],
                rows, width, size, size, 1, width, out.shape[1],
            ))
            begin += rows


def add_product(
    double[:, ::1] out, Py_ssize_t first, const double[:, ::1] left, const double[:, ::1] right
):
    """Add ``left @ right`` to the columns of `out` from `first` on."""
    cdef Py_ssize_t depth = left.shape[1], width = right.shape[1]
    require(right.shape[0] == depth and out.shape[0] == left.shape[0])
    require(0 <= first <= out.shape[1] - width)
    with nogil:
        multiply(Product(
            &left[0, 0], &right[0, 0], &out[0, first],
            left.shape[0], width, depth, depth, 1, width, out.shape[1],
        ))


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
    require(weights.shape[0] == values.shape[0] == index.shape[0] and out.shape[1] == width)
    with nogil:
        for i in range(index.shape[0]):
            if not 0 <= index[i] < out.shape[0]:
                raise IndexError("A row's place is out of range.")
            target, source, weight = &out[index[i], 0], &values[i, 0], weights[i]
            for j in range(width):
                target[j] += weight * source[j]
