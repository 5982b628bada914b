"""The paths that a person may have taken through the illness-death model.

A path is an onset at one quadrature node, or the direct route from health to the end. A person's
likelihood is the sum over the paths.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from math import ceil

import numpy as np
from scipy.special import expit

from smsurv._ext.paths import running_sums
from smsurv._types import Bools, Floats, Ints
from smsurv.hazard._panels import gauss_legendre, pieces
from smsurv.hazard._predictor import Predictor
from smsurv.hazard._rows import FactoredDesign
from smsurv.hazard._rules import Rule
from smsurv.hazard._values import Values


@dataclass(frozen=True, eq=False)
class FollowUp:
    """What is known of some people: healthy at `entry`, and followed until `time`.

    Attributes
    ----------
    rows : ndarray
        The row of the design that each takes.
    left, right : ndarray
        Where `onset` says that there may have been one, its bounds.
    given : ndarray of bool
        The onset is a condition, not an outcome, so its intensity is left out.
    direct : ndarray of bool
        The person may have been healthy to the end.
    sign : ndarray
        1, or -1 for a course whose probability divides the likelihood.
    """

    rows: Ints
    entry: Floats
    left: Floats
    right: Floats
    time: Floats
    dead: Bools
    onset: Bools
    given: Bools
    direct: Bools
    sign: Floats

    def take(self, index: Ints) -> "FollowUp":
        return FollowUp(*(getattr(self, own.name)[index] for own in fields(self)))

    def join(self, other: "FollowUp") -> "FollowUp":
        return FollowUp(
            *(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self))
        )

    def needs(self, semi_markov: bool) -> list[tuple[float, float]]:
        """The range of time over which each transition's intensity is needed."""
        healthy, ill = self.take(np.flatnonzero(~self.given)), self.take(np.flatnonzero(self.onset))
        first = (
            float(healthy.entry.min()),
            float(np.where(healthy.direct, healthy.time, healthy.right).max()),
        )
        last = (
            (0.0, float((ill.time - ill.left).max()))
            if semi_markov
            else (float(ill.left.min()), float(ill.time.max()))
        )
        return [first, first, last]


def _unit_rule(nodes: int, singular: bool) -> tuple[Floats, Floats, Floats]:
    """Nodes on (0, 1), one less the nodes, and weights. Tanh-sinh bears a singularity at an end."""
    if not singular:
        points, weights = gauss_legendre(nodes)
        return (1 + points) / 2, (1 - points) / 2, weights / 2
    x = np.linspace(-4, 4, 5 * nodes + 1)
    share, rest = expit(np.pi * np.sinh(x)), expit(-np.pi * np.sinh(x))
    return share, rest, (x[1] - x[0]) * np.pi * np.cosh(x) * share * rest


def _onset_nodes(
    courses: FollowUp,
    predictors: Sequence[Predictor],
    rows: Sequence[FactoredDesign],
    semi_markov: bool,
    nodes: int,
    widest: float,
) -> list[tuple[Ints, Floats, Floats, Floats]]:
    """Batches of nodes: the course, the time, the time left until the end, and the weight."""
    spread = np.flatnonzero(courses.onset & (courses.right > courses.left))
    if not len(spread):
        return []
    own = courses.take(spread)
    cuts = [own.left[:, None] + widest * np.arange(1, np.max(own.right - own.left) / widest)]
    for number, (predictor, design) in enumerate(zip(predictors, rows, strict=True)):
        backwards = semi_markov and number == 2
        lower, upper = (
            (own.time - own.right, own.time - own.left) if backwards else (own.left, own.right)
        )
        common = predictor.knots(lower.min(), upper.max())
        found = np.hstack(
            [
                np.broadcast_to(common, (len(spread), len(common))),
                predictor.row_cuts(design, own.rows, lower, upper),
            ]
        )
        cuts.append(own.time[:, None] - found if backwards else found)
    owner, lower, upper = pieces(own.left, own.right, np.hstack(cuts))
    end = own.time[owner]
    # The distance from each piece to a time where an intensity is singular, in its own widths.
    room = np.full(len(owner), np.inf)
    if any(p.singular for p in predictors[: 2 if semi_markov else 3]):
        room = lower / (upper - lower)
    if semi_markov and predictors[2].singular:
        room = np.minimum(room, (end - upper) / (upper - lower))
    # Short pieces far from it need fewer nodes, and those that touch it need another rule.
    rules = [_unit_rule(ceil(part * nodes), False) for part in (0.5, 0.75, 1)]
    kinds = np.where(room > 2, np.searchsorted([0.25, 0.55], (upper - lower) / widest), 2)
    kinds[room < 1 / 3] = 3
    batches = []
    for kind, (share, rest, weight) in enumerate([*rules, _unit_rule(nodes, True)]):
        at = np.flatnonzero(kinds == kind)[:, None]
        width = upper[at] - lower[at]
        # The time left is never a difference of near numbers: an intensity may be infinite at 0.
        times, left = (
            np.minimum(lower[at] + width * share, upper[at]),
            end[at] - upper[at] + width * rest,
        )
        batches.append(
            (
                np.repeat(spread[owner[at]], len(share)),
                times.ravel(),
                left.ravel(),
                (width * weight).ravel(),
            )
        )
    return batches


@dataclass(frozen=True, eq=False)
class Leg:
    """One transition on every path: its cumulative intensity, and its log intensity if taken.

    `cumhaz` holds the value, then the local gradient. `steps` are the increments it is made of.
    """

    steps: Values
    cumhaz: Floats
    taken: Ints
    log_rate: Values


class Paths:
    """The paths of some courses, in order of course and then of onset, the direct one last.

    Each path also stands for the stretch of time since the one before, so cumulative intensities
    are running sums along a course.
    """

    def __init__(
        self,
        courses: FollowUp,
        predictors: Sequence[Predictor],
        rules: Sequence[Rule],
        rows: Sequence[FactoredDesign],
        semi_markov: bool,
        nodes: int,
        widest: float,
    ) -> None:
        self.courses, self.rows, every = courses, rows, np.arange(len(courses.rows))
        exact = np.flatnonzero(courses.onset & (courses.right == courses.left))
        batches = [
            (exact, courses.left[exact], (courses.time - courses.left)[exact], np.ones(len(exact))),
            *_onset_nodes(courses, predictors, rows, semi_markov, nodes, widest),
            (every, courses.time, np.full(len(every), -1.0), courses.direct * 1.0),
        ]
        course, times, left, weights = map(np.concatenate, zip(*batches, strict=True))
        order = np.lexsort((-left, times, left < 0, course))
        self.course, times, left = course[order], times[order], left[order]
        direct, own = left < 0, courses.take(self.course)
        with np.errstate(divide="ignore"):
            self.log_weights = np.log(weights[order])
        self.owners, self.bounds = own.rows, np.searchsorted(self.course, np.arange(len(every) + 1))
        opening = np.arange(len(times)) == self.bounds[self.course]
        since = np.where(opening, own.entry, np.roll(times, 1))
        healthy = since, np.where(own.given | (direct & ~own.direct), since, times)
        ill = np.where(opening, times, since), times
        if semi_markov:
            left = np.maximum(left, 0)
            ill = left, np.where(opening, left, np.maximum(np.roll(left, 1), left))
        self._steps = [
            rule.over(design, *span, own.rows)
            for rule, design, span in zip(rules, rows, (healthy, healthy, ill), strict=True)
        ]
        self.taken = [
            np.flatnonzero(mask)
            for mask in (~direct & ~own.given, direct & own.direct & own.dead, ~direct & own.dead)
        ]
        when = times, own.time, left if semi_markov else own.time
        self._rates = [
            predictor.log_hazard(design, at[taken], own.rows[taken], floor=1e-100)
            for predictor, design, at, taken in zip(predictors, rows, when, self.taken, strict=True)
        ]

    def __len__(self) -> int:
        return len(self.course)

    def legs(self, raws: Sequence[Floats], order: int) -> list[Leg]:
        legs = []
        for number, (design, raw) in enumerate(zip(self.rows, raws, strict=True)):
            local = design.local(raw)
            steps = self._steps[number](local, order)
            cumhaz = running_sums(
                steps.local, self.bounds, forwards=number < 2, strictly=number == 2
            )
            legs.append(Leg(steps, cumhaz, self.taken[number], self._rates[number](local)))
        return legs

    def cumhaz_hessian(self, number: int, leg: Leg, weights: Floats) -> Floats:
        """The Hessian of the weighted sum of one transition's cumulative intensities."""
        reaching = running_sums(weights[:, None], self.bounds, number == 2, number == 2)
        return leg.steps.hessian(reaching[:, 0])
