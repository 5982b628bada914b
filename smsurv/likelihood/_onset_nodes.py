"""The quadrature over an onset that is known only to lie in an interval.

The interval is cut wherever an intensity has a kink or a jump, so that the integrand is smooth on
each piece. A piece gets a Gauss-Legendre rule, or a tanh-sinh rule if it is next to a time where
an intensity is singular.
"""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import expit

from smsurv._types import Floats, Ints
from smsurv.hazard._panels import gauss_legendre, pieces
from smsurv.hazard._predictor import Predictor
from smsurv.hazard._rows import FactoredDesign
from smsurv.likelihood._follow_up import DEATH_WHILE_ILL, FollowUp

# Short pieces need fewer nodes. Up to each of these shares of the widest piece, a piece gets the
# corresponding share of the nodes, and beyond them it gets all the nodes.
_WIDTH_SHARES = (0.25, 0.55)
_NODE_SHARES = (0.5, 0.75, 1)
# The positions of the last Gauss-Legendre rule and of the tanh-sinh rule in the list of rules.
_FULL_RULE = len(_NODE_SHARES) - 1
_SINGULAR_RULE = len(_NODE_SHARES)
# A singularity slows a Gauss rule's convergence. Within this many of its own widths from one, a
# piece keeps all its nodes, and within the second distance it needs the tanh-sinh rule.
_FAR_FROM_SINGULARITY = 2
_NEXT_TO_SINGULARITY = 1 / 3

# The tanh-sinh rule comes within 1e-37 of each end, and needs more nodes for the same accuracy.
_TANH_SINH_RANGE = 4
_TANH_SINH_NODE_FACTOR = 5


class OnsetNodes(NamedTuple):
    """Possible times of onset. Every attribute is an array of shape (nodes,).

    Attributes
    ----------
    course : ndarray
        The course that each node belongs to.
    time : ndarray
        The time of onset.
    duration : ndarray
        The time from the onset to the end of follow-up.
    weight : ndarray
        The weight of the quadrature.
    """

    course: Ints
    time: Floats
    duration: Floats
    weight: Floats


class OnsetCovariate(Protocol):
    """The time of onset as a covariate of 12, for some people."""

    @property
    def singular(self) -> bool:
        """Whether the intensity is not smooth at an onset of 0, as under ``log(onset)``."""

    def design_at(self, people: Ints, onsets: Floats) -> FactoredDesign:
        """The design of these people at these onsets. NaN stands for an onset that is not used."""

    def cuts(self, people: Ints, left: Floats, right: Floats, end: Floats) -> Floats:
        """The onsets in (left, right) at which an illness until `end` is not smooth.

        The result has the shape (people, cuts), with NaN for none.
        """


class _UnitRule(NamedTuple):
    """A rule on (0, 1). Each node's distance to either end is given, to keep its digits."""

    from_start: Floats
    to_end: Floats
    weights: Floats


def _legendre_rule(nodes: int) -> _UnitRule:
    """The Gauss-Legendre rule."""
    points, weights = gauss_legendre(nodes)
    return _UnitRule((1 + points) / 2, (1 - points) / 2, weights / 2)


def _tanh_sinh_rule(nodes: int) -> _UnitRule:
    """The trapezoid rule in x after ``t = expit(pi sinh(x))``, for a singularity at an end."""
    x = np.linspace(-_TANH_SINH_RANGE, _TANH_SINH_RANGE, _TANH_SINH_NODE_FACTOR * nodes + 1)
    from_start = expit(np.pi * np.sinh(x))
    to_end = expit(-np.pi * np.sinh(x))
    weights = (x[1] - x[0]) * np.pi * np.cosh(x) * from_start * to_end
    return _UnitRule(from_start, to_end, weights)


def _cuts(
    courses: FollowUp,
    predictors: Sequence[Predictor],
    rows: Sequence[FactoredDesign],
    semi_markov: bool,
    widest: float,
) -> Floats:
    """The times at which to cut each interval, of shape (courses, cuts). Some lie outside it."""
    multiples = np.arange(1, np.max(courses.right - courses.left) / widest)
    cuts = [courses.left[:, None] + widest * multiples]
    for transition, (predictor, design) in enumerate(zip(predictors, rows, strict=True)):
        # On the clock of the illness, a later onset is an earlier time.
        since_onset = semi_markov and transition == DEATH_WHILE_ILL
        lower = courses.time - courses.right if since_onset else courses.left
        upper = courses.time - courses.left if since_onset else courses.right
        knots = predictor.knots(lower.min(), upper.max())
        common_kinks = np.broadcast_to(knots, (len(courses.rows), len(knots)))
        row_kinks = predictor.row_cuts(design, courses.rows, lower, upper)
        kinks = np.hstack([common_kinks, row_kinks])
        cuts.append(courses.time[:, None] - kinks if since_onset else kinks)
    return np.hstack(cuts)


def _choose_rules(
    lower: Floats,
    upper: Floats,
    end: Floats,
    predictors: Sequence[Predictor],
    semi_markov: bool,
    widest: float,
    singular_covariate: bool = False,
) -> Ints:
    """The rule for each piece (lower, upper] of a course that is followed until `end`.

    An intensity can be singular only at the origin of its clock. For the time since the onset,
    that is an onset at `end`.
    """
    width = upper - lower
    on_main_clock = predictors[:DEATH_WHILE_ILL] if semi_markov else predictors
    widths_to_singularity = np.full(len(width), np.inf)
    if singular_covariate or any(predictor.singular for predictor in on_main_clock):
        widths_to_singularity = lower / width
    if semi_markov and predictors[DEATH_WHILE_ILL].singular:
        widths_to_singularity = np.minimum(widths_to_singularity, (end - upper) / width)

    by_width = np.searchsorted(_WIDTH_SHARES, width / widest)
    choices = np.where(widths_to_singularity > _FAR_FROM_SINGULARITY, by_width, _FULL_RULE)
    choices[widths_to_singularity < _NEXT_TO_SINGULARITY] = _SINGULAR_RULE
    return choices


def onset_nodes(
    courses: FollowUp,
    predictors: Sequence[Predictor],
    rows: Sequence[FactoredDesign],
    semi_markov: bool,
    nodes: int,
    widest: float,
    covariate: OnsetCovariate | None = None,
) -> list[OnsetNodes]:
    """The nodes for every course whose onset lies in an interval of positive width.

    Parameters
    ----------
    courses : FollowUp
    predictors : sequence of Predictor
    rows : sequence of FactoredDesign
        The form and the covariates of each transition's intensity.
    semi_markov : bool
        Whether the time of 12 is the time since the onset.
    nodes : int
        The number of Gauss-Legendre nodes on a piece of full width.
    widest : float
        The full width.
    covariate : OnsetCovariate, optional
        The onset, if it is a covariate of 12.

    Returns
    -------
    list of OnsetNodes
        One batch per rule, in no order of time.
    """
    positions = np.flatnonzero(courses.onset & (courses.right > courses.left))
    if not len(positions):
        return []
    censored = courses.take(positions)
    cuts = _cuts(censored, predictors, rows, semi_markov, widest)
    if covariate is not None:
        kinks = covariate.cuts(censored.rows, censored.left, censored.right, censored.time)
        cuts = np.hstack([cuts, kinks])
    owner, lower, upper = pieces(censored.left, censored.right, cuts)
    end = censored.time[owner]

    rules = [_legendre_rule(ceil(share * nodes)) for share in _NODE_SHARES]
    rules.append(_tanh_sinh_rule(nodes))
    singular_covariate = covariate is not None and covariate.singular
    choices = _choose_rules(lower, upper, end, predictors, semi_markov, widest, singular_covariate)

    batches = []
    for choice, rule in enumerate(rules):
        chosen = np.flatnonzero(choices == choice)[:, None]
        width = upper[chosen] - lower[chosen]
        time = np.minimum(lower[chosen] + width * rule.from_start, upper[chosen])
        # The duration is never a difference of near numbers: an intensity may be infinite at 0.
        duration = end[chosen] - upper[chosen] + width * rule.to_end
        course = np.repeat(positions[owner[chosen]], len(rule.weights))
        weight = width * rule.weights
        batches.append(OnsetNodes(course, time.ravel(), duration.ravel(), weight.ravel()))
    return batches
