"""What only the fitted rows can answer. The model hands it to the results."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import pandas as pd

from smsurv._types import Floats, Ints
from smsurv.formula._exposures import ExposureRecords
from smsurv.prediction._quantity import Quantity
from smsurv.response._sample import Sample
from smsurv.results._record import FitRecord


class FrailtyTest(NamedTuple):
    """A likelihood-ratio test of a variance, allowing for the boundary at zero."""

    statistic: float
    pvalue: float


class Observed(NamedTuple):
    """A nonparametric step curve, and the arguments of the prediction that should follow it."""

    name: str
    times: Floats
    values: Floats
    request: Mapping[str, Any]


class ObservedHazard(NamedTuple):
    """A rate that is constant in bands, and the arguments of the prediction that should follow it.

    Band j is ``(edges[j], edges[j + 1]]``. Its value and standard error are NaN if nobody is at
    risk in it. An excess hazard may be negative. `exposure` gives each row's part in the rate's
    denominator at a time, which is zero if it is not at risk.
    """

    name: str
    edges: Floats
    values: Floats
    errors: Floats
    request: Mapping[str, Any]
    exposure: Callable[[float], Floats]


class FollowUp(NamedTuple):
    """The (start, stop] of each fitted row, and the number of people that it stands for.

    `heading` says who is counted. It is None if the rows show only roughly where the data lie.
    """

    heading: str | None
    start: Floats
    stop: Floats
    weights: Floats


class RowAccess(Protocol):
    """The questions that results put to the rows of their fit."""

    def sample(self) -> Sample:
        """The rows that were fitted."""

    def exposures(self) -> ExposureRecords | None:
        """The histories of exposure that were fitted, if there were any."""

    def subjects(self) -> Ints | None:
        """Each row's subject, if the model knows of several rows a subject."""

    def first_rows(self) -> Ints | None:
        """Each subject's first row in time, if some of them have several.

        They are in no set order, and a subject who is never followed may have none.
        """

    def has_recurrences(self) -> bool:
        """Whether a subject is known to be followed on after an event."""

    def has_unnamed_subjects(self) -> bool:
        """Whether the rows clearly continue one another, though no subjects are known."""

    def has_cells(self) -> bool:
        """Whether the rows are the cells of a table, and no people."""

    def in_memory(self) -> bool:
        """Whether the rows are in this process, as `sample` requires."""

    def follow_up(self, quantity: Quantity) -> FollowUp:
        """The rows at risk, on the scale of time that a quantity runs on."""

    def observed(self, rows: Ints) -> Sequence[Observed]:
        """The nonparametric curves of some rows of the sample."""

    def observed_hazards(self, rows: Ints) -> Sequence[ObservedHazard]:
        """The piecewise-constant hazards of some rows of the sample, one per process."""

    def events_and_expected(self) -> tuple[Any, Any]:
        """The two parts of the martingale residuals, labelled."""

    def residual_rows(self) -> tuple[Ints, Floats]:
        """The row of the sample that each residual ends on, and the time at which it does."""

    def schoenfeld(self, scaled: bool) -> pd.DataFrame:
        """The Schoenfeld residuals, one row per event."""

    def test_proportional_hazards(self, transform: str) -> pd.DataFrame:
        """The score test of each term times a function of time."""

    def qic(self) -> float:
        """The AIC for dependent rows."""

    def test_frailty(self, record: FitRecord, reduced: FitRecord | None) -> FrailtyTest:
        """The test of the fit against `reduced`, or against the fit with no frailty."""

    def test_variance(self, number: int) -> FrailtyTest:
        """The test of one of several variances."""
