"""The Ghosh-Lin model."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smsurv._messages import check_choice, warn
from smsurv._saved import saved_model
from smsurv._types import Floats, Ints
from smsurv.estimation._record_builder import RecordBuilder
from smsurv.formula._parse import ParsedFormula, RightSide, read_formula
from smsurv.likelihood._inverse_weights import Endings, KaplanMeierWeights, exponential_members
from smsurv.likelihood._partial import PartialBlock
from smsurv.likelihood._risk_sets import RiskSets
from smsurv.models.cox._risk_set import RiskDesign, RiskSetModel
from smsurv.prediction._quantity import Quantities
from smsurv.response._histories import Histories, draw_histories
from smsurv.response._sample import Sample
from smsurv.results._rows import Observed


@saved_model("GhoshLinModel")
class GhoshLinModel(RiskSetModel):
    """Proportional rates of recurrent events in the presence of death.

    Build it with `from_formula`. Its results predict ``"mean"``, with intervals from a bootstrap
    over the subjects that runs when first needed. With ``start``, that is the increase since
    then; it is not conditional on being alive.
    """

    _title = "Ghosh-Lin model"
    _ratio = "rate ratio"
    _predicts = "mean"

    def __init__(
        self,
        formula: ParsedFormula,
        sample: Sample,
        terminal: str,
        weighting: str,
        weight_side: RightSide,
        terminal_weight: float,
    ) -> None:
        histories, sample = Histories.read(formula.responses[0], sample, [terminal])
        histories.require_unbroken("GhoshLinModel", sample, gaps=True)
        super().__init__(formula, sample, histories.to_frame())
        self._follow(histories, formula, {})
        self._by_survival, self._terminal_weight = weighting == "ipsw", terminal_weight
        self._kind = (
            f"Ghosh-Lin pseudo-likelihood ({weighting}, {weight_side.text}, {terminal_weight:g})"
        )
        survival, dead = histories.at_risk(), histories.dead
        self._sizes = survival.event + terminal_weight * dead
        for right in (formula.right, weight_side):
            right.refuse("frailty", "the model is marginal. Use JointFrailtyModel.")
        counted = replace(survival, event=self._sizes > 0)
        design = RiskDesign.build(formula.right, sample, counted, "MarginalIntensityModel")
        ending = (
            dead if self._by_survival else np.isin(np.arange(len(dead)), histories.last) & ~dead
        )
        self._weight_model = None
        if ending.any() and (self._by_survival or weight_side.columns):
            response = replace(survival, label="The model of the weights", event=ending)
            self._weight_model = RiskDesign.build(
                weight_side, sample, response, "MarginalIntensityModel"
            )
            self._formulas["Weights"] = weight_side.text
        self._adopt(design, robust=True)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        missing: str = "drop",
        *,
        groups: Any,
        terminal: str,
        weighting: str = "ipcw",
        weight_formula: str | None = None,
        terminal_weight: float = 0,
    ) -> Self:
        """Build the model.

        Parameters
        ----------
        formula : str
            ``Surv(start, stop, event)`` and terms free of time. Everyone starts at 0.
        data, subset, missing
            As for `HazardModel.from_formula`.
        groups : str or array_like
            The subjects.
        terminal : str
            The column that flags death.
        weighting : {"ipcw", "ipsw"}
            With ``"ipcw"`` the dead stay in the risk sets, so the ratios compare mean numbers of
            events, the dead adding none. With ``"ipsw"`` the living are weighted by the inverse of
            their survival, and the ratios compare rates among survivors.
        weight_formula : str, optional
            The right side of a Cox model of censoring, or of death, for the weights. By default
            Kaplan-Meier for ``"ipcw"``, and the model's own right side for ``"ipsw"``. The
            sandwich takes such weights as known; ``cov_type="bootstrap"`` does not.
        terminal_weight : float
            Count a death as this many events too (Mao and Lin 2016).
        """
        check_choice("weighting", weighting, ("ipcw", "ipsw"))
        if not isinstance(terminal, str):
            raise ValueError("terminal must name the column that flags death.")
        size = 0 if terminal_weight is None else terminal_weight
        if not (isinstance(size, int | float | np.number) and 0 <= size < np.inf):
            raise ValueError(f"terminal_weight must be a number, not below 0; it is {size!r}.")
        parsed, frame = read_formula(formula, data, arguments=[groups, terminal])
        side = parsed.right if weighting == "ipsw" else parsed.other_side("1")
        side = side if weight_formula is None else parsed.other_side(weight_formula)
        sample = draw_histories(frame, parsed, groups, {terminal: side}, subset, missing)
        return cls(parsed, sample, terminal, weighting, side, float(size))

    def _modelled(
        self, model: RiskDesign, sets: RiskSets, endings: Endings, weights: Floats
    ) -> RiskSets:
        """The risk sets under weights from a Cox model of death, or of censoring."""
        block = model.block(model.sets(weights, weights * model.survival.event))
        coordinates, found = model.solve(block)
        if found.failure:
            warn(f"The model of the weights did not converge: {found.failure}.", ConvergenceWarning)
        raw = coordinates.raw(found.params)
        baseline, rates, survival = block.baseline(raw), np.exp(block.linear(raw)), model.survival

        def level(times: Floats, strata: Ints, inclusive: bool) -> Floats:
            return baseline.grid.read(baseline.cumhaz, times, strata, inclusive)

        before_exit = level(survival.stop, model.codes, False)
        if self._by_survival:
            origins = level(np.where(survival.start > 0, survival.start, -1), model.codes, True)
            own = rates * (level(survival.stop, model.codes, True) - origins)
            so_far, (members,), kept = self._histories.sums_before(own), sets.members, []
            members = replace(members, scale=members.scale * np.exp(so_far[members.rows, None]))
            inverse = np.exp((so_far + rates * (before_exit - origins))[sets.events])
            sets = replace(sets, sizes=sets.sizes * inverse)
        else:
            members, kept = endings.afterlife(sets.grid), list(sets.members)
            origins, rates = before_exit, -rates
        codes = model.codes[members.rows]
        for stratum in np.flatnonzero(np.bincount(codes)):
            part = members.take(np.flatnonzero(codes == stratum))
            levels = level(sets.grid.times, np.full(len(sets.grid), stratum), False)
            kept += exponential_members(part, rates[part.rows], origins[part.rows], levels)
        return replace(sets, members=kept)

    def _block(self, weights: Floats) -> PartialBlock:
        design, last, dead = self._design, self._histories.last, self._histories.dead
        sets = design.sets(weights, weights * self._sizes)
        endings = Endings(
            last,
            design.survival.stop[last],
            design.codes[last],
            weights[last],
            ~dead[last],
            dead[last],
        )
        model = self._weight_model
        if model is not None and weights[model.survival.event].any():
            return design.block(self._modelled(model, sets, endings, weights))
        inverse = KaplanMeierWeights(sets, endings, False)
        return design.block(inverse.sets, correction=inverse.correction)

    def _counts(self) -> dict[str, float]:
        return self._histories.counts()

    def _notes(self) -> list[str]:
        meaning = (
            "rates among survivors"
            if self._by_survival
            else "mean numbers of events, the dead adding none"
        )
        notes = [f"The ratios compare {meaning}."]
        notes += (
            [f"A death counts as {self._terminal_weight:g} events."]
            if self._terminal_weight
            else []
        )
        return [*notes, *super()._notes()]

    def _finish(self, report: RecordBuilder) -> Quantities:
        if self._weight_model is not None and report.fit.options.cov_type != "bootstrap":
            report.notes.append(
                "The weights are taken as known; cov_type='bootstrap' allows for their estimation."
            )
        report.working_likelihood()
        return self._family(report, resample=True)

    def _observed(self, rows: Ints) -> list[Observed]:
        return [self._mean_curve(rows, self._histories.dead & (not self._by_survival), self._sizes)]
