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
        bint add

    ctypedef struct Rows:
        const double *first
        Py_ssize_t width, step

    ctypedef struct Pairs:
        Rows left, right
        const double *weights
        const Py_ssize_t *index
        double *out
        Py_ssize_t rows, out_row
        bint symmetric

    void skinny_product(int vector, const Product *product)
    void put_pairs(int vector, Pairs pairs)

cdef enum:
    TILE_SIZE = 12000  # doubles: well inside a second-level cache
    SKINNY = 48  # from this size on all sides, BLAS is the faster
    MIN_TILE_ROWS = 48  # fewer rows would not repay a call to the product
    LONG_RUN = 12  # rows with one index, from which a matrix product is the faster way to add them
    LINE = 8  # doubles in a line of the cache


cdef require(bint fits):
    if not fits:
        raise ValueError("The shapes of the arrays do not fit together.")


cdef require_within(const Py_ssize_t[::1] index, Py_ssize_t size):
    cdef Py_ssize_t i
    for i in range(index.shape[0]):
        if not 0 <= index[i] < size:
            raise IndexError("A row's place is out of range.")


cdef void multiply(Product product) noexcept nogil:
    """``c = a @ b`` or ``c += a @ b``, where a is stored by rows or by columns."""
    # The names are BLAS's. It stores by columns, so it is asked for the transposed product.
    cdef int m = product.columns
    cdef int n = product.rows
    cdef int k = product.depth
    cdef int ldb = product.b_step
    cdef int ldc = product.c_row
    cdef bint by_rows = product.a_step == 1 and product.a_row >= k
    cdef int lda = max(product.a_row if by_rows else product.a_step, 1)
    cdef double alpha = 1
    cdef double beta = 1 if product.add else 0
    if m == 0 or n == 0:
        return
    if vector and min(m, n, k) < SKINNY:
        skinny_product(vector, &product)
    else:
        dgemm(
            "N", "N" if by_rows else "T", &m, &n, &k, &alpha,
            <double *> product.b, &ldb, <double *> product.a, &lda, &beta, product.c, &ldc,
        )


cdef inline Py_ssize_t pair_count(Py_ssize_t left, Py_ssize_t right, bint symmetric) except -1:
    """The number of columns of pairs, for factors of `left` and `right` columns."""
    require(left == right or not symmetric)
    return left * (left + 1) // 2 if symmetric else left * right


cdef inline Rows rows_from(const double[:, :] matrix, Py_ssize_t first) noexcept nogil:
    """The rows from `first` on. The numbers within a row must be adjacent."""
    return Rows(&matrix[first, 0], matrix.shape[1], matrix.strides[0] // <Py_ssize_t> sizeof(double))


cdef const double[:, :] with_adjacent_columns(const double[:, :] matrix):
    """The matrix, or a copy if the numbers within its rows are not adjacent."""
    if matrix.shape[0] and matrix.shape[1] > 1 and matrix.strides[1] != sizeof(double):
        return np.ascontiguousarray(matrix)
    return matrix


cdef Py_ssize_t row_step(const double[:, :] out) except -1:
    """The distance between the rows of a result, which may be some columns of a wider array."""
    if out.shape[0] and out.shape[1] > 1:
        require(out.strides[1] == sizeof(double))
    if out.shape[0] < 2:
        return out.shape[1]
    require(out.strides[0] >= out.shape[1] * <Py_ssize_t> sizeof(double))
    return out.strides[0] // sizeof(double)


cdef class Tile:
    """Room for some rows of pairs, each of which starts on a line of the cache."""

    cdef double[::1] memory
    cdef double *first
    cdef Py_ssize_t rows, step

    def __cinit__(self, Py_ssize_t n_pairs, Py_ssize_t width):
        self.step = n_pairs if n_pairs < LINE else (n_pairs + LINE - 1) // LINE * LINE
        self.rows = max(MIN_TILE_ROWS, TILE_SIZE // (self.step + width + 1))
        self.memory = np.empty(self.rows * self.step + LINE)
        cdef size_t past_line = <size_t> &self.memory[0] // sizeof(double) % LINE
        self.first = &self.memory[LINE - past_line]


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
    cdef Py_ssize_t n_pairs = pair_count(left.shape[1], right.shape[1], symmetric)
    require(right.shape[0] == nobs)
    left = with_adjacent_columns(left)
    right = with_adjacent_columns(right)
    result = np.empty((nobs, n_pairs))
    cdef double[:, ::1] out = result
    with nogil:
        put_pairs(vector, Pairs(
            rows_from(left, 0), rows_from(right, 0), NULL, NULL, &out[0, 0],
            nobs, n_pairs, symmetric,
        ))
    return result


def add_pair_rows(
    double[:, ::1] out,
    const Py_ssize_t[::1] index,
    const double[::1] weights,
    const double[:, :] left,
    const double[:, :] right,
    bint symmetric=False,
):
    """Do ``numpy.add.at(out, index, weights[:, None] * pairs(left, right))``.

    Parameters
    ----------
    out : ndarray of shape (n_groups, n_pairs)
    index : ndarray of shape (nobs,)
        The row of `out` that each row of pairs is added to.
    weights : ndarray of shape (nobs,)
    left : ndarray of shape (nobs, n_left)
    right : ndarray of shape (nobs, n_right)
    symmetric : bool
        Whether to keep only the upper triangle of the pairs.
    """
    cdef Py_ssize_t nobs = index.shape[0]
    require(weights.shape[0] == left.shape[0] == right.shape[0] == nobs)
    require(out.shape[1] == pair_count(left.shape[1], right.shape[1], symmetric))
    require_within(index, out.shape[0])
    left = with_adjacent_columns(left)
    right = with_adjacent_columns(right)
    cdef Tile tile = Tile(left.shape[1], right.shape[1])
    cdef Rows dense = rows_from(right, 0)
    cdef bint by_runs = vector and not symmetric and dense.step >= dense.width
    cdef Py_ssize_t done = 0
    cdef Py_ssize_t begin = 0
    cdef Py_ssize_t end
    with nogil:
        # A long run of one index is a matrix product. The rows between runs are added singly.
        while by_runs and begin < nobs:
            end = begin + 1
            while end < min(nobs, begin + tile.rows) and index[end] == index[begin]:
                end += 1
            if end - begin >= LONG_RUN:
                put_pairs(vector, Pairs(
                    rows_from(left, done), rows_from(right, done), &weights[done], &index[done],
                    &out[0, 0], begin - done, out.shape[1], False,
                ))
                put_pairs(vector, Pairs(
                    Rows(&weights[begin], 1, 1), rows_from(left, begin), NULL, NULL,
                    tile.first, end - begin, tile.step, False,
                ))
                multiply(Product(
                    tile.first, &right[begin, 0], &out[index[begin], 0], left.shape[1],
                    dense.width, end - begin, 1, tile.step, dense.step, dense.width, True,
                ))
                done = end
            begin = end
        put_pairs(vector, Pairs(
            rows_from(left, done), rows_from(right, done), &weights[done], &index[done],
            &out[0, 0], nobs - done, out.shape[1], symmetric,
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
    cdef Py_ssize_t nobs = index.shape[0]
    cdef Py_ssize_t width = values.shape[1]
    require(weights.shape[0] == values.shape[0] == nobs and out.shape[1] == width)
    require_within(index, out.shape[0])
    with nogil:
        put_pairs(vector, Pairs(
            Rows(&weights[0], 1, 1), Rows(&values[0, 0], width, width), NULL, &index[0],
            &out[0, 0], nobs, width, False,
        ))


def pair_sums(
    const double[:, :] values,
    const double[::1] weights,
    const double[:, :] left,
    const double[:, :] right,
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
    cdef Py_ssize_t nobs = values.shape[0]
    cdef Py_ssize_t begin = 0
    cdef Py_ssize_t rows
    cdef Rows dense
    cdef Tile tile = Tile(n_pairs, width)
    # The longer side lies along the vectors.
    cdef bint flipped = n_pairs < LINE and n_pairs < width
    require(weights.shape[0] == left.shape[0] == right.shape[0] == nobs)
    # BLAS cannot take rows that overlap or run backwards.
    if nobs and values.strides[0] < width * <Py_ssize_t> sizeof(double):
        values = np.array(values, order="C")
    values = with_adjacent_columns(values)
    left = with_adjacent_columns(left)
    right = with_adjacent_columns(right)
    result = np.zeros((n_pairs, width) if flipped else (width, n_pairs))
    cdef double[:, ::1] out = result
    with nogil:
        while begin < nobs:
            rows = min(tile.rows, nobs - begin)
            put_pairs(vector, Pairs(
                rows_from(left, begin), rows_from(right, begin), &weights[begin], NULL,
                tile.first, rows, tile.step, symmetric,
            ))
            dense = rows_from(values, begin)
            if flipped:
                multiply(Product(
                    tile.first, dense.first, &out[0, 0],
                    n_pairs, width, rows, 1, tile.step, dense.step, width, True,
                ))
            else:
                multiply(Product(
                    dense.first, tile.first, &out[0, 0],
                    width, n_pairs, rows, 1, dense.step, tile.step, n_pairs, True,
                ))
            begin += rows
    return result.T if flipped else result


def add_pair_products(
    double[:, :] out,
    Py_ssize_t first,
    const double[:, :] left,
    const double[:, :] right,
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
    cdef Py_ssize_t nobs = left.shape[0]
    cdef Py_ssize_t begin = 0
    cdef Py_ssize_t rows
    cdef Py_ssize_t out_row = row_step(out)
    cdef Tile tile = Tile(n_pairs, width)
    require(n_pairs == pair_count(left.shape[1], right.shape[1], symmetric))
    require(out.shape[0] == right.shape[0] == nobs and 0 <= first <= out.shape[1] - width)
    left = with_adjacent_columns(left)
    right = with_adjacent_columns(right)
    with nogil:
        while begin < nobs:
            rows = min(tile.rows, nobs - begin)
            put_pairs(vector, Pairs(
                rows_from(left, begin), rows_from(right, begin), NULL, NULL,
                tile.first, rows, tile.step, symmetric,
            ))
            multiply(Product(
                tile.first, &coefficients[0, 0], &out[begin, first],
                rows, width, n_pairs, tile.step, 1, width, out_row, True,
            ))
            begin += rows


def matrix_product(const double[:, ::1] left, const double[:, ::1] right):
    """Return ``left @ right``, for shapes (nobs, depth) and (depth, width)."""
    cdef Py_ssize_t depth = left.shape[1]
    cdef Py_ssize_t width = right.shape[1]
    require(right.shape[0] == depth)
    result = np.empty((left.shape[0], width))
    cdef double[:, ::1] out = result
    with nogil:
        multiply(Product(
            &left[0, 0], &right[0, 0], &out[0, 0],
            left.shape[0], width, depth, depth, 1, width, width, False,
        ))
    return result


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
            left.shape[0], width, depth, depth, 1, width, out.shape[1], True,
        ))


def add_indexed_products(
    double[:, :] out,
    Py_ssize_t first,
    const double[:, ::1] left,
    const double[:, :, ::1] matrices,
    const Py_ssize_t[::1] index,
):
    """Do ``out[i, first:first + width] += left[i] @ matrices[index[i]]`` for each row i.

    Parameters
    ----------
    out : ndarray of shape (nobs, n_columns)
    first : int
        The first column of `out` to add to.
    left : ndarray of shape (nobs, depth)
    matrices : ndarray of shape (n_matrices, depth, width)
    index : ndarray of shape (nobs,)
    """
    cdef Py_ssize_t nobs = left.shape[0]
    cdef Py_ssize_t depth = left.shape[1]
    cdef Py_ssize_t width = matrices.shape[2]
    cdef Py_ssize_t i, j, k
    cdef double scale
    cdef double *target
    cdef const double *source
    require(matrices.shape[1] == depth and out.shape[0] == index.shape[0] == nobs)
    require(0 <= first <= out.shape[1] - width)
    require_within(index, matrices.shape[0])
    row_step(out)
    with nogil:
        for i in range(nobs):
            target = &out[i, first]
            source = &matrices[index[i], 0, 0]
            if vector and depth > 1:
                multiply(Product(&left[i, 0], source, target, 1, width, depth, 0, 1, width, 0, True))
                continue
            # So little would not repay a call.
            for k in range(depth):
                scale = left[i, k]
                for j in range(width):
                    target[j] += scale * source[k * width + j]


def row_dots(const double[:, :] left, const double[:, :] right, const Py_ssize_t[::1] index):
    """Return ``(left * right[index]).sum(axis=1)``, for shapes (k, width), (nobs, width), (k,)."""
    cdef Py_ssize_t i, j, k
    cdef Py_ssize_t width = left.shape[1]
    cdef double[4] totals
    require(left.shape[0] == index.shape[0] and left.shape[1] == right.shape[1])
    require_within(index, right.shape[0])
    result = np.empty(index.shape[0])
    cdef double[::1] out = result
    with nogil:
        for i in range(index.shape[0]):
            # With four running sums, an addition need not wait for the one before.
            for k in range(4):
                totals[k] = 0
            for j in range(width // 4):
                for k in range(4):
                    totals[k] += left[i, 4 * j + k] * right[index[i], 4 * j + k]
            for j in range(width - width % 4, width):
                totals[0] += left[i, j] * right[index[i], j]
            out[i] = (totals[0] + totals[1]) + (totals[2] + totals[3])
    return result
