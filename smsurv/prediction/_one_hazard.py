"""The quantities of one hazard, with or without a frailty."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from smsurv._saved import saved
from smsurv._types import Floats
from smsurv.design._factors import level_codes
from smsurv.formula._expression import Expression
from smsurv.likelihood._laws import LAWS, GroupIntegral
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import FittedHazard, HazardEvaluator
from smsurv.prediction._quantity import Formula, Quantities, Quantity, Request


@saved("frailty", "dist position group effects")
@dataclass(frozen=True, eq=False)
class FittedFrailty:
    """A frailty: its law, the place of its log variance, and the groups' predicted effects.

    `position` is None on the boundary, where the frailty is one. `effects` is None where the
    labels of the groups are not at hand.
    """

    dist: str
    position: int | None
    group: Expression
    effects: pd.Series | None

    def of_rows(self, evaluator: HazardEvaluator) -> Floats:
        """The predicted log frailty of each row's group, of shape (size, 1)."""
        return group_effects(self.group, self.effects, evaluator)[:, None]


def group_effects(group: Expression, effects: Any, evaluator: HazardEvaluator) -> Floats:
    """The entries of a Series or a frame, indexed by group, for each row."""
    if effects is None:
        raise ValueError(
            "frailty='group' needs the groups' effects, which were not saved with this model. "
            "Save it with include_groups=True."
        )
    return effects.to_numpy()[level_codes(group, group.evaluate(evaluator.table), effects.index)]


@dataclass(frozen=True, eq=False)
class Conditional:
    """A hazard at a frailty of one; with `frailty`, at each group's predicted one."""

    key: Hashable
    frailty: FittedFrailty | None = None

    def _scaled(self, evaluator: HazardEvaluator, dual: Dual) -> Dual:
        return dual if self.frailty is None else dual * np.exp(self.frailty.of_rows(evaluator))

    def log_hazard(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        eta = evaluator.log_hazard(self.key, times)
        return eta if self.frailty is None else eta + self.frailty.of_rows(evaluator)

    def hazard(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        return self._scaled(evaluator, evaluator.hazard(self.key, times))

    def cumhaz(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        return self._scaled(evaluator, evaluator.cumhaz(self.key, start, times))

    intensity, mean = hazard, cumhaz


@dataclass(frozen=True, eq=False)
class Marginal:
    """A hazard with its frailty integrated out: that of survivors, who are ever less frail."""

    key: Hashable
    dist: str
    position: int

    def _integral(
        self, evaluator: HazardEvaluator, times: Floats
    ) -> tuple[GroupIntegral, Dual, Dual]:
        cumhaz, psi = (
            evaluator.cumhaz(self.key, 0 * times[:, :1], times),
            evaluator.extra(self.position),
        )
        level = np.minimum(cumhaz.value, 1e150)
        return LAWS[self.dist].integral(0 * level, level, np.exp(psi.value)), cumhaz, psi

    def _survivors(self, evaluator: HazardEvaluator, times: Floats) -> Dual:
        """The mean frailty of those still event-free."""
        k, cumhaz, psi = self._integral(evaluator, times)
        return Dual.of(-k.d_h, (cumhaz, -k.d_hh), (psi, -k.d_hpsi))

    def _mean(self, evaluator: HazardEvaluator) -> Dual:
        psi = evaluator.extra(self.position)
        log_mean = LAWS[self.dist].log_mean(np.exp(psi.value))
        return psi.chain(log_mean, log_mean).exp()

    def log_hazard(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        return evaluator.log_hazard(self.key, times) + self._survivors(evaluator, times).log()

    def hazard(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        return evaluator.hazard(self.key, times) * self._survivors(evaluator, times)

    def cumhaz(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        k, cumhaz, psi = self._integral(evaluator, np.hstack([start, times]))
        log_survival = Dual.of(k.value, (cumhaz, k.d_h), (psi, k.d_psi))
        return (log_survival[:, :1] - log_survival[:, 1:]).zero_where(times == start)

    def intensity(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        return evaluator.hazard(self.key, times) * self._mean(evaluator)

    def mean(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        return evaluator.cumhaz(self.key, start, times) * self._mean(evaluator)


def restricted_mean(cumhaz: Formula, keys: Sequence[Hashable]) -> Formula:
    """The integral of ``exp(-cumhaz)`` from the start."""

    def formula(evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        def decay(at: Floats) -> Dual:
            return cumhaz(evaluator, start, at)

        return evaluator.integral(lambda at: decay(at).decay(), keys, start, times, decay)

    return formula


HAZARD_QUANTITIES = ("hazard", "log_hazard", "cumhaz", "survival", "rmst")


def hazard_quantity(
    which: str, view: Conditional | Marginal, noun: str = "", **needs: Any
) -> Quantity:
    """One of `HAZARD_QUANTITIES`, "intensity" or "mean". `noun` qualifies its label."""
    net = "net " if noun == "excess " else noun
    label, formula, link, depth = {
        "hazard": (f"{noun}hazard", view.hazard, "log", 0),
        "log_hazard": (f"log {noun}hazard", view.log_hazard, "identity", 0),
        "cumhaz": (f"cumulative {noun}hazard", view.cumhaz, "log", 1),
        "survival": (f"{net}survival", view.cumhaz, "cumhaz", 1),
        "rmst": (
            f"restricted mean {net}survival time",
            restricted_mean(view.cumhaz, [view.key]),
            "identity",
            2,
        ),
        "intensity": ("intensity", view.intensity, "log", 0),
        "mean": ("mean number of events", view.mean, "log", 1),
    }[which]
    at_risk = view.cumhaz if which in ("hazard", "log_hazard") else None
    return Quantity(label, formula, link, [view.key], depth, at_risk=at_risk, **needs)


def frailty_view(
    key: Hashable, hazard: FittedHazard, frailty: FittedFrailty | None, kind: str
) -> tuple[Conditional | Marginal, dict[str, Any]]:
    """A hazard as ``frailty=kind`` sees it, and what its quantities need."""
    random = hazard.design.has_random
    if kind == "group":
        if frailty is None and not random:
            raise ValueError("frailty='group' needs a model with a frailty() or an re() term.")
        columns = () if frailty is None else frailty.group.columns
        return Conditional(key, frailty), {"random": True, "columns": columns}
    if kind == "marginal" and random:
        raise ValueError(
            "frailty='marginal' cannot integrate over re() terms, whose effects are estimated one "
            "by one. Fit frailty() in their place, or use frailty='zero' or 'group'."
        )
    if kind == "marginal" and frailty is not None and frailty.position is not None:
        return Marginal(key, frailty.dist, frailty.position), {"extras": [frailty.position]}
    return Conditional(key), {}


@saved("hazard_family", "hazards time_names frailty noun")
@dataclass(frozen=True, eq=False)
class HazardQuantities(Quantities):
    """A total hazard, or with `noun` "excess " an additive excess one."""

    frailty: FittedFrailty | None = None
    noun: str = ""

    def without_groups(self) -> Self:
        frailty = self.frailty and replace(self.frailty, effects=None)
        return replace(super().without_groups(), frailty=frailty)

    def choices(self) -> Sequence[str]:
        return (*HAZARD_QUANTITIES, "intensity", "mean")

    def _quantity(self, request: Request) -> Quantity:
        view, needs = frailty_view(None, self.hazards[None], self.frailty, request.frailty)
        return hazard_quantity(request.which, view, self.noun, **needs)
