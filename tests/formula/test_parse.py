"""Formulas that cannot be read get an error that says why."""

import random
import warnings

import pytest
from hazard_helpers import model, registry

import smsurv

DATA = registry(60)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("age + (1 | g)", r"frailty\(g\)"),
        ("age | sex", r"frailty\(g\)"),
        ("s(t):sex", r"s\(t, by=sex\)"),
        ("s(t) * sex", r"s\(t, by=sex\)"),
        ("t**2", r"I\(t\*\*2\)"),
        ("age^2", r"I\(age\*\*2\)"),
        ("s(t, age)", r"te\(t, age\)"),
        ("s(t, df=4)", "number of knots is k"),
        ("s(class)", r"Q\('class'\)"),
        ("re(sex:stage)", "column of the combinations"),
        ("s()", "wrong number of arguments"),
        ("log(s(t))", "term of its own"),
        ("agee", "Did you mean 'age'"),
        ("spline(t)", "function 'spline' is not defined"),
        ("s(t, k=2.5)", "whole number"),
        ("s(t, bs='tp')", "bs must be one of"),
        ("s(t, by=age, diff=True)", "needs by= to be a factor"),
        ("te(t, age, k=[3, 4, 5])", "3 entries for 2 margins"),
        ("frailty(g, dist='stable')", "dist must be one of"),
        ("C(sex, stage)", "must be a coding"),
        ("C(stage, 'II')", r"Treatment\('reference level'\)"),
        ("I((t, 2))", "one value for each row"),
        ("0", "nothing to estimate"),
        ("age ~ sex", "one ~"),
    ],
)
def test_a_bad_right_side(right, message):
    with pytest.raises(ValueError, match=message):
        model(right, DATA)


@pytest.mark.parametrize(
    ("left", "message"),
    [
        ("t", r"must be Surv\(time, event\)"),
        ("", "one ~"),
        ("Surv(t)", "wrong number of arguments"),
        ("Surv(t, poly(z, 2))", "must be a single column"),
        ("Surv(np.exp(poly(z, 2)), dead)", "must be a single column"),
    ],
)
def test_a_bad_left_side(left, message):
    with pytest.raises(ValueError, match=message):
        model("age", DATA, left)


def test_a_dot_is_every_column_but_the_response_and_the_weights():
    own = model(".", DATA[["t", "dead", "age", "sex", "x"]], weights="x")
    assert own.exog_names == ["Intercept", "age", "sex[T.male]"]


def test_spaces_and_line_breaks_are_free():
    own = model("s (t,\n k=3)\n + I(sex == 'male') : age + age", DATA, "Surv (t, dead)")
    assert own.exog_names == model("s(t, k=3) + I(sex == 'male'):age + age", DATA).exog_names
    assert model("`a (b)`", DATA.assign(**{"a (b)": DATA["z"]})).exog_names[1] == "a (b)"


VALID = [
    "Surv ( t , dead ) ~ s ( t , k = 4 , by = sex ) + age : stage",
    "Surv ( 0 , t , dead == 1 ) ~ te ( t , age , k = [ 3 , 3 ] ) + frailty ( g , dist = 'gamma' )",
    "Surv ( t , dead ) ~ pwc ( t , breaks = [ 0 , 2 , 10 ] ) + re ( sex , x ) + offset ( z )",
    "Surv ( t , dead ) ~ ti ( t , x , knots = 'events' , fx = False ) + C ( t > x ) - 1",
    "Surv ( t , dead ) ~ s ( age + t , knots = [ 0 , 60 , 99 ] ) + I ( np.minimum ( t , 2 ) )",
]
OTHERS = """None True * ** / | . ` ' { } % -1 1e99 1j '' [] () lambda : if Q poly bs log mspline
strata Interval truncated shared diff np é \\ # t[0] t.mean() sex.str"""
WORDS = " ".join([*VALID, OTHERS]).split()


def mangled(rng):
    words = rng.choice(VALID).split()
    for _ in range(rng.choice([1, 1, 2, 3])):
        place = rng.randrange(len(words))
        # Swapping one name or number for another most often keeps the syntax.
        alike = [word for word in WORDS if word[0].isalnum() == words[place][0].isalnum()]
        edits = [], [rng.choice(alike)], [rng.choice(alike)], [rng.choice(WORDS), words[place]]
        words[place : place + 1] = rng.choice(edits)
    return " ".join(words)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_mangled_formula_builds_or_gets_a_message(seed):
    rng, built = random.Random(seed), 0
    for formula in (mangled(rng) for _ in range(300)):
        try:
            with warnings.catch_warnings(action="ignore"):
                smsurv.HazardModel.from_formula(formula, DATA)
            built += 1
        except (ValueError, TypeError) as error:
            assert type(error) in (ValueError, TypeError), formula
            assert len(str(error)) > 20, formula
    assert 0 < built < 300
