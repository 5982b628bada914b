"""Net and relative survival without a model, crude or standardized by age."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import DomainWarning, SpecificationWarning

from smsurv import _canvas
from smsurv._labels import Labels
from smsurv._messages import warn
from smsurv._types import Ints
from smsurv.formula._parse import ParsedFormula, read_formula
from smsurv.lifetable._expected_deaths import too_few_deaths
from smsurv.lifetable._match import MatchedLifeTable
from smsurv.lifetable._standards import AgeStandard
from smsurv.nonparametric._coarse_times import warn_of_coarse_times
from smsurv.nonparametric._cohort import Cohort
from smsurv.nonparametric._curves import (
    Curve,
    CurveResults,
    read_curve_times,
    values_of,
    warn_past_end,
)
from smsurv.nonparametric._groups import describe_level, read_follow_up, read_levels, time_name
from smsurv.nonparametric._net_curves import (
    CohortCurve,
    Ederer2Curve,
    ExpectedCurve,
    PoharPermeCurve,
    StandardizedCurve,
)
from smsurv.response._sample import Sample
from smsurv.response._selection import Selection
from smsurv.response._unread_entries import warn_of_unread_entries


@dataclass(frozen=True, eq=False)
class _Group:
    """The people of one curve: as one cohort or, under a standard, as one per age class."""

    cohorts: Sequence[Cohort]
    shares: Sequence[float] = ()
    class_names: Sequence[str] = ()

    @classmethod
    def by_age(cls, cohort: Cohort, standard: AgeStandard, classes: Ints, level: str) -> "_Group":
        """A cohort split into the classes that have a share; `level` names it in an error."""
        standard.sizes(classes, f" with {level}" if level else "")
        counted = np.flatnonzero(standard.shares).tolist()
        return cls(
            cohorts=[cohort.take(np.flatnonzero(classes == place)) for place in counted],
            shares=standard.shares[counted].tolist(),
            class_names=[standard.name(place) for place in counted],
        )

    def curve(self, estimator: type[CohortCurve]) -> Curve:
        """The group's curve by one estimator."""
        curves = [estimator(cohort) for cohort in self.cohorts]
        if not self.shares:
            return curves[0]
        return StandardizedCurve(curves, self.shares, self.class_names)


class NetSurvivalResults(CurveResults):
    """Curves of net or relative survival, one for each level of the formula's factors.

    `pohar_perme` and `ederer2` return it.

    Attributes
    ----------
    nobs : int
        The rows used.

    Examples
    --------
    >>> import smsurv
    >>> rates = smsurv.datasets.load("life_table")
    >>> expected = smsurv.LifeTable.from_frame(rates, rate="rate", by="sex").match()
    >>> pohar_perme("Surv(t, dead) ~ stage", smsurv.datasets.load("cancer"), expected)
    <NetSurvivalResults: net survival, 3 curves, 5,000 rows>
    """

    def __init__(
        self,
        label: str,
        time: str,
        levels: pd.DataFrame,
        groups: Sequence[_Group],
        estimator: type[CohortCurve],
        sample: Sample,
    ) -> None:
        super().__init__(label, time, levels, [group.curve(estimator) for group in groups], sample)
        self._groups = groups

    @cached_property
    def _expected_curves(self) -> list[Curve]:
        return [group.curve(ExpectedCurve) for group in self._groups]

    def expected_survival(self, times: Any) -> pd.DataFrame:
        """Tabulate the survival of similar people in the general population.

        Its hazard at each time is the mean population hazard of the patients then at risk, as in
        Ederer II. So it holds under late entry. It is standardized if the curves are.

        Parameters
        ----------
        times : float or array_like
            In the unit of follow-up, and in any order.

        Returns
        -------
        DataFrame
            The levels and the time ``t``, then ``expected``.

        Examples
        --------
        >>> import smsurv
        >>> rates = smsurv.datasets.load("life_table")
        >>> expected = smsurv.LifeTable.from_frame(rates, rate="rate", by="sex").match()
        >>> curves = ederer2("Surv(t, dead) ~ 1", smsurv.datasets.load("cancer"), expected)
        >>> curves.expected_survival([5]).round(1)
             t  expected
        0  5.0       0.9
        """
        grid = read_curve_times(times)
        warn_past_end(self._curves, grid)
        frame = self._inputs("t", grid)
        frame["expected"] = values_of(self._expected_curves, grid).estimates
        return frame

    def plot(
        self,
        ax: Any = None,
        alpha: float = 0.05,
        *,
        expected: bool = False,
        at_risk: Any = False,
        labels: Mapping[Any, Any] | None = None,
    ) -> Any:
        """Draw the curves with their pointwise confidence bands.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.
        alpha : float
            One minus the confidence level.
        expected : bool
            Whether to add each level's `expected_survival`, as a thin line in its colour.
        at_risk, labels
            As in `smsurv.PredictionResults.plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        for curve in self._curves:
            if curve.end == 0:
                warn(curve.why_it_ends(), DomainWarning)
        earlier_lines = 0 if ax is None else len(ax.lines)
        figure = super().plot(ax, alpha, at_risk=at_risk, labels=labels)
        ax = figure.axes[0] if ax is None else ax
        _canvas.start_at_zero(ax)
        if expected:
            self._draw_expected(ax, list(ax.lines[earlier_lines:]), Labels(labels))
        return figure

    def _draw_expected(self, ax: Any, lines: Sequence[Any], words: Labels) -> None:
        """Draw the expected survival of each level, in the style of its line."""
        times = self._plotted_times()
        survival = values_of(self._expected_curves, times).estimates.reshape(-1, len(times))
        for line, values in zip(lines, survival, strict=False):
            ax.plot(times, values, color=line.get_color(), ls=line.get_linestyle(), linewidth=0.7)
        if len(self._curves) == 1:
            lines[0].set_label(_canvas.plain(words.name(self._label)))
        ax.plot([], [], color="0.3", linewidth=0.7, label=words.name("expected survival"))
        _canvas.finish(ax, words.time(self._time), words.name(self._label))


def read_cohort(
    parsed: ParsedFormula, frame: pd.DataFrame, expected: Any, subset: Any, missing: str
) -> tuple[Cohort, Sample]:
    """The follow-up of the complete rows, matched to the life table."""
    if not isinstance(expected, MatchedLifeTable):
        raise TypeError(
            "This estimator needs the population's hazard at every time: pass "
            "expected=table.match(age=..., year=...), not a column or a bare table."
        )
    selection = Selection(parsed.responses, [parsed.right], expected._columns, {}, subset, missing)
    survival, sample = read_follow_up(parsed.responses[0], selection.draw(frame))
    warn_of_unread_entries(survival, sample)
    lives = expected._follow(sample.table, survival.start, survival.stop)
    return Cohort(survival, lives, np.ones(len(sample))), sample


def warn_of_too_few_deaths(by_level: Sequence[Sequence[Cohort]], levels: pd.DataFrame) -> None:
    """Warn once if all the cohorts, or else those of a level, have fewer deaths than expected."""
    deaths = [sum(cohort.deaths for cohort in cohorts) for cohorts in by_level]
    expected = [sum(cohort.expected_deaths for cohort in cohorts) for cohorts in by_level]
    if message := too_few_deaths(sum(deaths), sum(expected)):
        warn(message, SpecificationWarning)
        return
    for place in range(len(levels)):
        group = f"The group with {describe_level(levels, place)}"
        if message := too_few_deaths(deaths[place], expected[place], group, len(levels)):
            warn(message, SpecificationWarning)
            return


def _estimate(
    estimator: type[CohortCurve],
    label: str,
    parsed: ParsedFormula,
    frame: pd.DataFrame,
    expected: MatchedLifeTable,
    subset: Any,
    missing: str,
    standard: Any,
) -> NetSurvivalResults:
    """The curves of one estimator; the last four arguments are the user's."""
    cohort, sample = read_cohort(parsed, frame, expected, subset, missing)
    levels, members = read_levels(parsed.right, sample)
    if standard is None:
        groups = [_Group([cohort.take(rows)]) for rows in members]
    else:
        label = f"age-standardized {label}"
        age_standard = AgeStandard.read(standard)
        classes = age_standard.classes(cohort.lives.age, repr(expected._age))
        groups = []
        for place, rows in enumerate(members):
            level = describe_level(levels, place)
            groups.append(_Group.by_age(cohort.take(rows), age_standard, classes[rows], level))
    warn_of_too_few_deaths([group.cohorts for group in groups], levels)
    warn_of_coarse_times(cohort.take(rows) for rows in members)
    time = time_name(parsed.responses[0])
    return NetSurvivalResults(label, time, levels, groups, estimator, sample)


def pohar_perme(
    formula: str,
    data: Any,
    expected: MatchedLifeTable,
    subset: Any = None,
    missing: str = "drop",
    *,
    standard: Any = None,
) -> NetSurvivalResults:
    """Estimate net survival without a model (Pohar Perme, Stare and Estève 2012).

    The estimate is ``exp(-cumulative excess hazard)``, with the population's hazard integrated
    exactly. It moves between the deaths, and may rise or pass 1. Past a time at which nobody is at
    risk it is NaN, so somebody must be followed from time zero.

    Parameters
    ----------
    formula : str
        ``"Surv(time, dead) ~ 1"``, or with factors on the right for one curve per level.
        ``Surv(start, stop, dead)`` gives late entry, as in the period analysis of
        `smsurv.follow_up`. Both times then count from diagnosis.
    data : DataFrame
        One row per person.
    expected : MatchedLifeTable
        From `smsurv.LifeTable.match`.
    subset : array_like, optional
        The rows to use, as for `smsurv.HazardModel.from_formula`.
    missing : {"drop", "raise"}
        What to do with rows that have missing values.
    standard : {1, 2, 3} or dict, optional
        Standardize each curve by the age that `expected` reads: to one of the standards of
        `smsurv.icss_weights`, or to ``{lowest age of a class: weight}``. The weights are scaled to
        add up to one.

    Returns
    -------
    NetSurvivalResults

    Raises
    ------
    ValueError
        If an age class of the standard is empty in some curve, or an age is below the first.

    Warns
    -----
    SpecificationWarning
        If the cohort, or one of its groups, has clearly fewer deaths than the table expects. Also
        if the times are rounded so coarsely, as to whole years, that ties bias the estimate.

    Examples
    --------
    >>> import smsurv
    >>> rates = smsurv.datasets.load("life_table")
    >>> expected = smsurv.LifeTable.from_frame(rates, rate="rate", by="sex").match()
    >>> curves = pohar_perme("Surv(t, dead) ~ stage", smsurv.datasets.load("cancer"), expected)
    >>> curves.predict([5]).round(2).tolist()
    [0.69, 0.55, 0.38]
    """
    parsed, frame = read_formula(formula, data)
    label = "net survival"
    return _estimate(PoharPermeCurve, label, parsed, frame, expected, subset, missing, standard)


def ederer2(
    formula: str,
    data: Any,
    expected: MatchedLifeTable,
    subset: Any = None,
    missing: str = "drop",
    *,
    standard: Any = None,
) -> NetSurvivalResults:
    """Estimate relative survival by the Ederer II method.

    The estimate is ``exp(-K)``, where K is the Nelson-Aalen cumulative hazard less the integral of
    the mean population hazard of those at risk. It varies less than `pohar_perme`. It is biased
    for net survival where age affects both hazards, though little if standardized by age.

    Parameters
    ----------
    formula, data, expected, subset, missing, standard
        As in `pohar_perme`.

    Returns
    -------
    NetSurvivalResults

    Examples
    --------
    >>> import smsurv
    >>> rates = smsurv.datasets.load("life_table")
    >>> expected = smsurv.LifeTable.from_frame(rates, rate="rate", by="sex").match()
    >>> curves = ederer2("Surv(t, dead) ~ stage", smsurv.datasets.load("cancer"), expected)
    >>> curves.predict([5]).round(1).tolist()
    [0.7, 0.6, 0.4]
    """
    parsed, frame = read_formula(formula, data)
    label = "relative survival"
    return _estimate(Ederer2Curve, label, parsed, frame, expected, subset, missing, standard)
