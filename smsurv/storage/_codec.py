"""Values to and from JSON, with their types kept and their arrays set apart.

A number, a text, a boolean, null and a list stand for themselves. Anything else is an object whose
key ``"type"`` names a form below, or a class marked `saved`.
"""

import datetime
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from smsurv._saved import RECORDS
from smsurv.storage._allowlist import check

# How a file stores each kind of NumPy array, and the type that it is given when it is read.
_DTYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}
_NATIVE_TYPES = {"<f8": float, "<i8": np.intp, "|b1": bool}
_LONGEST_AXIS = 2**31
# A sparse matrix may have this many rows or columns more than entries, which bounds its memory.
_MOST_EMPTY_LINES = 10_000


class Encoder:
    """Turns values into JSON, and gathers the bytes of their arrays in `arrays`."""

    def __init__(self) -> None:
        self.arrays: list[bytes] = []
        self._tags = {form.kind: tag for tag, form in RECORDS.items()}

    def _form(self, tag: str, **parts: Any) -> dict[str, Any]:
        return {"type": tag, **{name: self(part) for name, part in parts.items()}}

    def _array(self, array: np.ndarray) -> dict[str, Any]:
        if array.dtype.kind not in _DTYPES:
            return self._form("labels", items=array.tolist())
        dtype = _DTYPES[array.dtype.kind]
        self.arrays.append(np.ascontiguousarray(array, dtype).tobytes())
        return {"type": "array", "dtype": dtype, "shape": list(array.shape)}

    def _record(self, value: Any) -> dict[str, Any]:
        check(value)
        tag = self._tags[type(value)]
        attributes = RECORDS[tag].attributes
        parts = {name: getattr(value, attribute) for name, attribute in attributes.items()}
        return self._form(tag, **parts)

    def _pandas(self, value: Any) -> dict[str, Any]:
        if isinstance(value, pd.MultiIndex):
            levels = [value.get_level_values(level) for level in range(value.nlevels)]
            return self._form("multi_index", levels=levels)
        if isinstance(value, pd.Index):
            numbers = isinstance(value.dtype, np.dtype) and value.dtype.kind in "bif"
            items = value.to_numpy() if numbers else value.tolist()
            return self._form("index", items=items, name=value.name)
        if isinstance(value, pd.Series):
            return self._form("series", values=value.to_numpy(), index=value.index, name=value.name)
        columns = [value.iloc[:, place].to_numpy() for place in range(value.shape[1])]
        return self._form("frame", values=columns, index=value.index, columns=value.columns)

    def __call__(self, value: Any) -> Any:
        if type(value) in self._tags:
            return self._record(value)
        if isinstance(value, np.number | np.bool_ | np.str_):
            value = value.item()
        if isinstance(value, float) and not np.isfinite(value):
            return {"type": "float", "value": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self(item) for item in value]
        if isinstance(value, tuple | range | set | frozenset):
            return self._form("tuple", items=list(value))
        if isinstance(value, Mapping):
            return self._form("dict", keys=list(value), values=list(value.values()))
        if isinstance(value, slice):
            return self._form("slice", start=value.start, stop=value.stop)
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, pd.Index | pd.Series | pd.DataFrame):
            return self._pandas(value)
        if isinstance(value, pd.Interval):
            return self._form("interval", left=value.left, right=value.right, closed=value.closed)
        if isinstance(value, datetime.date):
            return self._form("timestamp", value=pd.Timestamp(value).isoformat())
        if sparse.issparse(value):
            cells = value.tocoo()
            return self._form(
                "sparse",
                values=cells.data,
                rows=cells.row,
                columns=cells.col,
                shape=list(cells.shape),
            )
        raise ValueError(f"it holds a {type(value).__name__}, which a saved model may not")


def _sparse(values: Any, rows: Any, columns: Any, shape: Any) -> Any:
    if max(shape) > len(values) + _MOST_EMPTY_LINES:
        raise ValueError("a sparse matrix is larger than its entries")
    return sparse.csr_array((values, (rows, columns)), shape=tuple(shape))


def _frame(values: Any, index: Any, columns: Any) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(values)), index).set_axis(columns, axis=1)


# Each form's reader takes the keys of its object as arguments.
_FORMS: dict[str, Any] = {
    "float": lambda value: float(value),
    "tuple": lambda items: tuple(items),
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "slice": lambda start, stop: slice(int(start), int(stop)),
    "labels": lambda items: np.array(items, dtype=object),
    "index": lambda items, name: pd.Index(items, name=name, tupleize_cols=False),
    "multi_index": lambda levels: pd.MultiIndex.from_arrays(levels),
    "series": lambda values, index, name: pd.Series(values, index, name=name),
    "frame": _frame,
    "interval": lambda left, right, closed: pd.Interval(left, right, closed),
    "timestamp": lambda value: pd.Timestamp(value),
    "sparse": _sparse,
}


class Decoder:
    """Each array takes the next bytes, so a file cannot expand beyond its own size."""

    def __init__(self, arrays: bytes) -> None:
        self.arrays = arrays
        self.used = 0

    def _array(self, dtype: str, shape: list[int]) -> np.ndarray:
        valid_shape = all(type(length) is int and 0 <= length < _LONGEST_AXIS for length in shape)
        if dtype not in _NATIVE_TYPES or not valid_shape:
            raise ValueError("an array has an invalid type or shape")
        array = np.frombuffer(self.arrays, dtype, math.prod(shape), self.used)
        self.used += array.nbytes
        return array.reshape(shape).astype(_NATIVE_TYPES[dtype])

    def __call__(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self(item) for item in node]
        if not isinstance(node, dict):
            return node
        tag = node["type"]
        parts = {name: self(part) for name, part in node.items() if name != "type"}
        if tag == "array":
            return self._array(**parts)
        if tag in _FORMS:
            return _FORMS[tag](**parts)
        form = RECORDS[tag]
        if set(parts) | form.optional != set(form.attributes):
            raise ValueError(f"a {tag} has the wrong fields")
        value = form.kind(**{form.attributes[name]: part for name, part in parts.items()})
        check(value)
        return value
