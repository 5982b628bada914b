"""The paths that a person may have taken through the illness-death model.

A path is an onset at one quadrature node, or the direct route from health to the end. A person's
likelihood is the sum over the paths. For a person followed from e to T, with d = 1 for a death,

    direct:      exp(-A01(e, T) - A02(e, T)) a02(T)**d
    onset at u:  weight(u) exp(-A01(e, u) - A02(e, u)) a01(u) exp(-A12(u, T)) a12(T)**d

where a is an intensity and A is its integral. In a semi-Markov model the clock of 12 starts at
the onset, so its terms are ``A12(0, T - u)`` and ``a12(T - u)``. Under either clock, a12 may have
u as a covariate.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smsurv._ext.paths import running_sums
from smsurv._types import Bools, Floats, Ints
from smsurv.hazard._predictor import Predictor
from smsurv.hazard._rows import FactoredDesign
from smsurv.hazard._rules import Rule
from smsurv.hazard._values import Values
from smsurv.likelihood._follow_up import DEATH_WHILE_ILL, FollowUp
from smsurv.likelihood._onset_nodes import OnsetCovariate, OnsetNodes, onset_nodes

# Stands in for the duration of illness on the direct path, which has none.
_NEVER_ILL = -1.0
# An M-spline intensity may be zero on some paths. This floor keeps their logarithms finite.
_LEAST_INTENSITY = 1e-100


@dataclass(frozen=True, eq=False)
class Leg:
    """One transition on every path.

    Attributes
    ----------
    steps : Values
        The increments of its cumulative intensity from each path to the next.
    cumhaz : ndarray of shape (paths, depth)
        The gradient of the cumulative intensity in the local coefficients. The first of those is
        the intercept, so the first column is also the cumulative intensity itself.
    taken : ndarray
        The paths that take the transition.
    log_rate : Values
        Its log intensity on each of those.
    """

    steps: Values
    cumhaz: Floats
    taken: Ints
    log_rate: Values


def _in_order(courses: FollowUp, censored_onsets: list[OnsetNodes]) -> OnsetNodes:
    """All the paths, by course and then by onset, with the direct one last.

    Every course gets a direct path, of weight zero if it is impossible, for it carries the last
    stretch of the time spent ill.
    """
    exact = np.flatnonzero(courses.onset & (courses.right == courses.left))
    exact_onsets = OnsetNodes(
        course=exact,
        time=courses.left[exact],
        duration=(courses.time - courses.left)[exact],
        weight=np.ones(len(exact)),
    )
    direct_paths = OnsetNodes(
        course=np.arange(len(courses.rows)),
        time=courses.time,
        duration=np.full(len(courses.rows), _NEVER_ILL),
        weight=courses.direct.astype(float),
    )
    batches = [exact_onsets, *censored_onsets, direct_paths]
    course = np.concatenate([batch.course for batch in batches])
    time = np.concatenate([batch.time for batch in batches])
    duration = np.concatenate([batch.duration for batch in batches])
    weight = np.concatenate([batch.weight for batch in batches])
    # Next to the end of follow-up the times round to one number, and the durations order them.
    order = np.lexsort((-duration, time, duration < 0, course))
    return OnsetNodes(course[order], time[order], duration[order], weight[order])


def _stretches(
    nodes: OnsetNodes, by_path: FollowUp, first_of_course: Bools, semi_markov: bool
) -> list[tuple[Floats, Floats]]:
    """For each transition, the start and stop of the time between each path and the one before."""
    direct = nodes.duration < 0
    previous_time = np.where(first_of_course, by_path.entry, np.roll(nodes.time, 1))
    not_at_risk = by_path.given | (direct & ~by_path.direct)
    while_healthy = (previous_time, np.where(not_at_risk, previous_time, nodes.time))

    # Nobody is ill before the first onset, so a course's first stretch is empty.
    if semi_markov:
        duration = np.maximum(nodes.duration, 0)
        previous_duration = np.maximum(np.roll(duration, 1), duration)
        while_ill = (duration, np.where(first_of_course, duration, previous_duration))
    else:
        while_ill = (np.where(first_of_course, nodes.time, previous_time), nodes.time)
    return [while_healthy, while_healthy, while_ill]


def _whole_illnesses(
    nodes: OnsetNodes, by_path: FollowUp, semi_markov: bool
) -> tuple[Floats, Floats]:
    """The start and stop of all the time that each path spends ill, on the clock of 12."""
    if semi_markov:
        return np.zeros(len(nodes.time)), np.maximum(nodes.duration, 0)
    return nodes.time, by_path.time


class Paths:
    """The paths of some courses, in order of course and then of onset, the direct one last.

    Each path also stands for the stretch of time since the one before, so cumulative intensities
    are running sums along a course: up to the path for 01 and 02, and after it for 12. If the
    onset is a covariate of 12, no two paths share that intensity, so each has its own integral.

    Parameters
    ----------
    courses : FollowUp
    predictors : sequence of Predictor
    rules : sequence of Rule
    rows : sequence of FactoredDesign
        For each transition: the form of its intensity, how to integrate it, and its covariates.
    semi_markov : bool
        Whether the time of 12 is the time since the onset.
    nodes : int
    widest : float
        The quadrature over an onset has this many nodes on a piece of this width.
    covariate : OnsetCovariate, optional
        The onset, if it is a covariate of 12.

    Attributes
    ----------
    course : ndarray of shape (paths,)
        Each path's course.
    rows : list of FactoredDesign
    owners : list of ndarray of shape (paths,)
        For each transition, its design and each path's row of that.
    by_path : list of bool
        For each transition, whether its design has a row per path, and not per person.
    log_weights : ndarray of shape (paths,)
        The logarithms of the quadrature's weights.
    bounds : ndarray of shape (courses + 1,)
        The paths of course j are ``bounds[j]:bounds[j + 1]``.
    taken : list of ndarray
        For each transition, the paths that take it.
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
        covariate: OnsetCovariate | None = None,
    ) -> None:
        censored_onsets = onset_nodes(
            courses, predictors, rows, semi_markov, nodes, widest, covariate
        )
        onsets = _in_order(courses, censored_onsets)
        by_path = courses.take(onsets.course)
        self.courses = courses
        self.rows = list(rows)
        self.course = onsets.course
        self.owners = [by_path.rows for _ in rows]
        self.by_path = [False, False, covariate is not None]
        self.bounds = np.searchsorted(self.course, np.arange(len(courses.rows) + 1))
        with np.errstate(divide="ignore"):
            self.log_weights = np.log(onsets.weight)

        first_of_course = np.arange(len(self.course)) == self.bounds[self.course]
        stretches = _stretches(onsets, by_path, first_of_course, semi_markov)
        direct = onsets.duration < 0
        if covariate is not None:
            onset_times = np.where(direct, np.nan, onsets.time)
            self.rows[DEATH_WHILE_ILL] = covariate.design_at(by_path.rows, onset_times)
            self.owners[DEATH_WHILE_ILL] = np.arange(len(self.course))
            stretches[DEATH_WHILE_ILL] = _whole_illnesses(onsets, by_path, semi_markov)
        self._steps = [
            rule.over(design, start, stop, owners)
            for rule, design, owners, (start, stop) in zip(
                rules, self.rows, self.owners, stretches, strict=True
            )
        ]

        self.taken = [
            np.flatnonzero(~direct & ~by_path.given),
            np.flatnonzero(direct & by_path.direct & by_path.dead),
            np.flatnonzero(~direct & by_path.dead),
        ]
        ill_death_time = onsets.duration if semi_markov else by_path.time
        times = [onsets.time, by_path.time, ill_death_time]
        self._log_rates = [
            predictor.log_hazard(design, time[taken], owners[taken], floor=_LEAST_INTENSITY)
            for predictor, design, owners, time, taken in zip(
                predictors, self.rows, self.owners, times, self.taken, strict=True
            )
        ]

    def __len__(self) -> int:
        return len(self.course)

    def legs(self, raws: Sequence[Floats], order: int) -> list[Leg]:
        """Evaluate each transition on every path.

        Parameters
        ----------
        raws : sequence of ndarray
            The raw coefficients of each transition.
        order : {1, 2}
            The highest derivative of the cumulative intensities.

        Returns
        -------
        list of Leg
        """
        legs = []
        for transition, (design, raw) in enumerate(zip(self.rows, raws, strict=True)):
            local = design.local(raw)
            steps = self._steps[transition](local, order)
            while_ill = transition == DEATH_WHILE_ILL
            if self.by_path[transition]:
                cumhaz = steps.local
            else:
                cumhaz = running_sums(
                    steps.local, self.bounds, forwards=not while_ill, strictly=while_ill
                )
            log_rate = self._log_rates[transition](local)
            legs.append(Leg(steps, cumhaz, self.taken[transition], log_rate))
        return legs

    def cumhaz_hessian(self, transition: int, leg: Leg, weights: Floats) -> Floats:
        """The Hessian of the weighted sum of one transition's cumulative intensities.

        Each stretch counts with the total weight of the paths that include it. That is a running
        sum in the direction opposite to the cumulative intensity's.

        Parameters
        ----------
        transition : {0, 1, 2}
        leg : Leg
            That transition, evaluated to the second order.
        weights : ndarray of shape (paths,)

        Returns
        -------
        ndarray of shape (k, k)
            The Hessian in the transition's k raw coefficients.
        """
        if self.by_path[transition]:
            return leg.steps.hessian(np.ascontiguousarray(weights))
        while_ill = transition == DEATH_WHILE_ILL
        stretch_weights = running_sums(
            weights[:, None], self.bounds, forwards=while_ill, strictly=while_ill
        )
        return leg.steps.hessian(stretch_weights[:, 0])
