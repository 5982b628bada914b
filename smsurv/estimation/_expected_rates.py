"""The argument ``expected``: reading the population's rates, and holding a fit against them."""

from typing import Any

from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv.estimation._population import PopulationRates
from smsurv.estimation._problem import Problem
from smsurv.estimation._solution import Findings
from smsurv.lifetable._expected_deaths import too_few_deaths
from smsurv.lifetable._life_table import LifeTable
from smsurv.lifetable._match import MatchedLifeTable
from smsurv.response._sample import Sample
from smsurv.response._survival import Survival
from smsurv.response._unread_entries import warn_of_unread_entries

# Rates that would give this many times the deaths seen, and some more, are in another unit. The
# margin allows for rates that are known at exit only, where they are highest.
_TOO_MANY_DEATHS = 2.5
_CHANCE_DEATHS = 10
# Mortality rises by a tenth per year of age, so rates at exit overstate ten years by this factor.
_EXIT_RATE_MARGIN = 1.6
# Rates that explain a smaller share of the deaths may be in another unit too.
_TOO_FEW_DEATHS = 0.005
# A doubtful fit whose excess explains a smaller share of the deaths has found none.
_NO_EXCESS = 0.02
# No cohort dies at under a tenth of its population's rate.
_LEAST_MORTALITY_RATIO = 0.1
_DIVIDE = "If the column holds expected deaths, divide it by the person-time."


def matched_table(expected: Any) -> MatchedLifeTable | None:
    """The life table that ``expected`` is; None if it is a column of rates."""
    if expected is None or isinstance(expected, LifeTable):
        raise TypeError("expected must be a column of hazards, or table.match(age=..., year=...).")
    return expected if isinstance(expected, MatchedLifeTable) else None


def population_rates(
    sample: Sample, survival: Survival, table: MatchedLifeTable | None, additive: bool
) -> PopulationRates:
    """The rates of some rows: from a life table, or else from the sample's ``expected``."""
    warn_of_unread_entries(survival, sample)
    if table is None:
        at_exit = sample.non_negative("expected")
        assert at_exit is not None
        population = PopulationRates(at_exit, None, additive)
    else:
        lives = table._follow(sample.table, survival.start, survival.end)
        population = PopulationRates.of_table(lives, survival, additive)
    impossible = survival.event & (population.at_exit == 0)
    if not additive and impossible.any():
        raise ValueError(
            f"The expected rate is zero in {sample.rows(impossible)} with an event, "
            "which no multiple of it could explain. Correct the rates, or use scale='additive'."
        )
    return population


def _population_deaths(part: Problem) -> float:
    process = next(iter(part.processes.values()))
    assert process.population is not None
    return process.population.expected_events(process.survival, part.rows.weights)


def check_expected_deaths(problem: Problem, findings: Findings) -> None:
    """Rates in another unit, or of a frailer population, can fit well and still mislead."""
    expected = problem.total(_population_deaths)
    seen = problem.counts.events
    process = next(iter(problem.processes.values()))
    assert process.population is not None
    tabulated = process.survival.tabulated
    margin = _EXIT_RATE_MARGIN if process.population.lives is None and not tabulated else 1
    shortfall = too_few_deaths(seen, expected) if seen * margin < expected else None
    advice = "Check that the expected rates are in the unit of follow-up."
    if tabulated:
        advice = f"{advice} {_DIVIDE}"
        if shortfall is not None:
            shortfall = f"{shortfall} {_DIVIDE}"
    if expected > _TOO_MANY_DEATHS * seen + _CHANCE_DEATHS:
        findings.caution(
            f"The expected rates alone would give about {expected:,.0f} deaths, but the data "
            f"have {seen:,.0f}. {advice}",
            SpecificationWarning,
        )
    elif shortfall is not None:
        findings.caution(shortfall, SpecificationWarning)
    elif 0 < expected < _TOO_FEW_DEATHS * seen:
        findings.notes.append(
            f"The expected rates explain only {expected / seen:.2%} of the deaths, so net "
            f"survival is all but overall survival. {advice}"
        )


def check_ratio_of_cells(problem: Problem, findings: Findings) -> None:
    """A multiple of the rates fits as well if a table's expected deaths are given as its rates."""
    if not next(iter(problem.processes.values())).survival.tabulated:
        return
    expected = problem.total(_population_deaths)
    seen = problem.counts.events
    if _LEAST_MORTALITY_RATIO * expected > seen + _CHANCE_DEATHS:
        findings.caution(
            f"The expected rates would give {expected:,.0f} events, but the table has {seen:,.0f}, "
            f"which is a ratio of {seen / expected:.2g}. expected= takes rates. {_DIVIDE}",
            SpecificationWarning,
        )


def explain_lack_of_excess(problem: Problem, findings: Findings, excess_deaths: float) -> None:
    """Name the commonest cause of a doubtful fit, if it expects so few `excess_deaths`."""
    if not excess_deaths > max(0.5, _NO_EXCESS * problem.counts.events):
        findings.failure = (
            "the data show no excess mortality, so the log excess hazard drifts to minus "
            "infinity (check that the expected rates are in the unit of follow-up)"
        )
