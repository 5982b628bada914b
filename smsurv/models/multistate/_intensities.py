"""The designs of a multi-state model's intensities, and the parameters that they start from."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from smsurv._messages import listing
from smsurv._types import Floats
from smsurv.design._build import BuiltHazard, Parametrization, build_hazard
from smsurv.design._identify import check_independent
from smsurv.design._joined import CommonTerms, join
from smsurv.design._terms import Training
from smsurv.estimation._problem import Problem
from smsurv.estimation._process import learn_hazard
from smsurv.formula._expression import Expression
from smsurv.formula._parse import RightSide
from smsurv.models.multistate._clocks import with_expressions
from smsurv.models.multistate._graph_formulas import Owners, has_intercept, is_empty


class Intensities(NamedTuple):
    """The hazard of each transition, and the terms that some of them share."""

    hazards: dict[str, BuiltHazard]
    common: list[CommonTerms]


class _SharedTransforms:
    """Gives a transform such as ``center(x)`` one state wherever it can meet a common term.

    A design holds each expression once, however many of its right sides read it.
    """

    def __init__(self) -> None:
        self.learned: dict[Hashable, Expression] = {}

    def learn(self, right: RightSide, training: Training) -> RightSide:
        """A common right side, whose expressions are learned now unless they have been."""

        def learned(expression: Expression) -> Expression:
            key = (expression.text, expression.key)
            if key not in self.learned:
                self.learned[key], _ = training.learn(expression)
            return self.learned[key]

        return with_expressions(right, learned)

    def reuse(self, right: RightSide) -> RightSide:
        """A transition's own right side, with what the common ones have learned."""

        def reused(expression: Expression) -> Expression:
            return self.learned.get((expression.text, expression.key), expression)

        return with_expressions(right, reused)


def _learn_common(
    sides: Mapping[Owners, RightSide],
    training_of: Callable[[Owners], Training],
    transforms: _SharedTransforms,
) -> dict[Owners, Parametrization]:
    """The common terms. They have an intercept only if none of their transitions has one."""
    with_intercept: set[str] = set()
    common = {}
    for owners, right in sides.items():
        intercept = with_intercept.isdisjoint(owners)
        if len(owners) > 1:
            training = training_of(owners)
            learned = transforms.learn(right, training)
            try:
                hazard = build_hazard(learned, training, intercept)
            except ValueError as error:
                raise ValueError(f"For the terms common to {listing(owners)}: {error}") from error
            if not len(hazard.parametrization.coordinates()) and not right.named("offset"):
                raise ValueError(
                    f"The common right side {right.text!r} adds nothing, since "
                    f"{listing(sorted(with_intercept.intersection(owners)))} has an intercept "
                    "already. To share one, give these transitions '0' or '0 + ...' in formulas=."
                )
            common[owners] = hazard.parametrization
        if intercept and has_intercept(right):
            with_intercept.update(owners)
    return common


def learn_intensities(
    sides: Mapping[Owners, RightSide], training_of: Callable[[Owners], Training]
) -> Intensities:
    """Learn each right side from its rows, and join those of each transition.

    Parameters
    ----------
    sides : dict
        Each right side under its owners, the common ones last.
    training_of : callable
        The rows from which the terms of some transitions learn their knots and centring.

    Returns
    -------
    Intensities
    """
    transforms = _SharedTransforms()
    common = _learn_common(sides, training_of, transforms)
    placements: dict[Owners, dict[Hashable, Floats]] = {owners: {} for owners in common}
    hazards = {}
    for owners, right in sides.items():
        if owners in common:
            continue
        (key,) = owners
        training = training_of(owners)
        shares = [sharers for sharers in common if key in sharers]
        if not shares:
            hazards[key] = learn_hazard(key, right, training)
            continue
        own_terms = None
        if not is_empty(right):
            own_terms = learn_hazard(key, transforms.reuse(right), training).parametrization
        hazards[key], placed = join(own_terms, [common[sharers] for sharers in shares], training)
        for sharers, placement in zip(shares, placed, strict=True):
            placements[sharers][key] = placement
    terms = [CommonTerms(",".join(owners), common[owners], placements[owners]) for owners in common]
    return Intensities(hazards, terms)


def _root(problem: Problem) -> Floats:
    """A root of the mean cross-products of the raw columns of all the transitions."""
    processes = problem.processes.values()
    return block_diag(*[process.hazard.parametrization.root for process in processes])


def check_common_terms(problem: Problem) -> None:
    """Refuse common terms whose unpenalized part the transitions' other terms repeat."""
    if not problem.common:
        return
    coordinates = problem.coordinates()
    labels = [term.label for term in coordinates.terms for _ in coordinates.names[term.columns]]
    free = np.flatnonzero(coordinates.standardized)
    columns = _root(problem) @ coordinates.to_raw[:, free]
    check_independent(
        columns, [labels[place] for place in free], len(problem.rows), intercept=False
    )


def constant_intensities(rates: Sequence[float] | Floats, problem: Problem) -> Floats:
    """Reported parameters whose intensities come as near as they can to constant ones.

    The unpenalized parameters are the least-squares fit of ``log(rate) - offset`` over the rows of
    all the transitions.

    Parameters
    ----------
    rates : array_like of shape (transitions,)
    problem : Problem

    Returns
    -------
    ndarray of shape (p,)
    """
    coordinates = problem.coordinates()
    target = -coordinates.fixed
    for hazard, rate in zip(problem.hazards.values(), rates, strict=True):
        # The first raw column of a hazard is the constant.
        target[hazard.columns.start] += np.log(rate)
    root = _root(problem)
    free = coordinates.standardized
    working = np.zeros(len(coordinates))
    working[free] = np.linalg.lstsq(root @ coordinates.to_raw[:, free], root @ target)[0]
    return coordinates.to_reported @ working
