"""The results of a multi-state model."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from smsurv import _canvas
from smsurv._labels import Labels
from smsurv.estimation._fitted import FittedProblem
from smsurv.formula._namespace import increasing
from smsurv.models.multistate._graph_drawing import draw_graph
from smsurv.models.multistate._graph_quantities import MultiStateQuantities
from smsurv.models.multistate._intensity_fit import IntensityFit, with_stays
from smsurv.models.multistate._prevalence import Prevalence, VisitDiagnostics
from smsurv.prediction._engine import PredictionEngine
from smsurv.prediction._results import normal_quantile
from smsurv.response._graph import StateGraph, moves_heading
from smsurv.results._likelihood_ratio import Comparing
from smsurv.results._populations import Population
from smsurv.results._results import SurvivalResults


class MultiStateResults(SurvivalResults):
    """A fitted `MultiStateModel`: `SurvivalResults`, and what is particular to it."""

    @property
    def _quantities(self) -> MultiStateQuantities:
        quantities = self._engine.quantities
        assert isinstance(quantities, MultiStateQuantities)
        return quantities

    @property
    def _graph(self) -> StateGraph:
        return self._quantities.graph

    def _rows_to_compare(self, need: str) -> pd.DataFrame:
        fitted = self._fitted_rows(need)
        assert isinstance(fitted, FittedProblem)
        return with_stays(super()._rows_to_compare(need), fitted.problem)

    def _hazard_fit(self, engine: PredictionEngine, key: Hashable) -> IntensityFit:
        fit = super()._hazard_fit(engine, key)
        return IntensityFit(
            fit.record, fit.design, fit.to_raw, fit.offsets, self._quantities, str(key)
        )

    def _intensity_pairs(self, restricted: Comparing) -> list[tuple[IntensityFit, IntensityFit]]:
        """Each transition that both fits have, in ours and in `restricted`."""
        assert isinstance(restricted, MultiStateResults)
        return [
            (self._hazard_fit(self._engine, key), restricted._hazard_fit(restricted._engine, key))
            for key in self._graph.transitions
            if key in restricted._graph.transitions
        ]

    def _has_terms_of(self, restricted: Comparing) -> bool:
        """The labels are not enough, since ``t`` is the sojourn under the semi-Markov clock."""
        pairs = self._intensity_pairs(restricted)
        same_meaning = all(theirs.products <= ours.products for ours, theirs in pairs)
        return same_meaning and super()._has_terms_of(restricted)

    def _holds(self, restricted: Comparing) -> bool:
        """As for any model, but a Markov intensity holds none that reads the sojourn."""
        pairs = self._intensity_pairs(restricted)
        if any(theirs.reads_sojourn and not ours.reads_sojourn for ours, theirs in pairs):
            return False
        return super()._holds(restricted)

    @property
    def states(self) -> list[str]:
        """The states that can be left, then those that absorb, as ``transitions`` orders them."""
        return list(self._graph.states)

    def plot_graph(self, ax: Any = None, *, labels: Mapping[Any, Any] | None = None) -> Any:
        """Draw the states, and the transitions with the number of moves that the data show.

        States that absorb are shaded. For visits the number is that of the successive known states
        that differ by the arrow, so it leaves out the moves that went unseen.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        labels : dict, optional
            The words to show, as in `PredictionResults.plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        counts = self._record.description.counts
        moves = [f"{counts[moves_heading(key)]:,.0f}" for key in self._graph.transitions]
        return draw_graph(self._graph, moves, "Moves seen", ax, Labels(labels))

    def _prevalence(self, need: str, given: str) -> Prevalence | None:
        """The visits that show a state, with their fitted chances; None for a model of stays."""
        fitted = self._fitted_rows(need)
        assert isinstance(fitted, FittedProblem)
        diagnostics = fitted.problem.diagnostics
        if not isinstance(diagnostics, VisitDiagnostics):
            return None
        return Prevalence.of(diagnostics.observations, fitted.problem, fitted.solution, given)

    def get_prevalence(self, breaks: Any, given: str = "first") -> pd.DataFrame:
        """Count the visits that show each state, beside the number that the fit expects.

        The visits are those after a subject's first that show one known state, and are no dated
        entry. Each is counted at its own time, so no state is carried forward between visits.

        Parameters
        ----------
        breaks : array_like
            The edges of the bins of time, each (left, right].
        given : {"first", "previous"}
            A visit's chances are given the dated entries so far, or their absence, and either the
            subject's first visit or all the previous ones. The first tests the fit over long
            times. Only the second is fair when a state decides the time of the next visit.

        Returns
        -------
        DataFrame
            With ``state``, ``left``, ``right``, ``visits``, ``observed`` and ``expected``. It runs
            over the states, but for those that absorb at a dated entry, and then over the bins.
        """
        prevalence = self._prevalence("get_prevalence", given)
        if prevalence is None:
            raise ValueError(
                "get_prevalence is for Visit(time, state). For stays, plot_fit draws the model "
                "beside the Aalen-Johansen estimate."
            )
        return prevalence.table(increasing(breaks, "breaks", 2))

    def plot_fit(
        self,
        by: Any = None,
        ax: Any = None,
        alpha: float = 0.05,
        which: str | None = None,
        *,
        at_risk: Any = False,
        labels: Mapping[Any, Any] | None = None,
        breaks: Any = None,
        given: str = "first",
    ) -> Any:
        """Draw the model beside what the data show of each state.

        For stays that is the Aalen-Johansen estimate. For visits it is `get_prevalence` as shares,
        in a panel per state: a line for the model, and points for the visits. Their bars take the
        visits as independent.

        Parameters
        ----------
        by : str or list of str, optional
            One pair of curves for each level of these columns.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure. Visits need one for each panel.
        alpha : float
            One minus the level of the bands or the bars.
        which : None
            Only other models draw their hazards here.
        at_risk, labels
            As in `PredictionResults.plot`. Visits take no `at_risk`.
        breaks, given
            For visits, as in `get_prevalence`. By default the bins hold equally many visits.

        Returns
        -------
        matplotlib.figure.Figure
        """
        prevalence = self._prevalence("plot_fit", given)
        if prevalence is None and (breaks is not None or given != "first"):
            raise ValueError("breaks= and given= are for Visit(time, state). Leave them out.")
        if prevalence is None or which is not None:
            return super().plot_fit(by, ax, alpha, which, at_risk=at_risk, labels=labels)
        if at_risk is not False:
            raise ValueError(
                "This plot shows visits, and has no numbers at risk. get_prevalence counts them."
            )
        words = Labels(labels)
        z = normal_quantile(alpha)
        edges = prevalence.even_breaks() if breaks is None else increasing(breaks, "breaks", 2)
        frame = self._fitted_rows("plot_fit").sample().kept().iloc[prevalence.rows]
        population = Population.read(frame, "the fitted data", by, prevalence.weights)
        panels = _canvas.panels(ax, len(prevalence.states))
        for level, visits in enumerate(population.members):
            legend = words.describe(population.level(level)) or words.name("model")
            prevalence.take(visits).draw(panels, edges, z, level, _canvas.plain(legend))
        panels[0].plot([], [], "o", markersize=4, color="0.3", label=words.name("seen at visits"))
        for panel, state in zip(panels, prevalence.states, strict=True):
            time = words.time(self._time_label)
            share = words.name("share of the visits")
            figure = _canvas.finish(panel, time, share, words.level("state", state))
        for panel in panels[1:]:
            panel.get_legend().remove()
        return figure
