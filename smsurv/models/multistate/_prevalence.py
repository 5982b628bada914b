"""The states that visits show, beside those that a fit expects at them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from smsurv import _canvas
from smsurv._messages import check_choice
from smsurv._types import Floats, Ints
from smsurv.estimation._problem import Diagnostics, Problem
from smsurv.estimation._solution import Solution
from smsurv.models.multistate._visit_likelihood import visit_blocks
from smsurv.response._observations import Observations
from smsurv.solver._passes import Likelihood
from smsurv.solver._workers import workers

# A plot has at most this many bins of time, each with about this many visits or more.
_MOST_BINS = 10
_FEWEST_VISITS = 30


@dataclass(frozen=True, eq=False)
class VisitDiagnostics(Diagnostics):
    """The checks of a model of visits, and the `observations` that its prevalence is read from."""

    observations: Observations = field(kw_only=True)


@dataclass(frozen=True, eq=False)
class Prevalence:
    """The undated visits of one known state, after each subject's first.

    Attributes
    ----------
    states : list of str
        All but the absorbing states whose entry is dated.
    rows : ndarray of shape (visits,)
        The row of the sample before each, whose covariates lead up to it.
    times, weights : ndarray of shape (visits,)
    observed, expected : ndarray of shape (visits, states)
        Whether the visit shows each state, and the fitted chance of that.
    """

    states: list[str]
    rows: Ints
    times: Floats
    weights: Floats
    observed: Floats
    expected: Floats

    @classmethod
    def of(
        cls, observations: Observations, problem: Problem, solution: Solution, given: str
    ) -> "Prevalence":
        """The chances are `given` the dated entries, and the "first" visit or all "previous"."""
        check_choice("given", given, ("first", "previous"))
        ends = observations.gap_ends
        known = observations.known[ends]
        counted = (known >= 0) & (observations.entry[ends] < 0)
        if not counted.any():
            raise ValueError(
                "No visit after a subject's first shows one known state without being a dated "
                "entry, so there is no prevalence to compare with the fit."
            )
        condition = observations if given == "previous" else observations.without_later_visits()
        chains = condition.chains(every_state=True)
        blocks = visit_blocks(chains, problem, solution.nodes, problem.rows.weights)
        with workers(solution.options.n_jobs) as pool:
            expected = np.vstack(list(Likelihood(blocks, pool).each("distributions", solution.raw)))
        shown = np.flatnonzero(~observations.readings.final)
        rows = chains.rows[counted]
        return cls(
            states=[observations.readings.graph.states[state] for state in shown.tolist()],
            rows=rows,
            times=chains.stop[counted],
            weights=problem.rows.weights[rows],
            observed=(known[counted, None] == shown).astype(float),
            expected=expected[np.ix_(counted, shown)],
        )

    def even_breaks(self) -> Floats:
        """Breaks that give each bin about as many visits."""
        bins = int(np.clip(len(self.times) // _FEWEST_VISITS, 1, _MOST_BINS))
        ends = np.quantile(self.times, np.arange(1, bins + 1) / bins, method="inverted_cdf")
        return np.unique(np.append(0, ends))

    def _sums(self, breaks: Floats, values: Floats) -> Floats:
        """The weighted sums of some columns in each bin, of shape (columns, bins)."""
        # The first and the last count are of the times outside the breaks.
        bins = np.searchsorted(breaks, self.times)
        sums = [np.bincount(bins, self.weights * column, len(breaks) + 1) for column in values.T]
        return np.array(sums)[:, 1:-1]

    def table(self, breaks: Floats) -> pd.DataFrame:
        """The counts in the bins (left, right] between some breaks, state by state."""
        observed = self._sums(breaks, self.observed)
        states = len(self.states)
        return pd.DataFrame(
            {
                "state": np.repeat(self.states, len(breaks) - 1),
                "left": np.tile(breaks[:-1], states),
                "right": np.tile(breaks[1:], states),
                "visits": np.tile(observed.sum(axis=0), states),
                "observed": observed.ravel(),
                "expected": self._sums(breaks, self.expected).ravel(),
            }
        )

    def take(self, visits: Ints) -> "Prevalence":
        """Some of the visits."""
        return Prevalence(
            self.states,
            self.rows[visits],
            self.times[visits],
            self.weights[visits],
            self.observed[visits],
            self.expected[visits],
        )

    def draw(self, panels: Any, breaks: Floats, z: float, number: int, legend: str | None) -> None:
        """Draw each state's shares in its panel, at the mean time of the visits in each bin.

        The observed shares have Wilson's limits, for a normal quantile `z`. `number` chooses the
        colour.
        """
        visits = self._sums(breaks, self.observed).sum(axis=0)
        filled = visits > 0
        visits = visits[filled]
        times = self._sums(breaks, self.times[:, None])[0, filled] / visits
        observed = self._sums(breaks, self.observed)[:, filled] / visits
        expected = self._sums(breaks, self.expected)[:, filled] / visits
        centres = (visits * observed + z**2 / 2) / (visits + z**2)
        margins = z * np.sqrt(visits * observed * (1 - observed) + z**2 / 4) / (visits + z**2)
        colour = _canvas.style(number)["color"]
        for state, panel in enumerate(panels):
            panel.plot(times, expected[state], label=legend, **_canvas.style(number))
            panel.plot(times, observed[state], _canvas.marker(number), markersize=4, color=colour)
            lower = centres[state] - margins[state]
            upper = centres[state] + margins[state]
            panel.vlines(times, lower, upper, color=colour, linewidth=0.7)
            _canvas.start_at_zero(panel)
