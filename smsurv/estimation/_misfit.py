"""Whether a smooth of time follows the events: those seen against those expected, in bands of time.

One smoothing parameter serves a whole curve, so a sharp early peak can be flattened while the
intervals stay narrow. The bands are therefore finest at the start.
"""

from collections.abc import Hashable, Mapping
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._types import Floats
from smsurv.estimation._bands import NODES, Bands, BandSums, band_sums, choose_bands
from smsurv.estimation._problem import Problem
from smsurv.estimation._solution import Findings, Solution
from smsurv.estimation._widening import Addition, TimeTransform, insertion_places, widened
from smsurv.smooth._adaptive import AdaptiveSpline

# A miss is clear beyond this many standard errors. About ten of the ranges of time vary freely,
# so about one well-specified fit in 200 goes that far.
_CLEAR = 3.5
# It matters if one count is this many times the other, and they differ by this share of all events.
_LARGE_RATIO = 1.2
_LARGE_SHARE = 0.005
# Between two rounded times there are never any events, which matters only if the step is long.
_LARGE_SHARE_IF_ROUNDED = 0.03
# The expected events are first summed over about this many rows, and over all only to be sure.
_SCREENED_ROWS = 600
_MOST_CONFIRMED = 3


class Miss(NamedTuple):
    """The events seen and expected between two times."""

    start: float
    stop: float
    observed: float
    expected: float


def _misses(bands: Bands, sums: BandSums) -> list[Miss]:
    """The ranges of time in which the fit misses, the clearest first.

    With O events seen, E expected and a dispersion phi, the miss in standard errors is the root of
    the Poisson deviance, ``sqrt(2 (O log(O / E) - O + E) / phi)``.
    """
    observed = np.maximum(sums.observed, 0)
    expected = np.maximum(sums.expected, np.finfo(float).tiny)
    dispersion = np.maximum(sums.squares / np.maximum(observed, 1), 1)
    deviance = 2 * (xlogy(observed, observed) - observed * np.log(expected) - observed + expected)
    clearness = np.sqrt(np.maximum(deviance, 0) / dispersion)
    share = _LARGE_SHARE if bands.step is None else _LARGE_SHARE_IF_ROUNDED
    large = np.maximum(observed, expected) > _LARGE_RATIO * np.minimum(observed, expected)
    large &= np.abs(observed - expected) > share * sums.events
    misses = []
    for place in np.argsort(-clearness).tolist():
        if large[place] and clearness[place] > _CLEAR:
            start, stop = bands.ranges[place]
            misses.append(Miss(start, stop, observed[place], expected[place]))
    return misses


def _sums(
    problem: Problem, solution: Solution, key: Hashable, bands: Bands, share: float
) -> BandSums:
    clusters = solution.clusters if problem.store.in_memory else None
    robust = solution.options.robust or problem.likelihood.working
    return BandSums(*problem.total(band_sums, key, solution.raw, bands, share, robust, clusters))


def _direct_miss(problem: Problem, solution: Solution, key: Hashable, bands: Bands) -> Miss | None:
    """For events that are seen, under a hazard that is known for each row."""
    share = min(1.0, _SCREENED_ROWS / problem.counts.rows)
    suspects = _misses(bands, _sums(problem, solution, key, bands, share))
    if share == 1:
        return next(iter(suspects), None)
    for suspect in suspects[:_MOST_CONFIRMED]:
        band = bands.only(suspect.start, suspect.stop)
        for miss in _misses(band, _sums(problem, solution, key, band, 1.0)):
            return miss
    return None


def _band_scores(
    problem: Problem, findings: Findings, bands: Mapping[Hashable, Bands]
) -> dict[Hashable, Floats]:
    """For each range of time, the score for a constant added to the log hazard there.

    That is the events less those expected, each averaged over what is not seen: the frailties,
    and the times of events that lie between visits.
    """
    solution = findings.solution
    additions = {}
    for key, process_bands in bands.items():
        edges = process_bands.edges
        indicators = TimeTransform(partial(_indicators, edges), edges, width=len(edges) - 1)
        time_free = problem.hazards[key].design.groups[0].columns.stop
        additions[key] = Addition(indicators, np.zeros((time_free, 0)))
    places = insertion_places(problem, additions)
    wider = widened(problem, additions)
    likelihood = wider.summed_likelihood(NODES, findings.likelihood.workers)
    score = likelihood.total("score", np.insert(solution.raw, places, 0))
    added = score[places + np.arange(len(places))]
    by_process = np.split(added, np.cumsum([addition.size for addition in additions.values()]))
    return {key: part @ bands[key].members for key, part in zip(bands, by_process, strict=False)}


def _indicators(edges: Floats, times: Floats) -> Floats:
    """Whether each time is in each band (a, b], of shape (times, bands). The first holds its a."""
    places = np.maximum(np.searchsorted(edges, np.asarray(times)) - 1, 0)
    inside = np.asarray(times) >= edges[0]
    return ((places[:, None] == np.arange(len(edges) - 1)) & inside[:, None]).astype(float)


def _latent_miss(
    problem: Problem, solution: Solution, key: Hashable, bands: Bands, scores: Floats
) -> Miss | None:
    """For a frailty or unseen times. The score gives the difference, and one count the level."""
    if problem.processes[key].events_are_seen:
        sums = _sums(problem, solution, key, bands, share=0)
        sums = sums._replace(expected=sums.observed - scores)
    else:
        sums = _sums(problem, solution, key, bands, min(1.0, _SCREENED_ROWS / problem.counts.rows))
        sums = sums._replace(observed=sums.expected + scores)
    return next(iter(_misses(bands, sums)), None)


def _message(problem: Problem, key: Hashable, bands: Bands, miss: Miss) -> str:
    process = problem.processes[key]
    smooth = "The smooth of time" if key is None else f"For {key!r}, the smooth of time"
    additive = process.population is not None and process.population.additive
    about = "" if process.events_are_seen else "about "
    finding = (
        f"{smooth} misses the data from {miss.start:.4g} to {miss.stop:.4g}: there are {about}"
        f"{miss.observed:,.0f} {'excess deaths' if additive else 'events'}, where it expects "
        f"{miss.expected:,.0f}. Its curves there are wrong, and their intervals too narrow."
    )
    if bands.step is not None:
        advice = "Give each event the interval that it lies in, with Interval(left, right)."
        if problem.rows.histories is not None:
            advice = "Interval() is for single events: use finer times, or pwc(t) on those steps."
        return (
            f"{finding} The times are rounded to steps of {bands.step:.4g}, but are taken as "
            f"exact. {advice}"
        )
    if any(isinstance(margin.spline, AdaptiveSpline) for margin in process.time_margins):
        return f"{finding} Give it more knots there, or add a step with pwc(t, breaks=[...])."
    return f"{finding} Refit with adaptive=True, in the smooth or in from_formula."


def _bands_by_process(problem: Problem) -> dict[Hashable, Bands]:
    """For each hazard with a smooth of time, bands from the part of the data with most events."""
    bands = {}
    for key, process in problem.processes.items():
        if process.time_margins:
            chosen = max(problem.store.each(problem, choose_bands, key), key=attrgetter("events"))
            if len(chosen.edges) > 1:
                bands[key] = chosen
    return bands


def _clearest_misses(
    problem: Problem, findings: Findings, bands: Mapping[Hashable, Bands]
) -> dict[Hashable, Miss | None]:
    solution = findings.solution
    unseen_times = any(process.times_are_unseen for process in problem.processes.values())
    if not unseen_times and not problem.frailty.start():
        return {key: _direct_miss(problem, solution, key, bands[key]) for key in bands}
    if solution.coordinates.wide:
        # A large re() must stay the last of the columns, so none can be added.
        return {}
    # Each band is a column of the likelihood, whose cost grows with the square of their number.
    bands = {key: bands[key].coarser() for key in bands}
    scores = _band_scores(problem, findings, bands)
    return {key: _latent_miss(problem, solution, key, bands[key], scores[key]) for key in bands}


def check_smooths_of_time(problem: Problem, findings: Findings) -> None:
    """Warn of the clearest miss of each hazard that has a smooth of time."""
    bands = {} if findings.failure else _bands_by_process(problem)
    if not bands:
        return
    for key, miss in _clearest_misses(problem, findings, bands).items():
        rounded_up = bands[key].step is not None and bands[key].first_event > bands[key].edges[0]
        if miss is None and rounded_up:
            # Such times leave the first step empty, though the fit expects events in it.
            miss = _direct_miss(problem, findings.solution, key, bands[key].before_first_event())
        if miss is not None:
            findings.caution(_message(problem, key, bands[key], miss), SpecificationWarning)
