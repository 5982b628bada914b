"""What a fit found, as plain values. It holds no rows of the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from smsurv._matrices import Matrix
from smsurv._saved import saved
from smsurv._types import Floats
from smsurv.formula._parse import Call
from smsurv.results._wald import TermTest

# Files of format 1 keep the QIC among the statistics, under this key.
_QIC_OF_FORMAT_1 = "QIC"


@saved("term", "label kind columns edf test penalized")
@dataclass(frozen=True, eq=False)
class TermRecord:
    """A term: its kind (see `TermBlock`), its reported parameters, its edf and its test."""

    label: str
    kind: str
    columns: slice
    edf: float
    test: TermTest
    penalized: bool = False

    @property
    def size(self) -> int:
        """The number of its parameters."""
        return self.columns.stop - self.columns.start


def is_intercept(term: Any) -> bool:
    """Whether a term, of a record or of the coordinates, is the constant of a log hazard."""
    return term.label.rpartition(":")[2] == "Intercept"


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
    added="causes",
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


@saved(
    "record",
    "description names params covariance cov_type cov_note design terms llf llf_penalized "
    "edf edf_corrected bic laml lcv criterion smoothing variances failure notes statistics tests",
    added="qic",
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

    def __post_init__(self) -> None:
        if self.qic is None:
            object.__setattr__(self, "qic", self.statistics.get(_QIC_OF_FORMAT_1))

    @property
    def aic(self) -> float:
        """``-2 llf + 2 edf``."""
        return 2 * (self.edf - self.llf)

    @property
    def aic_corrected(self) -> float:
        """``-2 llf + 2 edf_corrected``."""
        return 2 * (self.edf_corrected - self.llf)
