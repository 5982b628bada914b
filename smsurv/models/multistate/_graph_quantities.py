"""The quantities of a multi-state model."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._labels import Phrase
from smsurv._messages import listing, warn
from smsurv._saved import saved
from smsurv._table import Table
from smsurv._types import Floats
from smsurv.estimation._problem import Problem
from smsurv.estimation._solution import Findings
from smsurv.models.multistate._clocks import ENTERED
from smsurv.models.multistate._entry_argument import GivenEntry, check_entries
from smsurv.models.multistate._state_forecast import StateForecast
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import HazardEvaluator
from smsurv.prediction._new_rows import warn_of_extrapolation
from smsurv.prediction._quantity import Quantity, Request, Start
from smsurv.prediction._several_hazards import SeveralHazards
from smsurv.prediction.occupancy._clocks import EntryEvaluator, Instants
from smsurv.response._graph import StateGraph
from smsurv.response._state_choices import read_initial, read_state_sets

_OF_TRANSITIONS = ("hazard", "log_hazard", "cumhaz")
# The quantities of states: each one's label, the word that joins it to a state, and its link.
_OF_STATES = {
    "probability": ("probability", "of", "logit"),
    "ever": ("probability of having been", "in", "logit"),
    "time_in_state": ("expected time", "in", "log"),
    "entries": ("expected entries", "into", "log"),
}
# What a row costs under the renewal equations, as `Quantity.nodes` counts it: if the length of
# each stay has one distribution, and if that depends on when the stay began.
_COST_ON_ONE_SCALE = 2000
_COST_ON_TWO_SCALES = 10_000


def _as_column(start: Start, table: Table) -> Floats:
    return np.full(len(table), start)[:, None]


@dataclass(frozen=True, eq=False)
class _OneTransition:
    """The intensity `key`, for people who entered its source then. Its methods are `Formula`."""

    graph: StateGraph
    key: str
    entry: GivenEntry

    def entered(self, table: Table, start: Floats) -> Floats:
        """When each row entered the source, of shape (rows, 1)."""
        source, _ = self.graph.ends(self.key)
        return self.entry.times(self.graph, table, start)[:, [source]]

    def hazard(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        assert isinstance(evaluator, EntryEvaluator)
        entered = self.entered(evaluator.table, start)
        return evaluator.intensity(self.key, entered, Instants(times, times - entered))

    def log_hazard(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        assert isinstance(evaluator, EntryEvaluator)
        entered = self.entered(evaluator.table, start)
        return evaluator.log_intensity(self.key, entered, Instants(times, times - entered))

    def cumhaz(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        assert isinstance(evaluator, EntryEvaluator)
        entered = self.entered(evaluator.table, start)
        since = Instants(start, start - entered)
        return evaluator.cumulative(self.key, entered, since, Instants(times, times - entered))

    @property
    def exits(self) -> list[str]:
        """All the transitions out of the source."""
        source, _ = self.graph.ends(self.key)
        return self.graph.exits(source)

    def leaving(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """Minus the log of the chance of having stayed in the source since the start."""
        exits = [replace(self, key=key) for key in self.exits]
        return Dual.add_all(exit.cumhaz(evaluator, start, times) for exit in exits)


@saved(
    "multi_state_quantities", "hazards graph reset follow_up time_names", added="history_columns"
)
@dataclass(frozen=True, eq=False)
class MultiStateQuantities(SeveralHazards):
    """One intensity per transition of a graph, and the occupancy of its states.

    Attributes
    ----------
    reset : sequence of str
        The transitions whose own axis of time is the sojourn.
    follow_up : (float, float)
        The range of the data's times.
    history_columns : dict
        For some transitions, their covariates that change with every move, such as the state.
    """

    graph: StateGraph
    reset: Sequence[str]
    follow_up: tuple[float, float]
    history_columns: Mapping[str, Sequence[str]] = field(default_factory=dict)

    default = "probability"
    selector = "transition"
    takes = ("initial", "entered", "state")
    follows_paths = False
    internal_columns = (ENTERED,)

    @property
    def of_first_event(self) -> bool:
        return False

    def choices(self) -> Sequence[str]:
        return (*_OF_STATES, *_OF_TRANSITIONS)

    def states(self) -> list[tuple[str, dict[str, Any]]]:
        return [(state, {"which": "probability", "state": state}) for state in self.graph.states]

    def distribution(self, cause: Any) -> str:
        return "ever"

    def quantile_label(self, request: Request) -> str:
        (name,) = read_state_sets(self.graph, request.state).names
        return f"time of first being in {name}"

    def span(self, quantity: Quantity) -> tuple[float, float]:
        return self.follow_up if quantity.clock is None else self.span_of([quantity.clock])

    def shares_clock(self, quantity: Quantity, key: Hashable) -> bool:
        return key not in self.reset

    def design_rows(self, table: Table) -> Table:
        """The state is entered at 0, as it is by default in a prediction from 0."""
        return Table({**table.columns, ENTERED: np.zeros(len(table))}, len(table))

    def evaluator(self, quantity: Quantity, table: Table, raw: Floats) -> HazardEvaluator:
        hazards = {key: self.hazards[key] for key in quantity.all_hazards}
        return EntryEvaluator(hazards, table, raw, (), quantity.random, self.reset, ENTERED)

    def _quantity(self, request: Request) -> Quantity:
        entry = GivenEntry.read(request.entered)
        if request.which in _OF_STATES:
            quantity = self._of_states(request, entry)
        else:
            quantity = self._of_transition(request, entry)
        random = self._random(request)
        return replace(quantity, columns=entry.columns, supplied=[ENTERED], random=random)

    def _cost(self) -> int:
        """Roughly, the values that the occupancy of one row needs beyond the usual."""
        on_one_scale = []
        has_sojourn = bool(self.reset)
        for key, hazard in self.hazards.items():
            has_both_scales = ENTERED in hazard.design.time.columns
            has_sojourn |= has_both_scales
            is_constant = not hazard.design.changes_with_time
            on_one_scale.append(is_constant or (key in self.reset and not has_both_scales))
        if not has_sojourn:
            return 0
        return _COST_ON_ONE_SCALE if all(on_one_scale) else _COST_ON_TWO_SCALES

    def _of_states(self, request: Request, entry: GivenEntry) -> Quantity:
        if request.transition is not None:
            raise ValueError(
                f"transition= does not apply to which={request.which!r}, which takes state=. For "
                "the intensity of a transition, pass which='hazard'."
            )
        initial = read_initial(self.graph, request.initial)
        sets = read_state_sets(self.graph, request.state)
        forecast = StateForecast(
            self.graph, initial, entry, sets.members, self.follow_up, self.history_columns
        )
        formulas = {
            "probability": forecast.probability,
            "ever": forecast.ever,
            "time_in_state": forecast.time_in_state,
            "entries": forecast.entries,
        }
        noun, joint, link = _OF_STATES[request.which]
        of_any_state = f"{noun} {joint} the state"
        return Quantity(
            of_any_state if request.state is None else f"{noun} {joint} {sets.names[0]}",
            formulas[request.which],
            link,
            self.graph.transitions,
            depth=2,
            check=partial(self._check_initial_states, initial, entry),
            unbounded=True,
            nodes=self._cost(),
            common_label=of_any_state,
            states=sets.names if request.state is None else (),
            at_start=float(initial @ sets.members[0]),
        )

    def _check_initial_states(
        self, initial: Floats, entry: GivenEntry, table: Table, start: Start, times: Floats
    ) -> None:
        """Refuse an entry after the start, and warn of a sojourn longer than any that was seen."""
        starts = _as_column(start, table)
        entered = entry.times(self.graph, table, starts)
        check_entries(entered[:, initial > 0], starts, "start")
        for key in self.reset:
            source, _ = self.graph.ends(key)
            design = self.hazards[key].design
            sojourn = np.max(starts - entered[:, [source]])
            if initial[source] > 0 and design.changes_with_time and sojourn > design.span[1]:
                warn(
                    f"Extrapolating: at the start the state {self.graph.states[source]!r} has "
                    f"lasted {sojourn:.6g}, but the longest stay in the data is "
                    f"{design.span[1]:.6g}. Check entered= and start=.",
                    DomainWarning,
                )
                return

    def _of_transition(self, request: Request, entry: GivenEntry) -> Quantity:
        which = request.which
        if request.transition is None:
            raise ValueError(
                "Say which intensity is meant: pass transition= with one of "
                f"{listing(self.graph.transitions, 30)}. The chances of the states are "
                "which='probability', and their contrast is 'probability_difference'."
            )
        if request.initial is not None or request.state is not None:
            raise ValueError(
                f"initial= and state= do not apply to which={which!r}: an intensity is that of "
                "the people who are in the transition's source. Leave them out."
            )
        key = self.graph.transition(request.transition, "transition=")
        view = _OneTransition(self.graph, key, entry)
        if which == "hazard":
            quantity = Quantity(
                "hazard",
                view.hazard,
                "log",
                [key],
                0,
                at_risk=view.leaving,
                at_risk_hazards=view.exits,
            )
        elif which == "log_hazard":
            quantity = Quantity(
                "log hazard", view.log_hazard, "identity", [key], 0, log_of="hazard"
            )
        else:
            quantity = Quantity("cumulative hazard", view.cumhaz, "log", [key], 1)
        return replace(
            quantity,
            label=Phrase(f"{quantity.label} of {key}", quantity.label, outcome=("transition", key)),
            common_label=quantity.label,
            check=partial(self._check_transition, view, quantity.depth > 0),
            own_range=key in self.reset,
            clock=key,
        )

    def _check_transition(
        self, view: _OneTransition, cumulative: bool, table: Table, start: Start, times: Floats
    ) -> None:
        """Refuse times before the entry, and warn of sojourns outside those that were seen."""
        starts = _as_column(start, table)
        entered = view.entered(table, starts)
        first_read = starts if cumulative else times.min(axis=1, keepdims=True)
        check_entries(entered, first_read, "start" if cumulative else "the first of times")
        if view.key in self.reset:
            shortest = float(np.min(first_read - entered))
            warn_of_extrapolation(self.span_of([view.key]), shortest, times - entered, False)


def graph_quantities(
    graph: StateGraph,
    reset: Sequence[str],
    history_columns: Mapping[str, Sequence[str]],
    problem: Problem,
    findings: Findings,
) -> MultiStateQuantities:
    """What a fitted multi-state model predicts."""
    if reset:
        # Only stays can have a reset clock, whose designs know the range of the sojourns alone.
        stays = problem.rows.outcome
        times = stays[["start", "stop"]].to_numpy()
    else:
        times = np.array([hazard.design.span for hazard in problem.hazards.values()])
    follow_up = (float(times.min()), float(times.max()))
    time_names = problem.description.time_names
    return MultiStateQuantities(
        problem.hazards, graph, reset, follow_up, history_columns, time_names=time_names
    )
