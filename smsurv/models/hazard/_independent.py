"""What the models made of independent hazards on the same rows share."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from smsurv._types import Floats
from smsurv.estimation._fit import Fit
from smsurv.estimation._options import FitOptions
from smsurv.estimation._process import SpellsModel
from smsurv.formula._parse import RightSide
from smsurv.likelihood._block import Block
from smsurv.response._sample import partition
from smsurv.response._survival import Survival
from smsurv.solver._passes import Workers


class IndependentHazardsModel(SpellsModel):
    """A likelihood that factors into one a hazard, so that their criteria add up."""

    def _build(
        self,
        rights: Mapping[Hashable, RightSide],
        responses: Mapping[Hashable, Survival],
        advice: str,
    ) -> None:
        for right in rights.values():
            right.refuse("frailty", advice)
        self._build_hazards(rights, responses, partition(len(self._sample)))
        self._name_parameters()

    def _blocks(self, nodes: int, weights: Floats) -> Sequence[Block]:
        return self._independent_blocks(nodes, weights)

    def _start(self, options: FitOptions, pool: Workers) -> Floats:
        return self._constants()

    def _factors(self) -> list[tuple[slice, float]]:
        ends = np.cumsum([0, *map(len, self._hazard_coordinates(False))]).tolist()
        events = (self._weights[own.event].sum() for own in self._responses.values())
        return [(slice(*ends[j : j + 2]), total) for j, total in enumerate(events)]

    def _events_and_expected(self, fit: Fit) -> tuple[Any, Any]:
        events = {key: own.event.astype(float) for key, own in self._responses.items()}
        expected = {key: self._cumhaz(key, fit) for key in self._hazards}
        both = (pd.DataFrame(own, self._sample.index) for own in (events, expected))
        return tuple(own.iloc[:, 0].rename(None) if None in events else own for own in both)
