"""The covariance of a solution, as ``cov_type`` asks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smsurv._matrices import Matrix
from smsurv._types import Floats
from smsurv.estimation._bootstrap import Resampling, resample
from smsurv.estimation._problem import Problem
from smsurv.estimation._solution import Solution
from smsurv.solver._covariance import AT_FIXED_SMOOTHING, SmoothingUncertainty, covariance, sandwich
from smsurv.solver._integrated import integrated_covariance
from smsurv.solver._passes import Likelihood

_IN_WORDS = {
    "bayes": "the inverse of the penalized information",
    "corrected": "the inverse of the penalized information, plus the uncertainty of the smoothing",
    "integrated": "the Bayesian covariance, averaged over the smoothing parameters",
    "frequentist": "the sampling covariance of the penalized estimate, without its bias",
    "cluster": "a sandwich over {}",
    "cluster-bayes": "a sandwich over {}, plus the smoothing bias",
    "cluster-corrected": "a sandwich over {}, plus the bias and the uncertainty of the smoothing",
    "cluster-integrated": "a sandwich over {}, plus the bias, averaged over the smoothing",
}


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The covariances of the working parameters. The sandwich takes one pass, when first needed."""

    problem: Problem
    solution: Solution
    likelihood: Likelihood

    @cached_property
    def of_smoothing(self) -> SmoothingUncertainty:
        return SmoothingUncertainty.of(self.solution.estimate)

    @cached_property
    def _score_products(self) -> tuple[Floats, str]:
        return self.problem.store.score_products(self.problem, self.solution, self.likelihood)

    @cached_property
    def _resampling(self) -> Resampling:
        return resample(self.problem, self.solution)

    @property
    def refits(self) -> Floats | None:
        """The working parameters of the bootstrap's refits, if limits are their percentiles."""
        return self._resampling.refits if self.solution.options.percentile else None

    def sandwich(self) -> Floats:
        products, _ = self._score_products
        return sandwich(self.solution.estimate, self.solution.coordinates, products)

    def qic(self) -> float:
        """``-2 llf + 2 trace(information @ sandwich)``: an AIC for dependent rows (Pan 2001)."""
        estimate = self.solution.estimate
        return float(2 * (np.vdot(estimate.information, self.sandwich()) - estimate.llf))

    def _integrated(self, clustered: bool) -> Matrix | None:
        """The average over the smoothing parameters, or None if there is none to take."""
        solution = self.solution
        coordinates = solution.coordinates
        if solution.options.smoothing is not None:
            return None
        products = None
        if clustered:
            raw_products, _ = self._score_products
            products = coordinates.to_raw.T @ raw_products @ coordinates.to_raw
        return integrated_covariance(solution.estimate, coordinates, products)

    def covariance(self, cov_type: str) -> tuple[Matrix, str]:
        """One of the covariances, and what it is in words."""
        solution = self.solution
        if cov_type == "bootstrap":
            return self._resampling.covariance, self._resampling.note
        clustered = cov_type.startswith("cluster")
        units = self._score_products[1] if clustered else ""
        if cov_type in AT_FIXED_SMOOTHING:
            matrix = self._integrated(clustered)
            if matrix is not None:
                return matrix, _IN_WORDS[cov_type].format(units)
            cov_type = AT_FIXED_SMOOTHING[cov_type]
        matrix = covariance(
            cov_type, solution.estimate, solution.coordinates, self.of_smoothing, self.sandwich
        )
        return matrix, _IN_WORDS[cov_type].format(units)
