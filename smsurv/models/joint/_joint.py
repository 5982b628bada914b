"""Joint frailty models of recurrences and one or two terminal events."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr
from statsmodels.tools.sm_exceptions import EstimationWarning

from smsurv._messages import check_choice
from smsurv._saved import saved_model
from smsurv._types import Floats, Ints
from smsurv.estimation._fit import NODES, Fit
from smsurv.estimation._frailty import START_VARIANCE, variance_parameter
from smsurv.estimation._options import FitOptions
from smsurv.estimation._process import SpellsModel
from smsurv.estimation._record_builder import RecordBuilder, Variance, log_variance
from smsurv.formula._expression import Expression
from smsurv.formula._parse import ParsedFormula, RightSide, read_formula
from smsurv.likelihood._block import Block
from smsurv.likelihood._frailty import Groups
from smsurv.likelihood._joint import JointBlock
from smsurv.likelihood._joint_integral import Association
from smsurv.likelihood._laws import LAWS
from smsurv.models.joint._quantities import JointQuantities
from smsurv.models.joint._results import JointResults
from smsurv.nonparametric._steps import kaplan_meier
from smsurv.prediction._one_hazard import FittedFrailty
from smsurv.prediction._quantity import Quantities
from smsurv.response._histories import Histories, draw_histories, read_terminal, terminal_names
from smsurv.response._sample import Sample, partition
from smsurv.results._record import FitRecord
from smsurv.results._rows import Observed
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._estimate import pilot
from smsurv.solver._passes import Likelihood, Workers, workers

# With little heterogeneity the likelihood can rise for ever as the variance falls and the power
# grows. The power stops here, and the summary says so.
_LARGEST_POWER = 15.0
# A variance under this is reported as zero.
_NEGLIGIBLE = 1e-4


@saved_model("JointFrailtyModel")
class JointFrailtyModel(SpellsModel):
    """Recurrences and terminal events that share a frailty.

    With one terminal event the intensity of recurrences is ``u r(t)`` and the terminal hazard
    ``u**alpha h(t)`` (Liu, Wolfe and Huang 2004). With two it is RESTE (Charles-Nelson 2020):
    ``u1 u2 r(t)``, ``u1 h1(t)`` and ``u2 h2(t)``, for independent gamma frailties.

    Build it with `from_formula`. Its results are `JointResults`; labels are prefixed by
    ``"recurrent:"`` or a terminal column's name. They predict ``"hazard"``, ``"log_hazard"``,
    ``"cumhaz"``, ``"survival"`` and ``"rmst"`` for each ``process=``, that process alone
    counting. So with two causes ``"survival"`` is a net survival; for real risks, use
    ``get_dynamic_prediction``.
    """

    _title = "Joint frailty model"
    _kind = "joint frailty"
    _results_class = JointResults

    def __init__(
        self,
        formula: ParsedFormula,
        sample: Sample,
        terminal: Mapping[str, RightSide],
        association: Association,
        gap_time: bool,
        groups: str,
    ) -> None:
        histories, sample = Histories.read(formula.responses[0], sample, list(terminal))
        histories.require_unbroken("JointFrailtyModel", sample, gaps=True)
        super().__init__(formula, sample, histories.to_frame())
        self._follow(histories, formula, terminal)
        self._association, self._gap_time, self._groups = association, gap_time, groups
        self._response, (rights, responses) = (
            formula.responses[0],
            histories.processes(formula.right, terminal),
        )
        for right in rights.values():
            right.refuse(
                "frailty", "the model has its own, on groups=. For further levels, use re()."
            )
        if gap_time:
            survival, origin = histories.survival, histories.last_event_time()
            responses["recurrent"] = replace(
                survival, start=survival.start - origin, stop=survival.stop - origin
            )
        self._build_hazards(rights, responses, partition(len(sample), histories.subjects))
        self._labels = [f"frailty({groups})"] if len(terminal) == 1 else list(terminal)
        self._extras = [variance_parameter(label) for label in self._labels]
        if association.extras > association.causes:
            power = Coordinates.extra("alpha", "extra", -_LARGEST_POWER, _LARGEST_POWER, max_step=2)
            self._extras = [*self._extras, replace(power, needs_previous=np.ones(1, dtype=bool))]
        self._name_parameters()

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        missing: str = "drop",
        *,
        groups: Any,
        terminal: str | Mapping[str, str],
        dist: str = "gamma",
        alpha: float | None = None,
        timescale: str = "calendar",
    ) -> Self:
        """Build the model.

        Parameters
        ----------
        formula : str
            ``Surv(start, stop, event)``, on the calendar scale, and the terms of the recurrences.
            Every subject starts at 0; covariates may change between rows.
        data, subset, missing
            As for `HazardModel.from_formula`.
        groups : str or array_like
            The subjects.
        terminal : dict or str
            ``{column: "right side"}`` for one or two terminal events, each flagged by its column
            on the subject's last row. A name alone takes the right side of the recurrences.
        dist : {"gamma", "lognormal"}
        alpha : float, optional
            The power of the frailty in the terminal hazard; by default it is estimated. Two
            terminal events need ``alpha=1`` and gamma frailties.
        timescale : {"calendar", "gap"}
            Under ``"gap"``, ``t`` in the formula of the recurrences is the time since the last.
        """
        check_choice("dist", dist, LAWS)
        check_choice("timescale", timescale, ("calendar", "gap"))
        if alpha is not None and not (
            isinstance(alpha, int | float | np.number) and np.isfinite(alpha)
        ):
            raise ValueError(f"alpha must be a number, or None to estimate it, not {alpha!r}.")
        parsed, frame = read_formula(formula, data, arguments=[groups, *terminal_names(terminal)])
        ends = read_terminal(terminal or {}, parsed, 2)
        if len(ends) == 2 and (alpha != 1 or dist != "gamma"):
            raise ValueError(
                "With two terminal events the model is RESTE, whose frailties are gamma and have "
                f"no power: pass alpha=1 and dist='gamma', not alpha={alpha!r} and dist={dist!r}."
            )
        association = Association(dist, len(ends), None if alpha is None else float(alpha))
        name = groups if isinstance(groups, str) else str(getattr(groups, "name", None) or "groups")
        sample = draw_histories(frame, parsed, groups, ends, subset, missing)
        return cls(parsed, sample, ends, association, timescale == "gap", name)

    def _blocks(self, nodes: int, weights: Floats) -> Sequence[Block]:
        columns, blocks = [hazard.columns for hazard in self._fitted_hazards().values()], []
        for each in zip(
            *(own.spells(own.rule(nodes)) for own in map(self._process, self._hazards)), strict=True
        ):
            index, spells = each[0][0], [own for _, own in each]
            subjects = Groups.of(self._histories.subjects[index], index, weights[index])
            blocks.append(JointBlock(spells, columns, subjects, self._association))
        return blocks

    def _start(self, options: FitOptions, pool: Workers) -> Floats:
        """From the separate fits, then with the variances free, and the power last."""
        nodes, plain = (
            options.nodes or NODES[0],
            Coordinates.stack(self._hazard_coordinates(options.select)),
        )
        separate = Likelihood(self._independent_blocks(nodes, self._weights), pool)
        start = pilot(separate, plain, plain.working(self._constants()), options.smoothing)
        start, coordinates = (
            np.append(start, [np.log(START_VARIANCE)] * len(self._labels)),
            self._coordinates(options.select),
        )
        if len(start) < len(coordinates):
            start = pilot(
                self._likelihood(nodes, pool),
                coordinates.holding(-1, 1),
                np.append(start, 1),
                options.smoothing,
                maxiter=3,
            )
        return coordinates.to_reported @ start

    def _without_frailty(
        self, fit: Fit, reduced: FitRecord | None, pool: Workers
    ) -> tuple[float, Sequence[float]]:
        self._require_data()
        plain = Coordinates.stack(self._hazard_coordinates(fit.options.select))
        likelihood = Likelihood(self._independent_blocks(fit.nodes, self._weights), pool)
        llf = fit.refit(likelihood, plain, fit.estimate.params[: len(plain)])
        return llf, (0.5, 0.5) if self._association.causes == 1 else (0.25, 0.5, 0.25)

    def _counts(self) -> dict[str, float]:
        return self._histories.counts()

    def _notes(self) -> list[str]:
        notes, alpha = ["The ratios compare subjects of equal frailty."], self._association.alpha
        if self._association.causes == 1 and alpha is not None:
            notes.append(f"The power alpha is fixed at {alpha:g}.")
        return notes + ["In the recurrences, t is the time since the last."] * self._gap_time

    def _by_subject(self, likelihood: Likelihood, raw: Floats) -> list[pd.DataFrame]:
        """The subjects' events seen and expected, and their modes."""
        positions, *parts = map(
            np.concatenate, zip(*likelihood.each("posterior", raw), strict=True)
        )
        order, index = (
            np.argsort(self._histories.subjects[positions]),
            self._histories.labels.rename(self._groups),
        )
        names = list(self._hazards), list(self._hazards), self._labels
        return [
            pd.DataFrame(part[order], index, own) for part, own in zip(parts, names, strict=True)
        ]

    def _events_and_expected(self, fit: Fit) -> tuple[Any, Any]:
        with workers() as pool:
            events, expected, _ = self._by_subject(self._likelihood(fit.nodes, pool), fit.raw)
        return events, expected

    def _residual_rows(self) -> Ints:
        return self._histories.last

    def _report_power(self, report: RecordBuilder, variance: float, z: float) -> None:
        if not variance:
            report.notes.append("With no frailty, alpha has no meaning and no standard error.")
        elif not report.fit.estimate.free[-1]:
            report.caution(
                f"alpha is on its boundary, at {report.params[-1]:g}: the frailty acts on the "
                "terminal event almost alone, and its variance means little. Fix alpha, for "
                "example at 1.",
                EstimationWarning,
            )
        if not z > 1.64:
            report.caution(
                "The variance of the frailty is not clearly positive, so alpha is poorly "
                "identified. Do not interpret it, or fix it with alpha=1.",
                EstimationWarning,
            )

    def _finish(self, report: RecordBuilder) -> Quantities:
        association, modes = (
            self._association,
            self._by_subject(report.likelihood, report.fit.raw)[2],
        )
        tests = {}
        for place, label in enumerate(self._labels):
            variance, error = log_variance(
                report.fit, report.covariance, place - association.extras
            )
            variance, error = (0.0, np.nan) if variance < _NEGLIGIBLE else (variance, error)
            modes[label] *= bool(variance)
            report.variances.append(
                Variance(label, association.dist, variance, error, modes[label].rename(None))
            )
            z = variance / error if variance else 0.0
            tests[f"Wald z, one-sided, of {label}"] = z, np.nan, ndtr(-z)
        report.tests = pd.DataFrame(
            list(tests.values()), list(tests), ["statistic", "df", "pvalue"]
        )
        if association.extras > association.causes:
            self._report_power(report, variance, z)
        effects = [modes.sum(axis=1), *(modes[label] for label in self._labels)]
        if association.causes == 1:
            effects[1] = effects[1] * (
                report.params[-1] if association.alpha is None else association.alpha
            )
        elif len(report.variances) == 2:
            report.effects = modes
        group = Expression(self._groups, "_c0", {"_c0": self._groups}, False)
        frailties = [FittedFrailty(association.dist, None, group, own) for own in effects]
        return JointQuantities(
            self._fitted_hazards(),
            association,
            frailties,
            self._response,
            self._gap_time,
            time_names=self._time_names,
        )

    def _observed(self, rows: Ints) -> list[Observed]:
        if self._association.causes == 2:
            raise ValueError(
                "Causes tied by the recurrences have no nonparametric net survival to draw. Check "
                "the fit with plot_residuals."
            )
        key, frailty = list(self._hazards)[1], self._population_frailty()
        curve = kaplan_meier(self._responses[key].take(rows), self._weights[rows])
        return [
            Observed(
                "Kaplan-Meier", *curve, {"which": "survival", "frailty": frailty, "process": key}
            )
        ]
