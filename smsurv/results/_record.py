"""What a fit found, as plain values. It holds no rows of the data."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from smsurv._matrices import Matrix
from smsurv._saved import saved
from smsurv._types import Floats
from smsurv.formula._calls import Call
from smsurv.prediction._intervals import Limits
from smsurv.prediction._results import normal_quantile
from smsurv.results._wald import TermTest

# Files of format 1 keep the QIC among the statistics, under this key.
_QIC_OF_FORMAT_1 = "QIC"


@saved("term", "label kind columns edf test penalized", added="intercept")
@dataclass(frozen=True, eq=False)
class TermRecord:
    """A term: its kind (see `TermBlock`), its reported parameters, its edf and its test.

    `intercept` says whether it is the constant of a log hazard.
    """

    label: str
    kind: str
    columns: slice
    edf: float
    test: TermTest
    penalized: bool = False
    intercept: bool | None = None

    def __post_init__(self) -> None:
        if self.intercept is None:
            # Files of format 1 lack the flag, and their labels will never change.
            object.__setattr__(self, "intercept", self.label.rpartition(":")[2] == "Intercept")

    @property
    def size(self) -> int:
        """The number of its parameters."""
        return self.columns.stop - self.columns.start


@saved("variances", "table effects covariance")
@dataclass(frozen=True, eq=False)
class Variances:
    """The variances of the frailties and random effects, in the order of the formula.

    `table` has the columns ``variance``, ``se`` and ``law``; a variance on the boundary is 0,
    with no error. `covariance` is None if the effects are independent.
    """

    table: pd.DataFrame
    effects: Any
    covariance: pd.DataFrame | None = None


@saved("cause_coding", "censored cause")
@dataclass(frozen=True, eq=False)
class CauseCoding:
    """The value that means no event, and the one cause that a model is of, if it has just one."""

    censored: Any
    cause: Any = None


@saved(
    "description",
    "title response formulas nobs counts kind fingerprint ratio notes outcome",
    added="causes weight_column",
)
@dataclass(frozen=True, eq=False)
class Description:
    """What a summary says of the model and its data.

    Attributes
    ----------
    formulas : dict
        The formula, then any other right sides, each under its heading.
    counts : dict
        The data's counts, each under its heading.
    kind : str
        Fits can be compared by their criteria only if their kinds and `fingerprint` are equal.
    fingerprint : str
        A digest of the responses and weights, in any order.
    ratio : str
        What the exponential of a coefficient is called.
    outcome : Call or None
        The response, if there is just one, to be read again from new data.
    causes : CauseCoding or None
        For competing risks, how that response was read. Files of format 1 lack it.
    weight_column : str or None
        The column that the weights or the sampling weights came from, if they came from one.
    """

    title: str
    response: str
    formulas: Mapping[str, str]
    nobs: int
    counts: Mapping[str, float]
    kind: str
    fingerprint: str
    ratio: str = "hazard ratio"
    notes: Sequence[str] = ()
    outcome: Call | None = None
    causes: CauseCoding | None = None
    weight_column: str | None = None

    @property
    def response_names(self) -> set[str]:
        """The columns of the response or, if only its text is kept, all the names in that."""
        if self.outcome is None:
            return set(re.findall(r"\w+", self.response))
        return set(self.outcome.columns)


@saved(
    "record",
    "description names params covariance cov_type cov_note design terms llf llf_penalized "
    "edf edf_corrected bic laml lcv criterion smoothing variances failure notes statistics tests",
    added="qic refits unbounded",
)
@dataclass(frozen=True, eq=False)
class FitRecord:
    """A fit in reported parameters.

    Attributes
    ----------
    design : ndarray of shape (raw, p)
        The raw coefficients of each reported one.
    criterion : str
        How the smoothing was chosen: "LAML", "LCV", "fixed" or "none".
    cov_note : str
        The covariance, in words.
    statistics : dict
        Further figures for the summary, each under its heading.
    tests : DataFrame or None
        Tests for the summary, with ``statistic``, ``df`` and ``pvalue``.
    qic : float or None
        For a working likelihood, the criterion that stands for the AIC. Otherwise None.
    refits : ndarray of shape (refits, p) or None
        The parameters of the bootstrap's refits, if its limits are percentiles. A parameter whose
        refits are NaN keeps Wald limits.
    unbounded : sequence of int
        The places of the parameters that run to infinity. Files before format 3 lack them.
    """

    description: Description
    names: Sequence[str]
    params: Floats
    covariance: Matrix
    cov_type: str
    cov_note: str
    design: Any
    terms: Sequence[TermRecord]
    llf: float
    llf_penalized: float
    edf: float
    edf_corrected: float
    bic: float
    laml: float
    lcv: float
    criterion: str
    smoothing: pd.Series
    variances: Variances | None
    failure: str | None
    notes: Sequence[str]
    statistics: Mapping[str, float] = field(default_factory=dict)
    tests: pd.DataFrame | None = None
    qic: float | None = None
    refits: Floats | None = None
    unbounded: Sequence[int] = ()

    def __post_init__(self) -> None:
        if self.qic is None:
            object.__setattr__(self, "qic", self.statistics.get(_QIC_OF_FORMAT_1))

    def limits(self, errors: Floats, alpha: float) -> Limits:
        """The parameters' limits: the percentiles of any `refits`, or else Wald's from `errors`."""
        margin = normal_quantile(alpha) * errors
        wald = Limits(self.params - margin, self.params + margin)
        if self.refits is None:
            return wald
        lower, upper = np.quantile(self.refits, [alpha / 2, 1 - alpha / 2], axis=0)
        has_refits = ~np.isnan(lower)
        return Limits(
            np.where(has_refits, lower, wald.lower), np.where(has_refits, upper, wald.upper)
        )

    @property
    def aic(self) -> float:
        """``-2 llf + 2 edf``."""
        return 2 * (self.edf - self.llf)

    @property
    def aic_corrected(self) -> float:
        """``-2 llf + 2 edf_corrected``."""
        return 2 * (self.edf_corrected - self.llf)
