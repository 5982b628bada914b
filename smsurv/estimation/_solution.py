"""The maximum of a likelihood, and what is found out about it on the way to the results."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smsurv._matrices import Matrix
from smsurv._messages import warn
from smsurv._types import Floats, Ints
from smsurv.estimation._options import FitOptions
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._estimate import Estimate
from smsurv.solver._passes import Likelihood


@dataclass(frozen=True, eq=False)
class Solution:
    """An estimate, with the settings that gave it.

    Attributes
    ----------
    nodes : int
        The Gauss-Legendre nodes per panel that the fit ended with.
    clusters : ndarray of shape (nobs,) or None
        The clusters of a sandwich or a bootstrap. None makes each independent unit its own.
    quadrature_error : float or None
        The change in the log-likelihood with twice the nodes, if it is too large.
    frailty_rule_error : float or None
        The same, with more nodes over the frailties.
    """

    options: FitOptions
    coordinates: Coordinates
    estimate: Estimate
    nodes: int
    clusters: Ints | None
    quadrature_error: float | None = None
    frailty_rule_error: float | None = None

    @cached_property
    def raw(self) -> Floats:
        """The coefficients as the likelihood sees them."""
        return self.coordinates.raw(self.estimate.params)

    @cached_property
    def params(self) -> Floats:
        """The coefficients as the user sees them."""
        return self.coordinates.to_reported @ self.estimate.params

    def lean(self) -> "Solution":
        """The same without the state of the search, which holds the likelihood's blocks."""
        return replace(self, estimate=replace(self.estimate, search=None))


@dataclass(frozen=True, eq=False)
class Variance:
    """One frailty or random effect. `se` is NaN where there is none; 0 is the boundary."""

    label: str
    distribution: str
    variance: float
    se: float
    effects: pd.Series | None


@dataclass(eq=False)
class Findings:
    """What a fit has found, to which its frailty and then its model add their own part.

    Attributes
    ----------
    covariance : ndarray of shape (p, p)
        Of the working parameters, as ``cov_type`` asks. `cov_note` says it in words.
    failure : str or None
        Why the fit did not converge.
    variances : list of Variance
        Those of the ``re()`` terms to begin with.
    fitted_frailty : object
        What the model's predictions need of its frailty, as `Frailty.report` gives it.
    effects, frailty_covariance : DataFrame or None
        Set to replace the default of one Series of effects, and of independent ones.
    qic : float or None
        The criterion of a working likelihood.
    notes, tests
        Sentences and a table of tests for the summary.
    explained : list of int
        The parameters that need no warning if they run to infinity, since the model has given one.
    """

    solution: Solution
    likelihood: Likelihood
    covariance: Matrix
    cov_note: str
    failure: str | None
    variances: list[Variance]
    fitted_frailty: Any = None
    effects: pd.DataFrame | None = None
    frailty_covariance: pd.DataFrame | None = None
    notes: list[str] = field(default_factory=list)
    qic: float | None = None
    tests: pd.DataFrame | None = None
    explained: list[int] = field(default_factory=list)

    def caution(self, message: str, category: type[Warning]) -> None:
        """Warn now, and in the summary."""
        self.notes.append(message)
        warn(message, category)

    def variance_at(self, position: int) -> tuple[float, float]:
        """The variance whose logarithm is the parameter at `position`, and its standard error."""
        estimate = self.solution.estimate
        if not estimate.free[position]:
            return 0.0, np.nan
        variance = float(np.exp(estimate.params[position]))
        return variance, variance * float(np.sqrt(self.covariance[position, position]))
