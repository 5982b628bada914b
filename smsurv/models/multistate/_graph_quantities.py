"""The quantities of a multi-state model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from smsurv._saved import saved
from smsurv.estimation._problem import Problem
from smsurv.estimation._solution import Findings
from smsurv.models.multistate._clocks import ENTERED
from smsurv.prediction._one_hazard import Conditional, hazard_quantity
from smsurv.prediction._quantity import Quantity, Request
from smsurv.prediction._several_hazards import SeveralHazards
from smsurv.response._graph import StateGraph


@saved("multi_state_quantities", "hazards graph reset time_names")
@dataclass(frozen=True, eq=False)
class MultiStateQuantities(SeveralHazards):
    """One intensity per transition of a graph. The axis of those in `reset` is the sojourn."""

    graph: StateGraph
    reset: Sequence[str]

    selector = "transition"

    def choices(self) -> Sequence[str]:
        return ("hazard", "log_hazard", "cumhaz")

    def _quantity(self, request: Request) -> Quantity:
        key = self.graph.transition(request.transition, "transition=")
        if key in self.reset or ENTERED in self.hazards[key].design.columns():
            raise ValueError(f"The intensity of {key!r} depends on when its state was entered.")
        quantity = hazard_quantity(request.which, Conditional(key))
        label = f"{quantity.label} of {key}"
        return replace(
            quantity, label=label, common_label=quantity.label, random=self._random(request)
        )


def graph_quantities(
    graph: StateGraph, reset: Sequence[str], problem: Problem, findings: Findings
) -> MultiStateQuantities:
    """What a fitted multi-state model predicts."""
    time_names = problem.description.time_names
    return MultiStateQuantities(problem.hazards, graph, reset, time_names=time_names)
