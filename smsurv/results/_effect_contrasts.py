"""The contrasts of a log hazard that hold at all times, as its design shows them.

The effect of a variable is the change in the log hazard from its reference level to another level,
or over a step of a number. Where it shares a term with other variables, its *modifiers*, that
change is taken at stated values of those. An interaction is the same change in several variables
at once: a difference of differences. None of this depends on how the formula codes a factor.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smsurv._labels import Labels
from smsurv._types import Bools, Floats
from smsurv.design._design import Design
from smsurv.design._factors import Factor
from smsurv.design._lagged_sums import LaggedSum
from smsurv.design._raw_blocks import RawBlock, raw_blocks
from smsurv.design._variables import Variable, columns_at, variable_key, variables_of
from smsurv.prediction._new_rows import read_table
from smsurv.prediction._quantity import Quantities

_VARIES_WITH_TIME = "varies with time"


class EffectContrast(NamedTuple):
    """One row of a table of effects, in the reader's words.

    Attributes
    ----------
    names : tuple of str
        The variables that it changes, as the formula names them.
    variable, given, level : str
        Those variables, the values of their modifiers, and the change.
    weights : ndarray of shape (raw,) or None
        The log ratio is their product with the hazard's raw coefficients. They are zero for a
        reference level, and None where there is no single ratio.
    note : str
    """

    names: tuple[str, ...]
    variable: str
    given: str
    level: str
    weights: Floats | None
    note: str = ""


@dataclass(frozen=True)
class EffectOptions:
    """The steps of numbers by their names, the values of modifying columns, and the words."""

    per: Mapping[str, float] = field(default_factory=dict)
    at: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    labels: Labels = field(default_factory=Labels)


class _Setting(NamedTuple):
    """Values of the modifiers: of the `columns` that the user fixed, and of other `variables`."""

    columns: dict[str, Any]
    variables: dict[Variable, Any]

    def columns_of(self, factor: Factor, variable: Variable) -> Floats:
        """The columns of one of a modifier's factors."""
        if variable in self.variables:
            return columns_at(factor, self.variables[variable])
        table = read_table(pd.DataFrame([self.columns]), variable.columns, "at")
        return factor.evaluate(table, None)[0]

    def describe(self, labels: Labels) -> str:
        named = {variable.name: value for variable, value in self.variables.items()}
        return labels.describe(self.columns | named)


def _keys(block: RawBlock) -> set[Hashable]:
    return {variable_key(factor) for factor in block.factors}


def _shares_inputs(variable: Variable, others: Sequence[Variable]) -> bool:
    """Whether it cannot change alone, as ``age`` cannot beside ``I(age**2)``."""
    return any(other is not variable and other.inputs & variable.inputs for other in others)


class DesignEffects:
    """The effects in one hazard.

    Parameters
    ----------
    design : Design
    estimated : ndarray of bool, of shape (raw,)
        Which raw columns have a coefficient to estimate. Those of an offset have none.
    quantities : Quantities
        Those of the model, which know its strata.
    options : EffectOptions
    """

    def __init__(
        self,
        design: Design,
        estimated: Bools,
        quantities: Quantities,
        options: EffectOptions,
    ) -> None:
        self._size = design.size
        self._blocks = [block for block in raw_blocks(design) if estimated[block.places].any()]
        self._strata_columns = set(quantities.strata_columns)
        self._internal_columns = set(quantities.internal_columns)
        self._options = options
        self.variables = variables_of(self._blocks)

    def contrasts(self) -> Iterator[EffectContrast]:
        """The effect of each variable, and then the interactions."""
        described = set(self._internal_columns)
        for variable in self.variables.values():
            if self._has_ratio(variable):
                yield from self._of_change([variable])
                continue
            for column in variable.subjects:
                if column not in described and not self._is_absorbed([variable]):
                    described.add(column)
                    yield self._without_ratio((column,), self._why_no_ratio(column))
        for changed in self._interactions():
            yield from self._of_change(changed)

    def _has_ratio(self, variable: Variable) -> bool:
        """Whether it is a number or a categorical, free of time, that can change by itself."""
        is_simple = variable.is_number or (variable.is_categorical and not variable.timed)
        return is_simple and self.can_change_alone(variable)

    def can_change_alone(self, variable: Variable) -> bool:
        """Whether no other variable reads its columns or, if it reads the time, the time."""
        return not _shares_inputs(variable, list(self.variables.values()))

    def at_each_level(self, variable: Variable) -> Floats:
        """The raw columns of a factor's first term at its levels, of shape (levels, raw)."""
        columns = np.zeros((len(variable.levels), self._size))
        for place, level in enumerate(variable.levels):
            columns[place, variable.blocks[0].places] = columns_at(variable.factor, level)
        return columns

    def _why_no_ratio(self, column: str) -> str:
        readers = [variable for variable in self.variables.values() if column in variable.subjects]
        if any(isinstance(variable.factor, LaggedSum) for variable in readers):
            return "varies with the lag"
        if any(block.timed for variable in readers for block in variable.blocks):
            return _VARIES_WITH_TIME
        if any(variable.is_smooth for variable in readers):
            return "smooth effect"
        return "no single ratio"

    def _without_ratio(self, names: tuple[str, ...], note: str) -> EffectContrast:
        return EffectContrast(names, self._title(names), "", "", None, note)

    def _title(self, names: Sequence[str]) -> str:
        return " by ".join(map(self._options.labels.name, names))

    def _interactions(self) -> list[tuple[Variable, ...]]:
        """The sets of two or more variables with ratios that share a term."""
        candidates = [variable for variable in self.variables.values() if self._has_ratio(variable)]
        sets = []
        for block in self._blocks:
            keys = _keys(block)
            members = tuple(variable for variable in candidates if variable.key in keys)
            if len(members) > 1 and members not in sets:
                sets.append(members)
        return sets

    def _is_absorbed(self, changed: Sequence[Variable]) -> bool:
        """Whether the baselines of strata stand for the effect, as in ``arm:g + strata(g)``."""
        if not all(self._strata_columns.issuperset(variable.columns) for variable in changed):
            return False
        keys = {variable.key for variable in changed}
        return not any(_keys(block) == keys for block in self._blocks)

    def _is_fixed(self, modifier: Variable) -> bool:
        """Whether ``at=`` gives its value."""
        if modifier.timed or modifier.is_smooth:
            return False
        return all(column in self._options.at for column in modifier.columns)

    def _compared_levels(self, variable: Variable) -> list[Any]:
        """The levels that the table compares, the reference first. A number has a step instead.

        A number with two values counts as a factor if it is a condition, or if the labels name one
        of those values, unless ``per=`` gives its step.
        """
        if variable.is_categorical:
            return [variable.reference, *variable.other_levels]
        values = list(variable.two_values)
        is_condition = any(isinstance(value, bool) for value in values)
        is_named = any(self._options.labels.names_level(variable.name, value) for value in values)
        has_step = variable.name in self._options.per
        return values if (is_condition or is_named) and not has_step else []

    def _unsettled(self, modifiers: Sequence[Variable]) -> list[Variable]:
        """The modifiers that are not fixed, and have no levels to list and no zero to take."""
        unsettled = []
        for modifier in modifiers:
            has_defaults = modifier.is_number or modifier.is_categorical or modifier.two_values
            is_free = has_defaults and not _shares_inputs(modifier, modifiers)
            if not (is_free or self._is_fixed(modifier)):
                unsettled.append(modifier)
        return unsettled

    def _settings(self, modifiers: Sequence[Variable]) -> Iterator[_Setting]:
        """Each combination of the modifiers' values.

        Those are the values in ``at=``, or else a factor's levels, both values of a number that
        has two, and zero for any other number.
        """
        fixed: dict[str, Sequence[Any]] = {}
        defaults = {}
        for modifier in modifiers:
            if self._is_fixed(modifier):
                fixed |= {column: self._options.at[column] for column in modifier.columns}
            elif modifier.is_categorical:
                defaults[modifier] = [modifier.reference, *modifier.other_levels]
            else:
                defaults[modifier] = list(modifier.two_values) or [0]
        for fixed_values in product(*fixed.values()):
            for default_values in product(*defaults.values()):
                yield _Setting(
                    dict(zip(fixed, fixed_values, strict=True)),
                    dict(zip(defaults, default_values, strict=True)),
                )

    def _targets(self, variable: Variable, with_reference: bool) -> list[Any]:
        """The levels that a variable changes to, the reference first, or its step from zero."""
        levels = self._compared_levels(variable)
        if not levels:
            return [self._options.per.get(variable.name, 1)]
        return levels if with_reference else levels[1:]

    def _describe_change(self, targets: Mapping[Variable, Any]) -> str:
        labels = self._options.labels
        parts = []
        for variable, target in targets.items():
            if self._compared_levels(variable):
                parts.append(labels.level(variable.name, target))
            else:
                parts.append(labels.name(self._describe_step(variable, target)))
        return ", ".join(parts)

    def _describe_step(self, variable: Variable, step: float) -> str:
        """The step of a number, or "1 vs 0" if that step leads from one code to the only other."""
        if variable.two_values and variable.name not in self._options.per:
            lower, higher = variable.two_values
            if higher - lower == step and float(lower).is_integer():
                return f"{higher:.0f} vs {lower:.0f}"
        return "per unit" if step == 1 else f"per {step:g}"

    def _weights(
        self, blocks: Sequence[RawBlock], targets: Mapping[Variable, Any], setting: _Setting
    ) -> Floats:
        """The change in the raw columns, of shape (raw,). Other blocks than `blocks` cancel."""
        weights = np.zeros(self._size)
        for block in blocks:
            parts = []
            for factor in block.factors:
                variable = self.variables[variable_key(factor)]
                if variable in targets:
                    levels = self._compared_levels(variable)
                    origin = levels[0] if levels else 0
                    parts.append(columns_at(factor, targets[variable]) - columns_at(factor, origin))
                else:
                    parts.append(setting.columns_of(factor, variable))
            weights[block.places] = reduce(np.kron, parts)
        return weights

    def _of_change(self, changed: Sequence[Variable]) -> Iterator[EffectContrast]:
        """The rows for one variable, or for the interaction of several."""
        if self._is_absorbed(changed):
            return
        names = tuple(variable.name for variable in changed)
        keys = {variable.key for variable in changed}
        blocks = [block for block in changed[0].blocks if keys <= _keys(block)]
        modifier_keys = set().union(*map(_keys, blocks)) - keys
        modifiers = [variable for key, variable in self.variables.items() if key in modifier_keys]
        if unsettled := self._unsettled(modifiers):
            yield self._without_ratio(names, self._varies_with(unsettled))
            return
        for setting in self._settings(modifiers):
            rows = list(self._in_setting(changed, blocks, setting))
            # Under x:z alone, x has no effect where z is zero: that is assumed, not estimated.
            if any(np.any(row.weights) for row in rows):
                yield from rows

    def _in_setting(
        self, changed: Sequence[Variable], blocks: Sequence[RawBlock], setting: _Setting
    ) -> Iterator[EffectContrast]:
        names = tuple(variable.name for variable in changed)
        given = setting.describe(self._options.labels)
        is_interaction = len(changed) > 1
        choices = [self._targets(variable, not is_interaction) for variable in changed]
        for choice in product(*choices):
            targets = dict(zip(changed, choice, strict=True))
            weights = self._weights(blocks, targets, setting)
            note = "ratio of ratios" if is_interaction else ""
            if not weights.any():
                note = "reference"
            level = self._describe_change(targets)
            yield EffectContrast(names, self._title(names), given, level, weights, note)

    def _varies_with(self, modifiers: Sequence[Variable]) -> str:
        if any(modifier.timed for modifier in modifiers):
            return _VARIES_WITH_TIME
        columns = dict.fromkeys(column for modifier in modifiers for column in modifier.columns)
        return f"varies with {', '.join(map(self._options.labels.name, columns))}"
