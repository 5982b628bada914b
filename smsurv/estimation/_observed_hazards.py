"""The piecewise-constant hazards that a model's hazard is drawn beside."""

from dataclasses import replace
from functools import partial

import numpy as np

from smsurv._types import Bools, Floats, Ints
from smsurv.estimation._observed import has_recurrences, population_request
from smsurv.estimation._population import PopulationRates
from smsurv.estimation._problem import Problem
from smsurv.nonparametric._piecewise import (
    BandRates,
    band_edges,
    events_in_bands,
    latent_rates,
    poisson_rates,
    time_in_bands,
)
from smsurv.response._survival import Survival
from smsurv.results._rows import ObservedHazard


def _expected_deaths(
    population: PopulationRates, survival: Survival, weights: Floats, edges: Floats
) -> Floats:
    """The deaths that the population's rates alone would give in each band."""
    start = survival.start
    if population.lives is None:
        return (weights * population.at_exit) @ time_in_bands(start, survival.stop, edges)
    times = np.clip(edges, start[:, None], survival.stop[:, None])
    return np.diff(weights @ population.lives.cumulative(start[:, None], times))


def _band_rates(
    survival: Survival,
    causes: Bools,
    population: PopulationRates | None,
    edges: Floats,
    weights: Floats,
    sampled: bool,
) -> BandRates:
    """Each cause's rate in each band. `sampled` says that the weights are not counts."""
    variance_weights = weights**2 if sampled else weights
    # A rate at exit says nothing of the deaths expected before it, so they cannot be subtracted.
    known_at_exit = population is not None and population.additive and population.lives is None
    if known_at_exit or np.any(survival.end > survival.stop):
        known_rate = np.zeros(len(weights)) if population is None else population.at_exit
        return latent_rates(survival, causes, known_rate, edges, weights, variance_weights)

    events = events_in_bands(survival.stop, causes, weights, edges)
    variances = events_in_bands(survival.stop, causes, variance_weights, edges)
    time_at_risk = weights @ time_in_bands(survival.start, survival.stop, edges)
    if population is None:
        return poisson_rates(events, variances, time_at_risk)
    expected = _expected_deaths(population, survival, weights, edges)
    if population.additive:
        return poisson_rates(events - expected, variances, time_at_risk)
    return poisson_rates(events, variances, expected)


def _exposure(
    survival: Survival, population: PopulationRates | None, weights: Floats, time: float
) -> Floats:
    """Each row's weight if it is at risk at a time; for a mortality ratio, times its known rate."""
    at_risk = ((survival.start < time) & (time <= survival.stop)).astype(float)
    # An event between visits is taken to be as likely at any time between them.
    unseen = (survival.stop < time) & (time < survival.end)
    at_risk[unseen] = (survival.end[unseen] - time) / (survival.end - survival.stop)[unseen]
    if population is None or population.additive:
        return weights * at_risk
    if population.lives is None:
        return weights * at_risk * population.at_exit
    return weights * at_risk * population.lives.rate(np.full((len(weights), 1), time))[:, 0]


def piecewise_hazards(problem: Problem, rows: Ints) -> list[ObservedHazard]:
    """For a lone process, or competing causes: the hazard of some rows in bands of time.

    With D events in a band, T the time at risk and E the deaths that a life table expects, a
    hazard is ``D / T``, an excess hazard ``(D - E) / T`` and a mortality ratio ``D / E``. Events
    between visits, and an excess over rates known only at exit, need `latent_rates`. The standard
    errors take the rows as independent.

    Parameters
    ----------
    problem : Problem
        Its processes share their time at risk.
    rows : ndarray
        The rows of the sample to describe.

    Returns
    -------
    list of ObservedHazard
        One per process, all with the same bands.
    """
    processes = list(problem.processes.values())
    causes = np.array([process.survival.event[rows] for process in processes])
    survival = replace(processes[0].survival.take(rows), event=np.asarray(causes.any(axis=0)))
    population = processes[0].population
    if population is not None:
        population = population.take(rows)
    weights = problem.rows.weights[rows]
    edges = band_edges(survival, weights)
    rates = _band_rates(survival, causes, population, edges, weights, problem.rows.sampled)

    which = "hazard" if population is None or population.additive else "ratio"
    if which == "hazard" and None in problem.processes and has_recurrences(problem):
        # A frailty then selects nobody, as the hazard of a first event would have it do.
        which = "intensity"
    exposure = partial(_exposure, survival, population, weights)
    observed = []
    for key, values, errors in zip(problem.processes, rates.values, rates.errors, strict=True):
        selectors = {} if key is None else {"cause": key}
        request = population_request(problem, which, **selectors)
        observed.append(
            ObservedHazard("piecewise constant", edges, values, errors, request, exposure)
        )
    return observed
