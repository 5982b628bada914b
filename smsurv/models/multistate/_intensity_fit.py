"""A fitted intensity, as it is compared with one whose design may have the other axis of time."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smsurv._types import Floats
from smsurv.design._raw_blocks import raw_blocks
from smsurv.estimation._problem import Problem
from smsurv.formula._expression import Expression
from smsurv.models.multistate._clocks import ENTERED, off_axis
from smsurv.models.multistate._graph_quantities import MultiStateQuantities
from smsurv.results._nesting import HazardFit

# The columns that `with_stays` adds. The brackets keep them apart from the user's.
_START = "(start)"
_STOP = "(stop)"
_STATE = "(state)"


def with_stays(frame: pd.DataFrame, problem: Problem) -> pd.DataFrame:
    """The fitted rows, with the times and the state of each stay if the model reads a sojourn."""
    table = next(iter(problem.processes.values())).table
    if ENTERED not in table.columns:
        return frame
    stays = problem.rows.outcome
    columns = {
        ENTERED: table.columns[ENTERED],
        _START: stays["start"].to_numpy(),
        _STOP: stays["stop"].to_numpy(),
        _STATE: stays["state"].to_numpy(),
    }
    return frame.assign(**columns)


@dataclass(frozen=True, eq=False)
class IntensityFit(HazardFit):
    """The intensity of the transition `key`. Its methods take times on the data's axis."""

    quantities: MultiStateQuantities
    key: str

    @property
    def _is_reset(self) -> bool:
        return self.key in self.quantities.reset and self.design.changes_with_time

    @property
    def reads_sojourn(self) -> bool:
        return self._is_reset or ENTERED in self.design.time.columns

    @property
    def span(self) -> tuple[float, float]:
        return self.quantities.follow_up

    @property
    def products(self) -> set[frozenset[Hashable]]:
        """What each block of the design's columns is a product of."""
        return {
            frozenset(self.meaning(factor.expression).key for factor in block.factors)
            for block in raw_blocks(self.design)
        }

    def meaning(self, expression: Expression) -> Expression:
        return off_axis(expression, self._is_reset)

    def draw(
        self, frame: pd.DataFrame, size: int, generator: np.random.Generator
    ) -> tuple[pd.DataFrame, Floats]:
        """With a sojourn, instants within the stays at risk, where both scales are in range."""
        if ENTERED not in frame.columns:
            return super().draw(frame, size, generator)
        source, _ = self.quantities.graph.ends(self.key)
        rows, _ = super().draw(frame[frame[_STATE] == source], size, generator)
        return rows, generator.uniform(rows[_START], rows[_STOP])

    def raw_columns(self, frame: pd.DataFrame, times: Floats) -> Floats:
        if self._is_reset:
            times = times - frame[ENTERED].to_numpy()
        return super().raw_columns(frame, times)
