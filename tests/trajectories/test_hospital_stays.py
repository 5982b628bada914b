"""The simulator of hospital stays."""

import pandas as pd
import pytest

from smsurv.simulate import hospital_stays


@pytest.fixture(scope="module")
def stays():
    return hospital_stays(20_000, n_codes=60, seed=0)


def test_the_seed_decides_the_draw():
    pd.testing.assert_frame_equal(hospital_stays(300, seed=1), hospital_stays(300, seed=1))
    assert not hospital_stays(300, seed=1).equals(hospital_stays(300, seed=2))


@pytest.mark.parametrize("n", [1, 500])
def test_every_patient_has_one_surgery(n):
    surgeries = hospital_stays(n, seed=0).groupby("id")["surgery"].nunique()
    assert surgeries.to_dict() == dict.fromkeys(range(1, n + 1), 1)


def test_a_missing_code_is_a_patients_only_row(stays):
    rows = stays.groupby("id")["surgery"].transform("size")
    assert set(rows[stays["code"].isna()]) == {1}


def test_codes(stays):
    codes = stays["code"].dropna()
    assert codes.nunique() == 60
    assert codes.str.fullmatch(r"[A-Z]\d{2,3}").all()
    assert {"K316", "K650", "R13", "Z090"} <= set(codes)


def test_codes_go_with_each_other_and_with_the_surgery(stays):
    has = pd.crosstab([stays["surgery"], stays["id"]], stays["code"].fillna("none")) > 0
    assert has.loc[has["K316"], "K650"].mean() > 10 * has["K650"].mean()
    assert has.loc["band", "T855"].mean() > 10 * has.loc["sleeve", "T855"].mean()


@pytest.mark.parametrize("arguments", [{"n": 0}, {"n": 2.5}, {"n_codes": 5}, {"n_codes": 10**5}])
def test_bad_sizes(arguments):
    with pytest.raises(ValueError, match=f"^{next(iter(arguments))} must be a whole number"):
        hospital_stays(**{"n": 10, **arguments})
