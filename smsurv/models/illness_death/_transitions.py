"""The three transitions of an illness-death model: what each learns its design from."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import count, warn
from smsurv._types import Bools, Floats, Ints
from smsurv.design._design import Design
from smsurv.design._smooths import require_groups
from smsurv.design._terms import Training
from smsurv.estimation._process import Process, learn_hazard
from smsurv.formula._parse import RightSide
from smsurv.likelihood._follow_up import FollowUp
from smsurv.models.illness_death._frailties import TransitionFrailties
from smsurv.models.illness_death._onset_terms import (
    OnsetTerms,
    refuse_singular_durations,
    with_onsets,
)
from smsurv.models.illness_death._states import TRANSITIONS
from smsurv.response._intervals import Visits
from smsurv.response._sample import Sample, partition

# People per block, without frailties. A block's arrays grow with the frailties' grid, so blocks
# shrink in proportion, in steps of so many points, down to the smallest size. Below that, the
# fixed cost of a block would rival the work on its grid.
_BLOCK_PEOPLE = 1200
_GRID_STEP = 15
_SMALLEST_BLOCK = 200
# If nobody enters within this share of the follow-up, the time before the first entry matters.
_EARLY_SHARE = 0.01


class Transitions(NamedTuple):
    """A process for each transition, and how 12 depends on the time of onset, if it does."""

    processes: dict[Hashable, Process]
    onset_terms: OnsetTerms | None


def _possible_events(visits: Visits, people: FollowUp) -> dict[str, Bools]:
    """For each transition, the people who may have made it while they were followed."""
    return {
        "01": people.onset & ~visits.prevalent,
        "02": people.direct & people.dead,
        "12": people.onset & people.dead,
    }


def _check_events(visits: Visits, people: FollowUp, weights: Floats) -> None:
    counted = weights > 0
    if not counted.any():
        raise ValueError("The weights are all zero, so there is nobody to fit. Check them.")
    possible = _possible_events(visits, people)
    reasons = {
        "01": "nobody healthy at entry can have fallen ill",
        "12": "nobody can have died after an onset",
    }
    if people.direct[counted].any():
        reasons["02"] = "every death follows a known onset"
    everyone = count(counted.sum())
    if not counted.all():
        everyone += " of positive weight"
    for key, reason in reasons.items():
        if not possible[key][counted].any():
            raise ValueError(
                f"The transition {key} has no possible event: in {everyone}, {reason}. "
                "Check the columns, or fit the other transitions with HazardModel."
            )
    if np.isnan(visits.right[counted]).all():
        raise ValueError(
            f"Nobody is seen ill: the right bound is missing in all {everyone}, "
            "so the transitions cannot be told apart. Check that column, or fit the time of "
            "death with HazardModel."
        )


def _trainings(
    visits: Visits, follow_up: FollowUp, sample: Sample, blocks: Sequence[Ints]
) -> dict[str, Training]:
    """For each transition, the times at which it may have happened, and those that it needs."""
    people = follow_up.take(np.arange(len(sample)))
    possible = _possible_events(visits, people)
    needed_spans = follow_up.needs(visits.semi_markov)
    observed_spans = visits.courses(False).needs(visits.semi_markov)
    trainings = {}
    for key, needed, observed in zip(TRANSITIONS, needed_spans, observed_spans, strict=True):
        earliest = people.left if key == "01" else people.time
        latest = people.right if key == "01" else people.time
        knot_times = visits.knot_times
        knot_span = (float(visits.entry.min()), float(visits.time.max()))
        if key == "12" and visits.semi_markov:
            # The clock is the time since an onset that lies between left and right.
            earliest = people.time - people.right
            latest = people.time - people.left
            knot_times = np.concatenate([[0], earliest[people.onset], latest[people.onset]])
            knot_span = needed
        times = np.clip(latest, *needed)
        # No row may meet log(t) at 0.
        times = np.where(times > 0, times, times[times > 0].min())
        events = np.flatnonzero(possible[key])
        trainings[key] = Training(
            sample.table,
            times,
            events,
            needed,
            blocks,
            event_bounds=(earliest[events], latest[events]),
            knot_times=knot_times,
            knot_span=knot_span,
            observed_span=observed,
        )
    return trainings


def _stand_in_onsets(people: FollowUp) -> Floats:
    """An onset for each person, from which the terms in the onset learn their knots and centring.

    It is halfway through the interval. Someone who cannot have been ill borrows the latest of
    those onsets before the end of follow-up, so as to add no value that the data do not have.
    """
    halfway = (people.left + people.right) / 2
    onsets = np.sort(halfway[people.onset])
    earlier = np.searchsorted(onsets, people.time) - 1
    borrowed = np.where(earlier >= 0, onsets[earlier], (people.entry + people.time) / 2)
    return np.where(people.onset, halfway, borrowed)


def _has_flexible_baseline(design: Design) -> bool:
    margins = [margin for smooth in design.smooths.values() for margin in smooth.margins]
    return design.mspline is not None or any(margin.expression.timed for margin in margins)


def _check_baselines(
    designs: Mapping[Hashable, Design], visits: Visits, sample: Sample, has_frailty: bool
) -> None:
    instant = (visits.left == visits.time) & (visits.right == visits.time) & visits.dead
    if visits.semi_markov and designs["12"].predictor.singular and instant.any():
        raise ValueError(
            f"In {sample.rows(instant)} the onset is at the instant of death, where an "
            "intensity such as log(t) is zero or infinite. Give an interval, or use s(t) for 12."
        )
    flexible = _has_flexible_baseline(designs["01"]) or _has_flexible_baseline(designs["02"])
    if has_frailty and flexible and visits.entry.min() > _EARLY_SHARE * visits.time.max():
        warn(
            f"With a frailty, the selection by late entry depends on the intensities from 0 to "
            f"{visits.entry.min():.6g}, of which the data say nothing: a spline is "
            "extrapolated there, and an mspline is zero. Prefer a parametric baseline such as "
            "log(t).",
            SpecificationWarning,
        )


def build_transitions(
    right_sides: Mapping[str, RightSide],
    visits: Visits,
    sample: Sample,
    frailty: TransitionFrailties,
    reads_onset: bool,
) -> Transitions:
    """A process for each transition, whose response is as if each onset came halfway."""
    term = frailty.term
    follow_up = visits.courses(from_zero=term is not None)
    people = follow_up.take(np.arange(len(sample)))
    _check_events(visits, people, sample.weights())
    grid_steps = max(len(frailty.structure.grid[1]) // _GRID_STEP, 1)
    groups = None if term is None else term.codes
    blocks = partition(len(sample), groups, max(_BLOCK_PEOPLE // grid_steps, _SMALLEST_BLOCK))
    trainings = _trainings(visits, follow_up, sample, blocks)
    if reads_onset:
        table = with_onsets(sample.table, _stand_in_onsets(people))
        trainings["12"] = replace(trainings["12"], table=table)
    processes: dict[Hashable, Process] = {}
    for key, stand_in in zip(TRANSITIONS, visits.stand_ins(), strict=True):
        hazard = learn_hazard(key, right_sides[key], trainings[key])
        processes[key] = Process(stand_in, hazard, trainings[key].table, blocks, stand_in=True)
    designs = {key: process.hazard.design for key, process in processes.items()}
    _check_baselines(designs, visits, sample, term is not None)
    if term is not None:
        require_groups("the frailty", len(term.levels), len(sample))
    if not reads_onset:
        return Transitions(processes, None)
    if not visits.semi_markov:
        refuse_singular_durations(designs["12"], trainings["12"])
    return Transitions(processes, OnsetTerms.learn(designs["12"], trainings["12"]))
