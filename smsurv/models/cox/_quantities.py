"""Predictions of the risk-set models, whose baseline is a step function."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from smsurv._saved import saved
from smsurv._table import Table
from smsurv._types import Floats, Ints
from smsurv.design._strata import Strata
from smsurv.likelihood._partial import Baseline
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import FittedHazard, HazardEvaluator
from smsurv.prediction._one_hazard import FittedFrailty, frailty_view, hazard_quantity
from smsurv.prediction._quantity import Quantities, Quantity, Request


@saved("step_baseline", "baseline raw strata")
@dataclass(frozen=True, eq=False)
class StepBaseline:
    """A baseline fitted at the coefficients `raw`.

    Its own error, given those, has independent increments. It is carried by standard normal
    coefficients after the raw ones, one for each bin of a stratum's event times. A value's
    loading on a bin is the root of the variance that it takes from the bin, so the variance of
    every cumulative hazard is exact; only covariances within one bin are rounded.
    """

    baseline: Baseline
    raw: Floats
    strata: Strata

    @cached_property
    def bins(self) -> int:
        most = min(128, int(np.bincount(self.baseline.grid.strata).max()))
        return min(max(4096 // len(self.strata), 1), most)

    @property
    def noise(self) -> int:
        return self.bins * len(self.strata)

    @cached_property
    def variance(self) -> Floats:
        own = self.baseline
        return pd.Series(own.variance).groupby(own.grid.strata).cummax().to_numpy()

    @cached_property
    def bin_edges(self) -> Floats:
        """The variance at the edges of each stratum's bins."""
        bounds = np.searchsorted(self.baseline.grid.strata, np.arange(len(self.strata) + 1))
        taken = np.diff(bounds)[:, None] * np.arange(self.bins + 1) // self.bins
        return np.where(taken > 0, self.variance[bounds[:-1, None] + taken - 1], 0)


class StepEvaluator(HazardEvaluator):
    """Gradients are kept in the raw coefficients, then in the bins of each row's own stratum."""

    def __init__(
        self, steps: StepBaseline, hazard: FittedHazard, table: Table, raw: Floats, random: bool
    ) -> None:
        size = len(steps.raw)
        super().__init__({}, table, raw, range(size), random)
        self._steps, draws = steps, len(self._draws)
        self.width = size + steps.bins if self._derivatives else 0
        x = (
            hazard.design.rows(table, random).expand(np.ones((len(table), 1)))
            - steps.baseline.centre
        )
        x[:, 0] = 0
        self._strata = np.tile(steps.strata.of_rows(table), draws)
        self._risk = self.constant(np.exp(self._draws[:, hazard.columns] @ x.T).reshape(-1, 1))
        if self._derivatives:
            self._risk.gradient[:, 0, hazard.columns] = self._risk.value * x
        self._bins = size + self._strata[:, None] * steps.bins + np.arange(steps.bins)

    def cumhaz(self, key: Hashable, start: Floats, times: Floats) -> Dual:
        # From time 0, the events at 0 count.
        steps, own, start = self._steps, self._steps.baseline, np.where(start > 0, start, -1)
        strata = self._strata
        if self._derivatives and all((x == x[:1]).all() for x in (strata, start, times)):
            # As in an average: one reading of the baseline serves every row.
            strata, start, times = strata[:1], start[:1], times[:1]

        def read(running: Floats, at: Floats) -> Floats:
            return own.grid.read(running, at, np.broadcast_to(strata[:, None], at.shape))

        value, slopes = (read(sums, times) - read(sums, start) for sums in (own.cumhaz, own.slopes))
        edges = steps.bin_edges[strata][:, None]
        upper, lower = (read(steps.variance, at)[..., None] for at in (times, start))
        taken = np.minimum(upper, edges[..., 1:]) - np.maximum(lower, edges[..., :-1])
        gradient = np.concatenate([slopes, np.sqrt(np.maximum(taken, 0))], axis=2)
        if self._derivatives:
            # The risk does not move with the bins, which are most of the gradient.
            size, gradient = len(steps.raw), gradient * self._risk.value[..., None]
            gradient[..., :size] += self._risk.gradient[..., :size] * value[..., None]
            return Dual(value * self._risk.value, gradient)
        # For other coefficients the baseline moves on the log scale, and so stays positive.
        draw = np.repeat(np.arange(len(self._draws)), self._each)
        moves = np.hstack(
            [
                self._draws[draw, : len(steps.raw)] - steps.raw,
                self._draws[draw[:, None], self._bins],
            ]
        )
        change = np.einsum("itc,ic->it", gradient, moves) / np.where(value > 0, value, np.inf)
        return self.constant(value * np.exp(change)) * self._risk

    def integral(
        self,
        integrand: Callable[[Floats], Dual],
        keys: Sequence[Hashable],
        start: Floats,
        times: Floats,
        decay: Callable[[Floats], Dual] | None = None,
        cuts: Floats | None = None,
    ) -> Dual:
        """The exact integral of a function that steps at the event times."""
        grid = self._steps.baseline.grid
        jumps = grid.times[np.isin(grid.strata, self._strata)]
        edges = self.edges(start, times, np.broadcast_to(jumps, (self.size, len(jumps))), None)
        running = (integrand(edges[:, :-1]) * np.diff(edges)).running()
        return running.pick((edges[:, None, :] < times[:, :, None]).sum(axis=2))

    def _spread(self, gradient: Floats, bins: Ints) -> Floats:
        size = len(self._steps.raw)
        out = np.zeros((*gradient.shape[:2], self._draws.shape[1]))
        out[..., :size] = gradient[..., :size]
        np.put_along_axis(out, bins[:, None], gradient[..., size:], axis=2)
        return out

    def jacobian(self, dual: Dual) -> Dual:
        if not self._derivatives:
            return dual.reshape(-1)
        return Dual(dual.value, self._spread(dual.gradient, self._bins)).reshape(-1)

    def total(self, dual: Dual, weights: Floats) -> Dual:
        if not self._derivatives:
            return super().total(dual, weights)
        strata, first = np.unique(self._strata, return_index=True)
        sums = np.tensordot((self._strata == strata[:, None]) * weights, dual.gradient, 1)
        return Dual(weights @ dual.value, self._spread(sums, self._bins[first]).sum(axis=0))


@saved("step_family", "hazards time_names baseline first frailty resampled")
@dataclass(frozen=True, eq=False)
class StepQuantities(Quantities):
    """A Cox, Fine-Gray or Ghosh-Lin model, whose default `which` is `first`.

    `baseline` is the fitted one. Where its errors need a bootstrap, `resampled` runs it.
    """

    baseline: StepBaseline
    first: str
    frailty: FittedFrailty | None = None
    resampled: Callable[[], StepBaseline] | None = None

    steps = True

    @property
    def default(self) -> str:  # type: ignore[override]
        return self.first

    @property
    def default_average(self) -> str:
        return self.first

    @property
    def noise(self) -> int:
        return self.baseline.noise

    @cached_property
    def with_errors(self) -> StepBaseline:
        return self.baseline if self.resampled is None else self.resampled()

    def settled(self) -> "StepQuantities":
        return replace(self, baseline=self.with_errors, resampled=None)

    def without_groups(self) -> Self:
        frailty = self.frailty and replace(self.frailty, effects=None)
        return replace(super().without_groups(), frailty=frailty)

    def choices(self) -> Sequence[str]:
        return ("survival", "cumhaz", "rmst", "mean") if self.first == "survival" else (self.first,)

    def ratio(self, request: Request) -> Quantity:
        view, needs = frailty_view(None, self.hazards[None], self.frailty, request.frailty)
        if request.frailty == "marginal" and self.frailty is not None:
            raise ValueError("A marginal hazard ratio needs a hazard, which HazardModel has.")
        label = {"survival": "hazard", "cif": "subdistribution hazard", "mean": "rate"}[self.first]

        def relative(evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
            assert isinstance(evaluator, StepEvaluator)
            effect = (
                self.frailty.of_rows(evaluator)
                if self.frailty and request.frailty == "group"
                else 0
            )
            return evaluator._risk * np.exp(effect + 0 * times)

        base = self._with_strata(hazard_quantity("hazard", view, **needs))
        return replace(
            base, label=label, formula=relative, constant=True, within=self.baseline.strata.columns
        )

    def distribution(self, cause: object) -> str:
        return "cif" if self.first == "cif" else super().distribution(cause)

    def _with_strata(self, quantity: Quantity) -> Quantity:
        return replace(quantity, columns=[*quantity.columns, *self.baseline.strata.columns])

    def _quantity(self, request: Request) -> Quantity:
        view, needs = frailty_view(None, self.hazards[None], self.frailty, request.frailty)
        which = "survival" if request.which == "cif" else request.which
        quantity = self._with_strata(hazard_quantity(which, view, **needs))
        if request.which == "cif":

            def incidence(evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
                if start.any():
                    raise ValueError(
                        "A Fine-Gray model cannot condition on start: use CompetingRisksModel."
                    )
                return 1 - view.cumhaz(evaluator, start, times).decay()

            return replace(quantity, label="cumulative incidence", formula=incidence, link="loglog")
        return (
            replace(quantity, nodes=len(self.baseline.baseline.grid))
            if which == "rmst"
            else quantity
        )

    def evaluator(self, quantity: Quantity, table: Table, raw: Floats) -> HazardEvaluator:
        estimates = (
            raw.ndim == 2
            and len(raw) == 1
            and np.array_equal(raw[0, : -self.noise], self.baseline.raw)
        )
        steps = self.baseline if estimates or quantity.constant else self.with_errors
        return StepEvaluator(steps, self.hazards[None], table, raw, quantity.random)
