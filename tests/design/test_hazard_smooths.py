"""Smooths against a dense penalized fit that is built on SciPy's natural splines."""

from functools import reduce

import numpy as np
import pandas as pd
import pytest
from hazard_helpers import fit, jacobian, model, nodes, registry
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag, null_space

DATA = registry(250)


def margin(variable, k):
    """The basis of a variable, its penalty, and its knots."""
    knots = np.quantile(np.unique(DATA.eval(variable)), np.linspace(0, 1, k))
    spline = CubicSpline(knots, np.eye(k), bc_type="natural")

    def basis(rows):
        x = rows.eval(variable).to_numpy()
        inside = np.clip(x, knots[0], knots[-1])
        return spline(inside) + (x - inside)[:, None] * spline(inside, 1)

    _, points, weights = nodes(knots[0], knots[-1:], knots, order=2)
    return basis, spline(points, 2).T * weights @ spline(points, 2), knots


def rowwise(a, b):
    return np.einsum("ia,ib->iab", a, b).reshape(len(a), -1)


def centring(columns):
    return null_space(columns.sum(axis=0)[None])


def smooth(variables, k, kind="te", by=None, levels=None, shared=False, select=False):
    """A smooth's columns as a function of rows, and its penalties."""
    bases, own, _ = zip(*(margin(variable, k) for variable in variables), strict=True)
    inner = [centring(basis(DATA)) if kind == "ti" else np.eye(k) for basis in bases]
    own = [z.T @ s @ z for z, s in zip(inner, own, strict=True)]
    own = [s * (k - 2) / np.trace(s) for s in own]

    def product(rows):
        return reduce(rowwise, [basis(rows) @ z for basis, z in zip(bases, inner, strict=True)])

    centred = kind != "ti" and (by is None or levels)
    outer = centring(product(DATA)) if centred else np.eye(product(DATA).shape[1])
    eyes = [np.eye(len(s)) for s in own]
    penalties = [
        outer.T @ reduce(np.kron, [*eyes[:j], s, *eyes[j + 1 :]]) @ outer for j, s in enumerate(own)
    ]
    if select:
        free = null_space(sum(penalties), 1e-10)
        penalties.append(free @ free.T)
    copies = np.eye(len(levels or [0]))
    picks = [copies] if shared else map(np.diag, copies)

    def columns(rows):
        factor = np.ones((len(rows), 1)) if by is None else rows[[by]].to_numpy()
        return rowwise(factor == levels if levels else factor, product(rows) @ outer)

    return columns, [np.kron(pick, s) for pick in picks for s in penalties]


class Dense:
    """An intercept, the `linear` columns and some smooths."""

    def __init__(self, smooths, cuts, linear=(), expected=0):
        self.smooths, self.linear = smooths, linear
        row, times, self.weights = nodes(0, DATA["t"], cuts, order=8)
        self.row, self.dead = row, np.flatnonzero(DATA["dead"])
        self.nodes, self.events = self.columns(DATA.iloc[row].assign(t=times)), self.columns(DATA)
        self.events, self.expected = self.events[self.dead], (0 * DATA["t"] + expected)[self.dead]
        blank = [np.zeros((1 + len(linear),) * 2), *(0 * own[0] for _, own in smooths)]
        self.penalties = np.array(
            [
                block_diag(*blank[: j + 1], s, *blank[j + 2 :])
                for j, (_, own) in enumerate(smooths)
                for s in own
            ]
        )
        self.rank = np.linalg.matrix_rank(self.penalties.sum(axis=0), 1e-9)
        self.beta = np.append(-2, np.zeros(self.nodes.shape[1] - 1))

    def columns(self, rows):
        linear = [rows.eval(text) for text in self.linear]
        return np.column_stack([np.ones(len(rows)), *linear, *(f(rows) for f, _ in self.smooths)])

    def solve(self, rho):
        penalty = np.tensordot(np.exp(rho), self.penalties, 1)
        for _ in range(60):
            mass, hazard = self.weights * np.exp(self.nodes @ self.beta), self.events @ self.beta
            total = np.exp(hazard) + self.expected.to_numpy()
            share = np.exp(hazard) / total
            exposure = self.nodes.T * mass @ self.nodes
            score = share @ self.events - mass @ self.nodes - penalty @ self.beta
            self.information = exposure - self.events.T * (share * (1 - share)) @ self.events
            step = np.linalg.solve(exposure + penalty, score)
            if np.abs(step).max() < 1e-9:
                break
            self.beta = self.beta + step / max(1, np.abs(self.events @ step).max())
        self.llf, self.penalty = np.log(total).sum() - mass.sum(), penalty
        self.bayes = np.linalg.inv(self.information + penalty)
        self.edf = np.vdot(self.bayes, self.information)
        self.scores = np.zeros((len(DATA), len(self.beta)))
        self.scores[self.dead] = share[:, None] * self.events
        np.subtract.at(self.scores, self.row, mass[:, None] * self.nodes)
        determinants = np.linalg.slogdet(self.bayes)[1]
        determinants += np.log(np.linalg.eigvalsh(penalty)[-self.rank :]).sum()
        free = (len(self.beta) - self.rank) * np.log(2 * np.pi)
        laml = (self.beta @ penalty @ self.beta - determinants - free) / 2 - self.llf
        return {"laml": laml, "lcv": self.edf - self.llf}

    def errors(self, covariance):
        return np.sqrt(np.sum(self.events @ covariance * self.events, axis=1))


def knots(k, variable="t"):
    return margin(variable, k)[2]


STAGES, MAIN = ["I", "II", "III"], ["stage == 'II'", "stage == 'III'"]
CASES = {
    "s(t, k=6) + s(age, k=4)": lambda **k: Dense(
        [smooth(["t"], 6, **k), smooth(["age"], 4, **k)], knots(6)
    ),
    "te(t, age, k=4)": lambda **k: Dense([smooth(["t", "age"], 4, **k)], knots(4)),
    "te(t, age, x, z, k=3)": lambda: Dense([smooth(["t", "age", "x", "z"], 3)], knots(3)),
    "ti(t, k=4) + ti(t, age, x, k=4)": lambda: Dense(
        [smooth(["t"], 4, "ti"), smooth(["t", "age", "x"], 4, "ti")], knots(4)
    ),
    "ti(t, age, x, z, k=3)": lambda: Dense([smooth(["t", "age", "x", "z"], 3, "ti")], knots(3)),
    "s(t, k=5, by=x)": lambda: Dense([smooth(["t"], 5, by="x")], knots(5)),
    "s(age, k=4, by=t)": lambda: Dense([smooth(["age"], 4, by="t")], [2, 5]),
    "te(t, age, k=3, by=x)": lambda: Dense([smooth(["t", "age"], 3, by="x")], knots(3)),
    "ti(t, age, k=4, by=x)": lambda: Dense([smooth(["t", "age"], 4, "ti", by="x")], knots(4)),
    "stage + s(t, k=4, by=stage)": lambda **k: Dense(
        [smooth(["t"], 4, by="stage", levels=STAGES, **k)], knots(4), MAIN
    ),
    "stage + te(t, age, k=3, by=stage, shared=True)": lambda **k: Dense(
        [smooth(["t", "age"], 3, by="stage", levels=STAGES, shared=True, **k)], knots(3), MAIN
    ),
    "stage + s(t, k=4) + s(t, k=4, by=stage, diff=True)": lambda: Dense(
        [smooth(["t"], 4), smooth(["t"], 4, by="stage", levels=STAGES[1:])], knots(4), MAIN
    ),
    "s(t, k=4) + s(age + t, k=4)": lambda: Dense(
        [smooth(["t"], 4), smooth(["age + t"], 4)],
        np.hstack([np.tile(knots(4), (len(DATA), 1)), knots(4, "age + t") - DATA[["age"]].values]),
    ),
}


def assert_same_fit(res, dense):
    criteria = dense.solve(np.log(res.smoothing_params.to_numpy()))
    found = res.get_prediction(DATA.iloc[dense.dead], which="log_hazard")
    assert res.converged
    assert_allclose([res.llf, res.edf], [dense.llf, dense.edf], atol=1e-4)
    assert_allclose([res.laml, res.lcv], [criteria["laml"], criteria["lcv"]], atol=1e-4)
    assert_allclose(found.predicted, dense.events @ dense.beta, atol=1e-4)
    assert_allclose(found.se, dense.errors(dense.bayes), 1e-4)


def assert_optimal(res, dense, criterion):
    rho = np.log(res.smoothing_params.to_numpy())
    assert_allclose(jacobian(lambda r: dense.solve(r)[criterion], rho, 0.01), 0, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("right", CASES)
@pytest.mark.filterwarnings("ignore:.*misses the data")
def test_laml_finds_the_optimum_of_the_dense_fit(right):
    res, dense = fit(right, DATA), CASES[right]()
    assert_same_fit(res, dense)
    assert_optimal(res, dense, "laml")


@pytest.mark.parametrize("right", list(CASES)[:2])
def test_lcv_does_too(right):
    res, dense = model(right, DATA).fit("lcv"), CASES[right]()
    assert_same_fit(res, dense)
    assert_optimal(res, dense, "lcv")
    assert np.isnan(res.aic_corrected)


@pytest.mark.parametrize("right", [list(CASES)[j] for j in (0, 1, 9, 10)])
def test_select_penalizes_the_straight_lines(right):
    res, dense = model(right, DATA).fit(select=True), CASES[right](select=True)
    assert_same_fit(res, dense)
    assert_optimal(res, dense, "laml")


@pytest.mark.parametrize("criterion", ["laml", "lcv"])
def test_an_excess_hazard(criterion):
    res = model("te(t, age, k=4)", DATA, expected="rate").fit(criterion)
    dense = Dense([smooth(["t", "age"], 4)], knots(4), expected=DATA["rate"])
    assert_same_fit(res, dense)
    assert_optimal(res, dense, criterion)


@pytest.mark.parametrize("cov_type", ["frequentist", "corrected", "cluster", "cluster-bayes"])
@pytest.mark.filterwarnings("ignore:There are only .* clusters")
def test_covariances_at_fixed_smoothing(cov_type):
    keywords = {"groups": "g"} if "cluster" in cov_type else None
    res = model("te(t, age, k=4)", DATA).fit("laml", [0.3, 7], False, cov_type, keywords)
    dense = CASES["te(t, age, k=4)"]()
    dense.solve(np.log([0.3, 7]))
    sums = pd.DataFrame(dense.scores).groupby(DATA["g"]).sum().to_numpy()
    middle = {
        "frequentist": dense.information,
        "corrected": dense.information + dense.penalty,
        "cluster": sums.T @ sums,
        "cluster-bayes": sums.T @ sums + dense.penalty,
    }[cov_type]
    found = res.get_prediction(DATA.iloc[dense.dead], which="log_hazard")
    assert_allclose(found.se, dense.errors(dense.bayes @ middle @ dense.bayes), 1e-5)
    assert f"{cov_type}" in str(res.summary())


def test_cluster_corrected_adds_the_uncertainty_of_the_smoothing():
    own = model("s(t, k=6) + age", DATA)
    robust, both = (own.fit(cov_type=name) for name in ("cluster-bayes", "cluster-corrected"))
    below, above = (own.fit(smoothing=both.smoothing_params * np.exp(h)) for h in (-0.01, 0.01))
    slope = (above.params - below.params) / 0.02
    curvature = (above.laml - 2 * both.laml + below.laml) / 0.01**2
    added = np.outer(slope, slope) / (curvature + 0.1)
    assert_allclose(both.cov_params() - robust.cov_params(), added, 2e-3)


def test_select_removes_a_useless_term_and_a_line_converges():
    own = model("s(t) + s(z)", registry(600).assign(z=np.arange(600) % 25))
    assert own.fit().edf_terms["s(z)"] >= 1
    assert own.fit(select=True).edf_terms["s(z)"] < 0.01
    line = model("s(t)", DATA).fit(smoothing=[1e12])
    assert_allclose(line.llf, fit("t", DATA).llf, atol=1e-5)


def test_no_smoothing_is_an_unpenalized_spline():
    free = model("s(t, k=5)", DATA).fit(smoothing=[0])
    assert_allclose([free.llf, free.edf], [fit("s(t, k=5, fx=True)", DATA).llf, 5])


@pytest.mark.parametrize(
    ("overlapping", "plain"),
    [
        ("age + s(age)", "s(age)"),
        ("x + s(t, by=x)", "s(t, by=x)"),
        ("t * age + te(t, age)", "te(t, age)"),
        ("s(age + t) + s(age) + s(t)", "s(t) + s(age) + s(age + t)"),
    ],
)
def test_overlapping_terms_give_one_fit_whichever_gives_way(overlapping, plain):
    first, second = fit(overlapping, DATA), fit(plain, DATA)
    assert_allclose([first.llf, first.edf], [second.llf, second.edf], atol=2e-3)
    assert_allclose(first.predict(DATA), second.predict(DATA), 2e-3)
