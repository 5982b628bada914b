"""Linear constraints on the parameters, and the matrices that go with them, aligned by label."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from smsurv._messages import listing
from smsurv._types import Floats


def _is_unlabelled(index: pd.Index) -> bool:
    """Whether an index only counts from 0, as that of a frame made from an array does."""
    return index.equals(pd.RangeIndex(len(index)))


def _check_known(index: pd.Index, labels: pd.Index, name: str) -> None:
    unknown = index[~index.isin(labels)]
    if len(unknown):
        raise ValueError(
            f"{name} has the labels {listing(unknown)}, which are not among {listing(labels)}. "
            "Correct them, or pass an array to go by position."
        )
    if index.has_duplicates:
        raise ValueError(
            f"{name} repeats the labels {listing(index[index.duplicated()].unique())}."
        )


def _positions(index: pd.Index, labels: pd.Index, name: str) -> np.ndarray:
    """Where each of `labels` is in an index that must hold them all."""
    if index.equals(labels) or (_is_unlabelled(index) and not index.isin(labels).all()):
        return np.arange(len(index))
    _check_known(index, labels, name)
    absent = labels[~labels.isin(index)]
    if len(absent):
        raise ValueError(f"{name} lacks the labels {listing(absent)}.")
    return index.get_indexer(labels)


def aligned_vector(values: Any, labels: pd.Index, name: str) -> Any:
    """A Series as an array in the order of `labels`; anything else as it is."""
    if not isinstance(values, pd.Series):
        return values
    return values.to_numpy()[_positions(values.index, labels, name)]


def aligned_square(matrix: Any, labels: pd.Index, name: str) -> Floats | None:
    """A square matrix as an array, with both its axes in the order of `labels`."""
    if isinstance(matrix, pd.DataFrame):
        rows = _positions(matrix.index, labels, name)
        columns = _positions(matrix.columns, labels, name)
        return matrix.to_numpy(dtype=float)[np.ix_(rows, columns)]
    return None if matrix is None else np.asarray(matrix)


def aligned_combinations(matrix: Any, labels: pd.Index, name: str) -> Any:
    """Linear combinations with their columns in the order of `labels`.

    A parameter that a Series or a frame does not name has the coefficient zero.
    """
    if isinstance(matrix, list | tuple) and any(isinstance(row, pd.Series) for row in matrix):
        return np.array([aligned_combinations(row, labels, name) for row in matrix])
    if isinstance(matrix, pd.Series):
        return aligned_combinations(matrix.to_frame().T, labels, name)[0]
    if not isinstance(matrix, pd.DataFrame):
        return matrix
    if not _is_unlabelled(matrix.columns):
        _check_known(matrix.columns, labels, name)
        matrix = matrix.reindex(columns=labels, fill_value=0)
    if matrix.isna().any(axis=None):
        raise ValueError(f"{name} has missing values. If they stand for zero, use fillna(0).")
    return matrix.to_numpy(dtype=float)


class Constraints(NamedTuple):
    """The hypothesis ``coefs @ params = constants``.

    Attributes
    ----------
    coefs : ndarray of shape (q, p)
    constants : ndarray of shape (q, 1)
    names : Index
        The labels by which further arguments may name the q constraints.
    """

    coefs: Floats
    constants: Floats
    names: pd.Index


def _parse(constraint: Any, labels: pd.Index) -> Any:
    # Patsy matches labels literally, whatever statsmodels' formula engine is set to.
    try:
        return patsy.DesignInfo(list(labels)).linear_constraint(constraint)
    except patsy.PatsyError as error:
        raise ValueError(
            f"Cannot read the constraint {constraint!r}: {error.message}. Name the parameters "
            "as params.index does, without back-quotes."
        ) from error


def _constraint_names(given: Any, coefs: Floats, labels: pd.Index) -> pd.Index:
    """The labels of a frame's rows, or else the parameter that each constraint is about."""
    if isinstance(given, pd.DataFrame) and not _is_unlabelled(given.index):
        return given.index
    if (np.count_nonzero(coefs, axis=1) == 1).all():
        return labels[np.abs(coefs).argmax(axis=1)]
    return pd.RangeIndex(len(coefs))


def _is_text(given: Any) -> bool:
    holds_several = isinstance(given, Sequence | pd.Series) and not isinstance(given, str)
    return holds_several and len(given) > 0 and all(isinstance(item, str) for item in given)


def read_constraints(r_matrix: Any, labels: pd.Index) -> Constraints:
    """Read text, a matrix, or a pair of a matrix and its constants, as statsmodels' tests do."""
    if _is_text(r_matrix):
        parsed = _parse(list(r_matrix), labels)
        names = _constraint_names(r_matrix, parsed.coefs, labels)
        return Constraints(parsed.coefs, parsed.constants, names)

    has_constants = isinstance(r_matrix, tuple) and len(r_matrix) == 2
    given = r_matrix[0] if has_constants else r_matrix
    parsed = _parse(aligned_combinations(given, labels, "r_matrix"), labels)
    names = _constraint_names(given, parsed.coefs, labels)
    if has_constants:
        constants = r_matrix[1]
        if isinstance(constants, pd.DataFrame):
            constants = constants.squeeze(axis="columns")
        constants = aligned_vector(constants, names, "The right side of the constraints")
        parsed = _parse((parsed.coefs, constants), labels)
    return Constraints(parsed.coefs, parsed.constants, names)
