"""The term ``strata(g, ...)``: separate baselines in a risk-set model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smsurv._messages import count, listing
from smsurv._saved import saved
from smsurv._table import Table, factorized
from smsurv._types import Ints
from smsurv.design._factors import level_codes
from smsurv.design._terms import Training
from smsurv.formula._expression import Expression
from smsurv.formula._parse import RightSide


@saved("strata", "expressions levels keys")
@dataclass(frozen=True, eq=False)
class Strata:
    """Some factors, their levels, and in `keys` the codes of each combination that was seen."""

    expressions: Sequence[Expression]
    levels: Sequence[pd.Index]
    keys: Ints

    @classmethod
    def learn(cls, right: RightSide, training: Training) -> tuple["Strata", Ints]:
        """The strata, and each row's."""
        learned = [training.learn(own) for call in right.named("strata") for own in call.margins]
        if not learned:
            return cls([], [], np.zeros((1, 0), dtype=np.intp)), np.zeros(
                len(training.times), np.intp
            )
        coded = [factorized(values) for _, values in learned]
        codes, keys = pd.MultiIndex.from_arrays([own.codes for own in coded]).factorize(sort=True)
        levels = [own.categories for own in coded]
        return cls([own for own, _ in learned], levels, np.array(keys.tolist())), codes

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def columns(self) -> list[str]:
        return [name for expression in self.expressions for name in expression.columns]

    def label(self, stratum: int) -> object:
        values = tuple(
            own.tolist()[code] for own, code in zip(self.levels, self.keys[stratum], strict=True)
        )
        return values[0] if len(values) == 1 else values

    def of_rows(self, table: Table) -> Ints:
        if not self.expressions:
            return np.zeros(len(table), dtype=np.intp)
        pairs = zip(self.expressions, self.levels, strict=True)
        codes = [level_codes(own, own.evaluate(table), levels) for own, levels in pairs]
        found = pd.MultiIndex.from_arrays(self.keys.T).get_indexer(pd.MultiIndex.from_arrays(codes))
        if (found < 0).any():
            raise ValueError(
                f"The strata of {count((found < 0).sum())} were not in the fit, which has "
                f"{listing(map(self.label, range(len(self))))}."
            )
        return found
