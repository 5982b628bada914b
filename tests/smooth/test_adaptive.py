"""Adaptive smooths of time. The oracle builds its splines with SciPy, and fits in plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline
from scipy.linalg import null_space

import smsurv
from smsurv._table import Table
from smsurv.design._build import build_hazard
from smsurv.design._terms import Training
from smsurv.formula._parse import read_formula
from smsurv.smooth._adaptive import AdaptiveSpline

CANCER = smsurv.datasets.load("cancer").iloc[:600]
KNOTS = np.array([0.01, 0.03, 0.1, 0.4, 1, 2.5, 5])


def fit(terms, data=CANCER, response="Surv(t, dead)", **options):
    return smsurv.HazardModel.from_formula(f"{response} ~ {terms}", data).fit(**options)


def splines(res, process=None):
    """The bases of the margins of the first smooth."""
    smooth, *_ = res.model._problem.hazards[process].design.smooths.values()
    return [margin.spline for margin in smooth.margins]


def expected_knots(event_times, k):
    times = np.unique(event_times)
    k = min(k, (len(times) + 1) // 2)
    j = np.arange(k)
    positions = 2 * j + (len(times) + 1 - 2 * k) * (j / (k - 1)) ** 2
    return np.interp(positions, np.arange(len(times)), times)


def curvatures(knots):
    """The second derivative at each inner knot, as a matrix over the values at the knots."""
    return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(knots[1:-1], 2)


def weights_of_penalties(knots):
    widths = (knots[2:] - knots[:-2]) / 2
    return np.stack([widths, widths * (knots[1:-1] - knots[0]) ** 3])


@pytest.mark.parametrize(
    ("term", "sizes"),
    [
        ("s(t, adaptive=True)", [20]),
        ("s(t, k=7, knots='events', bs='cr', adaptive=True)", [7]),
        ("s(t, k=6, fx=True, adaptive=True)", [6]),
        ("te(t, age, adaptive=True)", [10, 5]),
        pytest.param(
            "ti(t, age, k=[6, 3], adaptive=True)",
            [6, 3],
            # An interaction alone has no baseline.
            marks=pytest.mark.filterwarnings("ignore:.*misses the data"),
        ),
    ],
)
def test_knots_are_densest_among_the_first_events(term, sizes):
    time, *others = splines(fit(term))
    assert [basis.size for basis in (time, *others)] == sizes
    assert_allclose(time.knots, expected_knots(CANCER.query("dead == 1")["t"], sizes[0]))
    assert not any(isinstance(basis, AdaptiveSpline) for basis in others)


def test_tied_times_get_a_knot_at_every_other_one():
    data = CANCER.assign(t=np.minimum(np.ceil(2 * CANCER["t"]), 9))
    model = smsurv.HazardModel.from_formula("Surv(t, dead) ~ s(t, adaptive=True)", data)
    (smooth,) = model._problem.hazards[None].design.smooths.values()
    assert_array_equal(smooth.margins[0].spline.knots, [1, 3, 5, 7, 9])


def test_an_interval_gives_both_its_ends():
    left = np.floor(CANCER["t"] * 4) / 4
    data = pd.DataFrame({"left": left, "right": (left + 0.25).where(CANCER["dead"] == 1)})
    res = fit("s(t, adaptive=True)", data, "Interval(left, right)", cov_type="integrated")
    assert res.converged
    assert_allclose(splines(res)[0].knots, expected_knots(data.dropna().to_numpy(), 20))


@pytest.mark.parametrize("centred", [False, True])
def test_each_coordinate_bends_at_one_knot(centred):
    sums = np.array([[5.0, 9, 20, 40, 30, 12, 3]])
    allowed = null_space(sums) if centred else np.eye(7)
    penalties = AdaptiveSpline(KNOTS).penalties(allowed)
    bends, lines = np.split(penalties.directions, [5], axis=1)

    expected = allowed @ np.linalg.pinv(curvatures(KNOTS) @ allowed)
    lengths = np.linalg.norm(expected, axis=0)
    assert_allclose(bends, expected / lengths, atol=1e-9)
    assert_allclose(lines.T @ lines, np.eye(1 if centred else 2), atol=1e-12)
    assert_allclose(curvatures(KNOTS) @ lines, 0, atol=1e-9)
    assert_allclose(allowed @ allowed.T @ lines, lines, atol=1e-12)

    diagonals = weights_of_penalties(KNOTS) / lengths**2
    diagonals /= np.prod(diagonals, axis=1, keepdims=True) ** (1 / 5)
    assert_allclose(penalties.diagonals[:, :5], diagonals, rtol=1e-8)
    assert not penalties.diagonals[:, 5:].any()


def test_the_fit_maximizes_the_likelihood_under_both_penalties():
    data = CANCER.assign(t=np.minimum(CANCER["t"], 5), dead=CANCER["dead"] * (CANCER["t"] < 5))
    knots = np.append(0, KNOTS[2:])
    smoothing = np.array([0.5, 3])
    res = fit(f"s(t, knots={knots.tolist()}, adaptive=True)", data, smoothing=smoothing)
    assert list(res.smoothing_params.index.str[-6:]) == ["[even]", "[late]"]

    bend = curvatures(knots)
    weights = weights_of_penalties(knots)
    diagonals = weights / np.sum(np.linalg.pinv(bend) ** 2, axis=0)
    scales = np.prod(diagonals, axis=1) ** (1 / len(bend))
    penalty = bend.T * (smoothing / scales @ weights) @ bend

    basis = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    edges = np.unique(np.append(np.linspace(0, 5, 20001), data["t"]))
    middles = (edges[1:] + edges[:-1]) / 2
    exposure = np.diff(edges) * (len(data) - np.searchsorted(np.sort(data["t"]), middles))
    design = basis(middles)
    observed = basis(data.query("dead == 1")["t"]).sum(axis=0)
    values = np.zeros(len(knots))
    for _ in range(20):
        expected = exposure * np.exp(design @ values)
        score = observed - expected @ design - penalty @ values
        values += np.linalg.solve(design.T * expected @ design + penalty, score)
    assert_allclose(res.predict(times=knots[1:], which="log_hazard"), values[1:], atol=1e-5)


def test_the_unit_of_time_does_not_matter():
    times = np.array([0.02, 0.3, 1, 4])
    years = fit("s(t, adaptive=True)", cov_type="integrated")
    days = fit("s(t, adaptive=True)", CANCER.assign(t=365 * CANCER["t"]), cov_type="integrated")
    in_years = years.get_prediction(None, times, "survival")
    in_days = days.get_prediction(None, 365 * times, "survival")
    assert_allclose(in_days.predicted, in_years.predicted, rtol=1e-4)
    assert_allclose(in_days.se, in_years.se, rtol=1e-3)


@pytest.mark.parametrize(
    ("terms", "options", "penalties"),
    [
        ("s(t, by=age - 65, adaptive=True) + s(t, adaptive=True)", {}, 4),
        ("sex + s(t, by=sex, adaptive=True)", {}, 4),
        ("sex + s(t, by=sex, shared=True, adaptive=True)", {}, 2),
        ("sex + s(t, adaptive=True) + s(t, by=sex, diff=True, adaptive=True)", {}, 4),
        ("s(t, adaptive=True) + s(age) + ti(age, t, adaptive=True)", {}, 6),
        ("s(t, adaptive=True) + s(year)", {"select": True}, 5),
    ],
)
def test_variants_agree_with_the_plain_fit_after_the_first_months(terms, options, penalties):
    res = fit(terms, cov_type="integrated", **options)
    assert res.converged
    assert len(res.smoothing_params) == penalties
    patient = {"age": 70, "sex": "male", "year": CANCER["year"].median()}
    prediction = res.get_prediction(patient, [1, 3], "survival")
    plain = fit(terms.replace("adaptive=True", "k=None"), **options)
    difference = prediction.predicted - plain.predict(patient, [1, 3], "survival")
    assert np.all(abs(difference) < 2 * prediction.se)


def test_an_adaptive_and_a_plain_basis_with_equal_knots_are_not_confused():
    knots = "knots=[0, 0.3, 1, 3, 20]"
    res = fit(f"s(t, {knots}) + s(t, by=age, {knots}, adaptive=True)")
    assert len(res.smoothing_params) == 3
    assert splines(res)[0].key != AdaptiveSpline(splines(res)[0].knots).key


@pytest.mark.parametrize(
    ("term", "adaptive"),
    [
        ("s(t)", True),
        ("te(age, t, k=4)", True),
        ("s(t, fx=False, by=age)", True),
        ("s(age)", False),
        ("s(sqrt(t))", False),
        ("s(age, by=t)", False),
        ("s(t, fx=True)", False),
        ("s(t, bs='cr')", False),
        ("s(t, bs='ps')", False),
        ("s(t, adaptive=False)", False),
    ],
)
def test_the_switch_reaches_only_penalized_smooths_of_time_with_the_default_basis(term, adaptive):
    formula, _ = read_formula(f"Surv(t, dead) ~ {term}", CANCER, adaptive=True)
    assert formula.adaptive
    times = CANCER["t"].to_numpy()
    table = Table({"age": CANCER["age"].to_numpy()}, len(times))
    events = np.flatnonzero(CANCER["dead"])
    training = Training(table, times, events, (0, times.max()), [np.arange(len(times))])
    for right in (formula.right, formula.other_side(term)):
        margins = build_hazard(right, training).design.smooths[term].margins
        assert any(isinstance(margin.spline, AdaptiveSpline) for margin in margins) == adaptive


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(age, adaptive=True)", "needs a margin that is time itself, t, but .* 'age'"),
        ("s(log(t), adaptive=True)", "needs a margin that is time itself"),
        ("te(age, year, adaptive=True)", "needs a margin that is time itself"),
        ("s(t, bs='ps', adaptive=True)", "cannot be used with bs='ps'"),
        ("s(t, adaptive='yes')", "adaptive must be True or False"),
        ("s(t, k=2, adaptive=True)", "k must be a whole number of at least 3"),
        ("s(t, knots='all', adaptive=True)", "knots that are not a list"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(ValueError, match=message):
        fit(term)


def test_too_few_event_times_are_refused():
    data = CANCER.assign(dead=np.arange(len(CANCER)) < 3)
    with pytest.raises(ValueError, match="only . distinct times.*adaptive=False"):
        fit("s(t, adaptive=True)", data)


def test_the_switch_must_be_true_or_false():
    with pytest.raises(ValueError, match="adaptive must be True or False, not 'no'"):
        read_formula("Surv(t, dead) ~ s(t)", CANCER, adaptive="no")


def test_it_saves_and_loads(tmp_path):
    res = fit("te(t, age, adaptive=True)", cov_type="integrated")
    res.save(tmp_path / "fit")
    loaded = smsurv.load(tmp_path / "fit")
    frames = [
        results.get_prediction({"age": [50, 80]}, [0.05, 2]).summary_frame()
        for results in (res, loaded)
    ]
    pd.testing.assert_frame_equal(*frames)
