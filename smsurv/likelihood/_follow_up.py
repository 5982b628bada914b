"""What is known of each person's course through the illness-death model."""

from dataclasses import dataclass, fields

import numpy as np

from smsurv._types import Bools, Floats, Ints

# The transitions 01, 02 and 12, in the order of every list that has one item for each.
ONSET = 0
DEATH_WHILE_HEALTHY = 1
DEATH_WHILE_ILL = 2


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Some courses. Every attribute is an array of shape (courses,).

    Attributes
    ----------
    rows : ndarray
        The row of the design that each course takes.
    entry : ndarray
        The time from which the person, then healthy, is followed.
    left, right : ndarray
        The bounds of the onset, where there may have been one.
    time : ndarray
        The end of follow-up.
    dead : ndarray of bool
        Follow-up ended in death.
    onset : ndarray of bool
        There may have been an onset.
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
        """The courses at some positions."""
        columns = {field.name: getattr(self, field.name)[index] for field in fields(self)}
        return FollowUp(**columns)

    def join(self, other: "FollowUp") -> "FollowUp":
        """These courses, followed by others."""
        columns = {
            field.name: np.concatenate([getattr(self, field.name), getattr(other, field.name)])
            for field in fields(self)
        }
        return FollowUp(**columns)

    def needs(self, semi_markov: bool) -> list[tuple[float, float]]:
        """The range of time over which each transition's intensity is needed.

        In a semi-Markov model, the time of 12 is the time since the onset.
        """
        healthy = self.take(np.flatnonzero(~self.given))
        last_healthy = np.where(healthy.direct, healthy.time, healthy.right)
        while_healthy = (float(healthy.entry.min()), float(last_healthy.max()))

        ill = self.take(np.flatnonzero(self.onset))
        if semi_markov:
            while_ill = (0.0, float((ill.time - ill.left).max()))
        else:
            while_ill = (float(ill.left.min()), float(ill.time.max()))
        return [while_healthy, while_healthy, while_ill]
