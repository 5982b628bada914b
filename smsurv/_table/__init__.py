"""The user's frames, and their columns in the few types that the rest of the package handles."""

from smsurv._table._columns import (
    Column,
    as_numbers,
    codes_in,
    factorized,
    is_missing,
    is_text,
    normalized,
    read_times,
)
from smsurv._table._frames import (
    aligned,
    aligned_with_rows,
    as_frame,
    column_of,
    column_or_array,
    no_such_column,
    without_columns,
)
from smsurv._table._rows import Repeats, Table, pooled, repeats, split_by
from smsurv._table._text import (
    describe_text,
    levels_to_check,
    looks_numeric,
    warn_of_missing_codes,
    warn_of_twins,
)

__all__ = [
    "Column",
    "Repeats",
    "Table",
    "aligned",
    "aligned_with_rows",
    "as_frame",
    "as_numbers",
    "codes_in",
    "column_of",
    "column_or_array",
    "describe_text",
    "factorized",
    "is_missing",
    "is_text",
    "levels_to_check",
    "looks_numeric",
    "no_such_column",
    "normalized",
    "pooled",
    "read_times",
    "repeats",
    "split_by",
    "warn_of_missing_codes",
    "warn_of_twins",
    "without_columns",
]
