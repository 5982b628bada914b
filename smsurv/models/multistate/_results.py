"""The results of a multi-state model."""

from smsurv.models.multistate._graph_quantities import MultiStateQuantities
from smsurv.response._graph import StateGraph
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
