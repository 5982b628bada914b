"""The effective degrees of freedom of each parameter.

They come from ``F = V H``, where H is the information and V the inverse of the penalized
information. Where the log-likelihood is not concave, some eigenvalues of F are negative, and so
may be a whole term's part of its trace. The data then leave that term less certain than its
penalty alone would, and it counts as having no degrees of freedom.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smsurv._matrices import diagonal_of_product
from smsurv._types import Floats
from smsurv.solver._coordinates import TermBlock
from smsurv.solver._criteria import Criterion


class DegreesOfFreedom(NamedTuple):
    """The diagonals of F and of ``2F - FF``, each with one entry per parameter."""

    edf: Floats
    edf1: Floats

    @classmethod
    def at(cls, criterion: Criterion) -> "DegreesOfFreedom":
        """The degrees of freedom where a criterion is defined, from ``F = I - V S``."""
        shrinkage = criterion.total_shrinkage
        edf = criterion.counted - shrinkage.diagonal()
        edf1 = criterion.counted - diagonal_of_product(shrinkage, shrinkage)
        return cls(edf, edf1)

    @classmethod
    def undefined(cls, size: int) -> "DegreesOfFreedom":
        """NaN for each of `size` parameters."""
        return cls(np.full(size, np.nan), np.full(size, np.nan))

    def never_negative(self, terms: Sequence[TermBlock], converged: bool) -> "DegreesOfFreedom":
        """Replace the counts of each term whose sum is negative.

        Parameters
        ----------
        terms : sequence of TermBlock
        converged : bool
            If so, a negative count becomes zero. In a failed fit it means nothing, and is NaN.

        Returns
        -------
        DegreesOfFreedom
        """
        edf = self.edf.copy()
        edf1 = self.edf1.copy()
        for term in terms:
            columns = term.columns
            if edf[columns].sum() < 0:
                edf[columns] = 0 if converged else np.nan
            if edf1[columns].sum() < 0:
                edf1[columns] = edf[columns]
        return DegreesOfFreedom(edf, edf1)
