"""What ``summary()`` says."""

from collections.abc import Iterator, Mapping
from itertools import zip_longest

import numpy as np
from scipy.special import ndtr

from smsurv.prediction._results import normal_quantile
from smsurv.results._record import FitRecord
from smsurv.results._tables import TextSummary, TextTable


def number(value: float, digits: int = 4) -> str:
    """A figure with `digits` decimals, or in scientific form where they would not do."""
    if np.isnan(value):
        return "-"
    if value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e6:
        return f"{value:.{digits}f}"
    return f"{value:.{max(digits - 2, 2)}e}"


def p_value(value: float) -> str:
    return "-" if np.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"


def _count(value: float) -> str:
    return (
        f"{int(value):,}"
        if value == int(value)
        else f"{value:,.1f}"
        if value > 100
        else number(value)
    )


def _overview(record: FitRecord, criteria: Mapping[str, float]) -> TextTable:
    description = record.description
    left = [("Rows", f"{description.nobs:,}")]
    left += [(name, _count(value)) for name, value in description.counts.items()]
    left += [
        ("Smoothing", record.criterion),
        ("Covariance", record.cov_type),
        ("Converged", "yes" if record.failure is None else "NO"),
    ]
    figures = {**criteria, **record.statistics}
    right = [(name, f"{value:.3f}") for name, value in figures.items() if not np.isnan(value)]
    rows = [
        (f"{a}:" if a else "", b, f"  {c}:" if c else "", d)
        for (a, b), (c, d) in zip_longest(left, right, fillvalue=("", ""))
    ]
    return TextTable(rows, "lrlr")


def _coefficients(record: FitRecord, alpha: float) -> Iterator[TextTable]:
    z, errors = normal_quantile(alpha), np.sqrt(record.covariance.diagonal())
    limits = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    for kind, scale in (("parametric", record.description.ratio), ("extra", "estimate")):
        rows = []
        for term in (term for term in record.terms if term.kind == kind):
            for j in range(term.columns.start, term.columns.stop):
                value, error = record.params[j], errors[j] or np.nan
                with np.errstate(all="ignore"):
                    shown, wald = value + z * error * np.array([0, -1, 1]), value / error
                    shown = np.exp(shown) if kind == "parametric" else shown
                # The exponential of an intercept is a hazard, not a ratio.
                level = term.label.endswith("Intercept")
                test = ["-" if np.isnan(wald) else f"{wald:.2f}", p_value(2 * ndtr(-abs(wald)))]
                ratios = ["" if level else number(figure) for figure in shown]
                rows.append([record.names[j], number(value), number(error), *test, *ratios])
        if rows:
            yield TextTable(rows, "lrrrrrrr", ["", "coef", "std err", "z", "P>|z|", scale, *limits])


def _smooths(record: FitRecord) -> Iterator[TextTable]:
    rows = [
        [
            term.label,
            str(term.columns.stop - term.columns.start),
            *(
                "-" if np.isnan(x) else f"{x:.2f}"
                for x in (term.edf, term.test.df_constraint, term.test.statistic)
            ),
            p_value(term.test.pvalue),
        ]
        for term in record.terms
        if term.kind in ("smooth", "mspline", "random")
    ]
    if rows:
        yield TextTable(
            rows, "lrrrrr", ["Smooth terms", "columns", "edf", "test df", "chi2", "P>chi2"]
        )


def _variances(record: FitRecord, alpha: float) -> Iterator[TextTable]:
    if record.variances is None:
        return
    z, rows = normal_quantile(alpha), []
    for label, variance, error, law in record.variances.table.itertuples():
        with np.errstate(all="ignore"):
            limits = variance * np.exp(z * np.float64(error) / variance * np.array([-1, 1]))
        rows.append([label, law, *map(number, (variance, error, *limits))])
    header = ["Variances", "law", "variance", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    yield TextTable(rows, "lrrrrr", header)
    covariance = record.variances.covariance
    if covariance is not None:
        cells = [[label, *map(number, row)] for label, *row in covariance.itertuples()]
        yield TextTable(cells, "l" + "r" * len(cells), ["Covariances", *covariance.columns])


def _tests(record: FitRecord) -> Iterator[TextTable]:
    held = [] if record.tests is None else list(record.tests.dropna(subset="pvalue").itertuples())
    if held:
        rows = [
            [name, f"{x:.2f}", "-" if np.isnan(df) else f"{df:.4g}", p_value(p)]
            for name, x, df, p in held
        ]
        yield TextTable(rows, "lrrr", ["Tests", "statistic", "df", "p-value"])


def summarize(
    record: FitRecord, criteria: Mapping[str, float], alpha: float, title: str | None
) -> TextSummary:
    description = record.description
    preamble = [f"{heading}: {text}" for heading, text in description.formulas.items()]
    if record.failure is not None:
        preamble.append(f"WARNING: the fit did not converge: {record.failure}. Do not rely on it.")
    tables = [
        _overview(record, criteria),
        *_coefficients(record, alpha),
        *_smooths(record),
        *_variances(record, alpha),
        *_tests(record),
    ]
    notes = [f"Covariance: {record.cov_note}.", *description.notes, *record.notes]
    return TextSummary(title or description.title, preamble, tables, notes)
