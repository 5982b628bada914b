"""Values to and from JSON, with their types kept and their arrays set apart.

A number, a text, a boolean, null and a list stand for themselves. Anything else is an object whose
key ``"type"`` names a form below, or a class marked `saved`.
"""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from smsurv._saved import RECORDS
from smsurv.storage._allowlist import check

_DTYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}


class Encoder:
    def __init__(self) -> None:
        self.arrays: list[bytes] = []
        self._tags = {form.kind: tag for tag, form in RECORDS.items()}

    def _form(self, tag: str, **parts: Any) -> dict[str, Any]:
        return {"type": tag, **{name: self(part) for name, part in parts.items()}}

    def _array(self, array: np.ndarray) -> dict[str, Any]:
        if array.dtype.kind not in _DTYPES:
            return self._form("labels", items=array.tolist())
        self.arrays.append(np.ascontiguousarray(array, _DTYPES[array.dtype.kind]).tobytes())
        return {"type": "array", "dtype": _DTYPES[array.dtype.kind], "shape": list(array.shape)}

    def _pandas(self, value: Any) -> dict[str, Any]:
        if isinstance(value, pd.MultiIndex):
            levels = [value.get_level_values(j) for j in range(value.nlevels)]
            return self._form("multi_index", levels=levels)
        if isinstance(value, pd.Index):
            numbers = isinstance(value.dtype, np.dtype) and value.dtype.kind in "bif"
            return self._form(
                "index", items=value.to_numpy() if numbers else value.tolist(), name=value.name
            )
        if isinstance(value, pd.Series):
            return self._form("series", values=value.to_numpy(), index=value.index, name=value.name)
        columns = [value.iloc[:, j].to_numpy() for j in range(value.shape[1])]
        return self._form("frame", values=columns, index=value.index, columns=value.columns)

    def __call__(self, value: Any) -> Any:
        if type(value) in self._tags:
            check(value)
            tag = self._tags[type(value)]
            attributes = RECORDS[tag].attributes
            return self._form(
                tag, **{name: getattr(value, attributes[name]) for name in attributes}
            )
        value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
        if isinstance(value, float) and not np.isfinite(value):
            return {"type": "float", "value": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self(item) for item in value]
        if isinstance(value, tuple | range):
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
    if max(shape) > len(values) + 10_000:
        raise ValueError("a sparse matrix is larger than its entries")
    return sparse.csr_array((values, (rows, columns)), shape=tuple(shape))


_FORMS: dict[str, Any] = {
    "float": lambda value: float(value),
    "tuple": lambda items: tuple(items),
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "slice": lambda start, stop: slice(int(start), int(stop)),
    "labels": lambda items: np.array(items, dtype=object),
    "index": lambda items, name: pd.Index(items, name=name, tupleize_cols=False),
    "multi_index": lambda levels: pd.MultiIndex.from_arrays(levels),
    "series": lambda values, index, name: pd.Series(values, index, name=name),
    "frame": lambda values, index, columns: pd.DataFrame(dict(enumerate(values)), index).set_axis(
        columns, axis=1
    ),
    "interval": lambda left, right, closed: pd.Interval(left, right, closed),
    "timestamp": lambda value: pd.Timestamp(value),
    "sparse": _sparse,
}


class Decoder:
    """Each array takes the next bytes, so a file cannot expand beyond its own size."""

    def __init__(self, arrays: bytes) -> None:
        self.arrays, self.used = arrays, 0

    def _array(self, dtype: str, shape: list[int]) -> np.ndarray:
        if dtype not in _DTYPES.values() or not all(
            type(n) is int and 0 <= n < 2**31 for n in shape
        ):
            raise ValueError("an array has an invalid type or shape")
        array = np.frombuffer(self.arrays, dtype, int(np.prod(shape, dtype=object)), self.used)
        self.used += array.nbytes
        return array.reshape(shape).astype({"<f8": float, "<i8": np.intp, "|b1": bool}[dtype])

    def __call__(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self(item) for item in node]
        if not isinstance(node, dict):
            return node
        tag, parts = (
            node["type"],
            {name: self(part) for name, part in node.items() if name != "type"},
        )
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
