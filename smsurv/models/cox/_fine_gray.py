"""The Fine-Gray model."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from smsurv._messages import listing, show
from smsurv._saved import saved_model
from smsurv._types import Bools, Floats, Ints
from smsurv.estimation._observed import population_request
from smsurv.estimation._problem import Diagnostics, ModelDescription, Problem
from smsurv.estimation._rows import ModelRows
from smsurv.estimation._weights import weight_arguments, with_effective_weights
from smsurv.formula._parse import ParsedFormula, read_formula
from smsurv.likelihood._inverse_weights import KaplanMeierWeights, ObservedSpells
from smsurv.likelihood._partial import PartialBlock
from smsurv.models._base import SurvivalModel
from smsurv.models.cox._baseline import step_quantities
from smsurv.models.cox._checks import schoenfeld_test
from smsurv.models.cox._keywords import refusing_exposures
from smsurv.models.cox._quantities import FINE_GRAY
from smsurv.models.cox._ranges import over_all_strata
from smsurv.models.cox._risk_set import PartialLikelihood, RiskDesign, partial_builder
from smsurv.nonparametric._steps import incidence
from smsurv.response._causes import read_causes
from smsurv.response._sample import Sample
from smsurv.response._selection import Selection
from smsurv.response._survival import Survival
from smsurv.results._record import CauseCoding
from smsurv.results._rows import Observed

# Rows count as split if most untied entries fall on a censoring time and few exits do, given enough
# of both that chance cannot explain it.
_FEWEST_COMPARED = 20
_MOST_ENTRIES = 0.75
_FEW_EXITS = 0.15


@saved_model("FineGrayModel")
class FineGrayModel(SurvivalModel):
    """Proportional subdistribution hazards for one of several competing causes.

    Build it with `from_formula`. A coefficient gives the direction of an effect on the cumulative
    incidence; it is not a ratio of real hazards. The covariance is that of Fine and Gray (1999).
    Its results predict ``"cif"``, with intervals from a bootstrap that runs when first needed.
    ``fit(cov_kwds={"n_boot": 200, "seed": 0})`` sets its size and its seed.

    Examples
    --------
    >>> import smsurv
    >>> data = smsurv.datasets.load("adverse_events")
    >>> model = smsurv.FineGrayModel.from_formula("Surv(months, cause) ~ C(arm)", data, cause=1)
    >>> model.fit().cov_type
    'cluster'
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
        cause: Any,
        censored: Any = 0,
        weights: Any = None,
        sampling_weights: Any = None,
        adaptive: bool = False,
    ) -> Self:
        """Build the model.

        Parameters
        ----------
        formula : str
            ``Surv(time, cause)``, or ``Surv(entry, time, cause)`` after late entry, with one row
            per subject. Entry and censoring must not depend on the covariates, except through
            ``strata()``: each stratum has its own baseline and its own inverse weights. A covariate
            may multiply a function of time, as in ``x + x:log(t)``.
        data, subset, missing
            As for `HazardModel.from_formula`.
        cause : object
            The cause of interest.
        censored : object
            The value that means no event, or None if no row is censored.
        weights, sampling_weights : str or array_like, optional
            As for `HazardModel.from_formula`. A weight repeats its subject, in the inverse weights
            too. The sandwich and the bootstrap take the weighted subject as one unit.
        adaptive : bool
            As for `HazardModel.from_formula`.

        Returns
        -------
        FineGrayModel
        """
        arguments = weight_arguments(weights, sampling_weights)
        parsed, frame = read_formula(
            formula, data, arguments=list(arguments.values()), adaptive=adaptive
        )
        selection = Selection(parsed.responses, [parsed.right], (), arguments, subset, missing)
        return cls(_problem(parsed, selection.draw(frame), cause, censored))


def _refuse_split_rows(any_cause: Survival, sample: Sample) -> None:
    """Raise if rows clearly continue one another, which would pass for censoring and late entry.

    Rounded times also make entries fall on censoring times, but then the exits do too.
    """
    entries, counts = np.unique(any_cause.start[any_cause.start > 0], return_counts=True)
    untied = entries[counts == 1]
    if len(untied) < _FEWEST_COMPARED:
        return
    censorings = any_cause.stop[~any_cause.event]
    continuing = np.isin(untied, censorings)
    if continuing.mean() < _MOST_ENTRIES:
        return
    exits = any_cause.stop[any_cause.event & (any_cause.stop <= untied.max())]
    if len(exits) >= _FEWEST_COMPARED and np.isin(exits, censorings).mean() < _FEW_EXITS:
        raise ValueError(
            "FineGrayModel takes one row per subject, but "
            f"{sample.rows(np.isin(any_cause.start, untied[continuing]))} start exactly where a "
            "censored row stops, as split rows do. Use CompetingRisksModel for covariates that "
            "change. For an effect that varies in time, join the rows and write x:log(t)."
        )


def _problem(formula: ParsedFormula, sample: Sample, cause: Any, censored: Any) -> Problem:
    any_cause, causes, sample = read_causes(formula.responses[0], sample, censored)
    matches = [key for key in causes if key == cause or str(key) == str(cause)]
    if not matches:
        raise ValueError(
            f"The cause {show(cause)} has no events. The causes are {listing(causes)}."
        )
    _refuse_split_rows(any_cause, sample)
    sample = with_effective_weights(sample)
    formula.right.refuse(
        "frailty", "the model is marginal. For dependent rows, fit with cov_kwds={'groups': ...}."
    )
    event = causes[matches[0]]
    competing = any_cause.event & ~event
    survival = replace(any_cause, event=event)
    design = RiskDesign.build(formula.right, sample, survival)

    outcome = any_cause.to_frame().assign(event=event + 2 * competing)
    counts = {**design.counts(), "Competing events": int(competing.sum())}
    rows = ModelRows(sample, outcome, counts, identity=design.identity())
    build = partial(_block, design, _spells(design, competing, sample))
    weighted = PartialLikelihood.of(design, build, rows.weights)
    meaning = f"The ratios are of subdistribution hazards of cause {matches[0]}."
    return Problem(
        description=ModelDescription(
            name="FineGrayModel",
            title="Fine-Gray model",
            kind="Fine-Gray pseudo-likelihood",
            formula=formula,
            ratio="sub-HR",
            notes=[meaning, *design.notes()],
            causes=CauseCoding(censored, matches[0]),
        ),
        rows=rows,
        processes={None: design.process(sample)},
        likelihood=partial_builder(weighted.blocks, working=True),
        quantities=partial(step_quantities, design, FINE_GRAY),
        diagnostics=Diagnostics(
            observed=partial(over_all_strata, partial(_aalen_johansen, competing)),
            proportional_hazards=partial(schoenfeld_test, design),
            why_not="its weighted risk sets make no martingale. Check it with plot_fit",
        ),
        default_cov_type=design.sandwich_type(),
    )


def _spells(design: RiskDesign, competing: Bools, sample: Sample) -> ObservedSpells:
    """Each row is the one spell of a subject."""
    survival = design.survival
    any_cause = survival.event | competing
    return ObservedSpells(
        rows=np.arange(len(competing)),
        start=survival.start,
        stop=survival.stop,
        strata=design.codes,
        entering=survival.start > 0,
        censored=~any_cause,
        exiting=any_cause,
        lingering=competing,
        subjects=sample.index,
    )


def _block(design: RiskDesign, spells: ObservedSpells, weights: Floats) -> PartialBlock:
    """After a competing event a subject stays at risk, weighted by its chance of follow-up."""
    sets = design.sets(weights, weights * design.survival.event)
    inverse = KaplanMeierWeights(sets, spells, weights, ties_first=True)
    return design.block(inverse.sets, correction=inverse.correction)


def _aalen_johansen(competing: Bools, problem: Problem, rows: Ints) -> list[Observed]:
    survival = problem.processes[None].survival.take(rows)
    ended = survival.event | competing[rows]
    times, risks = incidence(survival, problem.rows.weights[rows], survival.event, ended)
    # The model's curve can start no later than the first entry of all.
    times[0] = problem.processes[None].survival.start.min()
    return [Observed("Aalen-Johansen", times, risks, population_request(problem, "cif"))]
