"""The multi-state model, on any graph of states."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from smsurv._messages import check_choice
from smsurv._saved import saved_model
from smsurv.estimation._weights import weight_arguments
from smsurv.formula._exposures import Exposures
from smsurv.models._base import SurvivalModel
from smsurv.models.multistate._graph_formulas import read_graph_formulas
from smsurv.models.multistate._intensities import check_common_terms
from smsurv.models.multistate._results import MultiStateResults
from smsurv.models.multistate._stay_problem import stay_problem
from smsurv.models.multistate._visit_problem import visit_problem
from smsurv.response._graph import StateGraph
from smsurv.response._readings import Readings


@saved_model("MultiStateModel")
class MultiStateModel(SurvivalModel):
    """A penalized intensity for each transition of any graph, from exact times or from visits.

    Build it with `from_formula`. Labels are prefixed by the transition, as in ``"well->ill:age"``.
    Its results predict ``"probability"``, ``"ever"``, ``"time_in_state"`` and ``"entries"`` from
    an ``initial`` state, and ``"hazard"``, ``"log_hazard"`` and ``"cumhaz"`` with ``transition=``.

    Examples
    --------
    >>> import smsurv
    >>> data = smsurv.datasets.load("adverse_events").assign(start=0, state=0)
    >>> formula = "Stay(start, months, state, cause) ~ log(t)"
    >>> res = smsurv.MultiStateModel.from_formula(formula, data, transitions=["0->1", "0->2"]).fit()
    >>> res.states
    ['0', '1', '2']
    """

    _results_class = MultiStateResults

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        missing: str = "drop",
        *,
        transitions: Sequence[str],
        groups: Any = None,
        formulas: Mapping[str, str] | None = None,
        common: Mapping[tuple[str, ...], str] | None = None,
        clock: str = "markov",
        entered: Any = None,
        exact: Sequence[Any] | None = None,
        codes: Mapping[Any, Any] | None = None,
        weights: Any = None,
        sampling_weights: Any = None,
        adaptive: bool = False,
        exposures: Exposures | None = None,
    ) -> Self:
        """Build the model.

        Parameters
        ----------
        formula : str
            ``Stay(start, stop, state, to)`` or ``Visit(time, state)``, then the right side of
            every transition. In a stay the subject is in `state` on (start, stop], and then moves
            to `to`, unless that is missing or equals `state`; its terms may read ``sojourn``, the
            time since entering the state. A visit shows the state at one time, and its covariates
            hold until the next.
        data, subset, missing
            As for `HazardModel.from_formula`. The rows may be in any order. A stay needs only the
            covariates of the transitions out of its state, and a subject's last visit needs none.
        transitions : list of str
            The graph, as in ``["well->ill", "ill->well", "ill->dead"]``. 1, 1.0 and ``"1"`` are
            one state.
        groups : str or array_like, optional
            The subject of each row. Visits need it.
        formulas : dict, optional
            ``{"well->ill": "right side"}``, for the transitions that have their own. ``"0"`` is
            empty.
        common : dict, optional
            ``{("well->dead", "ill->dead"): "right side"}`` adds terms with one set of
            coefficients, and an intercept only if none of those transitions has one.
        clock : {"markov", "semi-markov"}
            Under the second, which needs stays, ``t`` means ``sojourn``.
        entered : str or array_like, optional
            For stays, when each row's state was entered. By default that is the subject's last
            move, or 0 before any.
        exact : list, optional
            For visits, the states whose every entry is seen and dated, such as ``["dead"]``. A row
            in one is that entry, unless the last known state was the same. If any state absorbs,
            it is required, even as ``[]``.
        codes : dict, optional
            For visits, further values of the state: ``{"alive": ["well", "ill"]}`` names a set,
            and ``{"positive": {"ill": 0.9, "well": 0.05}}`` gives the known chance of a reading
            in each state. A missing state means any, with no dated entry.
        weights : str or array_like, optional
            Counts: a weight of 2 is a repeated stay, or for visits a repeated subject.
        sampling_weights, adaptive
            As for `HazardModel.from_formula`.
        exposures : Exposures, optional
            As for `HazardModel.from_formula`. They need the Markov clock.

        Returns
        -------
        MultiStateModel
        """
        check_choice("clock", clock, ("markov", "semi-markov"))
        semi_markov = clock == "semi-markov"
        graph = StateGraph.read(transitions)
        arguments = {
            "groups": groups,
            "entered": entered,
            **weight_arguments(weights, sampling_weights),
        }
        parsed, frame = read_graph_formulas(
            formula, data, graph, formulas, common, [*arguments.values()], adaptive, exposures
        )
        if parsed.main.responses[0].name == "Visit":
            readings = Readings.read(graph, exact, codes)
            problem = visit_problem(
                parsed, frame, readings, arguments, subset, missing, semi_markov
            )
        elif exact is None and codes is None:
            problem = stay_problem(parsed, frame, graph, arguments, subset, missing, semi_markov)
        else:
            raise ValueError(
                "exact= and codes= are for Visit(time, state). In Stay(...) every move is dated "
                "and every state is known: leave them out."
            )
        check_common_terms(problem)
        return cls(problem)
