"""What the studies of curves share: plain and adaptive fits, and the coverage of intervals."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from _replicates import print_table
from statsmodels.tools.sm_exceptions import SpecificationWarning

# One and two weeks, and one and three months, in years.
EARLY_TIMES = (1 / 52, 2 / 52, 1 / 12, 1 / 4)


class Fit(NamedTuple):
    """Results, and the warnings given while their model was built and fitted."""

    res: Any
    warnings: list[warnings.WarningMessage]


class Outcome(NamedTuple):
    """What one sample gave, or several: one row per interval, and one row per fit."""

    intervals: pd.DataFrame
    fits: pd.DataFrame


def watched_fit(build: Callable[..., Any], adaptive: bool, cov_type: str | None = None) -> Fit:
    """Fit the model that ``build(adaptive=adaptive)`` returns, and keep its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = build(adaptive=adaptive).fit(cov_type=cov_type, n_jobs=1)
    return Fit(res, caught)


def with_covariance(res: Any, cov_type: str) -> Any:
    """The same estimate under a covariance that takes the smoothing as fixed, found quickly."""
    with warnings.catch_warnings():
        # The first fit has given the same warnings.
        warnings.simplefilter("ignore")
        return res.model.fit(
            cov_type=cov_type, start_params=res.params, smoothing=res.smoothing_params, n_jobs=1
        )


def judge(prediction: Any, quantity: str, truth: pd.DataFrame) -> pd.DataFrame:
    """Compare a prediction with the truth.

    `truth` has one row per predicted value: the time ``t``, the ``true`` value, and in ``where``
    any covariates in words.
    """
    lower, upper = np.asarray(prediction.conf_int()).T
    true = truth["true"].to_numpy()
    return truth.assign(
        quantity=quantity,
        covered=100.0 * ((lower <= true) & (true <= upper)),
        error=np.asarray(prediction.predicted) - true,
        width=upper - lower,
    )


def outcome(
    fits: dict[str, Fit], results: dict[str, Any], intervals_of: Callable[[Any], pd.DataFrame]
) -> Outcome:
    """Describe the `fits` of one sample, and judge those of its `results` that converged."""
    intervals = [
        intervals_of(res).assign(method=method) for method, res in results.items() if res.converged
    ]
    descriptions = [_describe_fit(method, fit) for method, fit in fits.items()]
    return Outcome(pd.concat(intervals or [pd.DataFrame()]), pd.DataFrame(descriptions))


def plain_and_adaptive(
    build: Callable[..., Any], intervals_of: Callable[[Any], pd.DataFrame]
) -> Outcome:
    """Fit one sample without and with the switch, each under its default covariance."""
    fits = {"plain": watched_fit(build, False), "adaptive": watched_fit(build, True)}
    return outcome(fits, {method: fit.res for method, fit in fits.items()}, intervals_of)


def _describe_fit(method: str, fit: Fit) -> dict[str, Any]:
    misfits = [issubclass(entry.category, SpecificationWarning) for entry in fit.warnings]
    return {
        "method": method,
        "failed": not fit.res.converged,
        "misfit": any(misfits),
        "other warning": not all(misfits),
        "messages": " ".join(str(entry.message) for entry in fit.warnings),
        "edf": fit.res.edf,
    }


def gather(outcomes: Sequence[Outcome]) -> Outcome:
    """The outcomes of all the samples, with each sample's number in the column ``sample``."""
    intervals = [entry.intervals.assign(sample=number) for number, entry in enumerate(outcomes)]
    fits = [entry.fits.assign(sample=number) for number, entry in enumerate(outcomes)]
    return Outcome(pd.concat(intervals, ignore_index=True), pd.concat(fits, ignore_index=True))


def mean_coverage(intervals: pd.DataFrame) -> str:
    """The mean coverage, and its Monte Carlo error. Only the samples are independent."""
    by_sample = intervals.groupby("sample")["covered"].mean()
    return f"{by_sample.mean():.1f} ({by_sample.sem():.1f})"


def by_point(intervals: pd.DataFrame) -> Any:
    """The intervals, grouped by their time and covariates."""
    return intervals.groupby(["t", "where"])


def time_in_words(years: float) -> str:
    """A time in weeks, months or years, whichever is the largest unit that it reaches."""
    for unit, per_year in (("y", 1), ("mo", 12)):
        if years * per_year >= 1:
            return f"{years * per_year:.3g} {unit}"
    return f"{years * 52:.3g} wk"


def _worst_point(intervals: pd.DataFrame) -> list[str]:
    """The lowest coverage at any point, that point, and the bias there in standard deviations."""
    points = by_point(intervals)
    time, where = points["covered"].mean().idxmin()
    place = f"{time_in_words(time)}, {where}" if where else time_in_words(time)
    worst = points.get_group((time, where))
    bias = worst["error"].mean() / worst["error"].std()
    return [mean_coverage(worst), place, f"{bias:+.1f}"]


def print_coverage(intervals: pd.DataFrame) -> None:
    """Print one row per quantity and method, and then each method's mean over all quantities.

    Width is the median width over the samples, relative to the plain fit's, at the median point.
    """
    rows = []
    for quantity, of_quantity in intervals.groupby("quantity", sort=False):
        plain_widths = by_point(of_quantity[of_quantity["method"] == "plain"])["width"].median()
        for method, of_method in of_quantity.groupby("method", sort=False):
            early = of_method[of_method["t"] <= max(EARLY_TIMES)]
            width = (by_point(of_method)["width"].median() / plain_widths).median()
            coverages = [mean_coverage(of_method), mean_coverage(early), *_worst_point(of_method)]
            rows.append([quantity, method, *coverages, f"{width:.2f}"])
    for method, of_method in intervals.groupby("method", sort=False):
        rows.append(["all", method, mean_coverage(of_method), "", "", "", "", ""])
    header = ["Quantity", "Fit", "Mean", "To 3 months", "Worst", "Worst at", "Bias", "Width"]
    print_table(header, rows)


def print_fits(fits: pd.DataFrame) -> None:
    """Print how many fits failed or warned, and then each warning."""
    rows = []
    for method, of_method in fits.groupby("method", sort=False):
        counts = of_method[["failed", "misfit", "other warning"]].sum()
        rows.append([method, len(of_method), *counts, f"{of_method['edf'].median():.1f}"])
    print_table(
        ["Fit", "Fits", "Failed", "Warned of a misfit", "Other warnings", "Median edf"], rows
    )
    for _, fit in fits[fits["messages"] != ""].iterrows():
        print(f"Sample {fit['sample']}, {fit['method']}: {fit['messages']}")
    print(flush=True)


def print_study(title: str, study: Outcome) -> None:
    """Print the coverage and the counts of one scenario."""
    print(f"{title}: {study.fits['sample'].nunique()} samples.\n")
    print_coverage(study.intervals)
    print_fits(study.fits)
