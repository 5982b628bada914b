"""A deterministic rule for means under the density of rho, by importance sampling.

1. Find the mode of the density.
2. Split the penalties into groups of a few, with little dependence between the groups. One
   proposal over many dimensions would leave nearly all the weight on a single point.
3. Sample each group with the others held at the mode. The first proposal is the product of the
   density's profiles along the axes. While the weights are too uneven, add points from a proposal
   with the mean and covariance found so far.
4. Combine the groups' points, and weight them for the dependence that step 3 left out.

All points come from one fixed Sobol sequence, so a fit always gets the same rule. In the shapes,
there are K penalties and n points.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import logit
from scipy.stats import qmc

from smsurv._types import Floats, Ints
from smsurv.solver._penalties import Penalties
from smsurv.solver._quadratic import QuadraticModel

# Step 1. The search starts at the best of these distances from where each penalty weighs as much
# as the data. The fitted rho is a poor start, since it may lie anywhere on a plateau.
_START_SHIFTS = np.array([-6.0, -3, 0, 3, 6])
# Beyond this distance the lighter of the penalty and the data is lost in rounding.
_RANGE = 25
# The mode only centres the proposal, so a rough one will do.
_MODE_GRADIENT = 0.05
_MOST_EVALUATIONS = 100
# A rise in C at which the density is nothing beside that at the mode.
_NEGLIGIBLE_RISE = 40.0

# Step 2. A smooth of time and a tensor product, which compete for the baseline, fit in one group.
_LARGEST_GROUP = 6
# Penalties that compete for fewer degrees of freedom than this are all but independent.
_LEAST_COUPLING = 0.02

# Step 3. The profiles are evaluated at these distances, and interpolated over equal cells.
_PROFILE_DISTANCES = np.array([1, 2, 3.5, 5.5, 8, 12])
_PROFILE_CELLS = 240
# A profile is narrower than the marginal density, so the proposal is this power of it.
_PROFILE_POWER = 0.7
# Where the second difference of C over a unit step is larger, the distances shrink to match.
_SHARP_CURVATURE = 4.0
# The later proposals are this much wider than the points so far, and count those of the first
# proposal as this many, so that a few heavy points cannot make them collapse.
_WIDENING = 1.15
_PRIOR_POINTS = 3
# The number of points after each round.
_ROUND_ENDS = (64, 128, 192, 256, 512, 768)
# The least effective size of a rule: 40 points give most standard errors to about 3%. Where
# points are cheap, more are taken: this budget over the number of coefficients, up to a limit.
_FEWEST_POINTS = 40
_POINT_BUDGET = 8000
_MOST_POINTS = 300

# Step 4. The numbers of combined points that are tried in turn.
_COMBINED_POINTS = (128, 512, 1024)


class Rule(NamedTuple):
    """Weighted values of rho.

    Attributes
    ----------
    points : ndarray of shape (n, K)
    weights : ndarray of shape (n,)
        They add up to one.
    inflation : ndarray of shape (n,)
        The root mean square of the coefficients' variances at each point, relative to their means.
    """

    points: Floats
    weights: Floats
    inflation: Floats

    @property
    def importance(self) -> Floats:
        """Each point's share of the mean variance. Light smoothing may be rare and still matter."""
        shares = self.weights * self.inflation
        return shares / shares.sum()

    @property
    def effective_size(self) -> float:
        """The number of equally important points that would be as precise."""
        return float(1 / np.sum(self.importance**2))


def _inflation(variances: Floats, typical: Floats) -> Floats:
    """The root mean square of each row of `variances`, relative to the `typical` ones."""
    return np.sqrt(np.mean((variances / typical) ** 2, axis=1))


def _weighted(points: Floats, log_weights: Floats, variances: Floats) -> Rule:
    """The rule whose weights are proportional to ``exp(log_weights)``."""
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    return Rule(points, weights, _inflation(variances, weights @ variances))


def _is_precise(rule: Rule, model: QuadraticModel) -> bool:
    """Whether a rule has as many points as a model of this size is worth."""
    wanted = np.clip(_POINT_BUDGET / len(model.linear), _FEWEST_POINTS, _MOST_POINTS)
    return bool(rule.effective_size >= wanted)


@cache
def _sobol(count: int, dimensions: int) -> Floats:
    """The first points of a fixed scrambled Sobol sequence, strictly inside the unit cube."""
    sequence = qmc.Sobol(dimensions, seed=0)
    points = sequence.random_base2((count - 1).bit_length())[:count]
    return points + 0.5 ** (sequence.bits + 1)


@dataclass(frozen=True, eq=False)
class _ProfileProposal:
    """Independent coordinates, each with a density that is constant within cells.

    Attributes
    ----------
    edges : ndarray of shape (K, cells + 1)
        Equally spaced along each axis.
    masses : ndarray of shape (K, cells)
        The probability of each cell.
    """

    edges: Floats
    masses: Floats

    @classmethod
    def around(cls, model: QuadraticModel, mode: Floats) -> "_ProfileProposal":
        """The proposal that follows the density, times the inflation, along the axes."""
        lowest, at_mode = model.criterion_and_variances(mode[None])

        def rises(distances: Floats) -> Floats:
            """The fall in the log of that product at some distances: both of shape (K, m)."""
            points = mode + distances[:, :, None] * np.eye(len(mode))[:, None, :]
            criterion, variances = model.criterion_and_variances(points.reshape(-1, len(mode)))
            log_inflation = np.log(np.maximum(_inflation(variances, at_mode), 1))
            return (criterion - lowest - log_inflation).reshape(distances.shape)

        curvatures = rises(np.tile([-1.0, 1.0], (len(mode), 1))).sum(axis=1)
        curvatures = np.where(np.isfinite(curvatures), curvatures, _NEGLIGIBLE_RISE)
        units = np.sqrt(_SHARP_CURVATURE / np.maximum(curvatures, _SHARP_CURVATURE))
        distances = np.concatenate([-_PROFILE_DISTANCES[::-1], _PROFILE_DISTANCES])
        profiles = np.minimum(rises(np.outer(units, distances)), _NEGLIGIBLE_RISE)

        middle = len(_PROFILE_DISTANCES)
        distances = np.insert(distances, middle, 0)
        profiles = np.insert(profiles, middle, 0, axis=1)
        edges = np.linspace(distances[0], distances[-1], _PROFILE_CELLS + 1)
        centres = (edges[:-1] + edges[1:]) / 2
        heights = np.array([np.interp(centres, distances, profile) for profile in profiles])
        masses = np.exp(-_PROFILE_POWER * (heights - heights.min(axis=1, keepdims=True)))
        masses /= masses.sum(axis=1, keepdims=True)
        return cls(mode[:, None] + np.outer(units, edges), masses)

    def draw(self, uniforms: Floats) -> Floats:
        """Map points of the unit cube to points of this distribution."""
        coordinates = []
        for edges, masses, shares in zip(self.edges, self.masses, uniforms.T, strict=True):
            coordinates.append(np.interp(shares, np.append(0, masses.cumsum()), edges))
        return np.column_stack(coordinates)

    def density(self, points: Floats) -> Floats:
        """The density at each point."""
        density = np.ones(len(points))
        for edges, masses, values in zip(self.edges, self.masses, points.T, strict=True):
            with_tails = np.concatenate([[0], masses / np.diff(edges), [0]])
            density *= with_tails[np.searchsorted(edges, values)]
        return density


@dataclass(frozen=True, eq=False)
class _LogisticProposal:
    """``mean + root @ z`` for independent logistic z, whose tails are exponential like rho's."""

    mean: Floats
    root: Floats

    @classmethod
    def matching(cls, rule: Rule) -> "_LogisticProposal":
        """The proposal with the mean of the important points, and a little more covariance."""
        mean = rule.importance @ rule.points
        centred = rule.points - mean
        weighted = (centred.T * rule.importance) @ centred
        unweighted = np.diag(rule.points[: _ROUND_ENDS[0]].var(axis=0))
        trust = rule.effective_size / (rule.effective_size + _PRIOR_POINTS)
        covariance = trust * weighted + (1 - trust) * unweighted
        logistic_deviation = np.pi / np.sqrt(3)
        return cls(mean, np.linalg.cholesky(covariance) * _WIDENING / logistic_deviation)

    def draw(self, uniforms: Floats) -> Floats:
        """Map points of the unit cube to points of this distribution."""
        return self.mean + logit(uniforms) @ self.root.T

    def density(self, points: Floats) -> Floats:
        """The density at each point."""
        tails = np.exp(-np.abs(np.linalg.solve(self.root, (points - self.mean).T)))
        return np.prod(tails / (1 + tails) ** 2, axis=0) / self.root.diagonal().prod()


def _find_mode(model: QuadraticModel, fitted: Floats) -> Floats | None:
    """Step 1: the rho at which C is lowest, or None if C is undefined at every start."""
    penalties = Penalties([""] * len(fitted), model.diagonals)
    balance = np.log(penalties.balanced(model.information))
    lower = balance - _RANGE
    upper = balance + _RANGE

    def descend(start: Floats, height: float) -> tuple[Floats, float]:
        def rise_and_gradient(rho: Floats) -> tuple[float, Floats]:
            criterion, gradient = model.criterion_and_gradient(np.clip(rho, lower, upper))
            if not np.isfinite(criterion):
                return _NEGLIGIBLE_RISE, np.zeros(len(rho))
            return criterion - height, gradient

        options = {"gtol": _MODE_GRADIENT, "maxfun": _MOST_EVALUATIONS}
        result = minimize(rise_and_gradient, start, jac=True, method="L-BFGS-B", options=options)
        return np.clip(result.x, lower, upper), height + result.fun

    starts = balance + _START_SHIFTS[:, None]
    heights = model.criterion(starts)
    mode = None
    lowest = np.inf
    if np.isfinite(heights.min()):
        mode, lowest = descend(starts[heights.argmin()], heights.min())
    # The fit may lie in another valley, and a lower one.
    fitted = np.clip(fitted, lower, upper)
    fitted_height = model.criterion(fitted[None])[0]
    if fitted_height < lowest:
        mode, _ = descend(fitted, fitted_height)
    return mode


def _groups(model: QuadraticModel, mode: Floats) -> list[Ints]:
    """Step 2: join the penalties that share coefficients, then the most strongly coupled ones."""
    touched = model.diagonals > 0
    overlapping = touched @ touched.T
    coupling = np.where(overlapping, np.inf, model.coupling(mode))
    labels = np.arange(len(mode))
    firsts, seconds = np.triu_indices(len(mode), 1)
    for pair in np.argsort(-coupling[firsts, seconds], kind="stable"):
        first = firsts[pair]
        second = seconds[pair]
        if coupling[first, second] < _LEAST_COUPLING:
            break
        joined = (labels == labels[first]) | (labels == labels[second])
        if overlapping[first, second] or joined.sum() <= _LARGEST_GROUP:
            labels[joined] = labels[joined].min()
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def _sample(model: QuadraticModel, mode: Floats) -> tuple[Rule, Floats]:
    """Step 3: a rule for the penalties of one group, and C at its points.

    Each point is weighted against the mixture of all the proposals (Cornuet and others 2012).
    """
    uniforms = _sobol(_ROUND_ENDS[-1], len(mode))
    proposals: list[_ProfileProposal | _LogisticProposal] = [_ProfileProposal.around(model, mode)]
    points = np.zeros((0, len(mode)))
    criterion = np.zeros(0)
    variances = np.zeros((0, len(model.linear)))
    counts = []
    for round_uniforms in np.split(uniforms, _ROUND_ENDS[:-1]):
        counts.append(len(round_uniforms))
        new_points = proposals[-1].draw(round_uniforms)
        points = np.vstack([points, new_points])
        new_criterion, new_variances = model.criterion_and_variances(new_points)
        criterion = np.append(criterion, new_criterion)
        variances = np.vstack([variances, new_variances])
        densities = [proposal.density(points) for proposal in proposals]
        mixture = np.average(densities, axis=0, weights=counts)
        rule = _weighted(points, -criterion - np.log(mixture), variances)
        if _is_precise(rule, model):
            break
        proposals.append(_LogisticProposal.matching(rule))
    return rule, criterion


def _resampled(points: Floats, weights: Floats, shares: Floats) -> Ints:
    """The places of the points at some weighted quantiles, from light smoothing to heavy."""
    order = np.argsort(points.sum(axis=1))
    return order[np.searchsorted(weights[order].cumsum(), shares * weights.sum())]


def _combined(
    model: QuadraticModel, groups: list[Ints], samples: list[tuple[Rule, Floats]], count: int
) -> Rule:
    """Step 4: `count` points that take each group's coordinates from its own sample."""
    points = np.empty((count, len(model.diagonals)))
    log_weights = np.zeros(count)
    uniforms = _sobol(count, len(groups))
    for group, (rule, criterion), shares in zip(groups, samples, uniforms.T, strict=True):
        chosen = _resampled(rule.points, rule.weights, shares)
        points[:, group] = rule.points[chosen]
        log_weights += criterion[chosen]
    joint_criterion, variances = model.criterion_and_variances(points)
    return _weighted(points, log_weights - joint_criterion, variances)


def posterior_rule(model: QuadraticModel, fitted: Floats) -> Rule | None:
    """Points and weights for means under the density proportional to ``exp(-C)``.

    Parameters
    ----------
    model : QuadraticModel
        It defines C.
    fitted : ndarray of shape (K,)
        The rho of the fit.

    Returns
    -------
    Rule or None
        None if C is undefined wherever it was tried. C is finite at every point of a rule.
    """
    mode = _find_mode(model, fitted)
    if mode is None:
        return None
    groups = _groups(model, mode)
    samples = [_sample(model.given_others(group, mode), mode[group]) for group in groups]
    rule, _ = samples[0]
    if len(groups) > 1:
        for count in _COMBINED_POINTS:
            rule = _combined(model, groups, samples, count)
            if _is_precise(rule, model):
                break
    return _without_lightest(rule)


def _without_lightest(rule: Rule) -> Rule:
    """Replace the points of little importance, which cost as much as any, by a sample of them."""
    least_importance = 0.5 / rule.effective_size
    importance = rule.importance
    heavy = np.flatnonzero(importance >= least_importance)
    light = np.flatnonzero((importance > 0) & (importance < least_importance))
    light_importance = importance[light].sum()
    count = int(np.ceil(light_importance / least_importance))
    shares = (np.arange(count) + 0.5) / count
    chosen = light[_resampled(rule.points[light], importance[light], shares)]
    scales = light_importance / (count * importance[chosen])

    kept = np.append(heavy, chosen)
    weights = np.append(rule.weights[heavy], rule.weights[chosen] * scales)
    return Rule(rule.points[kept], weights / weights.sum(), rule.inflation[kept])
