"""A fit in progress: the model, its estimate, and what can be computed from the two."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smsurv._matrices import dense
from smsurv._messages import warn
from smsurv._types import Floats, Ints
from smsurv.estimation._bootstrap import Bootstrap
from smsurv.estimation._options import FitOptions
from smsurv.likelihood._block import Block
from smsurv.likelihood._laws import SMALLEST_VARIANCE
from smsurv.response._sample import Sample
from smsurv.results._record import FitRecord
from smsurv.results._rows import FrailtyTest, Observed
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._covariance import sandwich
from smsurv.solver._estimate import Estimate, estimate
from smsurv.solver._passes import Likelihood, Workers, workers

if TYPE_CHECKING:
    from smsurv.models._base import SurvivalModel

# Nodes a panel, tried in turn until doubling them no longer changes the log-likelihood.
NODES = (8, 16, 32, 64)


def accurate(llf: float, finer: float) -> bool:
    return abs(llf - finer) <= 2e-5 + 1e-9 * abs(llf)


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimate, with the model and the settings that gave it.

    `quadrature_error` is the change in the log-likelihood with twice the nodes, if it is large.
    """

    model: "SurvivalModel"
    options: FitOptions
    coordinates: Coordinates
    estimate: Estimate
    nodes: int
    clusters: Ints | None
    quadrature_error: float | None = None

    @classmethod
    def run(
        cls,
        model: "SurvivalModel",
        options: FitOptions,
        coordinates: Coordinates,
        clusters: Ints | None,
        pool: Workers,
    ) -> tuple["Fit", Likelihood]:
        """Fit, with more nodes if the default ones prove too few."""
        start, smoothing, nodes = options.start, None, options.nodes or NODES[0]
        likelihood = model._likelihood(nodes, pool)
        if start is None:
            start = coordinates.working(model._start(options, pool))
        while True:
            found = estimate(
                likelihood,
                coordinates,
                start,
                options.criterion,
                options.smoothing,
                options.maxiter,
                smoothing,
            )
            fit = cls(model, options, coordinates, found, nodes, clusters)
            if options.nodes or not model._integrates:
                return fit, likelihood
            finer = model._likelihood(2 * nodes, pool)
            llf = finer.total("loglike", fit.raw)
            if accurate(found.llf, llf) or (found.failure and nodes > NODES[0]):
                return fit, likelihood
            if nodes == NODES[-1] or options.maxiter < 5:
                return replace(fit, quadrature_error=abs(llf - found.llf)), likelihood
            if found.failure is None and abs(llf - found.llf) < 10:
                start, smoothing = found.params, found.smoothing
            nodes, likelihood = 2 * nodes, finer

    @cached_property
    def raw(self) -> Floats:
        return self.coordinates.raw(self.estimate.params)

    def lean(self) -> "Fit":
        """The fit without the state of the search, which holds the likelihood's blocks."""
        return replace(self, estimate=replace(self.estimate, search=None))

    def sandwich(self, likelihood: Likelihood) -> tuple[Floats, str]:
        """The sandwich, and its clusters in words."""
        products, units = self.model._score_products(self, likelihood)
        return sandwich(self.estimate, self.coordinates, products), units

    def quasi_criterion(self, robust: Floats) -> float:
        return float(2 * (np.vdot(self.estimate.information, robust) - self.estimate.llf))

    def sample(self) -> Sample:
        self.model._require_rows()
        return self.model._sample

    def subjects(self) -> Ints | None:
        return self.model._subjects

    def observed(self, rows: Ints) -> Sequence[Observed]:
        return self.model._observed(rows)

    def events_and_expected(self) -> tuple[Any, Any]:
        self.model._require_rows()
        return self.model._events_and_expected(self)

    def residual_rows(self) -> tuple[Ints, Floats]:
        rows = self.model._residual_rows()
        return rows, list(self.model._responses.values())[-1].stop[rows]

    def schoenfeld(self, scaled: bool) -> pd.DataFrame:
        return self.model._schoenfeld(self, scaled)

    def test_proportional_hazards(self, transform: str) -> pd.DataFrame:
        self.model._require_rows()
        fit = self._narrowed("test_proportional_hazards")
        return fit.model._test_proportional_hazards(fit, transform)

    def bootstrap(self) -> Bootstrap:
        self.model._require_rows()
        clusters = np.arange(len(self.model._weights)) if self.clusters is None else self.clusters
        return Bootstrap.of(clusters, self.options.cov_kwds, self.options.n_jobs, self.options.disp)

    def resampled(self, copies: Floats) -> tuple[Floats, Sequence[Block]] | None:
        """The working parameters and the blocks of a refit to so many copies of each row."""
        options, first = self.options, self.estimate
        blocks = self.model._blocks(self.nodes, self.model._weights * copies)
        with workers() as pool:
            found = estimate(
                Likelihood(blocks, pool),
                self.coordinates,
                first.params,
                options.criterion,
                options.smoothing,
                options.maxiter,
            )
        return (
            None
            if found.failure or (found.unbounded & ~first.unbounded).any()
            else (found.params, blocks)
        )

    def replicate(self, copies: Floats) -> Floats | None:
        """How far such a refit moves the working parameters."""
        found = self.resampled(copies)
        if found is None:
            return None
        # A variance moves on its own scale: its logarithm would be far away on the boundary.
        move, logged = (
            found[0] - self.estimate.params,
            self.coordinates.lower == np.log(SMALLEST_VARIANCE),
        )
        move[logged] = np.expm1(move[logged]) * self.estimate.free[logged]
        return move

    def _narrowed(self, need: str) -> "Fit":
        """The fit with its matrices formed in full, if it has a wide random effect."""
        if not self.coordinates.wide:
            return self
        model, own = self.model._narrowed(need), self.estimate
        full = replace(own, information=dense(own.information), covariance=dense(own.covariance))
        return replace(
            self, model=model, coordinates=model._coordinates(self.options.select), estimate=full
        )

    def qic(self) -> float:
        self.model._require_data()
        fit = self._narrowed("qic")
        with workers(self.options.n_jobs) as pool:
            return fit.quasi_criterion(fit.sandwich(fit.model._likelihood(self.nodes, pool))[0])

    def refit(self, likelihood: Likelihood, coordinates: Coordinates, start: Floats) -> float:
        """The penalized log-likelihood of a reduced model, at this fit's smoothing."""
        found = estimate(likelihood, coordinates, start, smoothing=self.estimate.smoothing)
        if found.failure or self.estimate.failure:
            warn("A fit that this test compares did not converge.", ConvergenceWarning)
        return found.llf_penalized

    def test_variance(self, number: int) -> FrailtyTest:
        """Test one of several log variances, by holding it on its boundary."""
        position = [t.columns.start for t in self.coordinates.terms if t.kind == "variance"][number]
        held = self.coordinates.holding(position, self.coordinates.lower[position])
        with workers(self.options.n_jobs) as pool:
            llf = self.refit(self.model._likelihood(self.nodes, pool), held, self.estimate.params)
        statistic = max(0.0, 2 * (self.estimate.llf_penalized - llf))
        return FrailtyTest(statistic, mixture_tail(statistic, (0.5, 0.5)))

    def test_frailty(self, record: FitRecord, reduced: FitRecord | None) -> FrailtyTest:
        if not any(term.kind == "variance" for term in record.terms):
            raise ValueError(
                "test_frailty needs a model with a frailty. The effects of re() are not "
                "integrated out, so it has no likelihood ratio: fit frailty() in its place."
            )
        if reduced is not None:
            check_nested(record, reduced)
        with workers(self.options.n_jobs) as pool:
            llf, weights = self.model._without_frailty(self, reduced, pool)
        statistic = max(0.0, 2 * (record.llf_penalized - llf))
        return FrailtyTest(statistic, mixture_tail(statistic, weights))


def mixture_tail(statistic: float, weights: Sequence[float]) -> float:
    """The tail of a mixture of chi-square laws, ``weights[j]`` being that of j degrees."""
    return float(np.dot(weights[1:], chdtrc(np.arange(1, len(weights)), statistic)))


def check_nested(record: FitRecord, reduced: FitRecord) -> None:
    """Raise unless two fits differ in their frailties alone."""

    def fixed_part(own: FitRecord) -> list[str]:
        return [term.label for term in own.terms if term.kind not in ("variance", "extra")]

    def variances(own: FitRecord) -> int:
        return sum(term.kind == "variance" for term in own.terms)

    if record.description.fingerprint != reduced.description.fingerprint:
        raise ValueError("reduced must be fitted to the same rows as this model.")
    if sorted(fixed_part(record)) != sorted(fixed_part(reduced)) or variances(reduced) >= variances(
        record
    ):
        raise ValueError("reduced must have the terms of this model, with fewer frailties.")
