"""Labelled arguments are matched by label, and doubtful ones are refused or warned of."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from smsurv import simulate

RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {
        "z": RNG.normal(size=40),
        "centre": RNG.choice(["north", "south", "west"], 40),
        "begin": RNG.uniform(0, 1, 40),
        "close": RNG.uniform(2, 5, 40),
        "power": RNG.uniform(0, 2, 40),
    },
    index=RNG.permutation(40) + 100,
)


def log_hazard(t, x):
    return -1 + 0.5 * x["z"]


TRANSITIONS = dict.fromkeys(["01", "02", "12"], log_hazard)


def survival(log_hazard=log_hazard, end=3, **options):
    return simulate.survival(PEOPLE, log_hazard, end, variance=0.5, seed=1, **options)


def competing(end=3, **options):
    return simulate.competing_risks(PEOPLE, TRANSITIONS, end, seed=1, **options)


def recurrent(end=3, data=PEOPLE, **options):
    return simulate.recurrent_events(
        data, log_hazard, end, variance=0.5, log_death=log_hazard, seed=1, **options
    )


def visits(end=3, spacing=1, **options):
    return simulate.interval_censored(PEOPLE, log_hazard, end, spacing, seed=1, **options)


def illness(end=3, covariance=(1, 0.5, 0.1), **options):
    return simulate.illness_death(
        PEOPLE, TRANSITIONS, end, 1, covariance=covariance, seed=1, **options
    )


PER_ROW = [
    *((draw, "end", "close") for draw in (survival, competing, recurrent, visits, illness)),
    *((draw, "entry", "begin") for draw in (survival, competing, visits, illness)),
    (survival, "groups", "centre"),
    (illness, "groups", "centre"),
    (recurrent, "alpha", "power"),
]


@pytest.mark.parametrize(("draw", "argument", "column"), PER_ROW)
def test_series_are_matched_by_label(draw, argument, column):
    by_position = draw(**{argument: PEOPLE[column].to_numpy()})
    assert_frame_equal(draw(**{argument: PEOPLE[column].sort_index()}), by_position)


@pytest.mark.parametrize(
    "reordered",
    [
        lambda t, x: log_hazard(t, x.sort_values("z")),
        lambda t, x: log_hazard(t, x)[::-1],
        lambda t, x: pd.concat([log_hazard(t, part) for _, part in x.groupby("centre")]),
    ],
)
def test_a_returned_series_is_matched_by_label(reordered):
    assert_frame_equal(survival(reordered), survival())
    assert_frame_equal(
        survival(expected=lambda t, x: np.exp(reordered(t, x))),
        survival(expected=lambda t, x: np.exp(log_hazard(t, x))),
    )


@pytest.mark.parametrize("draw", [survival, illness])
def test_a_series_with_other_labels_is_refused(draw):
    with pytest.raises(ValueError, match="end.*index"):
        draw(end=PEOPLE["close"].reset_index(drop=True))


@pytest.mark.parametrize("label", ["North", "north ", ".", ""])
def test_dirty_groups_are_warned_of(label):
    with pytest.warns(ValueWarning, match=f"groups .*'{label}'"):
        survival(groups=[label, *PEOPLE["centre"].iloc[1:]])


def test_effects_can_be_looked_up_by_a_covariate():
    effects = pd.Series({"west": -2.0, "north": -1.0, "south": 0.0})
    looked_up = survival(lambda t, x: effects.loc[x["centre"]])
    assert_frame_equal(looked_up, survival(lambda t, x: x["centre"].map(effects)))


def test_a_returned_series_with_other_labels_is_refused():
    with pytest.raises(ValueError, match="index is not that of x"):
        survival(lambda t, x: x.groupby("centre")["z"].apply(lambda z: z - 1))


def test_covariances_are_read_by_their_labels():
    names = list(TRANSITIONS)
    variances = pd.Series([1, 0.5, 0.1], names)
    assert_frame_equal(illness(covariance=variances[::-1]), illness())
    assert_frame_equal(illness(covariance=variances.reset_index(drop=True)), illness())
    matrix = pd.DataFrame(np.diag(variances) + 0.1, names, names)
    shuffled = matrix.iloc[[2, 0, 1], [1, 2, 0]]
    assert_frame_equal(illness(covariance=shuffled), illness(covariance=matrix.to_numpy()))


@pytest.mark.parametrize(
    ("draw", "options", "message"),
    [
        (illness, {"covariance": pd.Series([1, 1, 1], list("abc"))}, "has the labels 'a'"),
        (visits, {"spacing": PEOPLE["close"]}, "not one value per row"),
        (survival, {"end": pd.to_timedelta(PEOPLE["close"], "D")}, "end .* time differences"),
        (survival, {"end": np.datetime64("2020-01-01")}, "end .* dates"),
        (survival, {"end": ["."] + ["3"] * 39}, "end .* text in 1 row"),
        (survival, {"end": pd.array([None] + [3] * 39, "Int64")}, "end .* not in 1 row"),
        (recurrent, {"alpha": np.nan}, "alpha must be a finite number"),
        (recurrent, {"max_events": -1}, "max_events must be a whole number"),
    ],
)
def test_bad_arguments(draw, options, message):
    with pytest.raises(ValueError, match=message):
        draw(**options)


def test_the_marginal_intensity_takes_one_alpha_and_a_valid_variance():
    with pytest.raises(ValueError, match="alpha must be one number"):
        simulate.marginal_intensity(PEOPLE, log_hazard, 1, alpha=PEOPLE["power"])
    with pytest.raises(ValueError, match="must not be negative"):
        simulate.marginal_intensity(PEOPLE, log_hazard, 1, variance=-1)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"id": [0, 0, None, *range(3, 40)]}, "'id' is missing or repeated in 3 rows"),
        ({"events": 2}, "column 'events'"),
    ],
)
def test_columns_that_recurrent_events_would_misread(columns, message):
    with pytest.warns(SpecificationWarning, match=message):
        recurrent(data=PEOPLE.assign(**columns))
