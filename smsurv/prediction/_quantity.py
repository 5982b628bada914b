"""What a model can predict."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from smsurv._messages import check_choice, listing, show
from smsurv._table import Table
from smsurv._types import Floats
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import FittedHazard, HazardEvaluator

# From an evaluator, each row's start, of shape (size, 1), and its times, (size, T), to its values.
Formula = Callable[[HazardEvaluator, Floats, Floats], Dual]
# The time from which to predict: one for all the rows, or an array with one for each.
Start = float | Floats

# The arguments of a prediction that only some models take, and what each is for.
MODEL_ARGUMENTS = {
    "onset": "it is the time at which the illness began, in an illness-death model. To condition "
    "on being event-free, pass start=.",
    "initial": "it is the state from which a MultiStateModel predicts.",
    "entered": "it is the time at which the first state was entered, in a MultiStateModel. To "
    "condition on being event-free, pass start=.",
    "state": "it is the state for which a MultiStateModel predicts.",
    "tail": "it says how an excess hazard continues past the follow-up.",
    "tail_start": "it is the time from which tail= applies to an excess hazard.",
}


class AtObservedTimes(str):
    """A ``which`` that reads as its text, but is asked for at the times of an observed curve.

    Those times are within the follow-up of the rows as a whole, if not within each stratum's.
    """


@dataclass(frozen=True)
class Request:
    """The arguments of a prediction that say what is wanted."""

    which: str
    frailty: str = "zero"
    cause: Any = None
    process: Any = None
    transition: Any = None
    onset: Any = None
    _: KW_ONLY
    initial: Any = None
    entered: Any = None
    state: Any = None
    tail: str | None = None
    tail_start: Any = None

    @property
    def selectors(self) -> dict[str, Any]:
        """The arguments that can say which of several hazards is meant."""
        return {"cause": self.cause, "process": self.process, "transition": self.transition}


@dataclass(frozen=True, eq=False)
class Quantity:
    """A function of a row and a time, and how to report it.

    Attributes
    ----------
    label : str
        Its name for the user. No logic reads it.
    formula : Formula
    link : str
        The scale of its interval: "identity", "log", "loglog" or "logit". With "cumhaz",
        `formula` gives minus the logarithm of a probability, which keeps its digits in the tail.
    hazards : sequence
        The keys of the hazards that `formula` reads at the times asked for.
    depth : int
        0 for a value at a time, 1 for an integral from the start, more for nested integrals.
    extras : sequence of int
        The places of the other raw coefficients that `formula` reads.
    columns : sequence of str
        The columns of the rows that it reads beside those of the hazards.
    supplied : sequence of str
        The columns of the hazards that `formula` fills in itself, so that rows need not hold them.
    optional : sequence of str
        Those of them that it does read from rows that hold them.
    random : bool
        Whether ``re()`` terms count.
    at_risk : Formula or None
        For a rate, minus the log of the share still at risk, which weights an average. Likewise
        for a mean among some of the people, such as those who fall ill.
    check : callable or None
        Called with the rows, the `Start` and the times, to refuse or to warn.
    unbounded : bool
        Whether `formula` takes an infinite time.
    own_range : bool
        Whether `check` also stands for the usual checks of the times against the data's range.
    at_risk_hazards : sequence
        The further hazards that `at_risk` reads.
    also_reads : sequence
        Further hazards that `formula` reads, at other times than those asked for.
    nodes : int
        The number of times at which a nested integral is evaluated, if they are unusually many.
    constant : bool
        Whether it needs no time.
    default_time : float or None
        The time at which it is predicted if none is given.
    tail_start : float or None
        The time past which the user has stated the hazard, so that the data need not cover it.
    within : sequence of str
        The columns that a contrast of it cannot vary.
    log_of : str or None
        For a logarithm, which is not averaged, the `which` of the quantity itself.
    null_value : float or None
        The value that means no effect, which a plot marks.
    common_label : str or None
        If `label` names one of several causes, the label that they all share.
    clock : hashable or None
        If the hazards run on different scales of time, the key of one that runs on this quantity's.
    segments : int
        The most segments in any path that it will be computed along, which sizes the batches.
    after_onset : bool
        Whether it is the prognosis of the ill, to which ``onset=`` applies.
    cure_columns : sequence of str
        If it is a quantity of the uncured, the columns on which the chance of cure depends.
    states : sequence of str
        If `formula` answers for several states at once, their names. Its result then has the shape
        (size, states * T), and runs over the states and, within a state, over the times.
    at_start : float
        For a chance that has quantiles, its value at the start.
    """

    label: str
    formula: Formula
    link: str
    hazards: Sequence[Hashable] = (None,)
    depth: int = 1
    extras: Sequence[int] = ()
    columns: Sequence[str] = ()
    supplied: Sequence[str] = field(default=(), kw_only=True)
    optional: Sequence[str] = field(default=(), kw_only=True)
    random: bool = False
    at_risk: Formula | None = None
    check: Callable[[Table, Start, Floats], None] | None = None
    unbounded: bool = False
    own_range: bool = False
    at_risk_hazards: Sequence[Hashable] = ()
    also_reads: Sequence[Hashable] = ()
    nodes: int = 0
    constant: bool = False
    default_time: float | None = field(default=None, kw_only=True)
    tail_start: float | None = field(default=None, kw_only=True)
    within: Sequence[str] = ()
    log_of: str | None = None
    null_value: float | None = None
    common_label: str | None = None
    clock: Hashable = None
    segments: int = 1
    after_onset: bool = False
    cure_columns: Sequence[str] = field(default=(), kw_only=True)
    states: Sequence[str] = field(default=(), kw_only=True)
    at_start: float = field(default=0.0, kw_only=True)

    @property
    def all_hazards(self) -> list[Hashable]:
        """The keys of all the hazards that `formula` reads."""
        return list(dict.fromkeys([*self.hazards, *self.also_reads]))

    def until_tail(self, times: Any) -> Any:
        """Some times, with those past `tail_start` moved back to it."""
        return times if self.tail_start is None else np.minimum(times, self.tail_start)

    @property
    def gives_cumhaz(self) -> bool:
        """Whether `formula` gives minus the logarithm of the quantity."""
        return self.link == "cumhaz"

    def require_one_state(self, purpose: str) -> None:
        """Refuse a quantity of several states, for something that needs one curve per row."""
        if self.states:
            raise ValueError(
                f"{purpose} is for one state: pass state= with one of {listing(self.states, 30)}, "
                "or a list of them."
            )

    def natural(self, dual: Dual) -> Dual:
        """The quantity itself, from what `formula` gives."""
        return dual.decay() if self.gives_cumhaz else dual


@dataclass(frozen=True, eq=False)
class Quantities(ABC):
    """The quantities of one kind of model. It holds designs, and no rows.

    `time_names` are the names under which new rows may hold the time.
    """

    hazards: Mapping[Hashable, FittedHazard]
    time_names: Sequence[str] = field(default=("t",), kw_only=True)

    # The default `which`.
    default = "hazard"
    # The `which` of the rate that the formula models.
    modelled_rate = "hazard"
    # The one of cause, process and transition that applies, if any does.
    selector = ""
    # Whether its curves are step functions of time.
    steps = False
    # Those of `MODEL_ARGUMENTS` that it reads. The others are refused.
    takes: ClassVar[tuple[str, ...]] = ()
    # Whether its formulas hold for covariates that change with time.
    follows_paths = True
    # The columns of its designs that it makes up itself, and that mean nothing to the user.
    internal_columns: ClassVar[Sequence[str]] = ()

    @property
    def strata_columns(self) -> Sequence[str]:
        """The columns that choose among free baselines."""
        return ()

    @property
    def unseen_covariates(self) -> Mapping[str, tuple[float, float]]:
        """The covariates that are no columns of the fitted data, each with its range."""
        return {}

    @property
    def default_average(self) -> str:
        """The default `which` of an average."""
        return "survival" if "survival" in self.choices() else self.default

    @property
    def of_first_event(self) -> bool:
        """Whether a subject's follow-up ends at one event, whose risk a score can judge."""
        return self.selector != "process"

    @property
    def has_random(self) -> bool:
        """Whether any hazard has an ``re()`` term."""
        return any(hazard.design.has_random for hazard in self.hazards.values())

    @property
    def noise(self) -> int:
        """The standard normal coefficients, after the raw ones, that carry a baseline's error."""
        return 0

    def settled(self) -> "Quantities":
        """The quantities once they have taken all that they will ever need from the fitted rows."""
        return self

    def for_saving(self, times: Floats | None) -> "Quantities":
        """What a file keeps. A step baseline keeps only `times`, or warns; others are whole."""
        return self

    def without_groups(self) -> Self:
        """The same without the labels of any groups, which may identify patients.

        A subclass that holds predicted effects of its own extends this.
        """
        hazards = {key: hazard.without_groups() for key, hazard in self.hazards.items()}
        return replace(self, hazards=hazards)

    def evaluator(self, quantity: Quantity, table: Table, raw: Floats) -> HazardEvaluator:
        """The rows of a table under some raw coefficients, for the formula of this quantity."""
        hazards = {key: self.hazards[key] for key in quantity.all_hazards}
        return HazardEvaluator(hazards, table, raw, quantity.extras, quantity.random)

    def ratio(self, request: Request) -> Quantity:
        """The quantity whose ratios are hazard ratios."""
        return self.quantity(replace(request, which=self.modelled_rate))

    def linear_predictor(self, request: Request) -> Quantity:
        """A quantity that reads one design alone: that whose prediction matrix is asked for."""
        return self.ratio(request)

    def design_rows(self, table: Table) -> Table:
        """Rows for a prediction matrix, with any column that the model supplies to its designs."""
        return table

    def scale_of(self, key: Hashable) -> str:
        """What the terms of one of the `hazards` add up to."""
        return "log hazard"

    def ratio_name(self, key: Hashable) -> str:
        """What the exponential of an effect on one of the `hazards` is called."""
        return "hazard ratio"

    def drawn_hazards(self) -> dict[Hashable, dict[str, Any]]:
        """The hazards that ``plot_hazards`` draws, each with the arguments that select it."""
        return {key: {} if key is None else {self.selector: key} for key in self.hazards}

    def states(self) -> list[tuple[str, dict[str, Any]]]:
        """The predictions that add up to one, each with its name, from the bottom of a stack."""
        raise ValueError("This model has no competing states to stack. Plot a prediction instead.")

    @abstractmethod
    def choices(self) -> Sequence[str]:
        """The values that `which` may take."""

    @abstractmethod
    def _quantity(self, request: Request) -> Quantity:
        """The quantity for a request that has been checked."""

    def quantity(self, request: Request) -> Quantity:
        """The quantity that the user asks for."""
        check_choice("For this model, which", request.which, self.choices())
        self.check(request)
        return self._quantity(request)

    def check(self, request: Request) -> None:
        """Refuse an unknown ``frailty=``, and an argument that belongs to another model."""
        check_choice("frailty", request.frailty, ("zero", "marginal", "group"))
        for name, value in request.selectors.items():
            if name != self.selector and value is not None:
                advice = f" It takes {self.selector}=." if self.selector else ""
                raise ValueError(f"{name}={show(value)} does not apply to this model.{advice}")
        for name, purpose in MODEL_ARGUMENTS.items():
            if name not in self.takes and getattr(request, name) is not None:
                raise ValueError(f"{name}= does not apply to this model: {purpose}")

    def distribution(self, cause: Any) -> str:
        """The quantity that quantiles invert: a survival, or the share who have had the event."""
        if "survival" not in self.choices():
            raise ValueError("This model has no distribution of a time to event, so no quantiles.")
        return "survival"

    def quantile_label(self, request: Request) -> str:
        """What the quantiles of `distribution` are called."""
        return "time to event"

    def risk_is_incidence(self, request: Request) -> bool:
        """Whether "risk" means a cumulative incidence, and not one minus the survival."""
        choices = self.choices()
        return "cif" in choices and (request.cause is not None or "survival" not in choices)

    def supports(self, keys: Sequence[Hashable]) -> dict[Hashable, tuple[float, float]]:
        """The range of time of each of these hazards that exists only on one, as M-splines do."""
        supports = {key: self.hazards[key].design.support for key in keys}
        return {key: support for key, support in supports.items() if support is not None}

    def origin(self, quantity: Quantity) -> float:
        """The default start: 0, or the time from which all the quantity's hazards exist."""
        beginnings = [float(first) for first, _ in self.supports(quantity.hazards).values()]
        return max([0.0, *beginnings])

    def shares_clock(self, quantity: Quantity, key: Hashable) -> bool:
        """Whether a hazard runs on the quantity's time, and not on a clock that restarts later."""
        return True

    def span_of(self, keys: Sequence[Hashable]) -> tuple[float, float]:
        """The range of time over which any of these hazards was observed."""
        spans = np.array([self.hazards[key].design.span for key in keys])
        return float(spans[:, 0].min()), float(spans[:, 1].max())

    def span(self, quantity: Quantity) -> tuple[float, float]:
        """The range of time that the data cover for this quantity."""
        return self.span_of(quantity.hazards)
