"""The score test of proportional hazards: add each term times g(t), at a coefficient of zero."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from smsurv._messages import count
from smsurv._types import Floats
from smsurv.estimation._problem import Problem
from smsurv.estimation._solution import Solution
from smsurv.estimation._widening import Addition, TimeTransform, insertion_places, widened
from smsurv.nonparametric._steps import product_limit
from smsurv.response._survival import Survival
from smsurv.solver._workers import workers

# A direction with less of its variance left is one that the model already spans.
_SPANNED = 1e-7


def _deciles(times: Floats, weights: Floats) -> Floats:
    """The deciles of some times. Whole weights repeat their rows."""
    order = np.argsort(times)
    total = len(times) if np.any(weights % 1) else weights.sum()
    last_ranks = np.cumsum(weights[order]) * total / weights.sum()
    ranks = np.linspace(0.1, 1, 10) * (total - 1)
    below = times[order].take(np.searchsorted(last_ranks, np.floor(ranks), "right"), mode="clip")
    above = times[order].take(np.searchsorted(last_ranks, np.ceil(ranks), "right"), mode="clip")
    return below + (ranks % 1) * (above - below)


def time_transform(name: str, survival: Survival, weights: Floats, exact: bool) -> TimeTransform:
    """The transform of that name. Unless `exact`, "km" is straight between the events' deciles."""
    counted = survival.event & (weights > 0)
    event_times = survival.stop[counted]
    if name == "log" and not event_times.all():
        raise ValueError(
            f"transform='log' is infinite for the {count((event_times == 0).sum(), 'event')} at "
            "time 0. Use 'km'."
        )
    if name != "km":
        unit = np.median(event_times[event_times > 0])
        if name == "log":
            return TimeTransform(lambda t: np.log(t / unit), np.zeros(0), singular=True)
        return TimeTransform(lambda t: t / unit, np.zeros(0))
    times, surviving = product_limit(survival, weights)

    def risk_before(at: Floats) -> Floats:
        return 1 - surviving[np.searchsorted(times[1:], at)]

    if exact:
        return TimeTransform(risk_before, times)
    knots = np.unique(np.append(0, _deciles(event_times, weights[counted])))
    return TimeTransform(lambda t: np.interp(t, knots, risk_before(knots)), knots)


def candidate_columns(solution: Solution, raw: slice, time_free: int) -> tuple[list[str], Floats]:
    """The columns whose effect may change with time. A smooth enters by its fitted values.

    Parameters
    ----------
    raw : slice
        One hazard's raw coefficients.
    time_free : int
        How many of these, the first ones, do not involve time.

    Returns
    -------
    labels : list of str
        The term of each column.
    columns : ndarray of shape (time_free, len(labels))
        Each as a combination of the raw columns.
    """
    labels = []
    columns = [np.zeros((time_free, 0))]
    for term in solution.coordinates.terms:
        design = solution.coordinates.design[raw, term.columns]
        testable = term.kind in ("parametric", "smooth") and not term.intercept
        if not testable or not design.any() or design[time_free:].any():
            continue
        if term.kind == "smooth":
            design = design @ solution.params[term.columns, None]
        labels += [term.label] * design.shape[1]
        columns.append(design[:time_free])
    stacked = np.hstack(columns)
    # A multiple of the constant only moves the baseline, and would cost digits.
    stacked[0] = 0
    return labels, stacked


def score_tests(
    labels: Sequence[str | None], score: Floats, variance: Floats, scale: Floats
) -> pd.DataFrame:
    """The test ``U' inv(V) U`` for each label, then for all of them together.

    Parameters
    ----------
    labels : sequence of length q
        The term of each added column. Those with None are nuisances, which every test adjusts for.
    score : ndarray of shape (q,)
    variance : ndarray of shape (q, q)
        The score's variance, given the model's own parameters.
    scale : ndarray of shape (q,)
        Its diagonal before these were taken out.
    """
    terms = list(dict.fromkeys(label for label in labels if label is not None))
    if not terms:
        raise ValueError("The model has no term free of time whose effect could be tested.")
    spread = np.sqrt(np.where(np.abs(scale) > 0, np.abs(scale), 1))
    score = score / spread
    variance = variance / np.outer(spread, spread)

    def statistic_and_df(tested: Sequence[str]) -> Floats:
        kept = np.array([label is None or label in tested for label in labels])
        values, vectors = np.linalg.eigh(variance[np.ix_(kept, kept)])
        new = values > _SPANNED
        return np.array([np.sum((score[kept] @ vectors[:, new]) ** 2 / values[new]), new.sum()])

    nuisance = statistic_and_df([])
    rows = [statistic_and_df([term]) - nuisance for term in terms]
    rows.append(statistic_and_df(terms) - nuisance)
    table = pd.DataFrame(rows, [*terms, "GLOBAL"], ["statistic", "df"]).astype({"df": int})
    tails = chdtrc(table["df"], table["statistic"].clip(lower=0))
    return table.assign(pvalue=np.where(table["df"] > 0, tails, np.nan))


def _additions(
    problem: Problem, solution: Solution, transform: str
) -> tuple[dict[Hashable, Addition], list[str | None]]:
    """The columns to add to each hazard, and the term that each tests; None for g(t) alone."""
    additions = {}
    labels: list[str | None] = []
    for key, hazard in problem.hazards.items():
        if not problem.processes[key].is_hazard:
            continue
        if hazard.design.mspline is not None:
            raise ValueError(
                "mspline() cannot carry effects that vary in time. Refit with s(t) to test them."
            )
        time_free = hazard.design.groups[0].columns.stop
        terms, columns = candidate_columns(solution, hazard.columns, time_free)
        survival = problem.processes[key].survival.halfway()
        g = time_transform(transform, survival, problem.rows.weights, exact=False)
        additions[key] = Addition(g, columns)
        labels += [None, *terms]
    return additions, labels


def _fitted_smooths(
    problem: Problem,
    solution: Solution,
    additions: Mapping[Hashable, Addition],
    labels: Sequence[str | None],
) -> Floats:
    """For each added column, the smooth that it multiplies by g(t), or else zero: (added, raw)."""
    blocks = []
    for key, addition in additions.items():
        first = problem.hazards[key].columns.start
        time_free = slice(first, first + len(addition.columns))
        block = np.zeros((addition.size, len(solution.raw)))
        # The first added column of each hazard is g(t) alone.
        block[1:, time_free] = addition.columns.T
        blocks.append(block)
    smooths = {term.label for term in solution.coordinates.terms if term.kind == "smooth"}
    is_smooth = np.array([label in smooths for label in labels])
    return np.where(is_smooth[:, None], np.vstack(blocks), 0)


def _apart_from(columns: Floats, smooths: Floats, information: Floats) -> Floats:
    """Each added column less its regression on its own smooth. Both have the shape (added, raw)."""
    weighted = smooths @ information
    squares = np.sum(weighted * smooths, axis=1)
    slopes = np.sum(weighted * columns, axis=1) / np.where(squares > 0, squares, np.inf)
    return columns - slopes[:, None] * smooths


def smooth_model_test(problem: Problem, solution: Solution, transform: str) -> pd.DataFrame:
    """The test for any smooth model, by evaluating its likelihood on a wider design.

    With I the information, V the covariance of the model's own parameters b, and a the added
    ones, the efficient score is ``U_a - I_ab V U_b``. Its variance is ``I_aa - I_ab V I_ba``, or
    under a sandwich its sum of squares over the clusters, plus the smoothing bias.

    A penalty leaves a smooth f too small, so its own score is positive, and so would be that of
    ``f g(t)``. That column is therefore first made orthogonal to f.
    """
    additions, labels = _additions(problem, solution, transform)
    wider = widened(problem, additions)
    places = insertion_places(problem, additions)
    raw = np.insert(solution.raw, places, 0)
    to_raw = np.insert(solution.coordinates.to_raw, places, 0, axis=0)
    added = places + np.arange(len(places))
    smooths = np.insert(_fitted_smooths(problem, solution, additions, labels), places, 0, axis=1)
    with workers(solution.options.n_jobs) as pool:
        likelihood = wider.summed_likelihood(solution.nodes, pool)
        _, score, information = likelihood.total("evaluate", raw)
        tested = _apart_from(np.eye(len(raw))[added], smooths, information)
        regression = tested @ information @ to_raw @ solution.estimate.covariance
        efficient = tested - regression @ to_raw.T
        variance = efficient @ information @ tested.T
        if solution.options.robust:
            products = likelihood.score_products(raw, solution.clusters)
            penalty = solution.coordinates.penalties.matrix(solution.estimate.smoothing)
            variance = efficient @ products @ efficient.T + regression @ penalty @ regression.T
    scale = np.diag(information)[added]
    return score_tests(labels, tested @ score, (variance + variance.T) / 2, scale)


def sandwich_model_test(problem: Problem, solution: Solution, transform: str) -> pd.DataFrame:
    """`smooth_model_test` under a sandwich, for data that do not show which transition was made.

    Away from its own maximum, the wider model's information is then often singular or indefinite.
    The spread of the scores is neither.
    """
    if not solution.options.robust:
        solution = replace(solution, options=replace(solution.options, cov_type="cluster"))
    return smooth_model_test(problem, solution, transform)
