"""The functions, methods and attributes that a saved formula may name.

None of them reads a file, runs text as code or matches a regular expression. They are listed one by
one, because NumPy and pandas also have functions that do.
"""

from smsurv.formula._namespace import TRANSFORMS_WITH_STATE


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


CONTRASTS = _names("Diff Helmert Poly Sum Treatment")
TYPES = _names("bool float int str")
# Python's functions that give a list or the like, as for breaks and knots.
CONTAINERS = _names("list range sorted tuple")
FUNCTIONS = (
    TRANSFORMS_WITH_STATE
    | CONTRASTS
    | CONTAINERS
    | _names("C I abs exp exp10 exp2 float int log log10 log2 max min pwc round sqrt")
)

# NumPy's functions whose arguments set the size of the result. They may only be called directly.
SPACED = _names("arange geomspace linspace logspace")
# NumPy's functions that make an array of a list.
ARRAYS = _names("append array asarray concatenate hstack sort unique")
MODULE_MEMBERS = {
    "numpy": ARRAYS
    | _names(
        """
        e inf nan pi float64 int64
        abs absolute add cbrt divide exp exp2 expm1 fabs floor_divide hypot log log10 log1p log2
        logaddexp mod multiply negative power reciprocal sign sqrt square subtract
        arccos arccosh arcsin arcsinh arctan arctan2 arctanh cos cosh sin sinh tan tanh
        around ceil clip digitize floor fmax fmin heaviside interp maximum minimum rint round
        searchsorted select trunc where
        equal greater greater_equal isclose isin less less_equal not_equal
        logical_and logical_not logical_or logical_xor
        isfinite isinf isnan nan_to_num
        """
    ),
    "pandas": _names("Categorical NA Timestamp cut isna isnull notna notnull to_numeric"),
    "contr": _names("SAS custom diff helmert poly sum treatment"),
}
METHODS = _names(
    """
    abs add astype clip div floordiv mod mul round sub to_numpy tolist
    between eq ge gt isin le lt ne
    combine_first fillna isna isnull map mask notna notnull replace where
    casefold endswith len lower lstrip rstrip startswith strip title upper
    """
)
ATTRIBUTES = _names("cat codes day dayofweek dayofyear days dt month quarter str values year")
# These would write to the user's data, or match a regular expression.
FORBIDDEN_ARGUMENTS = _names("copy inplace out regex")
