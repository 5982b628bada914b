"""Predictions under two effects of groups: nested frailties, or an intercept with a slope."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import wrightomega

from smsurv._saved import saved
from smsurv._table import Table
from smsurv._types import Floats
from smsurv.design._factors import finite_numbers
from smsurv.formula._expression import Expression
from smsurv.likelihood._groups import Groups, posterior_weights, sum_over_nodes
from smsurv.likelihood._laws import LAWS
from smsurv.likelihood._normal_effects import Nodes, NormalEffects
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import HazardEvaluator
from smsurv.prediction._one_hazard import LARGEST_CUMHAZ, FittedFrailty, Marginal, group_effects

# Under a singular covariance one value of x has no variance. This keeps its logarithm finite.
_LEAST_VARIANCE = 1e-12
# A prediction needs few values, each to many digits, so its quadrature is centred more closely.
_CENTRE_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class _NestedLogNormal(Marginal):
    """Two normal effects, whose sum is normal. `position` is the place of the inner variance."""

    outer_position: int

    def needs(self) -> dict[str, Any]:
        return {"extras": [self.outer_position, self.position]}

    def _log_variance(self, evaluator: HazardEvaluator) -> Dual:
        outer = evaluator.extra(self.outer_position).exp()
        return (outer + evaluator.extra(self.position).exp()).log()


class _GammaMixture(NamedTuple):
    """K and ``-K'(H)``, each with its derivatives in H and in the outer and inner log variances."""

    log_survival: Floats
    log_survival_slopes: Sequence[Floats]
    frailty: Floats
    frailty_slopes: Sequence[Floats]


def _outer_nodes(cumhaz: Floats, outer_variance: Floats, inner_variance: Floats) -> Nodes:
    """The nodes of the standardized outer effect among those who survive each H."""

    def derivatives(a: Floats) -> tuple[Floats, Floats]:
        scaled = cumhaz * np.exp(a)
        rate_ratio = 1 + inner_variance * scaled
        return -scaled / rate_ratio, -scaled / rate_ratio**2

    outer_sd = np.sqrt(outer_variance)[:, None]
    places = np.arange(len(cumhaz))
    effects = NormalEffects(Groups(places, places, np.ones(len(places))), outer_sd, derivatives)
    # The mode is above that with no inner frailty, and above its limit for an infinite H.
    with np.errstate(divide="ignore"):
        without_inner = -wrightomega(np.log(outer_variance * cumhaz))
    start = np.maximum(without_inner, -outer_variance / inner_variance)[:, None] / outer_sd
    return effects.nodes(effects.peak(_CENTRE_TOLERANCE, start))


def _gamma_mixture(cumhaz: Floats, outer_variance: Floats, inner_variance: Floats) -> _GammaMixture:
    """``K = log E[exp(-Z exp(a) H)]`` for a gamma Z and a normal a, by quadrature over a.

    Parameters
    ----------
    cumhaz, outer_variance, inner_variance : ndarray of shape (values,)
        H, and the variances of a and of Z.

    Returns
    -------
    _GammaMixture
        Arrays of shape (values,). The derivatives are posterior means and covariances.
    """
    nodes = _outer_nodes(cumhaz, outer_variance, inner_variance)
    u = nodes.u[:, :, 0]
    outer_frailty = np.exp(np.sqrt(outer_variance)[:, None] * u)
    scaled = np.minimum(cumhaz[:, None] * outer_frailty, LARGEST_CUMHAZ)
    inner = LAWS["gamma"].integral(np.zeros((len(u), 1)), scaled, inner_variance[:, None])
    log_survival, mass = posterior_weights(inner.value + nodes.log_weights)

    node_frailty = -outer_frailty * inner.d_h
    frailty = sum_over_nodes(mass, node_frailty)
    node_scores = (-node_frailty, (u**2 - 1) / 2, inner.d_psi)
    weighted_deviations = mass * (node_frailty - frailty[:, None])
    in_cumhaz, in_outer, in_inner = (
        sum_over_nodes(weighted_deviations, scores) for scores in node_scores
    )
    in_cumhaz -= sum_over_nodes(mass * outer_frailty**2, inner.d_hh)
    in_inner -= sum_over_nodes(mass * outer_frailty, inner.d_hpsi)
    return _GammaMixture(
        # The weights add up to one only to rounding error, and a probability must not exceed it.
        log_survival=np.minimum(log_survival, 0),
        log_survival_slopes=[sum_over_nodes(mass, scores) for scores in node_scores],
        frailty=frailty,
        frailty_slopes=[in_cumhaz, in_outer, in_inner],
    )


def _as_dual(value: Floats, slopes: Sequence[Floats], arguments: Sequence[Dual]) -> Dual:
    """Flat values, with their slopes in some arguments, in the shape of the first of those."""
    shape = arguments[0].value.shape
    shaped_slopes = [slope.reshape(shape) for slope in slopes]
    return Dual.of(value.reshape(shape), *zip(arguments, shaped_slopes, strict=True))


@dataclass(frozen=True, eq=False)
class _NestedGamma(Marginal):
    """A gamma frailty within a normal effect. `position` is the place of the gamma's variance."""

    outer_position: int

    def needs(self) -> dict[str, Any]:
        return {"extras": [self.outer_position, self.position]}

    def _mixture(
        self, evaluator: HazardEvaluator, times: Floats
    ) -> tuple[_GammaMixture, Sequence[Dual]]:
        """The integral at each time, and its three arguments."""
        cumhaz = evaluator.cumhaz(self.key, np.zeros((len(times), 1)), times)
        outer = evaluator.extra(self.outer_position)
        inner = evaluator.extra(self.position)
        mixture = _gamma_mixture(
            np.minimum(cumhaz.value, LARGEST_CUMHAZ).ravel(),
            np.repeat(np.exp(outer.value), times.shape[1]),
            np.repeat(np.exp(inner.value), times.shape[1]),
        )
        return mixture, (cumhaz, outer, inner)

    def _log_survival(self, evaluator: HazardEvaluator, times: Floats) -> Dual:
        mixture, arguments = self._mixture(evaluator, times)
        return _as_dual(mixture.log_survival, mixture.log_survival_slopes, arguments)

    def _frailty_of_survivors(self, evaluator: HazardEvaluator, times: Floats) -> Dual:
        mixture, arguments = self._mixture(evaluator, times)
        return _as_dual(mixture.frailty, mixture.frailty_slopes, arguments)

    def _mean_frailty(self, evaluator: HazardEvaluator) -> Dual:
        # The gamma frailty has mean one.
        return (evaluator.extra(self.outer_position).exp() / 2).exp()


@saved("nested_frailty", "outer inner")
@dataclass(frozen=True, eq=False)
class FittedNesting:
    """A log-normal frailty, and another within its groups. It is a `GroupEffects`."""

    outer: FittedFrailty
    inner: FittedFrailty

    @property
    def group_columns(self) -> Sequence[str]:
        return [*self.outer.group_columns, *self.inner.group_columns]

    def of_rows(self, evaluator: HazardEvaluator) -> Floats:
        return self.outer.of_rows(evaluator) + self.inner.of_rows(evaluator)

    def marginal(self, key: Hashable) -> Marginal | None:
        if self.outer.position is None:
            return self.inner.marginal(key)
        if self.inner.position is None:
            return self.outer.marginal(key)
        view = _NestedGamma if self.inner.dist == "gamma" else _NestedLogNormal
        return view(key, self.inner.dist, self.inner.position, self.outer.position)

    def without_groups(self) -> Self:
        return replace(self, outer=self.outer.without_groups(), inner=self.inner.without_groups())


@saved("slope_covariate", "expression centre scale")
@dataclass(frozen=True, eq=False)
class SlopeCovariate:
    """The covariate x of a random slope, which the fit sees as ``z = (x - centre) / scale``."""

    expression: Expression
    centre: float
    scale: float

    def values(self, table: Table) -> Floats:
        """x, for each row."""
        values = self.expression.evaluate(table)
        return finite_numbers(self.expression, values, np.zeros(len(table)))

    def standardized(self, table: Table) -> Floats:
        """z, for each row."""
        return (self.values(table) - self.centre) / self.scale

    @property
    def to_original(self) -> Floats:
        """The matrix that takes an intercept and a slope on z to those on x."""
        return np.array([[1, -self.centre / self.scale], [0, 1 / self.scale]])


@dataclass(frozen=True, eq=False)
class _SlopeMarginal(Marginal):
    """A log-normal frailty whose variance depends on the row's covariate.

    `position` is the place of the first of the parameters L11, L21 and ``psi = log(L22**2)``.
    """

    covariate: SlopeCovariate

    @property
    def _positions(self) -> list[int]:
        return [self.position, self.position + 1, self.position + 2]

    def needs(self) -> dict[str, Any]:
        return {"extras": self._positions, "columns": self.covariate.expression.columns}

    def _log_variance(self, evaluator: HazardEvaluator) -> Dual:
        """``log((L11 + z L21)**2 + (z L22)**2)``."""
        z = self.covariate.standardized(evaluator.table)[:, None]
        l11, l21, psi = (evaluator.extra(position) for position in self._positions)
        first_loading = l11 + l21 * z
        return (first_loading * first_loading + psi.exp() * z**2 + _LEAST_VARIANCE).log()


@saved("slope_frailty", "position group covariate effects")
@dataclass(frozen=True, eq=False)
class FittedSlope:
    """An intercept and a slope per group. It is a `GroupEffects`.

    `position` is the place of its first parameter, or None if neither effect varies. `effects` has
    a column for each, on the covariate's own scale; it is None if the groups were not saved.
    """

    position: int | None
    group: Expression
    covariate: SlopeCovariate
    effects: pd.DataFrame | None

    @property
    def group_columns(self) -> Sequence[str]:
        return [*self.group.columns, *self.covariate.expression.columns]

    def of_rows(self, evaluator: HazardEvaluator) -> Floats:
        intercepts, slopes = group_effects(self.group, self.effects, evaluator).T
        return (intercepts + slopes * self.covariate.values(evaluator.table))[:, None]

    def marginal(self, key: Hashable) -> Marginal | None:
        if self.position is None:
            return None
        return _SlopeMarginal(key, "lognormal", self.position, self.covariate)

    def without_groups(self) -> Self:
        return replace(self, effects=None)
