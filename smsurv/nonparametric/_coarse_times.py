"""The bias of a curve ``exp(-K)`` where many deaths share their time."""

from collections.abc import Iterable

import numpy as np
from scipy.special import digamma
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import warn
from smsurv.nonparametric._cohort import Cohort

# A smaller bias is under a point of a survival that is reported in percent.
_LARGE_BIAS = 0.01


def _bias_of_ties(cohort: Cohort) -> float:
    """The most by which ties raise the survival of all causes, where that exceeds its error.

    With d deaths among n at risk, K grows by ``d / n``. Had they come one by one, it would have
    grown by ``1 / n + ... + 1 / (n - d + 1)``, which is a difference of digamma functions.
    """
    survival = cohort.survival
    times, deaths = np.unique(survival.stop[survival.event], return_counts=True)
    at_risk = cohort.rows_at_risk(times)
    tied = np.exp(-np.cumsum(deaths / at_risk))
    untied = np.exp(-np.cumsum(digamma(at_risk + 1) - digamma(at_risk - deaths + 1)))
    errors = tied * np.sqrt(np.cumsum(deaths / at_risk**2))
    bias = tied - untied
    return float(bias[bias > errors].max(initial=0))


def warn_of_coarse_times(cohorts: Iterable[Cohort]) -> None:
    """Warn if the times are rounded so coarsely that a curve is clearly too high."""
    bias = max(_bias_of_ties(cohort) for cohort in cohorts)
    if bias > _LARGE_BIAS:
        warn(
            f"So many deaths share their time that the estimate is too high, by some {bias:.2f} "
            "at its worst: it takes the times as exact. Give the follow-up in days, or fit "
            "ExcessHazardModel to Interval(left, right).",
            SpecificationWarning,
        )
