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
    MIN_TILE_ROWS = 48  # fewer rows would not repay a call to the product
    SPILL = 3  # the vector code writes four doubles at a time, so up to three too many


cdef require(bint fits):
    if not fits:
        raise ValueError("The shapes of the arrays do not fit together.")


cdef void multiply(Product product) noexcept nogil:
    """``c += a @ b``, where a is stored by rows or by columns."""
    # The names are BLAS's. It stores by columns, so it is asked for the transposed product.
    cdef int m = product.columns
    cdef int n = product.rows
    cdef int k = product.depth
    cdef int ldb = product.b_step
    cdef int ldc = product.c_row
    cdef bint by_rows = product.a_step == 1 and product.a_row >= k
    cdef int lda = product.a_row if by_rows else product.a_step
    cdef double one = 1
    if m == 0 or n == 0 or k == 0:
        return
    if vector and min(m, n) < SKINNY or vector and k < SKINNY:
        add_product_avx2(&product)
    else:
        dgemm(
            "N", "N" if by_rows else "T", &m, &n, &k, &one,
            <double *> product.b, &ldb, <double *> product.a, &lda, &one, product.c, &ldc,
        )


cdef inline Py_ssize_t pair_count(Py_ssize_t left, Py_ssize_t right, bint symmetric) noexcept:
    """The number of columns of pairs, for factors of `left` and `right` columns."""
    return left * (left + 1) // 2 if symmetric else left * right


cdef inline void fill_pairs(
    const double *left, Py_ssize_t n_left, const double *right, Py_ssize_t n_right,
    double weight, bint symmetric, double *out,
) noexcept nogil:
    """Write one row of pairs times `weight`, and perhaps `SPILL` numbers past its end."""
    cdef Py_ssize_t a, b, skip
    cdef double scaled
    if vector and not symmetric and n_right >= 4:
        fill_pairs_avx2(left, n_left, right, n_right, weight, out)
        return
    if vector and not symmetric and n_right == 1 and n_left >= 4:
        fill_pairs_avx2(right, 1, left, n_left, weight, out)
        return
    for a in range(n_left):
        scaled = weight * left[a]
        skip = a if symmetric else 0
        for b in range(n_right - skip):
            out[b] = scaled * right[skip + b]
        out += n_right - skip


def pair_rows(const double[:, :] left, const double[:, :] right, bint symmetric=False):
    """Return ``pairs(left, right)``.

    Without `symmetric`, that is ``(left[:, :, None] * right[:, None, :]).reshape(nobs, -1)``.

    Parameters
    ----------
    left : ndarray of shape (nobs, n_left)
    right : ndarray of shape (nobs, n_right)
    symmetric : bool
        Whether to keep only the upper triangle of the pairs.

    Returns
    -------
    ndarray of shape (nobs, n_pairs)
    """
    cdef Py_ssize_t nobs = left.shape[0]
    cdef Py_ssize_t i
    cdef Py_ssize_t n_pairs = pair_count(left.shape[1], right.shape[1], symmetric)
    cdef bint left_strided = left.shape[1] > 1 and left.strides[1] != 8
    cdef bint right_strided = right.shape[1] > 1 and right.strides[1] != 8
    if nobs and (left_strided or right_strided):
        return pair_rows(np.ascontiguousarray(left), np.ascontiguousarray(right), symmetric)
    require(right.shape[0] == nobs and (not symmetric or left.shape[1] == right.shape[1]))
    result = np.empty(nobs * n_pairs + SPILL)
    cdef double[::1] out = result
    with nogil:
        for i in range(nobs):
            fill_pairs(
                &left[i, 0], left.shape[1], &right[i, 0], right.shape[1], 1, symmetric,
                &out[i * n_pairs],
            )
    return result[: nobs * n_pairs].reshape(nobs, n_pairs)


def pair_sums(
    const double[:, ::1] values,
    const double[::1] weights,
    const double[:, ::1] left,
    const double[:, ::1] right,
    bint symmetric,
):
    """Return ``values.T @ (weights[:, None] * pairs(left, right))``.

    Parameters
    ----------
    values : ndarray of shape (nobs, width)
    weights : ndarray of shape (nobs,)
    left : ndarray of shape (nobs, n_left)
    right : ndarray of shape (nobs, n_right)
    symmetric : bool
        Whether to keep only the upper triangle of the pairs.

    Returns
    -------
    ndarray of shape (width, n_pairs)
    """
    cdef Py_ssize_t n_pairs = pair_count(left.shape[1], right.shape[1], symmetric)
    cdef Py_ssize_t width = values.shape[1]
    cdef Py_ssize_t tile_rows = max(MIN_TILE_ROWS, TILE_SIZE // (n_pairs + width))
    cdef Py_ssize_t begin = 0
    cdef Py_ssize_t nobs = values.shape[0]
    cdef Py_ssize_t i, rows
    # The longer side lies along the vectors.
    cdef bint flipped = n_pairs < 8 and n_pairs < width
    require(weights.shape[0] == left.shape[0] == right.shape[0] == nobs)
    result = np.zeros((n_pairs, width) if flipped else (width, n_pairs))
    cdef double[:, ::1] out = result
    cdef double[::1] tile = np.empty(tile_rows * n_pairs + SPILL)
    with nogil:
        while begin < nobs:
            rows = min(tile_rows, nobs - begin)
            for i in range(rows):
                fill_pairs(
                    &left[begin + i, 0], left.shape[1], &right[begin + i, 0], right.shape[1],
                    weights[begin + i], symmetric, &tile[i * n_pairs],
                )
            if flipped:
                multiply(Product(
                    &tile[0], &values[begin, 0], &out[0, 0],
                    n_pairs, width, rows, 1, n_pairs, width, width,
                ))
            else:
                multiply(Product(
                    &values[begin, 0], &tile[0], &out[0, 0],
                    width, n_pairs, rows, 1, width, n_pairs, n_pairs,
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
    """Do ``out[:, first:first + width] += pairs(left, right) @ coefficients``.

    Parameters
    ----------
    out : ndarray of shape (nobs, n_columns)
    first : int
        The first column of `out` to add to.
    left : ndarray of shape (nobs, n_left)
    right : ndarray of shape (nobs, n_right)
    symmetric : bool
        Whether to keep only the upper triangle of the pairs.
    coefficients : ndarray of shape (n_pairs, width)
    """
    cdef Py_ssize_t n_pairs = coefficients.shape[0]
    cdef Py_ssize_t width = coefficients.shape[1]
    cdef Py_ssize_t tile_rows = max(MIN_TILE_ROWS, TILE_SIZE // (n_pairs + width))
    cdef Py_ssize_t i, rows
    cdef Py_ssize_t begin = 0
    cdef Py_ssize_t nobs = left.shape[0]
    cdef double[::1] tile = np.empty(tile_rows * n_pairs + SPILL)
    require(n_pairs == pair_count(left.shape[1], right.shape[1], symmetric))
    require(out.shape[0] == right.shape[0] == nobs and 0 <= first <= out.shape[1] - width)
    with nogil:
        while begin < nobs:
            rows = min(tile_rows, nobs - begin)
            for i in range(rows):
                fill_pairs(
                    &left[begin + i, 0], left.shape[1], &right[begin + i, 0], right.shape[1],
                    1, symmetric, &tile[i * n_pairs],
                )
            multiply(Product(
                &tile[0], &coefficients[0, 0], &out[begin, first],
                rows, width, n_pairs, n_pairs, 1, width, out.shape[1],
            ))
            begin += rows


def add_product(
    double[:, ::1] out, Py_ssize_t first, const double[:, ::1] left, const double[:, ::1] right
):
    """Do ``out[:, first:first + width] += left @ right``.

    Parameters
    ----------
    out : ndarray of shape (nobs, n_columns)
    first : int
        The first column of `out` to add to.
    left : ndarray of shape (nobs, depth)
    right : ndarray of shape (depth, width)
    """
    cdef Py_ssize_t depth = left.shape[1]
    cdef Py_ssize_t width = right.shape[1]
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
    """Do ``numpy.add.at(out, index, weights[:, None] * values)``.

    Parameters
    ----------
    out : ndarray of shape (n_groups, width)
    index : ndarray of shape (nobs,)
        The row of `out` that each row of `values` is added to.
    weights : ndarray of shape (nobs,)
    values : ndarray of shape (nobs, width)
    """
    cdef Py_ssize_t width = values.shape[1]
    cdef Py_ssize_t i, j
    cdef double weight
    cdef double *target
    cdef const double *source
    require(weights.shape[0] == values.shape[0] == index.shape[0] and out.shape[1] == width)
    with nogil:
        for i in range(index.shape[0]):
            if not 0 <= index[i] < out.shape[0]:
                raise IndexError("A row's place is out of range.")
            target = &out[index[i], 0]
            source = &values[i, 0]
            weight = weights[i]
            for j in range(width):
                target[j] += weight * source[j]
