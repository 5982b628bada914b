"""The results of a multi-state model."""

from collections.abc import Mapping
from typing import Any

from smsurv._labels import Labels
from smsurv.models.multistate._graph_drawing import draw_graph
from smsurv.models.multistate._graph_quantities import MultiStateQuantities
from smsurv.response._graph import StateGraph, moves_heading
from smsurv.results._results import SurvivalResults


class MultiStateResults(SurvivalResults):
    """A fitted `MultiStateModel`: `SurvivalResults`, and what is particular to it."""

    @property
    def _graph(self) -> StateGraph:
        quantities = self._engine.quantities
        assert isinstance(quantities, MultiStateQuantities)
        return quantities.graph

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
