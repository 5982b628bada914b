"""The illness-death model for onsets seen only between visits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from smsurv._messages import check_choice
from smsurv._saved import saved_model
from smsurv._types import Floats, Ints
from smsurv.estimation._follow_up import people_per_row, process_follow_up
from smsurv.estimation._observed import population_request
from smsurv.estimation._problem import (
    Diagnostics,
    LikelihoodBuilder,
    LikelihoodFactor,
    ModelDescription,
    Problem,
)
from smsurv.estimation._proportional import sandwich_model_test
from smsurv.estimation._rows import ModelRows
from smsurv.estimation._solution import Findings
from smsurv.estimation._weights import weight_arguments, with_effective_weights
from smsurv.formula._exposures import Exposures
from smsurv.likelihood._block import Block
from smsurv.likelihood._groups import Groups
from smsurv.likelihood._illness_death import IllnessDeathBlock
from smsurv.likelihood._illness_death_blocks import DeferredBlock, SplitBlock, split_off_selection
from smsurv.likelihood._onsets import Paths
from smsurv.models._base import SurvivalModel
from smsurv.models.illness_death._frailties import TransitionFrailties
from smsurv.models.illness_death._onset_formula import Formulas, read_formulas
from smsurv.models.illness_death._onset_terms import OnsetTerms, PeopleWithOnsets
from smsurv.models.illness_death._quantities import IllnessDeathQuantities
from smsurv.models.illness_death._states import DEATH_AFTER_ILLNESS, TRANSITIONS
from smsurv.models.illness_death._transitions import build_transitions
from smsurv.nonparametric._steps import product_limit
from smsurv.prediction._quantity import Quantity
from smsurv.response._intervals import Visits
from smsurv.response._sample import Sample
from smsurv.response._selection import Selection
from smsurv.response._survival import Survival
from smsurv.results._rows import FollowUp, Observed

# The follow-up is cut into at least this many panels of possible onsets.
_FEWEST_PANELS = 3


@saved_model("IllnessDeathModel")
class IllnessDeathModel(SurvivalModel):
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
    ``"le_if_ill"``           time lived ill by those, healthy at the start, who fall ill
    ``"le_alive"``            life left at each of ``times``, if alive then and healthy at the start
    ========================= ===========================================================

    A time of ``np.inf`` gives lifetime risks and unrestricted life expectancies. "Ill at the
    start" means an onset then, unless ``onset=`` gives an earlier time or a pair of bounds.

    Examples
    --------
    >>> import smsurv
    >>> data = smsurv.datasets.load("dementia").iloc[:300]
    >>> formula = "Interval(left, right, entry=entry) + Surv(time, dead) ~ log(t)"
    >>> res = smsurv.IllnessDeathModel.from_formula(formula, data).fit()
    >>> states = [res.predict(times=[85], which=p, start=70) for p in ("p00", "p01", "p02")]
    >>> sum(states).round(6).tolist()
    [1.0]
    """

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
        adaptive: bool = False,
        weights: Any = None,
        sampling_weights: Any = None,
        exposures: Exposures | None = None,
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
            ``{"01": "right side", "02": ..., "12": ...}``, for those that have their own. In that
            of 12, ``onset`` is the time of onset, unless the data have a column of that name.
        clock : {"markov", "semi-markov"}
            Under the second, ``t`` in the formula of 12 is the time since onset.
        correlated : bool
            Whether the log-normal ``frailty(g)`` terms of the transitions are correlated.
        adaptive : bool
            As for `HazardModel.from_formula`.
        weights : str or array_like, optional
            Counts: a weight of 2 is a repeated person, or with ``frailty()`` a repeated group,
            within which it must then be constant.
        sampling_weights : str or array_like, optional
            As for `HazardModel.from_formula`.
        exposures : Exposures, optional
            As for `HazardModel.from_formula`. Under the semi-Markov clock, 12 cannot read them.

        Returns
        -------
        IllnessDeathModel
        """
        check_choice("clock", clock, ("markov", "semi-markov"))
        weighting = weight_arguments(weights, sampling_weights)
        parsed, frame = read_formulas(
            formula, data, formulas, [*weighting.values()], adaptive, exposures
        )
        right_sides, columns = parsed.read_from_data()
        selection = Selection(
            parsed.main.responses, right_sides, columns, weighting, subset, missing
        )
        sample = with_effective_weights(selection.draw(frame))
        return cls(_problem(parsed, sample, clock == "semi-markov", bool(correlated)))


def _problem(formulas: Formulas, sample: Sample, semi_markov: bool, correlated: bool) -> Problem:
    visits = Visits.read(formulas.main, sample, semi_markov, formulas.reads_onset)
    right_sides = formulas.right_sides
    if semi_markov:
        right_sides[DEATH_AFTER_ILLNESS].refuse(
            "cumulative",
            "under the semi-Markov clock the time of 12 restarts at the onset, and that of the "
            "exposures does not. Use clock='markov', with a term such as s(t - onset) in 12.",
        )
    frailty = TransitionFrailties.read(list(right_sides.values()), sample, correlated)
    processes, onset_terms = build_transitions(
        right_sides, visits, sample, frailty, formulas.reads_onset
    )
    notes = []
    if semi_markov:
        notes.append("Semi-Markov clock: in 12, t is the time since onset.")
    if formulas.reads_onset:
        notes.append("In 12, onset is the time of onset, integrated out where it is not seen.")
    counts = visits.counts()
    clusters = None
    if frailty.term is not None:
        counts["Groups"] = len(frailty.term.levels)
        clusters = frailty.term.codes
    return Problem(
        description=ModelDescription(
            name="IllnessDeathModel",
            title="Illness-death model",
            kind="illness-death",
            formula=formulas.main,
            units="people",
            other_formulas={
                f"Transition {key}": right.text for key, right in formulas.overrides.items()
            },
            notes=notes,
        ),
        rows=ModelRows(sample, visits.to_frame(), counts, clusters),
        processes=processes,
        frailty=frailty,
        likelihood=LikelihoodBuilder(
            blocks=partial(_blocks, visits, onset_terms),
            start=partial(_constant_intensities, visits),
            factors=partial(_one_factor, visits),
        ),
        quantities=partial(_quantities, semi_markov, onset_terms),
        diagnostics=Diagnostics(
            observed=partial(_risk_of_death, visits),
            proportional_hazards=sandwich_model_test,
            follow_up=partial(_time_alive, visits),
            why_not="the times of onset are not seen. Check it with plot_fit and "
            "test_proportional_hazards",
        ),
    )


def _blocks(
    visits: Visits, onset_terms: OnsetTerms | None, problem: Problem, nodes: int, weights: Floats
) -> Sequence[Block]:
    """The likelihood. A block is laid out when it is first used, on the thread that uses it."""
    frailty = problem.frailty
    assert isinstance(frailty, TransitionFrailties)
    hazards = [process.hazard for process in problem.processes.values()]
    predictors = [hazard.design.predictor for hazard in hazards]
    columns = [hazard.columns for hazard in problem.hazards.values()]
    follow_up = visits.courses(from_zero=frailty.term is not None)
    spans = follow_up.needs(visits.semi_markov)
    rules = [
        predictor.rule(*span, nodes) for predictor, span in zip(predictors, spans, strict=True)
    ]
    widest_panel = (visits.time.max() - visits.entry.min()) / _FEWEST_PANELS

    # A person has one or two terms of the follow-up. Each goes to that person's block.
    row_blocks = problem.processes[TRANSITIONS[0]].blocks
    block_of_row = np.empty(len(weights), dtype=np.intp)
    place_in_block = np.empty(len(weights), dtype=np.intp)
    for number, rows in enumerate(row_blocks):
        block_of_row[rows] = number
        place_in_block[rows] = np.arange(len(rows))
    block_of_term = block_of_row[follow_up.rows]
    ends = np.cumsum(np.bincount(block_of_term))
    terms_of_block = np.split(np.argsort(block_of_term, kind="stable"), ends[:-1])

    def build(number: int) -> IllnessDeathBlock | SplitBlock:
        rows = row_blocks[number]
        terms = follow_up.take(terms_of_block[number])
        terms = replace(terms, rows=place_in_block[terms.rows])
        designs = [hazard.rows[number] for hazard in hazards]
        covariate = _onset_covariate(visits, onset_terms, problem, rows)
        labels = rows if frailty.term is None else frailty.term.codes[rows]
        groups = Groups.of(labels, rows, weights[rows])
        parts = []
        for part in split_off_selection(terms, groups, frailty.structure):
            paths = Paths(
                part, predictors, rules, designs, visits.semi_markov, nodes, widest_panel, covariate
            )
            parts.append(IllnessDeathBlock(paths, groups, frailty.structure, columns))
        return parts[0] if len(parts) == 1 else SplitBlock(*parts)

    blocks = []
    for number, rows in enumerate(row_blocks):
        error = frailty.structure.error_per_person * float(weights[rows].sum())
        blocks.append(DeferredBlock(partial(build, number), error))
    return blocks


def _onset_covariate(
    visits: Visits, onset_terms: OnsetTerms | None, problem: Problem, rows: Ints
) -> PeopleWithOnsets | None:
    """The onset as a covariate of some rows, if it is one."""
    if onset_terms is None:
        return None
    process = problem.processes[DEATH_AFTER_ILLNESS]
    design = process.hazard.design
    table = process.table.select(design.columns()).take(rows)
    return PeopleWithOnsets(onset_terms, design, table, visits.semi_markov)


def _constant_intensities(visits: Visits, problem: Problem) -> Floats:
    """The crude rates, as if each onset came halfway through its interval."""
    weights = problem.rows.weights
    followed = weights @ (visits.time - visits.entry)
    parts = []
    for process in problem.processes.values():
        survival = process.survival
        events = weights @ survival.event or weights.mean() / 2
        at_risk = weights @ (survival.stop - survival.start) or followed
        parts.append(process.hazard.parametrization.constant(events / at_risk))
    return np.concatenate(parts)


def _one_factor(visits: Visits, problem: Problem) -> list[LikelihoodFactor]:
    weights = problem.rows.weights
    onsets = weights @ (visits.right > visits.entry)
    return [LikelihoodFactor(slice(None), onsets + weights @ visits.dead)]


def _quantities(
    semi_markov: bool, onset_terms: OnsetTerms | None, problem: Problem, findings: Findings
) -> IllnessDeathQuantities:
    time_names = problem.description.time_names
    return IllnessDeathQuantities(
        problem.hazards, semi_markov, findings.fitted_frailty, onset_terms, time_names=time_names
    )


def _time_alive(visits: Visits, problem: Problem, quantity: Quantity) -> FollowUp:
    """Who is alive is known at all times, unlike who is ill, or for how long."""
    if visits.semi_markov and quantity.clock == DEATH_AFTER_ILLNESS:
        return process_follow_up(problem, quantity)
    return FollowUp("Number alive and followed", visits.entry, visits.time, people_per_row(problem))


def _risk_of_death(visits: Visits, problem: Problem, rows: Ints) -> list[Observed]:
    death = Survival("", visits.entry, visits.time, visits.dead).take(rows)
    times, alive = product_limit(death, problem.rows.weights[rows])
    return [Observed("Kaplan-Meier", times, 1 - alive, population_request(problem, "p02"))]
