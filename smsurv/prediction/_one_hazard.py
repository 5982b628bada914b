"""The quantities of one hazard, with or without a frailty."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, Self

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

HAZARD_QUANTITIES = ("hazard", "log_hazard", "cumhaz", "survival", "rmst")
# The integral over a frailty takes a cumulative hazard up to this, whose square is still finite.
LARGEST_CUMHAZ = 1e150


class HazardView(Protocol):
    """One hazard as a prediction sees it. Each method is a `Formula`."""

    @property
    def key(self) -> Hashable:
        """The hazard's key in the evaluator."""

    def log_hazard(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """The logarithm of `hazard`."""

    def hazard(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """The hazard of those who are still event-free."""

    def cumhaz(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """The integral of `hazard` from the start."""

    def intensity(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """The rate of events that remove nobody."""

    def mean(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """The integral of `intensity` from the start."""


class GroupEffects(Protocol):
    """What predictions need of the fitted frailties of one hazard."""

    @property
    def group_columns(self) -> Sequence[str]:
        """The columns that `of_rows` reads."""

    def of_rows(self, evaluator: HazardEvaluator) -> Floats:
        """The predicted log frailty of each row, of shape (size, 1)."""

    def marginal(self, key: Hashable) -> "Marginal | None":
        """The hazard `key` with the frailties integrated out; None if every variance is zero."""

    def without_groups(self) -> Self:
        """The same without the groups' labels and effects."""


@saved("frailty", "dist position group effects")
@dataclass(frozen=True, eq=False)
class FittedFrailty:
    """A frailty: its distribution, the place of its log variance, and the groups' effects.

    `position` is None on the boundary, where the frailty is one. `effects` is None where the
    labels of the groups are not at hand.
    """

    dist: str
    position: int | None
    group: Expression
    effects: pd.Series | None

    @property
    def group_columns(self) -> Sequence[str]:
        return self.group.columns

    def of_rows(self, evaluator: HazardEvaluator) -> Floats:
        """The predicted log frailty of each row's group, of shape (size, 1)."""
        return group_effects(self.group, self.effects, evaluator)[:, None]

    def marginal(self, key: Hashable) -> "Marginal | None":
        return None if self.position is None else Marginal(key, self.dist, self.position)

    def without_groups(self) -> Self:
        return replace(self, effects=None)


def group_effects(group: Expression, effects: Any, evaluator: HazardEvaluator) -> Floats:
    """The entries of a Series or a frame, indexed by group, for each row."""
    if effects is None:
        raise ValueError(
            "frailty='group' needs the groups' effects, which were not saved with this model. "
            "Save it with include_groups=True."
        )
    advice = "For a group without fitted rows, average over its frailty: pass frailty='marginal'."
    codes = level_codes(group, group.evaluate(evaluator.table), effects.index, advice)
    return effects.to_numpy()[codes]


@dataclass(frozen=True, eq=False)
class Conditional:
    """A hazard ``u h(t)`` at a known frailty u: one or, with `frailty`, each group's predicted one.

    Each public method is a `Formula`.
    """

    key: Hashable
    frailty: GroupEffects | None = None

    def _scaled(self, evaluator: HazardEvaluator, dual: Dual) -> Dual:
        if self.frailty is None:
            return dual
        return dual * np.exp(self.frailty.of_rows(evaluator))

    def log_hazard(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """``log u + log h(t)``."""
        log_hazard = evaluator.log_hazard(self.key, times)
        if self.frailty is None:
            return log_hazard
        return log_hazard + self.frailty.of_rows(evaluator)

    def hazard(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """``u h(t)``."""
        return self._scaled(evaluator, evaluator.hazard(self.key, times))

    def cumhaz(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """``u (H(t) - H(start))``."""
        return self._scaled(evaluator, evaluator.cumhaz(self.key, start, times))

    # At a known frailty, recurrent events come at the rate of the hazard.
    intensity = hazard
    mean = cumhaz


class _FrailtyIntegral(NamedTuple):
    """``K = log E[exp(-u H)]`` with its derivatives, and its two arguments."""

    log_survival: GroupIntegral
    cumhaz: Dual
    log_variance: Dual


@dataclass(frozen=True, eq=False)
class Marginal:
    """A hazard ``u h(t)`` with its frailty u integrated out.

    The population's survival is ``exp(K(H(t)))``, where ``K(H) = log E[exp(-u H)]`` and H runs
    from time 0. Its hazard is that of the survivors, who are ever less frail. Each public method is
    a `Formula`, and `position` is the place of the log variance among the raw coefficients.
    """

    key: Hashable
    dist: str
    position: int

    def needs(self) -> dict[str, Any]:
        """The fields that its quantities need."""
        return {"extras": [self.position]}

    def _log_variance(self, evaluator: HazardEvaluator) -> Dual:
        """The logarithm of each row's variance, of shape (size, 1)."""
        return evaluator.extra(self.position)

    def _integral(self, evaluator: HazardEvaluator, times: Floats) -> _FrailtyIntegral:
        cumhaz = evaluator.cumhaz(self.key, np.zeros((len(times), 1)), times)
        log_variance = self._log_variance(evaluator)
        capped = np.minimum(cumhaz.value, LARGEST_CUMHAZ)
        no_events = np.zeros(capped.shape)
        log_survival = LAWS[self.dist].integral(no_events, capped, np.exp(log_variance.value))
        return _FrailtyIntegral(log_survival, cumhaz, log_variance)

    def _frailty_of_survivors(self, evaluator: HazardEvaluator, times: Floats) -> Dual:
        """The mean frailty of those still event-free: ``E[u | T > t] = -K'(H(t))``."""
        integral, cumhaz, log_variance = self._integral(evaluator, times)
        return Dual.of(-integral.d_h, (cumhaz, -integral.d_hh), (log_variance, -integral.d_hpsi))

    def _log_survival(self, evaluator: HazardEvaluator, times: Floats) -> Dual:
        """``K(H(t))``."""
        integral, cumhaz, log_variance = self._integral(evaluator, times)
        return Dual.of(integral.value, (cumhaz, integral.d_h), (log_variance, integral.d_psi))

    def _mean_frailty(self, evaluator: HazardEvaluator) -> Dual:
        """``E[u]``, of shape (size, 1)."""
        log_variance = self._log_variance(evaluator)
        log_mean = LAWS[self.dist].log_mean(np.exp(log_variance.value))
        # The log mean is proportional to the variance, so it is its own derivative in the log.
        return log_variance.chain(log_mean, log_mean).exp()

    def log_hazard(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """``log h(t) + log E[u | T > t]``."""
        frailty = self._frailty_of_survivors(evaluator, times)
        return evaluator.log_hazard(self.key, times) + frailty.log()

    def hazard(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """``h(t) E[u | T > t]``."""
        return evaluator.hazard(self.key, times) * self._frailty_of_survivors(evaluator, times)

    def cumhaz(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """``K(H(start)) - K(H(t))``."""
        log_survival = self._log_survival(evaluator, np.hstack([start, times]))
        return (log_survival[:, :1] - log_survival[:, 1:]).zero_where(times == start)

    def intensity(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """``h(t) E[u]``: recurrent events remove nobody."""
        return evaluator.hazard(self.key, times) * self._mean_frailty(evaluator)

    def mean(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """``(H(t) - H(start)) E[u]``."""
        return evaluator.cumhaz(self.key, start, times) * self._mean_frailty(evaluator)


def restricted_mean(
    cumhaz: Formula, keys: Sequence[Hashable], kinks: Sequence[float] = ()
) -> Formula:
    """The integral of ``exp(-cumhaz)`` from the start.

    `cumhaz` reads the hazards `keys`, and is smooth where they are, except at the times `kinks`.
    """

    def formula(evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        def since_start(at: Floats) -> Dual:
            return cumhaz(evaluator, start, at)

        def survival(at: Floats) -> Dual:
            return since_start(at).decay()

        cuts = np.tile(kinks, (len(times), 1)) if kinks else None
        return evaluator.integral(survival, keys, start, times, since_start, cuts)

    return formula


def hazard_quantity(
    which: str, view: HazardView, noun: str = "", net: bool = False, **needs: Any
) -> Quantity:
    """A quantity of one hazard.

    Parameters
    ----------
    which : str
        One of `HAZARD_QUANTITIES`, "intensity" or "mean".
    view : HazardView
        The hazard, as the frailty leaves it.
    noun : str
        What comes before "hazard" in a label, such as "excess ".
    net : bool
        Whether the survival leaves out other causes of death, as its label then says.
    **needs
        Further fields of the quantity.

    Returns
    -------
    Quantity
    """
    hazard = f"{noun}hazard"
    survival = "net survival" if net else "survival"
    keys = [view.key]
    match which:
        case "hazard":
            return Quantity(hazard, view.hazard, "log", keys, 0, at_risk=view.cumhaz, **needs)
        case "log_hazard":
            label = f"log {hazard}"
            return Quantity(label, view.log_hazard, "identity", keys, 0, log_of="hazard", **needs)
        case "cumhaz":
            return Quantity(f"cumulative {hazard}", view.cumhaz, "log", keys, 1, **needs)
        case "survival":
            return Quantity(survival, view.cumhaz, "cumhaz", keys, 1, **needs)
        case "rmst":
            label = f"restricted mean {survival} time"
            return Quantity(label, restricted_mean(view.cumhaz, keys), "identity", keys, 2, **needs)
        case "intensity":
            return Quantity("intensity", view.intensity, "log", keys, 0, **needs)
        case "mean":
            return Quantity("mean number of events", view.mean, "log", keys, 1, **needs)
    raise KeyError(which)


def check_frailty_applies(kind: str, has_frailty: bool, has_random: bool) -> None:
    """Refuse a ``frailty=kind`` that a model with or without frailty() and re() cannot give."""
    if kind == "group" and not (has_frailty or has_random):
        raise ValueError("frailty='group' needs a model with a frailty() or an re() term.")
    if kind == "marginal" and has_random:
        raise ValueError(
            "frailty='marginal' cannot integrate over re() terms, whose effects are estimated one "
            "by one. Fit frailty() in their place, or use frailty='zero' or 'group'."
        )


def frailty_view(
    key: Hashable, hazard: FittedHazard, frailty: GroupEffects | None, kind: str
) -> tuple[Conditional | Marginal, dict[str, Any]]:
    """A hazard as ``frailty=kind`` sees it, and the fields that its quantities then need."""
    check_frailty_applies(kind, frailty is not None, hazard.design.has_random)
    if kind == "group":
        columns = () if frailty is None else frailty.group_columns
        return Conditional(key, frailty), {"random": True, "columns": columns}
    if kind == "marginal" and frailty is not None:
        marginal = frailty.marginal(key)
        if marginal is not None:
            return marginal, marginal.needs()
    return Conditional(key), {}


@saved("hazard_family", "hazards time_names frailty noun", added="timeless")
@dataclass(frozen=True, eq=False)
class HazardQuantities(Quantities):
    """The quantities of one hazard. `noun` comes before "hazard" in their labels.

    If `timeless`, the data were a table with no time, so a rate is predicted with none.
    """

    frailty: GroupEffects | None = None
    noun: str = ""
    timeless: bool = field(default=False, kw_only=True)

    # Whether the hazard leaves out other causes of death, so that its survival is a net one.
    net = False

    def without_groups(self) -> Self:
        frailty = self.frailty and self.frailty.without_groups()
        return replace(super().without_groups(), frailty=frailty)

    def choices(self) -> Sequence[str]:
        return (*HAZARD_QUANTITIES, "intensity", "mean")

    def quantity(self, request: Request) -> Quantity:
        quantity = super().quantity(request)
        if not self.timeless or quantity.depth > 0:
            return quantity
        # Survival selects in an average and under a frailty, so these are taken at time 0.
        return replace(quantity, constant=not quantity.extras, default_time=0.0)

    def _quantity(self, request: Request) -> Quantity:
        view, needs = frailty_view(None, self.hazards[None], self.frailty, request.frailty)
        return hazard_quantity(request.which, view, self.noun, self.net, **needs)
