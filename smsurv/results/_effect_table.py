"""The estimates of a fit's effects, and their table."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from smsurv._types import Floats
from smsurv.prediction._results import normal_quantile
from smsurv.results._record import FitRecord

_SMALLEST_P_VALUE = 0.001
# Outside this range, two decimals would show too few digits or too many.
_SMALLEST_PLAIN = 0.095
_LARGEST_PLAIN = 1000


class Ratio(NamedTuple):
    """A ratio with its limits, and the p-value of the test that it is one."""

    estimate: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    pvalue: float = np.nan


class Effect(NamedTuple):
    """A row of the table, in the reader's words.

    `outcome` tells several hazards apart, and is empty in a model of one. `measure` is what the
    ratio is called. The other texts are those of an `EffectContrast`.
    """

    outcome: str
    measure: str
    variable: str
    given: str
    level: str
    ratio: Ratio
    note: str
    is_interaction: bool


def estimate_ratio(record: FitRecord, weights: Floats, alpha: float) -> Ratio:
    """The ratio ``exp(w'b)``, with the limits ``exp(w'b -+ z sqrt(w'Vw))`` and Wald's p-value.

    If the fit keeps a bootstrap's refits, the limits are instead their percentiles.

    Parameters
    ----------
    record : FitRecord
        With the estimates b and their covariance V.
    weights : ndarray of shape (p,)
        The contrast w. If it is zero, the ratio is one and has no limits.
    alpha : float
        One minus the level of the limits.

    Returns
    -------
    Ratio
    """
    used = np.flatnonzero(weights)
    if not len(used):
        return Ratio(1.0)
    log_ratio = weights[used] @ record.params[used]
    variance = (weights[None] @ record.covariance)[0] @ weights
    error = np.sqrt(variance) if variance > 0 else np.nan
    limits = log_ratio + normal_quantile(alpha) * error * np.array([-1, 1])
    if record.refits is not None and not np.isnan(record.refits[:, used]).any():
        limits = np.quantile(record.refits[:, used] @ weights[used], [alpha / 2, 1 - alpha / 2])
    # An estimate that runs to infinity has limits that overflow.
    with np.errstate(over="ignore"):
        estimate, lower, upper = np.exp([log_ratio, *limits])
    return Ratio(estimate, lower, upper, 2 * ndtr(-abs(log_ratio / error)))


def ratio_text(value: float) -> str:
    """A ratio with two decimals, or two significant digits if it is very small or large."""
    if np.isnan(value):
        return ""
    return f"{value:.2f}" if _SMALLEST_PLAIN <= value < _LARGEST_PLAIN else f"{value:.2g}"


def limits_text(ratio: Ratio) -> str:
    """The limits of a ratio, such as "0.52 to 0.91", or nothing if it has none."""
    if np.isnan(ratio.lower):
        return ""
    return f"{ratio_text(ratio.lower)} to {ratio_text(ratio.upper)}"


def pvalue_text(pvalue: float) -> str:
    """A p-value with three decimals."""
    if np.isnan(pvalue):
        return ""
    return f"<{_SMALLEST_P_VALUE}" if pvalue < _SMALLEST_P_VALUE else f"{pvalue:.3f}"


def interval_heading(alpha: float) -> str:
    """Such as "95% CI"."""
    return f"{100 * (1 - alpha):g}% CI"


def _index(columns: Mapping[str, Sequence[str]]) -> pd.MultiIndex:
    """An index whose levels keep their order, so that pandas takes the rows as sorted."""
    coded = [pd.factorize(np.array(values, dtype=object)) for values in columns.values()]
    return pd.MultiIndex(
        levels=[levels for _, levels in coded],
        codes=[codes for codes, _ in coded],
        names=list(columns),
    )


def effects_frame(effects: Sequence[Effect], alpha: float, formatted: bool) -> pd.DataFrame:
    """The table. Its index has an outcome, a measure and modifiers only where they are needed."""
    keys = {}
    if any(effect.outcome for effect in effects):
        keys["outcome"] = [effect.outcome for effect in effects]
    heading = effects[0].measure
    if any(effect.measure != heading for effect in effects):
        keys["measure"] = [effect.measure for effect in effects]
        heading = "ratio"
    keys["variable"] = [effect.variable for effect in effects]
    if any(effect.given for effect in effects):
        keys["given"] = [effect.given for effect in effects]
    keys["level"] = [effect.level for effect in effects]

    ratios = [effect.ratio for effect in effects]
    columns: dict[str, Any]
    if formatted:
        columns = {
            heading: [ratio_text(ratio.estimate) for ratio in ratios],
            interval_heading(alpha): [limits_text(ratio) for ratio in ratios],
            "p-value": [pvalue_text(ratio.pvalue) for ratio in ratios],
        }
    else:
        names = [heading, "ci_lower", "ci_upper", "pvalue"]
        columns = dict(zip(names, np.array(ratios).T, strict=True))
    columns["note"] = [effect.note for effect in effects]
    return pd.DataFrame(columns, _index(keys))
