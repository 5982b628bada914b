"""From each kind of column that life tables publish, to annual rates."""

from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._messages import show, warn
from smsurv._types import Floats, Ints
from smsurv.lifetable._grid import Grid
from smsurv.lifetable._plausibility import (
    NOISY_AGE,
    UNIT_ADVICE,
    exceeds_any_population,
    judged_ages,
    typical_rate,
)

# No age has an annual rate near this; rates per thousand soon pass it.
_HIGHEST_RATE = 20
# Mortality falls through childhood, and rises from about this age on.
_AGE_OF_LEAST_MORTALITY = 10
# Before this age, no table reaches a true rate of 1 and stays there.
_AGE_OF_CAPPED_RATES = 105
# The yearly growth of the log of adult mortality, which so doubles every seven years.
_GOMPERTZ_SLOPE = 0.1
# In years. A band wider than this is mostly young ages, where that growth does not hold.
_WIDEST_STEP = 10
# The longest-lived populations have about 0.4 times the typical rates.
_LEAST_RELATIVE_MORTALITY = 0.36
# The same bound for a column that ends in certain death, as annual chances by band seldom do.
_LEAST_RELATIVE_MORTALITY_IF_CLOSED = 0.28
# Survivors from birth, read as annual chances, give over this many times the typical rates.
_RELATIVE_MORTALITY_OF_SURVIVORS = 2.5
# From this age on, not even rounding makes the chance of dying zero.
_AGE_OF_NONZERO_CHANCES = 60


def _adult_profile(grid: Grid) -> Floats:
    """The median value at each reliable age past childhood, or in childhood if there are none."""
    reliable = grid.ages < NOISY_AGE
    adult = reliable & (grid.ages >= _AGE_OF_LEAST_MORTALITY)
    profile = np.median(grid.values, axis=(0, 2))
    return profile[adult] if adult.sum() > 1 else profile[reliable]


def _refuse_survival_as_mortality(grid: Grid) -> None:
    """Refuse a column of mortality that is high in the young and falls with age."""
    profile = _adult_profile(grid)
    if len(profile) < 2:
        return
    younger, older = np.array_split(profile, 2)
    if np.median(younger) <= max(np.median(older), 0.5):
        return
    raise ValueError(
        f"In the life table, {grid.name!r} falls with age, from {profile[0]:.6g} to "
        f"{profile[-1]:.6g}. It must be of death, not of survival, and per person, not per "
        "thousand. Name chances of surviving (px) in survival=, and the number left alive (lx) "
        "in survivors=."
    )


def _refuse_mortality_as_survival(grid: Grid) -> None:
    """Refuse a column of survival that is low even in the younger half of the table."""
    profile = _adult_profile(grid)
    if len(profile) < 2:
        return
    younger = profile[: len(profile) // 2]
    if np.median(younger) < 0.5 and profile[0] <= profile[-1]:
        raise ValueError(
            f"In the life table, {grid.name!r} is only {profile[0]:.3g} in the young, and does "
            "not fall with age, so it is no chance of surviving. Name chances of dying (qx) in "
            "probability=, and death rates (mx) in rate=."
        )


def _relative_mortality(grid: Grid, rates: Floats, places: Ints) -> float:
    """The median ratio of rates to typical ones, over the age bands at `places`."""
    middles = grid.ages[places] + grid.widths[places] / 2
    return float(np.median(rates[:, places] / typical_rate(middles)[:, None]))


def _refuse_chances_since_birth(grid: Grid, cumhaz: Floats) -> None:
    """Refuse chances that run from the table's first age, and not from each cell's."""
    if len(grid.ages) < 3 or cumhaz[:, 0].any() or (cumhaz[:, 1:] < cumhaz[:, :-1]).any():
        return
    places = np.flatnonzero(judged_ages(grid.ages))
    too_high = _relative_mortality(grid, cumhaz, places) > _RELATIVE_MORTALITY_OF_SURVIVORS
    if too_high or grid.ages[0] >= _AGE_OF_NONZERO_CHANCES:
        raise ValueError(
            f"In the life table, {grid.name!r} accumulates from age {show(grid.ages[0])}, and is "
            "not the chance within each age. Name the share left alive (lx) in survivors=."
        )


def _guess_span(grid: Grid, cumhaz: Floats) -> str:
    """Whether chances are over a "year" or a whole "band". Warn unless only one is plausible.

    The two readings differ by the bands' width, mostly 5, and so do the mortalities of today and
    of two centuries ago. The level of the chances therefore cannot always tell.
    """
    # The last band is left out, since it is usually open.
    wide = np.flatnonzero(grid.widths[:-1] > 1)
    if not len(wide) or 2 * len(wide) < len(grid.ages) - 1:
        return "year"
    oldest = wide[judged_ages(grid.ages[wide])][-2:]
    closed = bool(np.isinf(cumhaz[:, -1]).all())
    least = _LEAST_RELATIVE_MORTALITY_IF_CLOSED if closed else _LEAST_RELATIVE_MORTALITY
    if _relative_mortality(grid, cumhaz / grid.widths[:, None], oldest) < least:
        return "year"
    if exceeds_any_population(replace(grid, values=cumhaz)):
        return "band"
    reading = "over the whole band" if closed else "annual"
    warn(
        f"The life table has bands of {show(grid.widths[oldest[-1]])} years, and {grid.name!r} "
        f"could be annual or over the whole band. It is read as {reading}. Pass span='band' for "
        "the nqx or npx of an abridged table, and span='year' for annual chances.",
        DomainWarning,
    )
    return "band" if closed else "year"


def _close(grid: Grid, rates: Floats, growth: Floats) -> Floats:
    """Replace the infinite rates that end a table by `growth` times those of the age before."""
    rates = rates.copy()
    for age in range(1, len(grid.ages)):
        closing = np.isinf(rates[:, age:]).all(axis=1)
        rates[:, age] = np.where(closing, growth[age - 1] * rates[:, age - 1], rates[:, age])
    grid.refuse(np.isinf(rates), "certain death before its last age", "Correct them.")
    return rates


def _annual_rates(grid: Grid, cumhaz: Floats, span: str) -> Floats:
    """Annual rates from the cumulative hazard over a year, or over the band, of each cell.

    Parameters
    ----------
    grid : Grid
    cumhaz : ndarray of shape (strata, ages, years)
        ``-log(chance of surviving)``, which is infinite where a table closes.
    span : {"year", "band"}

    Returns
    -------
    ndarray of shape (strata, ages, years)
        ``cumhaz / width``, where the width is 1 for the span of a year.
    """
    if span == "year":
        return _close(grid, cumhaz, np.ones(len(grid.ages)))
    # An open band with the rate of the five years before it would be some 40% too low.
    extrapolated = (grid.widths > 1) & (grid.ages < _AGE_OF_CAPPED_RATES)
    growth = np.where(
        extrapolated, np.exp(_GOMPERTZ_SLOPE * np.minimum(grid.widths, _WIDEST_STEP)), 1
    )
    return _close(grid, cumhaz / grid.widths[:, None], growth)


def _from_chances(grid: Grid, cumhaz: Floats, span: str | None) -> Floats:
    _refuse_chances_since_birth(grid, cumhaz)
    return _annual_rates(grid, cumhaz, span or _guess_span(grid, cumhaz))


def _from_rates(grid: Grid) -> Floats:
    rates = grid.values
    _refuse_survival_as_mortality(grid)
    grid.refuse(rates > _HIGHEST_RATE, f"an impossibly high {grid.name!r}", UNIT_ADVICE)
    ends_at_one = len(grid.ages) > 2 and (rates[:, -1] == 1).all() and (rates[:, -2] < 1).all()
    if ends_at_one and grid.ages[-1] < _AGE_OF_CAPPED_RATES:
        warn(
            f"The life table's {grid.name!r} ends at exactly 1, as chances of dying (qx) do. If "
            "that is what it holds, name it in probability=, not in rate=.",
            DomainWarning,
        )
    return rates


def _from_probabilities(grid: Grid, span: str | None) -> Floats:
    _refuse_survival_as_mortality(grid)
    grid.refuse(grid.values > 1, f"an impossibly high {grid.name!r}", UNIT_ADVICE)
    with np.errstate(divide="ignore"):
        cumhaz = -np.log1p(-grid.values)
    return _from_chances(grid, cumhaz, span)


def _from_survival(grid: Grid, span: str | None) -> Floats:
    grid.refuse(
        grid.values > 1,
        f"a chance of surviving, {grid.name!r}, above 1",
        "Divide percentages by 100, and name the number left alive (lx) in survivors=.",
    )
    _refuse_mortality_as_survival(grid)
    with np.errstate(divide="ignore"):
        cumhaz = np.abs(np.log(grid.values))
    return _from_chances(grid, cumhaz, span)


def _from_survivors(grid: Grid) -> Floats:
    alive = grid.values
    grid.refuse(
        np.diff(alive, axis=1, prepend=np.inf) > 0,
        f"more survivors, {grid.name!r}, than at the age before",
        "Name the number left alive at each exact age (lx).",
    )
    # Nobody outlives the last band.
    alive_at_end = np.concatenate([alive[:, 1:], np.zeros_like(alive[:, :1])], axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        cumhaz = np.where(alive_at_end > 0, np.log(alive / alive_at_end), np.inf)
    return _annual_rates(grid, cumhaz, "band")


def as_rates(grid: Grid, measure: str, span: str | None) -> Grid:
    """Turn a table's values into annual rates, or refuse values that are of another kind.

    Parameters
    ----------
    grid : Grid
    measure : {"rate", "probability", "survival", "survivors"}
        What the user says that the values are.
    span : {"year", "band"} or None
        The time that a chance of dying or surviving covers. None judges it from the values.

    Returns
    -------
    Grid
    """
    if measure == "rate":
        rates = _from_rates(grid)
    elif measure == "probability":
        rates = _from_probabilities(grid, span)
    elif measure == "survival":
        rates = _from_survival(grid, span)
    else:
        rates = _from_survivors(grid)
    return replace(grid, values=rates)
