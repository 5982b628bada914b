"""The Ghosh-Lin model."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from smsurv._messages import check_choice, count
from smsurv._saved import saved_model
from smsurv._types import Bools, Floats, Ints
from smsurv.estimation._observed import mean_curve
from smsurv.estimation._problem import Diagnostics, ModelDescription, Problem
from smsurv.estimation._rows import ModelRows
from smsurv.estimation._solution import Findings
from smsurv.estimation._weights import weight_arguments
from smsurv.formula._parse import ParsedFormula, RightSide, read_formula
from smsurv.likelihood._inverse_weights import KaplanMeierWeights, ObservedSpells
from smsurv.likelihood._partial import PartialBlock
from smsurv.models._base import SurvivalModel
from smsurv.models.cox._baseline import step_quantities
from smsurv.models.cox._event_weights import WeightedEvents, event_size, read_weighted_events
from smsurv.models.cox._keywords import refusing_exposures
from smsurv.models.cox._quantities import GHOSH_LIN, StepQuantities
from smsurv.models.cox._ranges import over_all_strata
from smsurv.models.cox._risk_set import PartialLikelihood, RiskDesign, partial_builder
from smsurv.models.cox._survivor_weights import WeightModel
from smsurv.models.cox._time_terms import refuse_time
from smsurv.response._histories import Histories, draw_histories
from smsurv.response._sample import Sample
from smsurv.results._rows import Observed


@saved_model("GhoshLinModel")
class GhoshLinModel(SurvivalModel):
    """Proportional rates of recurrent events in the presence of death.

    Build it with `from_formula`. Its results predict ``"mean"``, with intervals from a bootstrap
    over the subjects that runs when first needed. With ``start``, that is the increase since
    then; it is not conditional on being alive. ``fit(cov_kwds={"n_boot": 200, "seed": 0})`` sets
    the size and the seed of that bootstrap.

    Examples
    --------
    >>> import smsurv
    >>> data = smsurv.datasets.load("admissions")
    >>> model = smsurv.GhoshLinModel.from_formula(
    ...     "Surv(start, stop, event) ~ treated", data, groups="id", terminal="death"
    ... )
    >>> model.fit().predict({"treated": [0, 1]}, times=[2]).shape
    (2,)
    """

    _bootstraps_curves = True

    @classmethod
    @refusing_exposures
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
        event_weights: Any = None,
        weights: Any = None,
        sampling_weights: Any = None,
        adaptive: bool = False,
    ) -> Self:
        """Build the model.

        Parameters
        ----------
        formula : str
            ``Surv(start, stop, event)`` and terms free of time. A subject is not observed before
            its first row, nor in a gap between its rows. Late entry needs the default weighting,
            and must not depend on the covariates, except through ``strata()``.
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
            Kaplan-Meier within each stratum for ``"ipcw"``, and the model's own right side for
            ``"ipsw"``. The sandwich takes such weights as known; ``cov_type="bootstrap"`` does
            not. A model of censoring takes no gaps, and has only the strata that it names.
        terminal_weight : float
            Count a death as this many events too (Mao and Lin 2016).
        event_weights : str, array_like or dict, optional
            Count each recurrence as this many events: a column, or one value per row, which is
            read only where there is a recurrence. If the response's event holds kinds of
            recurrence, a dict from each kind to its weight; the value 0 is no event.
        weights, sampling_weights : str or array_like, optional
            As for `HazardModel.from_formula`, but constant within a subject. A weight repeats its
            subject, in the inverse weights too. The sandwich and the bootstrap take the weighted
            subject as one unit.
        adaptive : bool
            As for `HazardModel.from_formula`.

        Returns
        -------
        GhoshLinModel
        """
        check_choice("weighting", weighting, ("ipcw", "ipsw"))
        if not isinstance(terminal, str):
            raise ValueError("terminal must name the column that flags death.")
        death_size = event_size(
            "terminal_weight", 0 if terminal_weight is None else terminal_weight
        )
        subject_weights = weight_arguments(weights, sampling_weights)
        arguments = [groups, terminal, event_weights, *subject_weights.values()]
        parsed, frame = read_formula(formula, data, arguments=arguments, adaptive=adaptive)
        if weight_formula is not None:
            weight_side = parsed.other_side(weight_formula)
        elif weighting == "ipsw":
            weight_side = parsed.right
        else:
            weight_side = parsed.other_side("1")
        sample = draw_histories(
            frame, parsed, groups, {terminal: weight_side}, subset, missing, subject_weights
        )
        events = read_weighted_events(parsed.responses[0], sample, terminal, event_weights)
        return cls(_problem(parsed, events, weighting, weight_side, death_size))


def _follows_on(histories: Histories) -> Bools:
    """Whether each row starts where the subject's row before it stops."""
    survival = histories.survival
    return (histories.previous >= 0) & (survival.start == survival.stop[histories.previous])


@dataclass(frozen=True, eq=False)
class _WeightedRates:
    """The rows of a Ghosh-Lin model, and how they are weighted.

    Attributes
    ----------
    sizes : ndarray of shape (nobs,)
        The number of events that each row's end counts as.
    among_survivors : bool
        Whether the living are weighted by their inverse survival; if not, the dead stay at risk.
    weight_design : RiskDesign or None
        The Cox model of death or of censoring. Without one the weights are Kaplan-Meier's.
    """

    design: RiskDesign
    histories: Histories
    sizes: Floats
    among_survivors: bool
    weight_design: RiskDesign | None

    @cached_property
    def spells(self) -> ObservedSpells:
        """Each subject's rows, joined for as long as there is no gap and no change of stratum."""
        histories = self.histories
        survival = self.design.survival
        strata = self.design.codes
        order = histories.order
        # These run over the rows by subject, then time.
        resumes = _follows_on(histories)[order]
        continues = resumes & (strata[order] == strata[histories.previous[order]])
        firsts = np.flatnonzero(~continues)
        lasts = np.append(firsts[1:], len(order)) - 1
        moves_on = np.append(resumes[1:], False)[lasts]
        rows = order[lasts]
        start = survival.start[order[firsts]]
        dead = histories.dead[rows]
        return ObservedSpells(
            rows=rows,
            start=start,
            stop=survival.stop[rows],
            strata=strata[rows],
            entering=(start > 0) & ~resumes[firsts],
            censored=~dead & ~moves_on,
            exiting=dead,
            lingering=dead,
            subjects=histories.labels[histories.subjects[rows]],
        )

    def block(self, weights: Floats) -> PartialBlock:
        design = self.design
        sets = design.sets(weights, weights * self.sizes)
        if self.weight_design is None or not weights[self.weight_design.survival.event].any():
            inverse = KaplanMeierWeights(sets, self.spells, weights, ties_first=False)
            return design.block(inverse.sets, correction=inverse.correction)
        model = WeightModel.fit(self.weight_design, weights)
        if self.among_survivors:
            return design.block(model.inflating_survivors(sets, self.histories))
        dead = self.spells.afterlife(sets.grid, weights)
        return design.block(model.keeping_the_dead(sets, dead))

    def quantities(self, problem: Problem, findings: Findings) -> StepQuantities:
        if self.weight_design is not None and findings.solution.options.cov_type != "bootstrap":
            findings.notes.append(
                "The weights are taken as known; cov_type='bootstrap' allows for their estimation."
            )
        return step_quantities(self.design, GHOSH_LIN, problem, findings)

    def observed(self, problem: Problem, rows: Ints) -> list[Observed]:
        dead = self.histories.dead
        if self.among_survivors:
            dead = np.zeros_like(dead)
        return [mean_curve(problem, rows, dead, self.sizes)]


def _refuse_late_entry(histories: Histories, sample: Sample) -> None:
    """A Cox model gives the chances of surviving, or of being observed, only from time 0."""
    advice = (
        "Under weighting='ipsw' or a weight_formula, everyone must be followed from 0. Use the "
        "default weighting, or MarginalIntensityModel for the rates among survivors."
    )
    if "missing values" in sample.dropped:
        dropped = count(sample.dropped["missing values"])
        advice += f" If this comes of the {dropped} dropped for missing values, fill them in."
    late = (histories.previous < 0) & (histories.survival.start > 0)
    histories.refuse(late, "a first start above 0 (late entry)", advice)


def _weight_design(
    right: RightSide, sample: Sample, histories: Histories, among_survivors: bool
) -> RiskDesign | None:
    """The Cox model of death, or of censoring; None where Kaplan-Meier will do."""
    if among_survivors or right.columns:
        _refuse_late_entry(histories, sample)
    ending = histories.dead
    if not among_survivors:
        if right.columns and histories.dead.any():
            histories.refuse(
                (histories.previous >= 0) & ~_follows_on(histories),
                "gaps between rows",
                "A Cox model of censoring does not know of gaps, so the dead would weigh too much. "
                "Leave out weight_formula, and use strata() where censoring differs.",
            )
        ending = np.isin(np.arange(len(sample)), histories.last) & ~histories.dead
    if not ending.any() or not (among_survivors or right.columns):
        return None
    response = replace(histories.at_risk(), label="The model of the weights", event=ending)
    return RiskDesign.build(right, sample, response)


def _notes(among_survivors: bool, terminal_weight: float, weighted_events: bool) -> list[str]:
    notes = ["The ratios compare mean numbers of events, the dead adding none."]
    if among_survivors:
        notes = ["The ratios compare rates among survivors."]
    if weighted_events:
        notes.append("Each recurrence counts by its event weight.")
    if terminal_weight:
        notes.append(f"A death counts as {terminal_weight:g} events.")
    return notes


def _problem(
    formula: ParsedFormula,
    events: WeightedEvents,
    weighting: str,
    weight_side: RightSide,
    terminal_weight: float,
) -> Problem:
    histories = events.histories
    rows = ModelRows.of_subjects(events.sample, histories)
    sample = rows.sample
    for right in (formula.right, weight_side):
        right.refuse("frailty", "the model is marginal. Use JointFrailtyModel.")
        refuse_time(right, "GhoshLinModel", "MarginalIntensityModel")
    survival = histories.at_risk()
    weighted_events = not np.array_equal(events.sizes, survival.event)
    sizes = events.sizes + terminal_weight * histories.dead
    counted = replace(survival, event=sizes > 0)
    design = RiskDesign.build(formula.right, sample, counted)
    identity = design.identity()
    if weighted_events:
        identity.append(sizes)
    rows = replace(rows, identity=identity)

    among_survivors = weighting == "ipsw"
    weight_design = _weight_design(weight_side, sample, histories, among_survivors)
    rates = _WeightedRates(design, histories, sizes, among_survivors, weight_design)
    weighted = PartialLikelihood.of(design, rates.block, rows.weights)
    settings = f"{weighting}, {weight_side.text}, {terminal_weight:g}"
    return Problem(
        description=ModelDescription(
            name="GhoshLinModel",
            title="Ghosh-Lin model",
            kind=f"Ghosh-Lin pseudo-likelihood ({settings})",
            formula=formula,
            ratio="rate ratio",
            other_formulas={} if weight_design is None else {"Weights": weight_side.text},
            notes=[*_notes(among_survivors, terminal_weight, weighted_events), *design.notes()],
        ),
        rows=rows,
        processes={None: design.process(sample)},
        likelihood=partial_builder(weighted.blocks, working=True),
        quantities=rates.quantities,
        diagnostics=Diagnostics(
            observed=partial(over_all_strata, rates.observed),
            why_not="its weighted risk sets make no martingale. Check it with plot_fit",
        ),
        default_cov_type=design.sandwich_type(),
    )
