"""The estimates of a fit's effects, and their table."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from smsurv._labels import Labels
from smsurv._types import Floats
from smsurv.prediction._results import normal_quantile
from smsurv.results._record import FitRecord

_SMALLEST_P_VALUE = 0.001
# Outside this range, two decimals would show too few digits or too many.
_SMALLEST_PLAIN = 0.095
_LARGEST_PLAIN = 1000
# A ratio near one gets up to this many decimals, so that its limits differ.
_MOST_DECIMALS = 6
# A log ratio that runs to infinity stops near 20, whereas a real one is below this, or log(1,000).
_RUNAWAY_LOG_RATIO = 7


class Ratio(NamedTuple):
    """A ratio with its limits, and the p-value of the test that it is one."""

    estimate: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    pvalue: float = np.nan

    @property
    def is_reference(self) -> bool:
        """Whether it compares a level with itself."""
        return self.estimate == 1 and bool(np.isnan(self.lower))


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


def runs_to_infinity(record: FitRecord, weights: Floats) -> bool:
    """Whether the contrast `weights`, of shape (p,), has no finite estimate.

    Parameters that run to infinity together can have a finite difference, as those of the other
    levels do when the reference level has no events.
    """
    places = list(record.unbounded)
    parts = weights[places] * record.params[places]
    return bool(np.count_nonzero(parts) == 1 or abs(parts.sum()) > _RUNAWAY_LOG_RATIO)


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


def _decimals(ratio: Ratio) -> int:
    """Two decimals, or as many as it takes to tell the limits apart."""
    for decimals in range(2, _MOST_DECIMALS):
        if round(ratio.lower, decimals) != round(ratio.upper, decimals):
            return decimals
    return _MOST_DECIMALS


def _value_text(value: float, decimals: int) -> str:
    """A ratio or a limit, with two significant digits if it is very small or large."""
    if np.isnan(value):
        return ""
    return f"{value:.{decimals}f}" if _SMALLEST_PLAIN <= value < _LARGEST_PLAIN else f"{value:.2g}"


def ratio_text(ratio: Ratio) -> str:
    """The estimate of a ratio, such as "0.69", or nothing if it has none."""
    return _value_text(ratio.estimate, _decimals(ratio))


def limits_text(ratio: Ratio) -> str:
    """The limits of a ratio, such as "0.52 to 0.91", or nothing if it has none."""
    if np.isnan(ratio.lower):
        return ""
    decimals = _decimals(ratio)
    return f"{_value_text(ratio.lower, decimals)} to {_value_text(ratio.upper, decimals)}"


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


def effects_frame(
    effects: Sequence[Effect], alpha: float, formatted: bool, labels: Labels
) -> pd.DataFrame:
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
            heading: [ratio_text(ratio) for ratio in ratios],
            interval_heading(alpha): [limits_text(ratio) for ratio in ratios],
            "p-value": [pvalue_text(ratio.pvalue) for ratio in ratios],
        }
    else:
        names = [heading, "ci_lower", "ci_upper", "pvalue"]
        columns = dict(zip(names, np.array(ratios).T, strict=True))
    columns["note"] = [effect.note for effect in effects]
    index = _index(keys).set_names([labels.name(name) for name in keys])
    table = pd.DataFrame(columns, index)
    # The ratio's heading is in the reader's words already, unless it stands for several measures.
    headings = [name for name in columns if name != effects[0].measure]
    return table.rename(columns={name: labels.name(name) for name in headings})
