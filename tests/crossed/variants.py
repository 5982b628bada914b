"""What a model declares in order to be crossed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from crossed.cohorts import Cohort


@dataclass(frozen=True)
class Quantity:
    """Something that a model predicts.

    `request` holds ``which`` and any selector, such as ``cause``. The values lie within `bounds`,
    and their unit is that of time to the power `time_power`; if `logarithmic`, they are the
    logarithms of such values.
    """

    request: Mapping
    bounds: tuple[float, float]
    time_power: int = 0
    logarithmic: bool = False

    @property
    def which(self):
        return self.request["which"]

    @property
    def selector(self):
        return {name: value for name, value in self.request.items() if name != "which"}

    @property
    def is_probability(self):
        return self.bounds == (0, 1)

    def in_years(self, values, unit):
        """Convert predictions made with `unit` units of time per year."""
        if self.logarithmic:
            return values - self.time_power * np.log(unit)
        return values / unit**self.time_power


def probability(which, **selector):
    return Quantity({"which": which, **selector}, (0, 1))


def amount(which, **selector):
    """A cumulative hazard, a mean count or a ratio: positive, and without a unit."""
    return Quantity({"which": which, **selector}, (0, np.inf))


def rate(which, **selector):
    return Quantity({"which": which, **selector}, (0, np.inf), time_power=-1)


def duration(which, **selector):
    return Quantity({"which": which, **selector}, (0, np.inf), time_power=1)


def logarithm(which, time_power, **selector):
    return Quantity({"which": which, **selector}, (-np.inf, np.inf), time_power, logarithmic=True)


def survival_quantities(**selector):
    """What a cumulative hazard gives."""
    return (
        probability("survival", **selector),
        amount("cumhaz", **selector),
        duration("rmst", **selector),
    )


def hazard_quantities(**selector):
    """What a hazard gives."""
    return (
        *survival_quantities(**selector),
        rate("hazard", **selector),
        logarithm("log_hazard", -1, **selector),
    )


@dataclass(frozen=True)
class Saturated:
    """A right side that leaves each stratum's curve free, and what the fit must then predict.

    `estimates` pairs each quantity with its estimator, a function of one stratum's rows and of the
    times. `options` are added to those of ``from_formula``.
    """

    right: str
    estimates: tuple[tuple[Quantity, Callable], ...]
    options: Mapping = field(default_factory=dict)


@dataclass(frozen=True)
class Variant:
    """One way to use a model class.

    Attributes
    ----------
    name : str
        Unique among the variants of its class.
    cohort : Cohort
        The simulator of its data, with the left side of its formula.
    features : set of str
        The names of the features that it takes, beyond those that are open to every model.
    checks : set of str
        The names of the checks that it allows, beyond those that are open to every model.
    quantities : tuple of Quantity
        All that it predicts.
    options : dict
        For ``from_formula``. A function among the values is called with the unit of time.
    fit_options : dict
        For ``fit``.
    frailties : tuple of str
        The values of ``frailty=`` that it predicts with when the formula has no random term.
    states : tuple of Quantity
        Probabilities that add to one.
    distribution : Quantity, optional
        The survival or incidence that ``get_quantile`` inverts, and that the scores judge.
    saturated : Saturated, optional
    step_baseline : bool
        Whether the baseline is a step function, which discloses event times when it is saved.
    resampled_curves : bool
        Whether the errors of its predictions always come from a bootstrap.
    keeps_last_rows : bool
        Whether a subject's last row needs no covariates, and so is never dropped for them.
    exempt : dict
        The checks that do not hold for it, each with the reason.
    share : float
        How often it is drawn, relative to the others. Slow variants take less than 1.
    model : str
        The name of the class, which ``every_model.py`` fills in.
    """

    name: str
    cohort: Cohort
    features: set[str] = field(default_factory=set)
    checks: set[str] = field(default_factory=set)
    quantities: tuple[Quantity, ...] = ()
    options: Mapping = field(default_factory=dict)
    fit_options: Mapping = field(default_factory=dict)
    frailties: tuple[str, ...] = ("zero",)
    states: tuple[Quantity, ...] = ()
    distribution: Quantity | None = None
    saturated: Saturated | None = None
    step_baseline: bool = False
    resampled_curves: bool = False
    keeps_last_rows: bool = False
    exempt: Mapping[str, str] = field(default_factory=dict)
    share: float = 1.0
    model: str = ""

    @property
    def label(self):
        return f"{self.model}, {self.name}"
