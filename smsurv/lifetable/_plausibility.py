"""Whether a life table's rates could be those of a human population.

Every judgement rests on medians over many cells, so that one odd cell neither causes nor hides it.
The level is judged at the oldest ages, where populations differ least.
"""

import numpy as np
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._messages import show, warn
from smsurv._types import Bools, Floats
from smsurv.lifetable._grid import Grid

# From this age on, published rates are noisy, capped or extrapolated.
NOISY_AGE = 95
# The level is judged on this many years of age, up to the table's end or to the noisy ages.
_YEARS_JUDGED = 20
# From this age on, a cell of a small population can hold one person, and so any rate.
_SPARSE_AGE = 85
# War, famine and chance do not take a rate this many times beyond the bounds below.
_BEYOND_DOUBT = 3
# At this rate, 86% die within a year.
_LETHAL_RATE = 2
_YOUNG_AGE = 50
# A table that ends before this age may have no death in its last cells by chance.
_OLD_AGE = 60
# Past this age, a small population may have no death in any year.
_LAST_AGE_WITH_DEATHS = 100

UNIT_ADVICE = (
    "It must be per person and year, not per thousand: divide percentages by 100, and rates per "
    "1,000 or 100,000 by that number."
)
_LOW_ADVICE = (
    "A life table's rates are per year, whatever the unit of follow-up: multiply daily ones by "
    "365.25, and monthly ones by 12."
)


def typical_rate(age: Floats) -> Floats:
    """A Gompertz-Makeham curve near today's adult mortality in rich countries: 0.05 at age 80."""
    return 3e-4 + 2e-5 * np.exp(0.098 * np.minimum(age, NOISY_AGE))


def _lowest_rate(age: Floats) -> Floats:
    """Under half the mortality of the longest-lived populations: 0.01 at age 80."""
    return 2e-5 + 4e-6 * np.exp(0.098 * np.minimum(age, NOISY_AGE))


def _highest_rates(grid: Grid) -> Floats:
    """For each age band, a rate above those of pre-industrial populations: 0.36 at age 80."""
    infancy = 0.5 * np.exp(-grid.ages)
    upper_ends = np.minimum(grid.ages + grid.widths, NOISY_AGE + _YEARS_JUDGED)
    return infancy + 0.05 + 6e-4 * np.exp(0.078 * upper_ends)


def judged_ages(ages: Floats) -> Bools:
    """Flag the oldest ages whose rates are reliable, or all ages if none is."""
    reliable = ages < NOISY_AGE
    if not reliable.any():
        return ~reliable
    return reliable & (ages > ages[reliable][-1] - _YEARS_JUDGED)


def _over_highest(grid: Grid) -> Floats:
    """For each stratum and year, the median ratio of the rates to the highest plausible ones."""
    ratios = grid.values / _highest_rates(grid)[:, None]
    return np.median(ratios[:, judged_ages(grid.ages)], axis=1)


def _over_lowest(grid: Grid) -> Floats:
    """Likewise to the lowest plausible rates. Cells without a death say nothing of the unit."""
    ratios = (grid.values / _lowest_rate(grid.ages)[:, None])[:, judged_ages(grid.ages)]
    medians = np.ma.median(np.ma.masked_equal(ratios, 0), axis=1)
    return np.ma.filled(medians, np.inf)


def exceeds_any_population(grid: Grid) -> bool:
    """Whether the rates as a whole are above those of any known population."""
    return bool(np.median(_over_highest(grid)) > 1)


def _example(grid: Grid, flagged: Bools) -> str:
    """Quote a typical rate from the flagged strata and years, a mask of that shape."""
    ages = np.flatnonzero(judged_ages(grid.ages))
    age = ages[len(ages) // 2]
    rate = np.median(grid.values[:, age][flagged])
    text = f"{grid.name!r} gives an annual rate of about {rate:.2g} at age {show(grid.ages[age])}"
    if flagged.all():
        return f"In the life table, {text}"
    stratum, year = np.argwhere(flagged)[0]
    return f"In part of the life table, such as {', '.join(grid.describe(stratum, year))}, {text}"


def _out_of_bounds(excess: Floats) -> Bools:
    """Flag whole strata whose `excess` is over 1, and single years that are far over.

    `excess` and the result have the shape (strata, years).
    """
    whole_strata = np.median(excess, axis=1, keepdims=True) > 1
    return whole_strata | (excess > _BEYOND_DOUBT)


def _warn_of_odd_cells(grid: Grid) -> None:
    odd = grid.values > _BEYOND_DOUBT * _highest_rates(grid)[:, None]
    odd[:, grid.ages >= _SPARSE_AGE] = False
    if odd.any():
        warn(
            f"The life table's {grid.name!r} is far above human mortality in "
            f"{grid.list_cells(odd)}. Check them for a misplaced decimal point.",
            DomainWarning,
        )


def _warn_of_zero_old_ages(grid: Grid) -> None:
    """Warn where the rates are zero from some age to the end, so that nobody would die."""
    if grid.ages[-1] < _OLD_AGE:
        return
    zero_to_the_end = np.logical_and.accumulate(grid.values[:, ::-1] == 0, axis=1)[:, ::-1]
    in_every_year = zero_to_the_end.all(axis=2, keepdims=True)
    ages = grid.ages[:, None]
    flagged = zero_to_the_end & (ages <= _SPARSE_AGE)
    flagged |= in_every_year & (ages <= _LAST_AGE_WITH_DEATHS)
    if flagged.any():
        stratum, age, year = np.argwhere(flagged)[0]
        place = ", ".join(grid.describe(stratum, year))
        example = f" (as for {place})" if place else ""
        warn(
            f"The life table's {grid.name!r} gives a rate of zero at every age from "
            f"{show(grid.ages[age])} on{example}, so nobody that old is expected to die. If zero "
            "stands for no value, drop those ages: the last rate is then carried on.",
            DomainWarning,
        )


def check_level(grid: Grid) -> None:
    """Refuse, or warn of, annual rates that no population has."""
    young = grid.values[:, grid.ages < _YOUNG_AGE]
    if young.size and np.median(young) > _LETHAL_RATE:
        raise ValueError(
            f"By the life table's {grid.name!r}, most people under {_YOUNG_AGE} would die within "
            f"a year. It must be of death, not of survival. {UNIT_ADVICE}"
        )
    if not np.ptp(grid.values, axis=1).any():
        # Rates that ignore age were made up on purpose, and follow no human curve.
        return
    _warn_of_zero_old_ages(grid)
    over_highest = _over_highest(grid)
    too_high = _out_of_bounds(over_highest)
    too_low = _out_of_bounds(1 / _over_lowest(grid))
    if too_high.any():
        message = f"{_example(grid, too_high)}, which is above any population's. {UNIT_ADVICE}"
        if np.median(over_highest) > _BEYOND_DOUBT:
            raise ValueError(message)
        warn(message, DomainWarning)
    elif too_low.any():
        message = f"{_example(grid, too_low)}, which is below any population's. {_LOW_ADVICE}"
        warn(message, DomainWarning)
    else:
        _warn_of_odd_cells(grid)
