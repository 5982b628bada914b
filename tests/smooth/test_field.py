"""Markov random fields, against a penalized Poisson fit of the areas' totals in plain NumPy."""

import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

import smsurv
from smsurv.results._wald import mixture_tail, weighted_chi2_tail

FIELD = "s(area, bs='mrf', neighbors=graph)"
# A chain in which d has no patients, a pair apart from it, and an island.
GRAPH = {
    "e": ["d"],
    "a": ["b"],
    "b": ["a", "c"],
    "c": ["b", "d"],
    "d": ["c", "e"],
    "p": ["q"],
    "q": ["p"],
    "z": [],
}
AREAS = sorted(GRAPH)
EFFECTS = {"a": -0.6, "b": -0.2, "c": 0.1, "e": 0.7, "p": 0.4, "q": 0.0, "z": -0.5}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    area = rng.choice(list(EFFECTS), 500)
    time = rng.exponential(np.exp(-pd.Series(EFFECTS)[area].to_numpy()))
    return pd.DataFrame({"area": area, "t": np.minimum(time, 2), "dead": time < 2})


def model(data, right=FIELD, graph=GRAPH, kind=smsurv.HazardModel):
    return kind.from_formula(f"Surv(t, dead) ~ {right}", data)


@pytest.fixture(scope="module")
def res(data):
    return model(data).fit()


def lattice(side):
    graph = {area: [] for area in range(side**2)}
    for area in range(side**2):
        for other in (area + 1, area + side):
            if other < side**2 and (other == area + side or other % side):
                graph[area].append(other)
                graph[other].append(area)
    return graph


def oracle(data, smoothing, precision=np.inf):
    """The areas' log rates, their covariance, and the LAML but for a constant.

    With `precision`, an independent effect of each area is added to the field.
    """
    totals = data.groupby("area")[["dead", "t"]].sum().reindex(AREAS, fill_value=0)
    deaths, years = totals.to_numpy(dtype=float).T
    adjacency = np.array([[other in GRAPH[area] for other in AREAS] for area in AREAS])
    laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
    rank = len(AREAS) - 3
    of_field = smoothing * laplacian * rank / np.trace(laplacian)
    # The variances of the two effects add up.
    penalty = np.linalg.solve(np.eye(len(AREAS)) + of_field / precision, of_field)
    log_rates = np.zeros(len(AREAS))
    for _ in range(20):
        expected = years * np.exp(log_rates)
        hessian = np.diag(expected) + penalty
        log_rates += np.linalg.solve(hessian, deaths - expected - penalty @ log_rates)
    penalized_llf = deaths @ log_rates - expected.sum() - log_rates @ penalty @ log_rates / 2
    laml = (np.linalg.slogdet(hessian)[1] - rank * np.log(smoothing)) / 2 - penalized_llf
    return log_rates, np.linalg.inv(hessian), laml


def test_each_connected_part_has_a_free_level(data):
    res = model(data).fit(smoothing=[7.0])
    log_rates, covariance, _ = oracle(data, 7.0)
    prediction = res.get_prediction({"area": AREAS}, [1], "log_hazard")
    assert_allclose(prediction.predicted, log_rates, atol=1e-7)
    assert_allclose(prediction.se, np.sqrt(np.diag(covariance)), rtol=1e-6)


def test_the_smoothing_minimizes_the_criterion(data, res):
    (chosen,) = res.smoothing_params
    criteria = [oracle(data, chosen * factor)[2] for factor in (1, 0.9, 1.1)]
    assert np.argmin(criteria) == 0


def test_an_area_without_patients_takes_the_mean_of_its_neighbours(data, res):
    effects = res.get_term("s(area", {"area": ["c", "d", "e"]})
    assert_allclose(effects.predicted[1], effects.predicted[[0, 2]].mean())
    assert_allclose(res.get_term("s(area", data).predicted.mean(), 0, atol=1e-10)


def test_numbers_are_labels_and_not_positions(data, res):
    code = {area: 90 - 7 * place for place, area in enumerate(AREAS)}
    graph = pd.Series({code[area]: [code[other] for other in GRAPH[area]] for area in GRAPH})
    for dtype in ("float", "Int64", "category"):
        coded = data.assign(area=data["area"].map(code).astype(dtype))
        assert_allclose(model(coded, graph=graph).fit().llf, res.llf)


def test_select_shrinks_the_levels_of_the_parts(data):
    res = model(data).fit(select=True)
    assert list(res.smoothing_params.index) == [FIELD, f"{FIELD}[null]"]


def test_a_cox_model_finds_the_same_map(data, res):
    cox = model(data, kind=smsurv.CoxModel).fit()
    expected = res.get_term("s(area", {"area": AREAS}).predicted
    assert_allclose(cox.get_term("s(area", {"area": AREAS}).predicted, expected, atol=0.05)


def test_an_unstructured_effect_adds_its_variance_to_the_fields(data):
    res = model(data, f"{FIELD} + re(area)").fit(smoothing=[7.0, 20.0])
    log_rates, covariance, _ = oracle(data, 7.0, precision=20.0)
    prediction = res.get_prediction({"area": AREAS}, [1], "log_hazard", frailty="group")
    assert_allclose(prediction.predicted, log_rates, atol=1e-7)
    assert_allclose(prediction.se, np.sqrt(np.diag(covariance)), rtol=1e-6)


@pytest.mark.parametrize("kind", [smsurv.HazardModel, smsurv.CoxModel])
@pytest.mark.parametrize("wide_levels", [3, 100])
def test_the_unstructured_effect_of_an_empty_area_keeps_its_prior(
    data, kind, wide_levels, monkeypatch
):
    monkeypatch.setattr("smsurv.design._build.WIDE_LEVELS", wide_levels)
    copied = data.assign(copy=data["area"])
    res = model(copied, f"{FIELD} + re(area)", kind=kind).fit(smoothing=[7.0, 20.0])
    assert_allclose(res.params["re(area)[d]"], 0, atol=1e-10)
    assert_allclose(res.bse["re(area)[d]"] ** 2, 1 / 20)
    of_seen_areas = model(copied, f"{FIELD} + re(copy)", kind=kind).fit(smoothing=[7.0, 20.0])
    assert_allclose([res.llf, res.aic], [of_seen_areas.llf, of_seen_areas.aic])


def test_the_frailty_of_an_empty_area_is_refused_with_a_way_on(data):
    res = model(data, f"{FIELD} + frailty(area)").fit(smoothing=[7.0])
    with pytest.raises(ValueError, match="holds 'd'.*pass frailty='marginal'"):
        res.predict({"area": AREAS}, [1], frailty="group")
    assert np.isfinite(res.predict({"area": AREAS}, [1], frailty="marginal")).all()


@pytest.mark.slow
def test_the_test_of_a_field_holds_its_level_and_finds_a_gradient():
    def pvalues(slope, seed):
        area = np.arange(400) % 25
        times = np.random.default_rng(seed).exponential(np.exp(-slope * (area // 5)))
        res = model(pd.DataFrame({"area": area, "t": times, "dead": 1}), graph=lattice(5)).fit()
        proportional = res.test_proportional_hazards().loc[FIELD, "pvalue"]
        return res.wald_test_terms().table.loc[FIELD, "pvalue"], proportional

    flat = np.array([pvalues(0, seed) for seed in range(20)])
    sloping = np.array([pvalues(0.13, seed) for seed in range(20, 30)])
    assert 0.3 < flat[:, 0].mean() < 0.7
    assert np.mean(sloping[:, 0] < 0.05) >= 0.7
    # The hazards are proportional in all of them.
    assert np.mean(np.append(flat[:, 1], sloping[:, 1]) < 0.05) < 0.15


def test_the_tail_of_a_weighted_sum_is_near_the_exact_one():
    weights = np.array([1, 1, 1, 0.7, 0.2])
    for x in (1, 4, 10, 40, 300):
        assert_allclose(weighted_chi2_tail(x, weights), mixture_tail(x, 3, 0.7, 0.2), rtol=0.05)


def test_no_array_of_rows_by_areas_is_made():
    size = 20_000
    times = np.random.default_rng(2).exponential(size=size)

    def peak_bytes(side):
        data = pd.DataFrame({"area": np.arange(size) % side**2, "t": times, "dead": 1})
        tracemalloc.start()
        model(data, graph=lattice(side)).fit(smoothing=[10.0], n_jobs=1).get_term("s(area", data)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return peak

    assert peak_bytes(12) - peak_bytes(2) < 8 * size * 12**2 / 3


def test_a_file_keeps_the_map_and_draws_it(res, tmp_path):
    res.save(tmp_path / "model")
    figure = smsurv.load(tmp_path / "model").plot_terms()
    plt.close(figure)
    (ax,) = figure.axes
    labels = [label.get_text() for label in ax.get_xticklabels()]
    assert sorted(labels) == AREAS
    assert_allclose(ax.lines[0].get_ydata(), res.get_term("s(area", {"area": labels}).predicted)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"z": None}, r"area holds 'z' in \d+ rows, but neighbors has no such key"),
        ({"z": ["a"]}, "1 one-way link: 'z' lists 'a', but not the reverse"),
        ({"z": ["z"]}, "links 1 area to itself: 'z'"),
        ({"z": [1]}, "not a key of neighbors in 1 link: 'z' lists 1"),
        ({"z": "a"}, "the neighbours of 'z' must be a list"),
        ({3: []}, "all text or all numbers"),
        ({"v": ["w"], "w": ["v"]}, "1 connected part with no event, holding 'v', 'w'.*link it"),
        (dict.fromkeys(GRAPH, ()), "has no link"),
    ],
)
def test_a_bad_graph(data, changes, message):
    graph = {area: others for area, others in (GRAPH | changes).items() if others is not None}
    with pytest.raises(ValueError, match=message):
        model(data, graph=graph)


def test_a_part_whose_patients_all_survive_is_refused(data):
    with pytest.raises(ValueError, match="no event, holding 'z'"):
        model(data.assign(dead=data["dead"] & (data["area"] != "z")))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(area, bs='mrf')", "needs neighbors=, a dict"),
        ("s(area, neighbors=graph)", "or write bs='mrf'"),
        ("s(area, bs='mrf', neighbours=graph)", "spelt neighbors"),
        ("s(area, bs='mrf', neighbors=graph, k=5)", "k= cannot be used with bs='mrf'"),
        ("s(area, bs='mrf', neighbors=graph, by=t)", "by= cannot be used"),
        ("s(area, bs='mrf', neighbors=graph, fx=True)", "fx= cannot be used"),
        ("s(t > 1, bs='mrf', neighbors=graph)", "cannot depend on time"),
        ("te(t, area, bs=['cr', 'mrf'])", "cannot be a margin"),
    ],
)
def test_a_bad_term(data, term, message):
    with pytest.raises(ValueError, match=message):
        model(data, term)


def test_an_unknown_area_is_refused_in_a_prediction(res):
    with pytest.raises(ValueError, match="area holds 'atlantis' in 1 row"):
        res.predict({"area": ["a", "atlantis"]}, [1])


def test_links_may_be_the_keys_of_a_dict_but_have_no_weights(data, res):
    def weighted(weight):
        return {area: dict.fromkeys(others, weight) for area, others in GRAPH.items()}

    for weight in (1.0, {}):
        assert_allclose(model(data, graph=weighted(weight)).fit().llf, res.llf)
    with pytest.raises(ValueError, match="from 'e' to 'd' has the weight 0.5"):
        model(data, graph=weighted(0.5))


def test_tuples_are_refused_as_labels(data):
    cells = data.assign(area=[(area, 1) for area in data["area"]])
    with pytest.raises(ValueError, match="'area' holds tuples"):
        model(cells)


@pytest.mark.parametrize("term", ["s(area, bs='mrf', neighbors=graph)", "re(area)"])
def test_areas_that_are_the_strata_warn(data, term):
    chain = {area: GRAPH[area] for area in "abcde"}
    rows = data[data["area"].isin(list(chain))]
    model(rows, f"{term} + strata(area == 'a')", chain, smsurv.CoxModel)
    with pytest.warns(SpecificationWarning, match="constant within each stratum"):
        model(rows, f"{term} + strata(area)", chain, smsurv.CoxModel)


def test_an_island_that_is_a_stratum_is_named_and_the_advice_works(data):
    right = f"{FIELD} + strata(area == 'z')"
    with pytest.raises(ValueError, match="does not link 'z' to the other areas"):
        model(data, right, kind=smsurv.CoxModel)
    linked = GRAPH | {"z": ["a"], "a": ["b", "z"]}
    assert model(data, right, linked, smsurv.CoxModel).fit().converged
