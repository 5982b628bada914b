"""Whether one subject, or a very few, decide a Huang-Wang fit.

A subject's count is divided by the share of all recurrences that its follow-up would see. That is
huge for a recurrence just before an early exit, as it is for a huge count. It then outweighs all
the others in the regression of the rates, or as a frailty in the risk sets of death.
"""

from typing import NamedTuple

import numpy as np

from smsurv._messages import count, listing
from smsurv._types import Floats, Ints
from smsurv.estimation._problem import Problem
from smsurv.models.cox._moment_equations import MomentEquations, MomentEstimate

# Several outliers can hide each other, so up to this many are left out together.
_MOST_SUSPECTS = 5
# A suspect's scaled count is at least this many times the mean of the others'. Without that, the
# few subjects of a rare level would all be suspects.
_OUTSIZED = 8
# The suspects decide the fit if it moves by this many standard errors without them. Scaled counts
# are so skewed that two is common in a small sample.
_DECISIVE_SHIFT = 3


class Dominance(NamedTuple):
    """The warning names the subjects. The note does not, because it is saved with the fit."""

    warning: str
    note: str


def _outweighing(values: Floats) -> Ints:
    """The most subjects of whom each has a larger square than all the other subjects together."""
    squares = values**2
    order = np.argsort(-squares)
    smaller = np.cumsum(squares[order][::-1])[::-1][1:]
    # Most subjects must remain, to compare with.
    most = min(_MOST_SUSPECTS, len(values) // 4)
    outweighs = np.flatnonzero(squares[order[:most]] > smaller[:most])
    return order[: outweighs.max(initial=-1) + 1]


def _suspects(fitted: MomentEstimate, weights: Floats) -> Ints:
    """The subjects with an outsized scaled count that outweigh the rest, in it or in influence."""
    scaled = fitted.scaled
    measures = np.column_stack([scaled, fitted.influences()[:, ~fitted.unbounded]])
    candidates = np.unique(np.concatenate([_outweighing(column) for column in measures.T]))
    counted = scaled[weights > 0]
    ordinary = np.sort(counted)[: max(len(counted) - _MOST_SUSPECTS, 1)].mean()
    return candidates[scaled[candidates] > _OUTSIZED * ordinary]


def dominance_caution(
    equations: MomentEquations, problem: Problem, fitted: MomentEstimate, maxiter: int
) -> Dominance | None:
    """The warning that a few subjects decide the fit, if a fit without them confirms it.

    Parameters
    ----------
    equations : MomentEquations
    problem : Problem
    fitted : MomentEstimate
    maxiter : int

    Returns
    -------
    Dominance or None
    """
    histories = equations.histories
    with np.errstate(all="ignore"):
        suspects = _suspects(fitted, problem.rows.weights[histories.first])
        if not len(suspects):
            return None
        weights = np.where(np.isin(histories.subjects, suspects), 0, problem.rows.weights)
        try:
            without = equations.solve(weights, maxiter)
        except ValueError:
            # The others cannot be fitted alone, so there is nothing to compare with.
            return None
        errors = np.linalg.norm(without.influences(), axis=0)
        shifts = np.nan_to_num(np.abs(fitted.params - without.params) / errors)
    shifts[fitted.unbounded | without.unbounded] = 0
    if without.failure or shifts.max() < _DECISIVE_SHIFT:
        return None
    worst = shifts.argmax()
    others_mean = np.average(fitted.scaled, weights=weights[histories.first])
    finding = f"The fit is decided by {count(len(suspects), 'subject')}"
    explanation = (
        "Scaled to the whole follow-up, such a subject has "
        f"up to {fitted.scaled[suspects].max():,.0f} recurrences, against a mean of "
        f"{others_mean:.3g} for the others, as when a recurrence comes just before an early "
        f"exit. From the others alone, {problem.coordinates().names[worst]!r} is "
        f"{without.params[worst]:.3g} and not {fitted.params[worst]:.3g}. Check those rows, and "
        "compare with JointFrailtyModel."
    )
    labels = listing(histories.labels[suspects])
    return Dominance(f"{finding}: {labels}. {explanation}", f"{finding}. {explanation}")
