"""The Poisson quasi-likelihood of a log-linear mean, for responses that need not be counts.

With the linear predictor ``eta = x @ raw``, the responses y and the weights w,

    l = sum over rows of w (y eta - exp(eta))
"""

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.likelihood._block import Block, Sums
from smsurv.likelihood._partial import weighted_square


class PoissonBlock(Block):
    """Independent rows of a Poisson regression.

    Parameters
    ----------
    x : ndarray of shape (rows, p)
        The design matrix.
    response, weights : ndarray of shape (rows,)
    """

    def __init__(self, x: Floats, response: Floats, weights: Floats) -> None:
        self.x = x
        self.response = response
        self.weights = weights

    def evaluate(self, raw: Floats) -> Sums:
        """l, the score ``x' w (y - mean)`` and the information ``x' diag(w mean) x``."""
        eta = self.x @ raw
        mean = np.exp(eta)
        return Sums(
            llf=float(self.weights @ (self.response * eta - mean)),
            score=(self.weights * (self.response - mean)) @ self.x,
            information=weighted_square(self.x, self.weights * mean),
        )

    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        """Each row's position in the block, and its score."""
        residuals = self.weights * (self.response - np.exp(self.x @ raw))
        return np.arange(len(self.x)), residuals[:, None] * self.x
