"""A cohort's deaths, held against those that its life table expects."""

from scipy.special import gammaincc

# One cohort in a thousand that dies just as the population does is told otherwise.
_FALSE_ALARMS = 1e-3
# In a large cohort, a smaller shortfall can be significant and yet within a table's own error.
_NEGLIGIBLE_SHORTFALL = 0.03


def too_few_deaths(
    observed: float, expected: float, cohort: str = "The cohort", comparisons: int = 1
) -> str | None:
    """Say so if a cohort has clearly fewer deaths than the population's rates alone would give.

    Without excess mortality the number of deaths, D, is about Poisson with the mean `expected`.
    A shortfall is clear if ``P(D <= observed) < 0.001 / comparisons``, and it is over 3%.

    Parameters
    ----------
    observed : float
        The number of deaths.
    expected : float
        The population's cumulative hazard over each person's follow-up, summed.
    cohort : str
        What the message calls these people.
    comparisons : int
        The number of cohorts that are checked together.

    Returns
    -------
    str or None
        The text of a warning, or None if there is nothing to say.

    Examples
    --------
    >>> too_few_deaths(90, 100) is None
    True
    >>> too_few_deaths(50, 100)
    'The cohort has fewer deaths than its life table expects: 50 against 100. ...'
    """
    if not observed < (1 - _NEGLIGIBLE_SHORTFALL) * expected:
        return None
    # This is the Poisson distribution function, but it also takes a weighted count.
    if gammaincc(observed + 1, expected) >= _FALSE_ALARMS / comparisons:
        return None
    return (
        f"{cohort} has fewer deaths than its life table expects: {observed:,.0f} against "
        f"{expected:,.0f}. The excess hazard is then negative, and net survival above 1. Check "
        "that the expected rates are in the unit of follow-up, that the event marks deaths of "
        "every cause, and that the table describes these people, who may be healthier."
    )
