"""The checks of a fit to a table of counts, which has no individuals."""

import math

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._types import Floats, Ints
from smsurv.estimation._cautions import few_clusters_caution
from smsurv.estimation._problem import Diagnostics, Problem
from smsurv.estimation._proportional import smooth_model_test
from smsurv.estimation._solution import Findings, Solution
from smsurv.nonparametric._piecewise import band_of, poisson_rates
from smsurv.response._cells import Cells
from smsurv.results._rows import ObservedHazard

# Neighbouring bands of time are drawn together if there are more than this.
_MOST_BANDS = 30


def _timed_cells(problem: Problem, need: str) -> Cells:
    """The cells of a problem, which must have a time."""
    cells = problem.processes[None].survival
    assert isinstance(cells, Cells)
    if not cells.has_time:
        raise ValueError(f"{need} needs the time of each cell: add time= to {cells.label}.")
    return cells


def _drawn_edges(problem: Problem, cells: Cells) -> Floats:
    """The edges of the table's bands, or of some of them, within the span of the fit."""
    edges = np.clip(cells.band_edges(), *problem.hazards[None].design.span)
    stride = math.ceil((len(edges) - 1) / _MOST_BANDS)
    return np.unique(np.append(edges[::stride], edges[-1]))


def rates_of_cells(problem: Problem, rows: Ints) -> list[ObservedHazard]:
    """The rate of some cells in each band of time.

    With D events in a band, T its person-time and E the deaths expected, a hazard is ``D / T``, an
    excess hazard ``(D - E) / T`` and a mortality ratio ``D / E``.
    """
    all_cells = _timed_cells(problem, "plot_fit")
    edges = _drawn_edges(problem, all_cells)
    cells = all_cells.take(rows)
    weights = problem.rows.weights[rows]
    bands = band_of(cells.stop, edges)
    events = weights * cells.events
    variances = weights * events if problem.rows.sampled else events
    exposures = weights * cells.persontime
    which = "hazard"
    population = problem.processes[None].population
    if population is not None and population.additive:
        events = events - exposures * population.at_exit[rows]
    elif population is not None:
        exposures = exposures * population.at_exit[rows]
        which = "ratio"

    def by_band(values: Floats) -> Floats:
        return np.bincount(bands, values, len(edges) - 1)

    def exposure(time: float) -> Floats:
        return np.where(bands == np.searchsorted(edges[1:-1], time), exposures, 0)

    rates = poisson_rates(by_band(events), by_band(variances), by_band(exposures))
    has_groups = bool(problem.frailty.start()) or problem.hazards[None].design.has_random
    request = {"which": which, "frailty": "group" if has_groups else "zero"}
    return [
        ObservedHazard("piecewise constant", edges, rates.values, rates.errors, request, exposure)
    ]


def _test_proportional_hazards(
    problem: Problem, solution: Solution, transform: str
) -> pd.DataFrame:
    cells = _timed_cells(problem, "The test of proportional hazards")
    if transform == "km":
        raise ValueError(
            f"transform='km' needs individuals, which {cells.label} does not hold. Pass "
            "transform='log' or 'identity'."
        )
    return smooth_model_test(problem, solution, transform)


def check_cells_as_clusters(problem: Problem, findings: Findings) -> None:
    """Warn if a sandwich or a bootstrap has only a few cells, however many people they hold."""
    solution = findings.solution
    if solution.options.robust and solution.clusters is None:
        unpenalized = int(solution.coordinates.standardized.sum())
        too_few = few_clusters_caution(len(problem.rows), unpenalized)
        if too_few is not None:
            findings.caution(f"Each cell is a cluster. {too_few}", SpecificationWarning)


DIAGNOSTICS_OF_CELLS = Diagnostics(
    observed_hazards=rates_of_cells,
    proportional_hazards=_test_proportional_hazards,
    why_not="that needs individuals, and Counts() holds cells. Use plot_fit(which='hazard')",
)
