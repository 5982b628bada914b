"""Coverage of the 95% intervals of MarginalIntensityModel, under each closed-form covariance.

Run ``python benchmarks/coverage_marginal.py``. It prints a table in reStructuredText.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from smsurv import MarginalIntensityModel, simulate
from smsurv._table import Table
from smsurv.estimation._maximize import maximize
from smsurv.estimation._options import FitOptions
from smsurv.estimation._record_builder import RecordBuilder, first_findings
from smsurv.estimation._uncertainty import Uncertainty
from smsurv.prediction._engine import PredictionEngine
from smsurv.prediction._quantity import Request
from smsurv.solver._workers import workers

COVARIANCES = ("cluster-corrected", "cluster-bayes", "cluster", "corrected", "bayes", "frequentist")
TIMES, Z = np.linspace(0.06, 3, 50), ndtri(0.975)
QUANTITIES = ("intensity", "ratio", "mean")


def proportional(t: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
    return -((1 + t) ** 2) / 16 + 0.3 * rows["x"].to_numpy()


def waning(t: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
    return -((1 + t) ** 2) / 16 + (0.9 * np.exp(-t) - 0.2) * rows["x"].to_numpy()


def death(t: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
    return np.log(0.2) + 0.2 * t - 0.4 * rows["x"].to_numpy()


@dataclass(frozen=True)
class Scenario:
    """`process` holds the simulator's keywords, and `model` those of ``from_formula``."""

    log_intensity: Callable[[np.ndarray, pd.DataFrame], np.ndarray]
    right_side: str
    process: dict[str, Any] = field(default_factory=dict)
    model: dict[str, Any] = field(default_factory=dict)

    def truth(self) -> np.ndarray:
        curves = simulate.marginal_intensity(
            {"x": [0, 1]}, self.log_intensity, TIMES, **self.process
        )
        rates, means = (curves[name].to_numpy().reshape(2, -1) for name in ("intensity", "mean"))
        return np.array([rates[0], rates[1] / rates[0], means[0]])


SCENARIOS = {
    "Poiss": Scenario(proportional, "s(t, knots='events') + x"),
    "PGamma": Scenario(proportional, "s(t, knots='events') + x", {"variance": 0.5}),
    "Waning": Scenario(waning, "x + s(t, by=C(x), knots='events')", {"variance": 0.5}),
    "Death": Scenario(
        proportional,
        "x + s(t, by=C(x), knots='events')",
        {"variance": 0.5, "log_death": death},
        {"terminal": {"death": "s(t, k=5) + x"}},
    ),
    "Poiss, unpenalized": Scenario(proportional, "s(t, k=4, knots='events', fx=True) + x"),
}


def samples(scenario: Scenario, subjects: int, count: int, seed: int) -> Iterator[pd.DataFrame]:
    """Drawn many at a time, which is faster."""
    for first in range(0, count, 25):
        frame = pd.DataFrame(
            {
                "sample": np.repeat(np.arange(25), subjects),
                "x": np.tile(np.arange(subjects) % 2, 25),
            }
        )
        rows = simulate.recurrent_events(
            frame, scenario.log_intensity, 3, seed=[seed, first], **scenario.process
        )
        yield from (own for number, own in rows.groupby("sample") if first + number < count)


def log_estimates(model: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """The logarithms of the quantities, and their errors under each covariance.

    One fit and one gradient serve every covariance, which the public methods would repeat.
    """
    problem = model._problem
    options = FitOptions(cov_type=COVARIANCES[0], n_jobs=1)
    with workers() as pool:
        coordinates = problem.coordinates()
        solution, likelihood = maximize(problem, options, coordinates, problem.rows.clusters, pool)
        uncertainty = Uncertainty(problem, solution, likelihood)
        findings = first_findings(uncertainty)
        if findings.failure:
            return None
        matrices = [uncertainty.covariance(kind)[0] for kind in COVARIANCES]
    quantities = problem.quantities(problem, findings)
    coefficients = RecordBuilder(problem, findings, uncertainty).coefficients()
    engine = PredictionEngine(quantities, coefficients)
    arms = Table({"x": np.arange(2)}, 2)
    curves = []
    for which in ("intensity", "mean"):
        quantity = quantities.quantity(Request(which))
        (dual,) = engine.rows(quantity, arms, 0, np.tile(TIMES, (2, 1)), solution.raw)
        logs = np.column_stack([np.log(dual.value), dual.gradient / dual.value[:, None]])
        curves.append(logs.reshape(2, len(TIMES), -1))
    rates, means = curves
    logs = np.array([rates[0], rates[1] - rates[0], means[0]])
    slopes = logs[..., 1:] @ coordinates.to_raw
    errors = [np.sqrt(np.sum(slopes @ matrix * slopes, axis=-1)) for matrix in matrices]
    return logs[..., 0], np.array(errors)


def check_shortcut(model: Any, logs: np.ndarray, errors: np.ndarray) -> None:
    """Raise unless these give the limits that a user gets."""
    for kind, error in zip(COVARIANCES, errors, strict=True):
        res = model.fit(cov_type=kind, n_jobs=1)
        predictions = (
            res.get_prediction({"x": [0]}, TIMES, "intensity"),
            res.get_contrast({"x": [1]}, {"x": [0]}, TIMES),
            res.get_prediction({"x": [0]}, TIMES, "mean"),
        )
        upper = [own.conf_int()[:, 1] for own in predictions]
        np.testing.assert_allclose(upper, np.exp(logs + Z * error), rtol=1e-5)


def one_sample(
    scenario: Scenario, truth: np.ndarray, data: pd.DataFrame, check: bool
) -> np.ndarray | None:
    """Whether each interval covers, by covariance, quantity and time; None if the fit failed."""
    model = MarginalIntensityModel.from_formula(
        f"Surv(start, stop, event) ~ {scenario.right_side}", data, groups="id", **scenario.model
    )
    found = log_estimates(model)
    if found is None:
        return None
    if check:
        check_shortcut(model, *found)
    return np.abs(found[0] - np.log(truth)) <= Z * found[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--subjects", type=int, default=400)
    options = parser.parse_args()

    def row(*cells: str) -> None:
        print("   * - " + "\n     - ".join(cells), flush=True)

    print(".. list-table::\n   :header-rows: 1\n")
    row("Scenario", "Quantity", *(f"``{name}``" for name in COVARIANCES), "Error")
    failures = []
    for number, (name, scenario) in enumerate(SCENARIOS.items()):
        truth = scenario.truth()
        drawn = samples(scenario, options.subjects, options.samples, number)
        found = [one_sample(scenario, truth, data, not j) for j, data in enumerate(drawn)]
        covered = 100.0 * np.array([own for own in found if own is not None])
        failures.append(f"{name}: {options.samples - len(covered)}")
        for place, quantity in enumerate(QUANTITIES):
            by_time = covered[:, :, place].mean(axis=0)
            error = covered[:, 0, place].mean(axis=1).std(ddof=1) / np.sqrt(len(covered))
            cells = (f"{own.mean():.1f} ({own.min():.0f})" for own in by_time)
            row(name, quantity, *cells, f"{error:.1f}")
    print(f"\nFailed fits, of {options.samples} samples each: {'; '.join(failures)}.")


if __name__ == "__main__":
    main()
