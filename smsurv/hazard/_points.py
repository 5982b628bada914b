"""The rule of a table of counts, whose cells each have one node: at the cell's own time."""

from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.hazard._predictor import MSplinePredictor, Predictor
from smsurv.hazard._rows import FactoredDesign, ImplicitTable, Moments
from smsurv.hazard._rules import Integral
from smsurv.hazard._tabulated import PackedTable
from smsurv.hazard._values import Values


@dataclass(frozen=True, eq=False)
class PointRule:
    """A `Rule` that gives the hazard at each stop. Times the person-time, that is its integral."""

    predictor: Predictor

    @property
    def table(self) -> Floats | ImplicitTable:
        if isinstance(self.predictor, MSplinePredictor):
            return self.predictor.table
        return PackedTable(self.predictor.depth)

    def over(
        self, rows: FactoredDesign, start: Floats, stop: Floats, index: Ints | None = None
    ) -> Integral:
        if isinstance(self.predictor, MSplinePredictor):
            # Its hazards come with their moments, just as its integrals do.
            return cast(Integral, self.predictor.hazard(rows, stop, index))
        functions = self.predictor.functions.values(stop, rows.covariates, index)
        return partial(self._hazards, rows, index, functions)

    def _hazards(
        self,
        rows: FactoredDesign,
        index: Ints | None,
        functions: Floats,
        local: Floats,
        order: int = 2,
        tilt: Floats | None = None,
        linear_tilt: Floats | None = None,
    ) -> Values:
        """``h = exp(b @ local)``, its gradient ``h b``, and the upper triangle of ``h b b'``.

        `functions`, of shape (k, depth), holds b at each node. The rest is as for any `Integral`.
        """
        owners = slice(None) if index is None else index
        hazard = np.exp(np.einsum("ia,ia->i", functions, local[owners]))
        products = None
        if order == 2 or tilt is not None:
            left, right = np.triu_indices(functions.shape[1])
            products = functions.take(left, axis=1) * functions.take(right, axis=1)
        tilts = []
        if products is not None and tilt is not None:
            tilts.append(np.einsum("ia,ia->i", products, tilt[owners]))
        if linear_tilt is not None:
            tilts.append(np.einsum("ia,ia->i", functions, linear_tilt[owners]))
        if tilts:
            hazard = hazard * sum(tilts)
        moments = None if products is None else Moments(products * hazard[:, None], self.table)
        return Values(rows, index, hazard, functions * hazard[:, None], moments)
