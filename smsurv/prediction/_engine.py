"""The one prediction machinery: any quantity, for rows, contrasts or averages, with intervals."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._messages import count, warn
from smsurv._saved import saved
from smsurv._table import Table
from smsurv._types import Floats, Ints
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import HazardEvaluator
from smsurv.prediction._intervals import HeldAtZero
from smsurv.prediction._quantity import Quantities, Quantity
from smsurv.prediction._results import Estimates
from smsurv.solver._passes import add_up
from smsurv.solver._workers import serial_blas

# Values computed at once, counting those at the nodes of nested integrals.
_BATCH = 40_000

# From raw coefficients to some estimates, in pieces. For a vector of coefficients the pieces
# carry raw gradients; for a matrix, each holds its estimates for the first row, then the second.
Evaluation = Callable[[Floats], Iterable[Dual]]


@saved("coefficients", "raw root non_negative held held_score held_curvature apart")
@dataclass(frozen=True, eq=False)
class Coefficients:
    """The raw coefficients and their law.

    Attributes
    ----------
    root : ndarray of shape (raw, r)
        ``root @ root.T`` is their covariance.
    non_negative : ndarray
        The places of M-spline coefficients; `held` are those estimated at zero, where the
        penalized log-likelihood has the derivatives `held_score` and minus `held_curvature`.
    apart : ndarray
        The standard deviations of further, independent errors in the last coefficients.
    """

    raw: Floats
    root: Floats
    non_negative: Ints
    held: Ints
    held_score: Floats
    held_curvature: Floats
    apart: Floats = field(default_factory=lambda: np.zeros(0))

    def draw(self, size: int, seed: Any, noise: int) -> Floats:
        """Draws of the raw coefficients, followed by `noise` standard normal ones."""
        normal = np.random.default_rng(seed).standard_normal(
            (size, self.root.shape[1] + len(self.apart) + noise)
        )
        own, apart, rest = np.hsplit(normal, np.cumsum([self.root.shape[1], len(self.apart)]))
        draws = np.hstack([self.raw + own @ self.root.T, rest])
        draws[:, len(self.raw) - len(self.apart) : len(self.raw)] += apart * self.apart
        draws[:, self.non_negative] = np.maximum(draws[:, self.non_negative], 0)
        return draws


def _cost(quantity: Quantity, times: int) -> int:
    """Roughly, the values that a row needs."""
    return (
        times
        if quantity.depth < 2
        else max(
            {2: (times + 20) * 10, 3: times * 200, 4: times * 2000}[quantity.depth], quantity.nodes
        )
    )


@dataclass(frozen=True, eq=False)
class PredictionEngine:
    quantities: Quantities
    coefficients: Coefficients

    def settled(self) -> "PredictionEngine":
        return PredictionEngine(self.quantities.settled(), self.coefficients)

    def _with_noise(self, raw: Floats) -> Floats:
        return np.append(raw, np.zeros(self.quantities.noise))

    def batches(
        self,
        quantity: Quantity,
        table: Table,
        start: float,
        times: Floats,
        raw: Floats,
        summed: bool = False,
    ) -> Iterator[tuple[Ints, HazardEvaluator, Floats, Floats]]:
        """The rows in batches of bounded size, each with its cohort, starts and times.

        Unless they are to be `summed`, each value will have a gradient in every raw coefficient.
        """
        draws = len(raw) if raw.ndim == 2 else 1
        step = max(
            1,
            min(_BATCH, 2**23 // (1 if summed else raw.shape[-1]))
            // (_cost(quantity, times.shape[1]) * draws),
        )
        for first in range(0, len(table), step):
            index = np.arange(first, min(first + step, len(table)))
            evaluator = self.quantities.evaluator(quantity, table.take(index), raw)
            yield (
                index,
                evaluator,
                np.full((evaluator.size, 1), start),
                np.tile(times[index], (draws, 1)),
            )

    def rows(
        self, quantity: Quantity, table: Table, start: float, times: Floats, raw: Floats
    ) -> Iterator[Dual]:
        """An `Evaluation` of each row at each of its times."""
        for _, evaluator, starts, own in self.batches(quantity, table, start, times, raw):
            yield evaluator.jacobian(quantity.formula(evaluator, starts, own))

    def average(
        self,
        quantity: Quantity,
        table: Table,
        weights: Floats,
        start: float,
        times: Floats,
        raw: Floats,
    ) -> Dual:
        """The weighted mean over some rows at each time. A rate is that of those still at risk."""

        def sums(
            index: Ints, evaluator: HazardEvaluator, starts: Floats, own: Floats
        ) -> tuple[Dual, ...]:
            values = quantity.natural(quantity.formula(evaluator, starts, own))
            if quantity.at_risk is None:
                return (evaluator.total(values, weights[index]),)
            left = quantity.at_risk(evaluator, np.minimum(starts, own[:, :1]), own).decay()
            return evaluator.total(values * left, weights[index]), evaluator.total(
                left, weights[index]
            )

        grid = np.broadcast_to(times, (len(table), len(times)))
        total = add_up(
            sums(*batch) for batch in self.batches(quantity, table, start, grid, raw, True)
        )
        return total[0] / (weights.sum() if quantity.at_risk is None else total[1])

    def values(self, evaluation: Evaluation) -> Floats:
        """The estimates alone."""
        return self._for_draws(evaluation, self._with_noise(self.coefficients.raw)[None])[0]

    @staticmethod
    def _for_draws(evaluation: Evaluation, draws: Floats) -> Floats:
        with np.errstate(all="ignore"), serial_blas:
            return np.hstack([piece.value.reshape(len(draws), -1) for piece in evaluation(draws)])

    def _simulate(self, evaluation: Evaluation, cost: int, size: int, seed: Any) -> Floats:
        draws, step = (
            self.coefficients.draw(size, seed, self.quantities.noise),
            max(1, _BATCH // cost),
        )
        parts = [self._for_draws(evaluation, draws[i : i + step]) for i in range(0, size, step)]
        return np.vstack(parts)

    def estimates(
        self, evaluation: Evaluation, link: str, quantity: Quantity, times: int
    ) -> Estimates:
        """The estimates with their errors; `quantity` and `times` size the batches of draws."""
        own, parts = self.coefficients, []
        with np.errstate(all="ignore"), serial_blas:
            for piece in evaluation(self._with_noise(own.raw)):
                raw, noise = np.hsplit(piece.gradient, [len(own.raw)])
                apart = raw[:, len(own.raw) - len(own.apart) :] * own.apart
                error = np.linalg.norm(np.hstack([raw @ own.root, apart, noise]), axis=1)
                parts.append((piece.value, error, piece.gradient[:, own.held]))
        value, error, slopes = map(np.concatenate, zip(*parts, strict=True))
        if undefined := np.isnan(value).sum():
            warn(
                f"The prediction is undefined in {count(undefined, 'value')}, as a contrast is "
                "where both sides are zero or infinite. If that is at time 0, ask for a later one.",
                DomainWarning,
            )
        if link in ("loglog", "logit"):
            value = np.clip(value, 0, 1)
        bounded = any(self.quantities.hazards[key].design.mspline for key in quantity.hazards)
        held = HeldAtZero(slopes, own.held_score, own.held_curvature) if bounded else None
        simulate = partial(self._simulate, evaluation, _cost(quantity, times))
        return Estimates(value, error, link, simulate, held, self.quantities.steps)
