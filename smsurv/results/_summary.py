"""What ``summary()`` says."""

from collections.abc import Iterator, Mapping
from itertools import zip_longest

import numpy as np
from scipy.special import ndtr

from smsurv._messages import listing
from smsurv._types import Floats
from smsurv.prediction._results import normal_quantile
from smsurv.results._record import FitRecord
from smsurv.results._roles import Role
from smsurv.results._tables import TextSummary, TextTable

_DECIMALS = 4
# Outside this range, those decimals would show too few digits or too many.
_SMALLEST_PLAIN = 1e-3
_LARGEST_PLAIN = 1e6
_SMALLEST_P_VALUE = 1e-4
# Above this, one decimal is enough for a total such as the time at risk.
_LARGE_TOTAL = 100
_NO_VALUE = "-"
_MODEL_BASED = "model-based"


def _number(value: float) -> str:
    """A figure with four decimals, or in scientific form where they would not do."""
    if np.isnan(value):
        return _NO_VALUE
    if value == 0 or _SMALLEST_PLAIN <= abs(value) < _LARGEST_PLAIN:
        return f"{value:.{_DECIMALS}f}"
    return f"{value:.2e}"


def _formatted(value: float, form: str = ".2f") -> str:
    return _NO_VALUE if np.isnan(value) else format(value, form)


def _p_value(value: float) -> str:
    if value < _SMALLEST_P_VALUE:
        return f"<{_SMALLEST_P_VALUE:.4f}"
    return _formatted(value, ".4f")


def _total(value: float) -> str:
    if value == int(value):
        return f"{int(value):,}"
    if value > _LARGE_TOTAL:
        return f"{value:,.1f}"
    return _number(value)


def _limit_headings(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _criteria(record: FitRecord) -> dict[str, float]:
    """The figures that judge the fit, each under its heading."""
    criteria = {"Log-likelihood": record.llf, "Effective df": record.edf}
    smoothed = len(record.smoothing) > 0
    if record.qic is None:
        criteria["AIC"] = record.aic
        if smoothed:
            criteria["AIC, corrected"] = record.aic_corrected
        criteria["BIC"] = record.bic
    if smoothed and record.criterion == "LCV":
        criteria["LCV"] = record.lcv
    elif smoothed:
        criteria["LAML"] = record.laml
    if record.qic is not None:
        criteria["QIC"] = record.qic
    return {**criteria, **record.statistics}


def _is_plain_inverse(record: FitRecord) -> bool:
    """Whether the covariance is the inverse information: with no penalty, there is no prior."""
    return record.cov_type == "bayes" and len(record.smoothing) == 0


def _overview(record: FitRecord) -> TextTable:
    description = record.description
    left = [("Rows:", f"{description.nobs:,}")]
    left += [(f"{name}:", _total(value)) for name, value in description.counts.items()]
    left += [
        ("Smoothing:", record.criterion),
        ("Covariance:", _MODEL_BASED if _is_plain_inverse(record) else record.cov_type),
        ("Converged:", "yes" if record.failure is None else "NO"),
    ]
    right = []
    for name, value in _criteria(record).items():
        if not np.isnan(value):
            right.append((f"  {name}:", f"{value:.3f}"))
    pairs = zip_longest(left, right, fillvalue=("", ""))
    return TextTable([left_cells + right_cells for left_cells, right_cells in pairs], "lrlr")


def _test_cells(name: str, estimate: float, error: float) -> list[str]:
    """A parameter's name, estimate, standard error, z and p-value."""
    z = estimate / error
    return [name, _number(estimate), _number(error), _formatted(z), _p_value(2 * ndtr(-abs(z)))]


def _coefficients(record: FitRecord, roles: Mapping[int, Role], alpha: float) -> list[TextTable]:
    """The parametric coefficients with their ratios, then parameters such as a frailty's power."""
    errors = np.sqrt(record.covariance.diagonal())
    errors = np.where(errors == 0, np.nan, errors)
    with_limits = np.column_stack([record.params, *record.limits(errors, alpha)])

    parametric = []
    for place, role in roles.items():
        ratios = ["", "", ""]
        if role is Role.RATIO:
            ratios = [_number(ratio) for ratio in np.exp(with_limits[place])]
        cells = _test_cells(record.names[place], record.params[place], errors[place])
        parametric.append(cells + ratios)

    extra = []
    for term in record.terms:
        if term.kind == "extra":
            for place in range(term.columns.start, term.columns.stop):
                cells = _test_cells(record.names[place], record.params[place], errors[place])
                extra.append(cells + [_number(limit) for limit in with_limits[place]])

    tables = []
    for rows, scale in ((parametric, record.description.ratio), (extra, "estimate")):
        if rows:
            header = ["", "coef", "std err", "z", "P>|z|", scale, *_limit_headings(alpha)]
            tables.append(TextTable(rows, "lrrrrrrr", header))
    return tables


def _ratio_notes(record: FitRecord, roles: Mapping[int, Role]) -> Iterator[str]:
    """Why some coefficients have no ratio, and what to use instead."""
    ratio = record.description.ratio
    varying = [record.names[place] for place, role in roles.items() if role is Role.VARYING]
    if varying:
        yield (
            f"No {ratio} is shown for {listing(varying)}, whose effect varies with time: the "
            "coefficient is only a part of it. Use get_contrast(exog, reference, times)."
        )
    if Role.OF_TIME in roles.values():
        yield (
            f"The terms of time have no single {ratio}. Use get_prediction for the curve, or "
            "get_contrast at chosen times."
        )


def _smooths(record: FitRecord) -> Iterator[TextTable]:
    rows = []
    for term in record.terms:
        if term.kind in ("smooth", "mspline", "random"):
            rows.append(
                [
                    term.label,
                    str(term.size),
                    _formatted(term.edf),
                    _formatted(term.test.df_constraint),
                    _formatted(term.test.statistic),
                    _p_value(term.test.pvalue),
                ]
            )
    if rows:
        header = ["Smooth terms", "columns", "edf", "test df", "chi2", "P>chi2"]
        yield TextTable(rows, "lrrrrr", header)


def _variance_limits(record: FitRecord, variance: float, error: float, alpha: float) -> Floats:
    """The refits' percentiles if its logarithm is a parameter, or else Wald's on the log scale."""
    if record.refits is not None:
        for term in record.terms:
            place = term.columns.start
            if term.kind == "variance" and np.exp(record.params[place]) == variance:
                return np.exp(np.quantile(record.refits[:, place], [alpha / 2, 1 - alpha / 2]))
    margin = normal_quantile(alpha) * np.divide(error, variance)
    return variance * np.exp([-margin, margin])


def _limit_notes(record: FitRecord) -> Iterator[str]:
    if record.refits is not None:
        yield "Limits: the percentiles of the refits. The tests use their covariance."
        if record.variances is not None:
            yield "A variance whose logarithm is not among the parameters has Wald limits."


def _variances(record: FitRecord, alpha: float) -> Iterator[TextTable]:
    if record.variances is None:
        return
    rows = []
    for label, variance, error, distribution in record.variances.table.itertuples():
        lower, upper = _variance_limits(record, variance, error, alpha)
        figures = [_number(figure) for figure in (variance, error, lower, upper)]
        rows.append([label, distribution, *figures])
    header = ["Variances", "distribution", "variance", "std err", *_limit_headings(alpha)]
    yield TextTable(rows, "lrrrrr", header)

    covariance = record.variances.covariance
    if covariance is not None:
        cells = [[label, *row] for label, row in covariance.map(_number).iterrows()]
        yield TextTable(cells, "l" + "r" * len(cells), ["Covariances", *covariance.columns])


def _tests(record: FitRecord) -> Iterator[TextTable]:
    if record.tests is None:
        return
    rows = []
    for name, statistic, df, pvalue in record.tests.dropna(subset="pvalue").itertuples():
        rows.append([name, f"{statistic:.2f}", _formatted(df, ".4g"), _p_value(pvalue)])
    if rows:
        yield TextTable(rows, "lrrr", ["Tests", "statistic", "df", "p-value"])


def summarize(
    record: FitRecord, roles: Mapping[int, Role], alpha: float, title: str | None
) -> TextSummary:
    """The summary of a fit; `roles` say which parametric coefficients have a ratio."""
    description = record.description
    preamble = [f"{heading}: {text}" for heading, text in description.formulas.items()]
    if record.failure is not None:
        preamble.append(f"WARNING: the fit did not converge: {record.failure}. Do not rely on it.")
    # An estimate that runs to infinity overflows, and a variance on its boundary gives 0 / 0.
    with np.errstate(all="ignore"):
        tables = [
            _overview(record),
            *_coefficients(record, roles, alpha),
            *_smooths(record),
            *_variances(record, alpha),
            *_tests(record),
        ]
    cov_note = "the inverse of the information" if _is_plain_inverse(record) else record.cov_note
    notes = [
        f"Covariance: {cov_note}.",
        *_limit_notes(record),
        *description.notes,
        *_ratio_notes(record, roles),
        *record.notes,
    ]
    return TextSummary(title or description.title, preamble, tables, notes)
