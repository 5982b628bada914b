"""What each parametric coefficient stands for, as the designs show it."""

from collections.abc import Iterable
from enum import Enum, auto

import numpy as np

from smsurv._types import Bools
from smsurv.design._design import Design
from smsurv.design._raw_blocks import RawBlock, raw_blocks
from smsurv.prediction._evaluator import FittedHazard
from smsurv.results._record import FitRecord


class Role(Enum):
    """Whether the exponential of a coefficient is a ratio that holds at all times, or why not."""

    RATIO = auto()
    INTERCEPT = auto()
    OF_TIME = auto()
    VARYING = auto()


def varying_columns(design: Design) -> frozenset[str]:
    """The columns of the data whose effect on the log hazard changes with time."""
    return frozenset(name for block in raw_blocks(design) if block.timed for name in block.columns)


def _role(blocks: list[RawBlock], used: Bools, varying: frozenset[str]) -> Role:
    """The role of a coefficient that multiplies the raw columns `used` of one hazard."""
    touched = [block for block in blocks if used[block.places].any()]
    if any(block.timed for block in touched):
        return Role.OF_TIME
    columns = {name for block in touched for name in block.columns}
    if not columns:
        return Role.INTERCEPT
    return Role.VARYING if columns & varying else Role.RATIO


def coefficient_roles(record: FitRecord, hazards: Iterable[FittedHazard]) -> dict[int, Role]:
    """The role of each parametric coefficient, by its place among the parameters."""
    roles = {}
    for term in record.terms:
        if term.kind == "parametric":
            # This stands for a model that keeps no design, which has no term of time either.
            role = Role.INTERCEPT if term.intercept else Role.RATIO
            roles.update(dict.fromkeys(range(term.columns.start, term.columns.stop), role))
    places = list(roles)
    selector = np.zeros((len(record.names), len(places)))
    selector[places, np.arange(len(places))] = 1
    # A product reads the columns alike from a dense design and from a sparse one.
    raw_used = (record.design @ selector) != 0
    for hazard in hazards:
        blocks = list(raw_blocks(hazard.design))
        varying = varying_columns(hazard.design)
        for place, used in zip(places, raw_used[hazard.columns].T, strict=True):
            if used.any():
                roles[place] = _role(blocks, used, varying)
    return roles
