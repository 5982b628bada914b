"""The term ``strata(g, ...)``: separate baselines in a risk-set model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smsurv._messages import count, listing
from smsurv._saved import saved
from smsurv._table import Table, factorized
from smsurv._types import Ints
from smsurv.design._factors import level_codes, refuse_missing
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
        expressions = []
        factors = []
        for call in right.named("strata"):
            for margin in call.margins:
                expression, values = training.learn(margin)
                refuse_missing(expression, values)
                expressions.append(expression)
                factors.append(factorized(values))
        if not expressions:
            one_stratum = cls([], [], np.zeros((1, 0), dtype=np.intp))
            return one_stratum, np.zeros(len(training.times), dtype=np.intp)
        combinations = pd.MultiIndex.from_arrays([factor.codes for factor in factors])
        codes, keys = combinations.factorize(sort=True)
        levels = [factor.categories for factor in factors]
        return cls(expressions, levels, np.array(keys.tolist())), codes

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def columns(self) -> list[str]:
        return [name for expression in self.expressions for name in expression.columns]

    def label(self, stratum: int) -> object:
        """A stratum's level, or a tuple of them if there are several factors."""
        codes = zip(self.levels, self.keys[stratum], strict=True)
        values = tuple(levels.tolist()[code] for levels, code in codes)
        return values[0] if len(values) == 1 else values

    def of_rows(self, table: Table) -> Ints:
        """The stratum of each new row."""
        if not self.expressions:
            return np.zeros(len(table), dtype=np.intp)
        codes = [
            level_codes(expression, expression.evaluate(table), levels)
            for expression, levels in zip(self.expressions, self.levels, strict=True)
        ]
        fitted = pd.MultiIndex.from_arrays(self.keys.T)
        strata = fitted.get_indexer(pd.MultiIndex.from_arrays(codes))
        if (strata < 0).any():
            raise ValueError(
                f"The strata of {count((strata < 0).sum())} were not in the fit, which has "
                f"{listing(map(self.label, range(len(self))))}."
            )
        return strata
