"""The Poisson quasi-likelihood of a log-linear mean, for responses that need not be counts."""

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.likelihood._block import Block, Sums
from smsurv.likelihood._partial import weighted_square


class PoissonBlock(Block):
    def __init__(self, x: Floats, response: Floats, weights: Floats) -> None:
        self.x, self.response, self.weights = x, response, weights

    def evaluate(self, raw: Floats) -> Sums:
        eta = self.x @ raw
        mean, weights = np.exp(eta), self.weights
        score = (weights * (self.response - mean)) @ self.x
        return Sums(
            float(weights @ (self.response * eta - mean)),
            score,
            weighted_square(self.x, weights * mean),
        )

    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        residuals = self.weights * (self.response - np.exp(self.x @ raw))
        return np.arange(len(self.x)), residuals[:, None] * self.x
