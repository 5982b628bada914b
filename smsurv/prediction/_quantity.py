"""What a model can predict."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from smsurv._messages import check_choice, show
from smsurv._table import Table
from smsurv._types import Floats
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import FittedHazard, HazardEvaluator

# From a cohort, each row's start, of shape (size, 1), and its times, (size, T), to its values.
Formula = Callable[[HazardEvaluator, Floats, Floats], Dual]


@dataclass(frozen=True)
class Request:
    """The arguments of a prediction that say what is wanted."""

    which: str
    frailty: str = "zero"
    cause: Any = None
    process: Any = None
    transition: Any = None


@dataclass(frozen=True, eq=False)
class Quantity:
    """A function of a row and a time, and how to report it.

    Attributes
    ----------
    link : str
        The scale of its interval: "identity", "log", "loglog" or "logit". With "cumhaz",
        `formula` gives minus the logarithm of a probability, which keeps its digits in the tail.
    hazards : sequence
        The hazards that `formula` reads; `extras` are the other raw coefficients that it reads,
        and `columns` the other columns of the rows. With `random`, ``re()`` terms count.
    depth : int
        0 for a value at a time, 1 for an integral from the start, more for nested integrals.
    at_risk : Formula or None
        For a rate, minus the log of the share still at risk, which weights an average. It
        reads the `at_risk_hazards` too.
    also_reads : sequence
        Further hazards that `formula` reads, at other times than those asked for.
    nodes : int
        The times at which a nested integral is evaluated, if they are unusually many.
    constant : bool
        Whether it needs no time. `within` are columns that a contrast of it cannot vary.
    check : callable or None
        Called with the rows, the start and the times, to refuse or to warn.
    unbounded : bool
        Whether `formula` takes an infinite time.
    own_range : bool
        Whether `check` also stands for the usual checks of the times against the data's range.
    """

    label: str
    formula: Formula
    link: str
    hazards: Sequence[Hashable] = (None,)
    depth: int = 1
    extras: Sequence[int] = ()
    columns: Sequence[str] = ()
    random: bool = False
    at_risk: Formula | None = None
    check: Callable[[Table, float, Floats], None] | None = None
    unbounded: bool = False
    own_range: bool = False
    at_risk_hazards: Sequence[Hashable] = ()
    also_reads: Sequence[Hashable] = ()
    nodes: int = 0
    constant: bool = False
    within: Sequence[str] = ()

    def natural(self, dual: Dual) -> Dual:
        """The quantity itself, from what `formula` gives."""
        return dual.decay() if self.link == "cumhaz" else dual


@dataclass(frozen=True, eq=False)
class Quantities(ABC):
    """The quantities of one kind of model. It holds designs, and no rows.

    `time_names` are the names under which new rows may hold the time.
    """

    hazards: Mapping[Hashable, FittedHazard]
    time_names: Sequence[str] = field(default=("t",), kw_only=True)

    # The default `which`, and the one of cause, process and transition that applies.
    default = "hazard"
    selector = ""
    # Whether its curves are step functions of time.
    steps = False

    @property
    def default_average(self) -> str:
        return "survival" if "survival" in self.choices() else self.default

    @property
    def noise(self) -> int:
        """The standard normal coefficients, after the raw ones, that carry a baseline's error."""
        return 0

    def settled(self) -> "Quantities":
        """The family once it has taken all that it will ever need from the fitted rows."""
        return self

    def for_saving(self, times: Floats | None) -> "Quantities":
        """What a file keeps. A step baseline keeps only `times`, or warns; a smooth one is whole."""
        return self

    def without_groups(self) -> Self:
        """The same without the labels of any groups, which may identify patients.

        A subclass that holds predicted effects of its own extends this.
        """
        hazards = {key: hazard.without_groups() for key, hazard in self.hazards.items()}
        return replace(self, hazards=hazards)

    def evaluator(self, quantity: Quantity, table: Table, raw: Floats) -> HazardEvaluator:
        hazards = {key: self.hazards[key] for key in (*quantity.hazards, *quantity.also_reads)}
        return HazardEvaluator(hazards, table, raw, quantity.extras, quantity.random)

    def ratio(self, request: Request) -> Quantity:
        """The quantity whose ratios are hazard ratios."""
        which = next(name for name in ("hazard", "ratio") if name in self.choices())
        return self.quantity(replace(request, which=which))

    def states(self) -> list[tuple[str, dict[str, Any]]]:
        """The predictions that add up to one, each with its name, from the bottom of a stack."""
        raise ValueError("This model has no competing states to stack. Plot a prediction instead.")

    @abstractmethod
    def choices(self) -> Sequence[str]:
        """The values that `which` may take."""

    @abstractmethod
    def _quantity(self, request: Request) -> Quantity: ...

    def quantity(self, request: Request) -> Quantity:
        check_choice("For this model, which", request.which, self.choices())
        self.check(request)
        return self._quantity(request)

    def check(self, request: Request) -> None:
        check_choice("frailty", request.frailty, ("zero", "marginal", "group"))
        for name in ("cause", "process", "transition"):
            if name != self.selector and getattr(request, name) is not None:
                other = f" It takes {self.selector}=." if self.selector else ""
                raise ValueError(
                    f"{name}={show(getattr(request, name))} does not apply to this model.{other}"
                )

    def distribution(self, cause: Any) -> str:
        """The quantity that quantiles invert: a survival, or the share who have had the event."""
        if "survival" not in self.choices():
            raise ValueError("This model has no distribution of a time to event, so no quantiles.")
        return "survival"

    def origin(self, quantity: Quantity) -> float:
        """The default start: 0, or the time from which M-spline baselines exist."""
        splines = [self.hazards[key].design.mspline for key in quantity.hazards]
        return max([0.0, *(float(spline.knots[0]) for spline in splines if spline is not None)])

    def span(self, quantity: Quantity) -> tuple[float, float]:
        """The range of time that the data cover."""
        spans = np.array([self.hazards[key].design.span for key in quantity.hazards])
        return float(spans[:, 0].min()), float(spans[:, 1].max())
