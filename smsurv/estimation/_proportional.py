"""The score test of proportional hazards: add each term times g(t), at a coefficient of zero."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from smsurv._messages import count
from smsurv._types import Floats
from smsurv.design._build import BuiltHazard
from smsurv.design._design import DenseGroup, TimeBasis
from smsurv.design._factors import Numeric
from smsurv.design._kinks import Kink
from smsurv.estimation._fit import Fit
from smsurv.formula._expression import TIME, Expression
from smsurv.hazard._rows import FactoredDesign
from smsurv.nonparametric._steps import kaplan_meier
from smsurv.response._survival import Survival
from smsurv.solver._passes import workers


def time_transform(
    name: str, survival: Survival, weights: Floats, exact: bool
) -> tuple[Callable[[Floats], Floats], Floats]:
    """g, and the times at which it bends. Unless `exact`, "km" is straight between deciles."""
    events = survival.stop[survival.event & (weights > 0)]
    if name == "log" and not events.all():
        raise ValueError(
            f"transform='log' is infinite for the {count((events == 0).sum(), 'event')} at time "
            "0. Use 'km'."
        )
    if name != "km":
        unit = np.median(events[events > 0])
        return (lambda t: np.log(t / unit) if name == "log" else t / unit), np.zeros(0)
    times, surviving = kaplan_meier(survival, weights)

    def before(at: Floats) -> Floats:
        return 1 - surviving[np.searchsorted(times[1:], at)]

    if exact:
        return before, times
    counts = weights[survival.event & (weights > 0)]
    # Whole weights repeat their rows; the deciles are of those repeats.
    total, order = (
        (counts.sum(), np.argsort(events))
        if not np.any(counts % 1)
        else (len(events), np.argsort(events))
    )
    ends = np.cumsum(counts[order]) * total / counts.sum()
    ranks = np.linspace(0.1, 1, 10) * (total - 1)
    below, above = (
        events[order].take(np.searchsorted(ends, f(ranks), "right"), mode="clip")
        for f in (np.floor, np.ceil)
    )
    knots = np.unique(np.append(0, below + (ranks % 1) * (above - below)))
    return (lambda t: np.interp(t, knots, before(knots))), knots


def candidate_columns(fit: Fit, raw: slice, timed_from: int) -> tuple[list[str], Floats]:
    """The term of each column to test, and the columns in one hazard's `raw` coefficients.

    Those from `timed_from` on involve time, unless it is 0.
    """
    coordinates, labels, columns = fit.coordinates, [], []
    params = coordinates.to_reported @ fit.estimate.params
    for term in coordinates.terms:
        own = coordinates.design[raw, term.columns]
        free = own.any() and not (timed_from and own[timed_from:].any())
        if free and term.kind in ("parametric", "smooth") and not term.label.endswith("Intercept"):
            own = own @ params[term.columns, None] if term.kind == "smooth" else own
            labels += [term.label] * own.shape[1]
            columns.append(own[: timed_from or None])
    stacked = np.hstack([np.zeros((timed_from or raw.stop - raw.start, 0)), *columns])
    # A multiple of the constant only moves the baseline, and would cost digits.
    stacked[0] = 0
    return labels, stacked


def score_tests(
    labels: Sequence[str | None], score: Floats, variance: Floats, scale: Floats
) -> pd.DataFrame:
    """One test a label, then all together. Columns without a label are nuisances.

    `scale` holds the variances before the model's own columns were taken out of them.
    """
    terms = list(dict.fromkeys(label for label in labels if label is not None))
    if not terms:
        raise ValueError("The model has no term free of time whose effect could be tested.")
    root = np.sqrt(np.where(np.abs(scale) > 0, np.abs(scale), 1))
    score, variance = score / root, variance / np.outer(root, root)

    def form(chosen: Sequence[str]) -> Floats:
        kept = np.array([label is None or label in chosen for label in labels])
        values, vectors = np.linalg.eigh(variance[np.ix_(kept, kept)])
        # What the model already spans is left out.
        seen = values > 1e-7
        return np.array([np.sum((score[kept] @ vectors[:, seen]) ** 2 / values[seen]), seen.sum()])

    rows = [form(chosen) - form([]) for chosen in [*([term] for term in terms), terms]]
    table = pd.DataFrame(rows, [*terms, "GLOBAL"], ["statistic", "df"]).astype({"df": int})
    tails = chdtrc(table["df"], table["statistic"].clip(lower=0))
    return table.assign(pvalue=np.where(table["df"] > 0, tails, np.nan))


def _widened(
    hazard: BuiltHazard,
    columns: Floats,
    g: Callable[[Floats], Floats],
    bends: Floats,
    singular: bool,
) -> BuiltHazard:
    """A hazard with further raw columns: g(t), and g(t) times some of its own."""
    design, time = hazard.design, hazard.design.time
    factor = Numeric(Expression("g(t)", f"g({TIME})", {}, True, {"g": g}))
    kinks = [*time.kinks, Kink(Expression("t", TIME, {}, True), bends)]
    basis = TimeBasis([*time.products, (factor,)], kinks, time.singular or singular)
    part = DenseGroup(len(time.products), [], np.zeros(columns.shape[1] + 1))
    design, rows = replace(design, time=basis, parts=[*design.parts, part]), []
    for own in hazard.rows:
        features = np.column_stack([np.ones(len(own)), own.features[0] @ columns])
        rows.append(FactoredDesign(design.groups, [*own.features, features], own.covariates))
    return BuiltHazard(replace(hazard.parametrization, design=design), rows)


def test_smooth_model(fit: Fit, transform: str) -> pd.DataFrame:
    """The test for any model on the predictor, by evaluating its likelihood on a wider design."""
    model, wider = fit.model, copy.copy(fit.model)
    labels: list[str | None] = []
    added: list[int] = []
    model._require_data()
    hazards = {}
    for key, fitted in model._fitted_hazards().items():
        if fitted.design.mspline is not None:
            raise ValueError(
                "mspline() cannot carry effects that vary in time. Refit with s(t) to test them."
            )
        own, columns = candidate_columns(fit, fitted.columns, fitted.design.groups[0].columns.stop)
        g, bends = time_transform(
            transform, model._responses[key].halfway(), model._weights, exact=False
        )
        hazards[key] = _widened(model._hazards[key], columns, g, bends, transform == "log")
        labels, added = [*labels, None, *own], [*added, *[fitted.columns.stop] * (len(own) + 1)]
    wider._hazards = hazards
    raw, to_raw = np.insert(fit.raw, added, 0), np.insert(fit.coordinates.to_raw, added, 0, axis=0)
    new = np.array(added) + np.arange(len(added))
    with workers(fit.options.n_jobs) as pool:
        likelihood = wider._likelihood(fit.nodes, pool)
        _, score, information = likelihood.total("evaluate", raw)
        # The candidates' scores, less their regression on the model's own.
        efficient = (
            np.eye(len(raw))[new] - information[new] @ to_raw @ fit.estimate.covariance @ to_raw.T
        )
        scale, variance = np.diag(information)[new], efficient @ information[:, new]
        if fit.options.robust:
            bias = information[new] @ to_raw @ fit.estimate.covariance
            bias = bias @ fit.coordinates.penalties.matrix(fit.estimate.smoothing) @ bias.T
            variance = efficient @ likelihood.score_products(raw, fit.clusters) @ efficient.T + bias
    return score_tests(labels, score[new], (variance + variance.T) / 2, scale)
