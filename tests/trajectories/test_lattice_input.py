"""The kinds of data that a lattice takes, and what it says of those it does not."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from smsurv.trajectories import ConceptLattice

IDS = [1, 1, 2, 3, 3, 4]
TEXT = ["b", "a", "a", "b", "a", None]
NUMBERS = [10, 9, 9, 10, 9, None]


def build(data=None, **kwargs):
    data = {"patient": IDS, "code": TEXT} if data is None else data
    return ConceptLattice.from_frame(data, **{"id": "patient", "attribute": "code", **kwargs})


def assert_usual(lattice, first, second):
    table = lattice.summary_frame()
    assert repr(table["intent"].tolist()) == repr([(), (first,), (first, second)])
    assert table[["support", "own"]].to_numpy().tolist() == [[4, 1], [3, 1], [2, 2]]
    assert lattice.extent([second]).tolist() == [1, 3]


@pytest.mark.parametrize(
    ("codes", "dtype"),
    [
        *((TEXT, dtype) for dtype in (object, "string", "category", pd.ArrowDtype(pa.string()))),
        (TEXT, pd.CategoricalDtype(["z", "b", "a"], ordered=True)),
        (TEXT, pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))),
        *((NUMBERS, dtype) for dtype in (object, float, "Int8", "int64[pyarrow]", "category")),
    ],
)
@pytest.mark.parametrize("id_type", [int, "Int64", "category", "int32[pyarrow]"])
def test_pandas_types_are_read_and_left_unchanged(codes, dtype, id_type):
    data = pd.DataFrame(
        {"patient": pd.Series(IDS, dtype=id_type), "code": pd.Series(codes, dtype=dtype)}
    ).set_axis(list("xxyyzz"))
    before = data.copy(deep=True)
    assert_usual(build(data), codes[1], codes[0])
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    ("codes", "dtype"),
    [(TEXT, pl.String), (TEXT, pl.Categorical), (TEXT, pl.Enum(["b", "a"])), (NUMBERS, pl.Int32)],
)
def test_polars(codes, dtype):
    data = pl.DataFrame({"patient": IDS, "code": pl.Series(codes, dtype=dtype)})
    assert_usual(build(data), codes[1], codes[0])


def test_long_integer_codes_keep_their_digits():
    codes = pd.array([None if x is None else 10**17 + x for x in NUMBERS], dtype="Int64")
    assert_usual(build(pd.DataFrame({"patient": IDS, "code": codes})), 10**17 + 9, 10**17 + 10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"patient": [1, None, None, 3, 3, 4]}, "'patient' is missing in 2 rows.*dropna"),
        ({"patient": [1, "1", 2, 3, 3, 4]}, "'patient' mixes types: 5 rows.*1 row with '1'"),
        ({"code": ["a", 7, 7, "b", "a", None]}, "'code' mixes types: 2 rows with 7.*astype"),
        ({"code": ["a", "", " ", "b", "a", None]}, "'code' is blank text in 2 rows. Make them"),
        ({"code": [["a"], ["a", "b"], "a", "b", "a", None]}, "'code' holds lists in 2.*explode"),
        ({"code": [1e17, 1e17, 2, 3, 3, None]}, "'code' holds numbers too long.*2 rows.*as text"),
        ({"patient": [], "code": []}, "0 rows"),
    ],
)
def test_bad_columns(change, message):
    with pytest.raises(ValueError, match=message):
        build(pd.DataFrame({"patient": IDS, "code": TEXT, **change}))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"attribute": "codes"}, "no column 'codes'.*Did you mean 'code'"),
        ({"attribute": ["code"]}, "attribute must be the name of one column"),
        ({"attribute": "patient"}, "both 'patient'"),
        ({"min_support": 5}, "'patient' holds only 4 ids"),
        *(({"min_support": x}, "min_support must be") for x in (-1, 2.5, np.nan, True, "1", None)),
        *(({"max_concepts": x}, "max_concepts must be") for x in (0, 1.5, None)),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        build(**arguments)


@pytest.mark.parametrize("thresholds", [(0.1, 40), [-0.1], [np.nan], "0.1", None])
def test_bad_thresholds(thresholds):
    with pytest.raises(ValueError, match="thresholds must be shares"):
        build().select(thresholds)


def test_unknown_code():
    with pytest.raises(ValueError, match="'code' holds 'A' in 0 rows.*most common are 'a', 'b'"):
        build().extent(["a", "A"])


@pytest.mark.parametrize(
    "groups",
    [
        {4: "y", 3: "y", 2: "x", 1: "x", 99: "x"},
        pd.Series(list("xxxyyy"), index=IDS, dtype="category"),
        pd.Series(list("xxyy"), index=pd.Index([1, 2, 3, 4], dtype="Int64"), dtype="string"),
    ],
)
def test_groups_are_matched_by_id(groups):
    assert build().compare(groups)[["x", "y"]].to_numpy().tolist() == [[2, 2], [2, 1], [1, 1]]


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (list("xxyy"), "Series indexed by"),
        (pd.Series(list("xxyy"), name="arm"), "'arm' has no value for 1 id of 4: 4. Index it"),
        ({1: "x", 2: None, 3: None, 4: "y"}, "no value for 2 ids of 4: 2, 3.*fillna"),
        (pd.Series(list("xyxxxx"), index=IDS), r"several values for 1 id \(2 rows\): 1\."),
        ({1: "own", 2: "own", 3: "x", 4: "x"}, "'own' for 2 ids.*Rename"),
    ],
)
def test_bad_groups(groups, message):
    with pytest.raises(ValueError, match=message):
        build().compare(groups)


def test_a_column_of_the_stays_is_not_taken_as_indexed_by_id():
    """Its row numbers, 0 to 5, include every id."""
    stays = pd.DataFrame({"patient": IDS, "code": TEXT, "arm": list("xxxyyy")})
    for column in (stays["arm"], stays["arm"][::-1]):
        with pytest.raises(ValueError, match="index of the data's 6 rows.*groupby"):
            build(stays).compare(column)
    indexed_by_id = stays.set_axis(IDS)
    counts = build(indexed_by_id).compare(indexed_by_id["arm"])
    assert counts[["x", "y"]].to_numpy().tolist() == [[2, 2], [2, 1], [1, 1]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"code": ["b", "a", "A", "b", "a", None]}, "'code'.*'A' and 'a'"),
        ({"code": ["b", "a", "a", "b ", "a", None]}, "'code'.*'b' and 'b '"),
        ({"code": ["b", "a", "a", "b", "a", "."]}, r"'code' holds '\.'"),
        ({"patient": ["p1", " p1", "p2", "p3", "p3", "p4"]}, "'patient'.*' p1' and 'p1'"),
    ],
)
def test_dirty_text_is_warned_of(change, message):
    with pytest.warns(ValueWarning, match=message):
        build({"patient": IDS, "code": TEXT, **change})


def test_dirty_groups_are_warned_of():
    with pytest.warns(ValueWarning, match="groups.*'X' and 'x'"):
        build().compare({1: "x", 2: "X", 3: "y", 4: "y"})


def test_thresholds_need_an_order():
    with pytest.raises(ValueError, match="order of the steps, not a set"):
        build().select({0.5, 0.1})
