"""A basis that the package does not know, fitted through the table of ``bs=`` alone.

It has two penalties, coordinates that are not orthogonal, and no free direction but the constant.
The oracle maximizes the penalized likelihood in the functions' own coefficients, in plain NumPy.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from dense_predictor import nodes
from numpy.testing import assert_allclose
from scipy.linalg import null_space

import smsurv
from smsurv.smooth._basis import Basis
from smsurv.smooth._penalties import DiagonalPenalties
from smsurv.smooth._registry import BASES
from smsurv.smooth._splines import values_at

TIME_KNOTS = [0, 0.4, 1, 2, 3]
AGE_KNOTS = [-1, 0, 0.3, 1]


def hats(x, knots):
    return np.column_stack([np.interp(x, knots, values) for values in np.eye(len(knots))])


def step_weights(size):
    """The weight of each squared step in the two penalties."""
    return np.stack([np.ones(size - 1), np.arange(size - 1.0) ** 2])


@dataclass(frozen=True, eq=False)
class BrokenLine(Basis):
    """Straight lines between knots. One penalty is on all the steps, one on the later ones."""

    knots: np.ndarray
    penalty_names = ("even", "late")

    @classmethod
    def learn(cls, request):
        knots = request.listed_knots(at_least=3)
        if knots is None:
            values = request.distinct_values(events_only=True)
            size = request.size(at_least=3, default=4)
            knots = values_at(values, np.linspace(0, len(values) - 1, size))
        return cls(knots)

    @property
    def size(self):
        return len(self.knots)

    def basis(self, x):
        return hats(x, self.knots)

    def penalties(self, allowed):
        steps = np.diff(allowed, axis=0)
        constant = null_space(steps)
        directions = allowed @ np.hstack([constant, np.linalg.pinv(steps)])
        diagonals = np.pad(step_weights(self.size), ((0, 0), (constant.shape[1], 0)))
        return DiagonalPenalties(directions, diagonals)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(BASES, "line", BrokenLine)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    age = rng.uniform(-1, 1, 300)
    time = rng.weibull(0.7, 300) * 2 * np.exp(-0.6 * age)
    return pd.DataFrame({"time": np.minimum(time, 3), "dead": time < 3, "age": age})


def step_penalties(size):
    steps = np.diff(np.eye(size), axis=0)
    return [(steps.T * weights) @ steps for weights in step_weights(size)]


def oracle(data, columns, penalty):
    """The fitted log hazards at the exits, and the LAML but for a constant."""
    age = data["age"].to_numpy()
    rows, times, widths = nodes(np.zeros(len(data)), data["time"], lambda row: TIME_KNOTS, 12)
    at_nodes = columns(times, age[rows])
    at_exits = columns(data["time"].to_numpy(), age)
    at_events = at_exits[data["dead"]].sum(axis=0)
    beta = np.zeros(len(penalty))
    for _ in range(15):
        mass = widths * np.exp(at_nodes @ beta)
        hessian = (at_nodes.T * mass) @ at_nodes + penalty
        beta += np.linalg.solve(hessian, at_events - mass @ at_nodes - penalty @ beta)
    penalized_llf = at_events @ beta - mass.sum() - beta @ penalty @ beta / 2
    determinants = np.linalg.slogdet(hessian)[1] - np.log(np.linalg.eigvalsh(penalty)[1:]).sum()
    return at_exits @ beta, determinants / 2 - penalized_llf


def log_hazard_surface(res, data):
    """The log hazard of every row at every row's exit."""
    hazards = np.asarray(res.predict(data, data["time"], which="hazard"))
    return np.log(hazards).reshape(len(data), len(data))


def log_hazards(res, data):
    return np.diagonal(log_hazard_surface(res, data))


def model(right, data):
    return smsurv.HazardModel.from_formula(f"Surv(time, dead) ~ {right}", data)


def smooth_of_time(data, smoothing):
    penalty = np.tensordot(smoothing, step_penalties(5), 1)
    return oracle(data, lambda times, age: hats(times, TIME_KNOTS), penalty)


def test_alone(data):
    term = f"s(t, knots={TIME_KNOTS}, bs='line')"
    res = model(term, data).fit(smoothing=[2, 0.5])
    assert_allclose(log_hazards(res, data), smooth_of_time(data, [2, 0.5])[0], atol=1e-6)
    assert list(res.smoothing_params.index) == [f"{term}[even]", f"{term}[late]"]


def test_both_smoothing_parameters_are_chosen(data):
    res = model(f"s(t, knots={TIME_KNOTS}, bs='line')", data).fit()
    chosen = res.smoothing_params.to_numpy()
    least = smooth_of_time(data, chosen)[1]
    for factors in ([1.5, 1], [0.7, 1], [1, 1.5], [1, 0.7]):
        assert smooth_of_time(data, chosen * factors)[1] > least - 1e-4


def test_as_the_margins_of_a_tensor(data, monkeypatch):
    # A tensor takes the default basis.
    monkeypatch.setitem(BASES, "cr", BrokenLine)
    smoothing = [2, 0.5, 3, 1]
    term = f"te(t, age, knots=[{TIME_KNOTS}, {AGE_KNOTS}])"
    res = model(term, data).fit(smoothing=smoothing)

    def identity(size):
        """The identity in the margin's coordinates: the level, and the steps."""
        return np.full((size, size), 1 / size) + step_penalties(size)[0]

    def columns(times, age):
        products = hats(times, TIME_KNOTS)[:, :, None] * hats(age, AGE_KNOTS)[:, None]
        return products.reshape(len(times), -1)

    penalties = [np.kron(penalty, identity(4)) for penalty in step_penalties(5)]
    penalties += [np.kron(identity(5), penalty) for penalty in step_penalties(4)]
    expected, _ = oracle(data, columns, np.tensordot(smoothing, penalties, 1))
    assert_allclose(log_hazards(res, data), expected, atol=1e-6)
    assert res.smoothing_params.index[1] == f"{term}[t][late]"


@pytest.mark.filterwarnings("ignore:.*misses the data")
def test_an_interaction_has_centred_margins(data, monkeypatch):
    monkeypatch.setitem(BASES, "cr", BrokenLine)
    res = model("ti(t, age)", data).fit(smoothing=[2, 0.5, 3, 1])
    assert len(res.params) == 1 + 3 * 3
    surface = log_hazard_surface(res, data)
    assert np.ptp(surface) > 0.01
    assert_allclose(surface.mean(axis=0), res.params["Intercept"])
    assert_allclose(surface.mean(axis=1), res.params["Intercept"])
