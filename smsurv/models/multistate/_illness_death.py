"""The illness-death model for onsets seen only between visits."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import check_choice, count, warn
from smsurv._saved import saved_model
from smsurv._types import Floats, Ints
from smsurv.design._terms import Training
from smsurv.estimation._fit import NODES, Fit
from smsurv.estimation._options import FitOptions
from smsurv.estimation._process import SpellsModel
from smsurv.estimation._record_builder import RecordBuilder
from smsurv.formula._parse import ParsedFormula, RightSide, read_formula
from smsurv.likelihood._block import Block
from smsurv.likelihood._frailty import Groups
from smsurv.likelihood._illness_death import DeferredBlock, FrailtyStructure, IllnessDeathBlock
from smsurv.likelihood._onsets import FollowUp, Paths
from smsurv.models.multistate._frailties import TransitionFrailties
from smsurv.models.multistate._quantities import TRANSITIONS, IllnessDeathQuantities
from smsurv.nonparametric._steps import kaplan_meier
from smsurv.prediction._quantity import Quantities
from smsurv.response._intervals import Visits, open_columns
from smsurv.response._sample import Sample, partition
from smsurv.response._survival import Survival
from smsurv.results._record import FitRecord
from smsurv.results._rows import Observed
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._estimate import pilot
from smsurv.solver._passes import Likelihood, Workers


@saved_model("IllnessDeathModel")
class IllnessDeathModel(SpellsModel):
    """Three intensities: 01 from health to illness, 02 to death, and 12 from illness to death.

    Build it with `from_formula`. Labels are prefixed by the transition, as in ``"01:age"``. Its
    results predict ``"hazard"`` and ``"cumhaz"`` with ``transition=``, and from ``start``:

    ========================= ===========================================================
    ``"p00"``, ``"p01"``      healthy at the start; still healthy, or ill and alive
    ``"p02"``                 dead: ``"p02_direct"`` without illness, ``"p02_ill"`` after it
    ``"F01"``, ``"F02"``      ever ill; dead without illness
    ``"p11"``, ``"p12"``      ill at the start; alive, or dead
    ``"le_healthy"``          time lived healthy, ill (``"le_ill"``) or both (``"le_total"``)
    ``"le_from_ill"``         time lived by someone ill at the start
    ========================= ===========================================================

    A time of ``np.inf`` gives lifetime risks and unrestricted life expectancies. Under the
    semi-Markov clock, "ill at the start" means an onset then.
    """

    _title = "Illness-death model"
    _kind = "illness-death"
    _units = "people"
    _why_not = (
        "the times of onset are not seen. Check it with plot_fit and test_proportional_hazards"
    )

    def __init__(
        self,
        formula: ParsedFormula,
        sample: Sample,
        overrides: Mapping[str, RightSide],
        clock: str,
        correlated: bool,
    ) -> None:
        self._visits = visits = Visits.read(formula, sample, clock == "semi-markov")
        super().__init__(formula, sample, visits.to_frame())
        rights: dict[Hashable, RightSide] = {
            key: overrides.get(key, formula.right) for key in TRANSITIONS
        }
        self._formulas |= {f"Transition {key}": own.text for key, own in overrides.items()}
        self._shared = TransitionFrailties.read(list(rights.values()), sample, correlated)
        self._frailty, self._effects = self._shared.term, self._shared.effects
        self._extras = self._shared.coordinates()
        self._clusters = None if self._frailty is None else self._frailty.codes
        courses = visits.courses(from_zero=self._frailty is not None)
        self._check_events(courses)
        width = max(len(self._effects.grid[1]) // 15, 1)
        blocks = partition(len(sample), self._clusters, 1200 // width + 20)
        responses: dict[Hashable, Survival] = dict(
            zip(TRANSITIONS, visits.stand_ins(), strict=True)
        )
        self._train(
            rights, responses, dict(zip(TRANSITIONS, self._trainings(courses, blocks), strict=True))
        )
        self._check_baselines()
        self._name_parameters()

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        missing: str = "drop",
        *,
        formulas: Mapping[str, str] | None = None,
        clock: str = "markov",
        correlated: bool = False,
    ) -> Self:
        """Build the model.

        Parameters
        ----------
        formula : str
            ``"Interval(left, right, entry=e) + Surv(time, dead) ~ right side"``, on one row a
            person. `left` is the last time known healthy, and `right` the first known ill: missing
            or infinite if never seen ill, equal to `left` for an exact onset, and not after the
            entry for someone ill then. `time` is that of death or of the last news.
        data, subset, missing
            As for `HazardModel.from_formula`. A missing bound drops no row.
        formulas : dict, optional
            ``{"01": "right side", "02": ..., "12": ...}``, for those that have their own.
        clock : {"markov", "semi-markov"}
            Under the second, ``t`` in the formula of 12 is the time since onset.
        correlated : bool
            Whether the log-normal ``frailty(g)`` terms of the transitions are correlated.
        """
        check_choice("clock", clock, ("markov", "semi-markov"))
        parsed, frame = read_formula(formula, data, [("Interval", "Surv")])
        if not isinstance(formulas, Mapping | None):
            raise ValueError(
                f"formulas must be a dict from a transition to its right side, not {formulas!r}."
            )
        for key in formulas or {}:
            check_choice("A key of formulas", key, TRANSITIONS)
        overrides = {key: parsed.other_side(text) for key, text in (formulas or {}).items()}
        others = [name for key in TRANSITIONS for name in overrides.get(key, parsed.right).columns]
        columns = [*(name for call in parsed.responses for name in call.columns), *others]
        sample = Sample.draw(frame, columns, {}, subset, missing, open_columns(parsed, others))
        return cls(parsed, sample, overrides, clock, bool(correlated))

    def _check_events(self, courses: FollowUp) -> None:
        visits, seen = self._visits, courses.take(np.arange(len(self._weights)))
        possible = {
            "01": (seen.onset & ~visits.prevalent, "nobody healthy at entry can have fallen ill"),
            "12": (seen.onset & seen.dead, "nobody can have died after an onset"),
            "02": (
                seen.direct & seen.dead | (not seen.direct.any()),
                "every death follows a known onset",
            ),
        }
        for key, (rows, reason) in possible.items():
            if not rows.any():
                raise ValueError(
                    f"The transition {key} has no possible event: in {count(len(rows))}, {reason}. "
                    "Check the columns, or fit the other transitions with HazardModel."
                )
        if np.isnan(visits.right).all():
            raise ValueError(
                f"Nobody is seen ill: the right bound is missing in all {count(len(seen.rows))}, "
                "so the transitions cannot be told apart. Check that column, or fit the time of "
                "death with HazardModel."
            )

    def _trainings(self, courses: FollowUp, blocks: Sequence[Ints]) -> list[Training]:
        visits, seen = self._visits, courses.take(np.arange(len(self._weights)))
        whole, trainings = (float(visits.entry.min()), float(visits.time.max())), []
        observed, needs = (
            visits.courses(False).needs(visits.semi_markov),
            courses.needs(visits.semi_markov),
        )
        for key, span, own in zip(TRANSITIONS, needs, observed, strict=True):
            events = np.flatnonzero(
                {
                    "01": seen.onset & ~visits.prevalent,
                    "02": seen.direct & seen.dead,
                    "12": seen.onset & seen.dead,
                }[key]
            )
            bounds = (seen.left, seen.right) if key == "01" else (seen.time, seen.time)
            knots, default = visits.knot_times, whole
            if key == "12" and visits.semi_markov:
                bounds, default = (seen.time - seen.right, seen.time - seen.left), span
                knots = np.concatenate([[0], *(own[seen.onset] for own in bounds)])
            times = np.clip(bounds[1], *span)
            times = np.where(times > 0, times, times[times > 0].min())
            trainings.append(
                Training(
                    self._sample.table,
                    times,
                    events,
                    span,
                    blocks,
                    (bounds[0][events], bounds[1][events]),
                    knots,
                    default,
                    own,
                )
            )
        return trainings

    def _check_baselines(self) -> None:
        visits, designs = self._visits, [hazard.design for hazard in self._hazards.values()]
        instant = (visits.left == visits.time) & (visits.right == visits.time) & visits.dead
        if visits.semi_markov and designs[2].predictor.singular and instant.any():
            raise ValueError(
                f"In {self._sample.rows(instant)} the onset is at the instant of death, where an "
                "intensity such as log(t) is zero or infinite. Give an interval, or use s(t) "
                "for 12."
            )
        flexible = [
            d.mspline or any(m.expression.timed for s in d.smooths.values() for m in s.margins)
            for d in designs[:2]
        ]
        if (
            self._frailty is not None
            and any(flexible)
            and visits.entry.min() > 0.01 * visits.time.max()
        ):
            warn(
                f"With a frailty, the selection by late entry depends on the intensities from 0 to "
                f"{visits.entry.min():.6g}, of which the data say nothing: a spline is "
                "extrapolated there, and an mspline is zero. Prefer a parametric baseline such as "
                "log(t).",
                SpecificationWarning,
            )

    def _path_blocks(self, nodes: int, weights: Floats, effects: FrailtyStructure) -> list[Block]:
        visits, hazards = self._visits, list(self._hazards.values())
        courses, predictors = (
            visits.courses(bool(len(effects))),
            [own.design.predictor for own in hazards],
        )
        spans = courses.needs(visits.semi_markov)
        rules = [own.rule(*span, nodes) for own, span in zip(predictors, spans, strict=True)]
        columns, widest = (
            [own.columns for own in self._fitted_hazards().values()],
            (visits.time.max() - visits.entry.min()) / 3,
        )
        block_of, place = np.empty((2, len(weights)), dtype=np.intp)
        for number, index in enumerate(self._partition):
            block_of[index], place[index] = number, np.arange(len(index))
        order = np.argsort(block_of[courses.rows], kind="stable")
        members = np.split(order, np.cumsum(np.bincount(block_of[courses.rows]))[:-1])

        def build(number: int) -> IllnessDeathBlock:
            index, own = self._partition[number], courses.take(members[number])
            own, rows = replace(own, rows=place[own.rows]), [each.rows[number] for each in hazards]
            paths = Paths(own, predictors, rules, rows, visits.semi_markov, nodes, widest)
            labels = self._frailty.codes[index] if self._frailty and len(effects) else index
            groups = Groups.of(labels, index, weights[index])
            return IllnessDeathBlock(paths, groups, effects, columns)

        return [DeferredBlock(partial(build, number)) for number in range(len(members))]

    def _blocks(self, nodes: int, weights: Floats) -> Sequence[Block]:
        return self._path_blocks(nodes, weights, self._effects)

    def _constant(self) -> Floats:
        parts = []
        for key, own in self._responses.items():
            at_risk = np.sum(own.stop - own.start) or np.sum(self._visits.time - self._visits.entry)
            parts.append(
                self._hazards[key].parametrization.constant(max(own.event.sum(), 0.5) / at_risk)
            )
        return np.concatenate(parts)

    def _start(self, options: FitOptions, pool: Workers) -> Floats:
        if not len(self._effects):
            return self._constant()
        plain = Coordinates.stack(self._hazard_coordinates(options.select))
        likelihood = Likelihood(
            self._path_blocks(options.nodes or NODES[0], self._weights, FrailtyStructure()), pool
        )
        rough = pilot(
            likelihood, plain, plain.working(self._constant()), options.smoothing, maxiter=20
        )
        return np.append(plain.to_reported @ rough, self._shared.start())

    def _without_frailty(
        self, fit: Fit, reduced: FitRecord | None, pool: Workers
    ) -> tuple[float, Sequence[float]]:
        self._require_data()
        fewer = self._shared.reduced_to(reduced)
        coordinates = Coordinates.stack(
            [*self._hazard_coordinates(fit.options.select), *fewer.coordinates()]
        )
        kept = fit.estimate.params[: len(coordinates) - len(fewer.start())]
        likelihood = Likelihood(self._path_blocks(fit.nodes, self._weights, fewer.effects), pool)
        llf = fit.refit(likelihood, coordinates, np.append(kept, fewer.start()))
        return llf, self._shared.mixture(fewer)

    def _test_proportional_hazards(self, fit: Fit, transform: str) -> pd.DataFrame:
        # Away from its own maximum, the wider model's information is often singular or indefinite,
        # since a death does not show its transition. The spread of the scores is neither.
        options = fit.options if fit.options.robust else replace(fit.options, cov_type="cluster")
        return super()._test_proportional_hazards(replace(fit, options=options), transform)

    def _check_clusters(self, clusters: Ints) -> None:
        if self._frailty is not None:
            self._frailty.check_constant(clusters, "The cluster", "whose rows are not independent")

    def _counts(self) -> dict[str, float]:
        groups = {} if self._frailty is None else {"Groups": len(self._frailty.levels)}
        return {**self._visits.counts(), **groups}

    def _factors(self) -> list[tuple[slice, float]]:
        return [
            (slice(None), np.sum(self._visits.right > self._visits.entry) + self._visits.dead.sum())
        ]

    def _notes(self) -> list[str]:
        return (
            ["Semi-Markov clock: in 12, t is the time since onset."]
            if self._visits.semi_markov
            else []
        )

    def _finish(self, report: RecordBuilder) -> Quantities:
        effects = self._shared.report(report)
        return IllnessDeathQuantities(
            self._fitted_hazards(), self._visits.semi_markov, effects, time_names=self._time_names
        )

    def _observed(self, rows: Ints) -> list[Observed]:
        visits = self._visits
        times, alive = kaplan_meier(
            Survival("", visits.entry, visits.time, visits.dead).take(rows), self._weights[rows]
        )
        return [
            Observed(
                "Kaplan-Meier",
                times,
                1 - alive,
                {"which": "p02", "frailty": self._population_frailty()},
            )
        ]
