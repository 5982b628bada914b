"""Operators and calls on columns, under which a missing value stays missing, as in R.

NumPy and pandas answer False to ``nan > 60``, which would put a patient of unknown age among the
young. Here a condition is boolean if it is known in every row, and otherwise holds 0, 1 and NaN.
"""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues

from smsurv._table import is_missing, is_text
from smsurv._types import Bools, Floats

# The functions and methods that give a missing value a meaning of their own.
READS_MISSING = frozenset(
    """isna isnull notna notnull isnan isnat isfinite nan_to_num fillna combine_first fmax fmin
    replace where mask select logical_and logical_or ffill bfill interpolate groupby""".split()  # noqa: SIM905
)
# Those that only pass their argument on.
_WRAPPERS = frozenset(["I", "C", "Categorical", "Series", "array", "asarray", "to_numpy"])
# The methods that may give a factor values that are not among its levels.
_RECODES = frozenset(["map", "apply", "replace"])
# The keywords of fillna, where and mask, in the order of their positions.
_FILL_KEYWORDS = ("cond", "value", "other")


def unwrapped(value: Any) -> Any:
    """A value without the coding that formulaic attaches to it."""
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def _is_factor(value: Any) -> bool:
    return isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype)


def _kind(value: Any) -> str:
    """NumPy's kind of an array or a Series; "O" for anything else."""
    return value.dtype.kind if isinstance(value, np.ndarray | pd.Series) else "O"


def _restored(values: np.ndarray, operands: Iterable[Any]) -> Any:
    """A result as a Series if an operand was one, so that its methods can be called."""
    for operand in operands:
        if isinstance(operand, pd.Series) and values.shape == operand.shape:
            return pd.Series(values, operand.index)
    return values


def _truth(value: Any) -> Floats | None:
    """A condition as 0, 1 and NaN; None if it holds anything else."""
    try:
        numbers = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        return None
    return numbers if np.all((numbers == 0) | (numbers == 1) | np.isnan(numbers)) else None


def _condition(truth: Floats, operands: Iterable[Any]) -> Any:
    return _restored(truth if np.isnan(truth).any() else truth == 1, operands)


def _check_comparable(column: Any, constant: Any) -> None:
    """Text never equals a number, so that the comparison would be False in every row."""
    if not isinstance(column, np.ndarray | pd.Series):
        return
    if isinstance(constant, str) and _kind(column) in "biuf" and not pd.isna(column).all():
        raise TypeError(f"it compares numbers with the text {constant!r}. Drop the quotes")
    if isinstance(constant, Real) and is_text(column):
        raise TypeError(
            f"it compares text with the number {constant}. Convert the column with pd.to_numeric"
        )


def compare(name: str, left: Any, right: Any) -> Any:
    """The comparison of this name in `operator`; missing where either side is."""
    _check_comparable(left, right)
    _check_comparable(right, left)
    if _is_factor(left) and _is_factor(right) and name in ("eq", "ne"):
        left = left.astype(object)
        right = right.astype(object)
    answer = getattr(operator, name)(left, right)
    if not isinstance(answer, np.ndarray | pd.Series):
        return answer
    unknown = np.asarray(pd.isna(left)) | np.asarray(pd.isna(right))
    if not unknown.any():
        return answer
    return _restored(np.where(unknown, np.nan, answer), [answer])


def _connect(native: Callable[[Any, Any], Any], decisive: int, left: Any, right: Any) -> Any:
    """And, or or: a side that is `decisive` settles it, even if the other is missing."""
    if _kind(left) in "biu" and _kind(right) in "biu":
        return native(left, right)
    first = _truth(left)
    second = _truth(right)
    if first is None or second is None:
        return native(left, right)
    settled = (first == decisive) | (second == decisive)
    otherwise = np.where(np.isnan(first + second), np.nan, 1 - decisive)
    return _condition(np.where(settled, decisive, otherwise), [left, right])


def both(left: Any, right: Any) -> Any:
    return _connect(operator.and_, 0, left, right)


def either(left: Any, right: Any) -> Any:
    return _connect(operator.or_, 1, left, right)


def negate(value: Any) -> Any:
    """Logical not, also of 0 and 1, whose bits Python would flip to -1 and -2."""
    truth = _truth(value)
    if truth is None:
        raise TypeError("~ means not, and needs True/False or 0/1")
    return _condition(1 - truth, [value])


def exclusive(left: Any, right: Any, fitting: bool) -> Any:
    """The operator ``^``, which a new formula may use between conditions alone."""
    if np.ndim(left) and np.ndim(right) and _truth(left) is not None and _truth(right) is not None:
        return compare("ne", left, right)
    if fitting:
        raise TypeError("^ is not a power in Python. Write **, as in I(x**2)")
    return left ^ right


def summand(value: Any) -> Any:
    """A side of a sum: conditions are counted, and text is joined."""
    if _kind(value) == "b":
        return value.astype(np.int64)
    return value.astype(object) if _is_factor(value) else value


def _unknown_conditions(condition: Any) -> Bools:
    return np.asarray(pd.isna(condition))


def _blanked(values: Any, rows: Bools) -> Any:
    """Some values, made missing in some rows."""
    if not rows.any():
        return values
    if isinstance(values, pd.Series):
        return (values.astype(float) if _kind(values) == "b" else values).mask(rows)
    if values.dtype.kind in "biuf":
        return np.where(rows, np.nan, values)
    return np.where(rows, None, values.astype(object))


def _holds(condition: Any) -> Bools:
    return np.where(_unknown_conditions(condition), False, condition).astype(bool)


def _where(condition: Any, *choices: Any) -> Any:
    return _blanked(np.where(_holds(condition), *choices), _unknown_conditions(condition))


def _select(condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0) -> Any:
    """The choice of the first condition that holds.

    A row that meets none takes the default only if all are known to fail.
    """
    holds = [_holds(condition) for condition in condlist]
    unknown = np.any([_unknown_conditions(condition) for condition in condlist], axis=0)
    return _blanked(np.select(holds, choicelist, default), unknown & ~np.any(holds, axis=0))


_IN_PLACE_OF_NUMPY: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.select: _select,
    np.logical_and: lambda left, right: both(compare("ne", left, 0), compare("ne", right, 0)),
    np.logical_or: lambda left, right: either(compare("ne", left, 0), compare("ne", right, 0)),
}


def _admitting(factor: pd.Series, fillings: Iterable[Any]) -> pd.Series:
    """A factor that can take new values. Sorted text stays sorted; else new levels come last."""
    levels = factor.cat.categories
    fillings = list(fillings)
    if not all(map(np.isscalar, fillings)) or (is_text(factor) and levels.is_monotonic_increasing):
        return factor.astype(object)
    new_levels = [value for value in fillings if pd.notna(value) and value not in levels]
    return factor.cat.add_categories(new_levels)


def _fill(name: str, column: pd.Series, *arguments: Any, **keywords: Any) -> pd.Series:
    """The method ``fillna``, ``where`` or ``mask``, with a filling of any type."""
    fillings = [*arguments, *(keywords.pop(key) for key in _FILL_KEYWORDS if key in keywords)]
    if keywords:
        raise TypeError(f"{name}() takes no {', '.join(keywords)} in a formula")
    condition = None if name == "fillna" else fillings.pop(0)
    if _is_factor(column):
        column = _admitting(column, fillings)
    elif _kind(column) in "iuf":
        # Floats also stand for booleans with gaps, and take neither True nor text as a filling.
        fillings = [float(value) if isinstance(value, bool) else value for value in fillings]
        if any(isinstance(value, str) for value in fillings):
            column = column.astype(object)
    if condition is None:
        return column.fillna(*fillings)
    if callable(condition):
        condition = condition(column)
    replaced = ~_holds(condition) if name == "where" else _holds(condition)
    return _blanked(column.mask(replaced, *fillings), _unknown_conditions(condition))


def _missing_rows(arguments: Iterable[Any], size: int) -> Bools:
    missing = np.zeros(size, dtype=bool)
    for argument in arguments:
        if _has_rows(argument, size):
            missing |= is_missing(unwrapped(argument))
    return missing


def _has_rows(value: Any, size: int) -> bool:
    is_array = isinstance(value, np.ndarray | pd.Series | pd.Categorical)
    return is_array and value.ndim > 0 and len(value) == size


def _spread(value: Any, complete: Bools) -> Any:
    """A result for the complete rows as one for all the rows; a summary stays as it is."""
    plain = unwrapped(value)
    if isinstance(plain, dict):
        plain = {key: _spread(part, complete) for key, part in plain.items()}
    elif _has_rows(plain, int(complete.sum())):
        is_matrix = plain.ndim == 2
        part = pd.DataFrame(plain) if is_matrix else pd.Series(plain)
        if not is_matrix and _kind(part) == "b":
            part = part.astype(float)
        whole = part.set_axis(np.flatnonzero(complete)).reindex(range(len(complete)))
        plain = whole if isinstance(plain, pd.Series | pd.Categorical) else whole.to_numpy()
    if isinstance(value, FactorValues):
        return FactorValues(plain, metadata=value.__formulaic_metadata__)
    return plain


def on_complete_rows(
    function: Callable[..., Any], arguments: Sequence[Any], keywords: Mapping[str, Any], size: int
) -> Any:
    """Call a function that may mistake a missing value for another, sparing it those rows."""
    missing = _missing_rows([*arguments, *keywords.values()], size)
    if not missing.any():
        return function(*arguments, **keywords)

    def complete_part(value: Any) -> Any:
        return value[~missing] if _has_rows(value, size) else value

    parts = {key: complete_part(value) for key, value in keywords.items()}
    return _spread(function(*map(complete_part, arguments), **parts), ~missing)


def _fills_on_purpose(
    function: Callable[..., Any], arguments: Sequence[Any], keywords: Mapping[str, Any]
) -> bool:
    """Whether a caller's function gives every row a value when pandas tracks the missing ones."""

    def nullable(value: Any) -> Any:
        if not isinstance(value, pd.Series):
            return value
        return value.astype("string" if is_text(value) else "Float64")

    try:
        answer = function(*map(nullable, arguments), **keywords)
    except Exception:
        return False
    tracked = isinstance(answer, pd.Series) and not isinstance(answer.dtype, np.dtype)
    return tracked and not answer.hasnans


def call_callers_function(
    function: Callable[..., Any], arguments: Sequence[Any], keywords: Mapping[str, Any], size: int
) -> Any:
    """Call a function of the caller's, which sees missing values only if it deals with them."""
    if _missing_rows(arguments, size).any() and _fills_on_purpose(function, arguments, keywords):
        plain = [value.astype(object) if _is_factor(value) else value for value in arguments]
        return function(*plain, **keywords)
    return on_complete_rows(function, arguments, keywords, size)


def call_function(
    name: str,
    function: Callable[..., Any],
    arguments: Sequence[Any],
    keywords: Mapping[str, Any],
    size: int,
) -> Any:
    """Call a function of NumPy, pandas or formulaic."""
    if name in READS_MISSING or name in _WRAPPERS:
        return _IN_PLACE_OF_NUMPY.get(function, function)(*arguments, **keywords)
    if isinstance(function, np.ufunc) and len(arguments) > function.nin:
        # NumPy would write its result into the extra argument.
        raise TypeError(f"{name} has too many arguments. For another base, write log10(x)")
    return on_complete_rows(function, arguments, keywords, size)


def call_method(
    receiver: Any,
    path: Sequence[str],
    arguments: Sequence[Any],
    keywords: Mapping[str, Any],
    size: int,
) -> Any:
    """Call a method, which `path` reaches from the receiver: ``("str", "lower")``."""
    name = path[-1] if len(path) == 1 else ""
    if name in ("fillna", "where", "mask") and isinstance(receiver, pd.Series):
        return _fill(name, receiver, *arguments, **keywords)
    if (name in _RECODES or path[0] == "str") and _is_factor(receiver):
        # The map() of a factor would give a factor, where numbers are meant.
        receiver = receiver.astype(object)

    def method(target: Any, *values: Any, **options: Any) -> Any:
        return reduce(getattr, path, target)(*values, **options)

    is_lookup = name == "map" and bool(arguments) and not callable(arguments[0])
    if (
        name in READS_MISSING
        or name in _WRAPPERS
        or is_lookup
        or {"na", "fill_value"} & {*keywords}
    ):
        return method(receiver, *arguments, **keywords)
    if name == "isin":
        return on_complete_rows(
            lambda rows: method(rows, *arguments, **keywords), [receiver], {}, size
        )
    return on_complete_rows(method, [receiver, *arguments], keywords, size)
