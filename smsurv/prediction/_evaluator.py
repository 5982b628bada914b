"""New rows under a fitted model: their hazards, and integrals over time, with gradients."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from smsurv._saved import saved
from smsurv._table import Table
from smsurv._types import Floats, Ints
from smsurv.design._design import Design, RandomGroup
from smsurv.hazard._panels import panel_nodes
from smsurv.hazard._predictor import Predictor
from smsurv.hazard._rows import FactoredDesign
from smsurv.hazard._rules import Rule
from smsurv.hazard._values import Values
from smsurv.prediction._dual import Dual
from smsurv.prediction._panel_edges import halve_steep_panels, panel_edges

# Nodes per panel for a cumulative hazard.
INNER_NODES = 16
# Nodes per panel for an integral of functions of a cumulative hazard, whose panels are shorter.
OUTER_NODES = 10
# A cumulative hazard above this is about to overflow, and counts as infinite.
_OVERFLOW = 1e300


@saved("hazard", "design columns")
@dataclass(frozen=True, eq=False)
class FittedHazard:
    """One of a model's hazards: its design, and its place among the raw coefficients."""

    design: Design
    columns: slice

    def without_groups(self) -> "FittedHazard":
        """The same without the labels of the levels of any ``re()``."""
        parts = list(self.design.parts)
        for place, part in enumerate(parts):
            if isinstance(part, RandomGroup):
                parts[place] = replace(part, levels=pd.Index(np.full(part.width, np.nan)))
        return replace(self, design=replace(self.design, parts=parts))


@dataclass(frozen=True, eq=False)
class _HazardOnRows:
    """One hazard on an evaluator's rows.

    Attributes
    ----------
    local : ndarray of shape (size, depth)
        Each row's coefficients of the hazard's functions of time.
    columns, axes : slice
        The hazard's places among the raw coefficients, and in the evaluator's gradients.
    """

    predictor: Predictor
    rows: FactoredDesign
    local: Floats
    columns: slice
    axes: slice


class HazardEvaluator:
    """The rows of a table under some raw coefficients.

    Times have the shape (size, T), and so have the results; a start has the shape (size, 1).
    Gradients are kept in the local coefficients of each hazard, then in the `extras`, which are
    few. `jacobian` and `total` carry them to the raw coefficients.

    Parameters
    ----------
    hazards : mapping
        The hazards that will be read, by their keys.
    table : Table
    raw : ndarray of shape (raw,) or (draws, raw)
        With a matrix, the rows are repeated for each draw, and there are no gradients.
    extras : sequence of int
        The places of the other raw coefficients that will be read, such as a frailty's variance.
    random : bool
        Whether ``re()`` terms count.

    Attributes
    ----------
    size : int
        The number of rows, times that of the draws.
    width : int
        The length of a gradient.
    """

    def __init__(
        self,
        hazards: Mapping[Hashable, FittedHazard],
        table: Table,
        raw: Floats,
        extras: Sequence[int] = (),
        random: bool = False,
    ) -> None:
        self._draws = np.atleast_2d(raw)
        self._extras = list(extras)
        self._derivatives = raw.ndim == 1
        # The number of rows for each draw.
        self._each = len(table)
        repeated = np.tile(np.arange(len(table)), len(self._draws))
        self.table = table if self._derivatives else table.take(repeated)
        self.size = len(repeated)
        self._parts: dict[Hashable, _HazardOnRows] = {}
        local_width = 0
        for key, hazard in hazards.items():
            rows = hazard.design.rows(table, random)
            local = np.vstack([rows.local(draw[hazard.columns]) for draw in self._draws])
            if not self._derivatives:
                rows = rows.take(repeated)
            axes = slice(local_width, local_width + rows.depth)
            predictor = hazard.design.predictor
            self._parts[key] = _HazardOnRows(predictor, rows, local, hazard.columns, axes)
            local_width += rows.depth
        self._first_extra = local_width
        self.width = local_width + len(extras) if self._derivatives else 0

    @property
    def is_estimate(self) -> bool:
        """Whether the coefficients are the fitted ones, and not draws."""
        return len(self._draws) == 1

    def constant(self, value: Floats) -> Dual:
        """Values that do not depend on the coefficients."""
        return Dual(value, np.zeros((*value.shape, self.width)))

    def extra(self, position: int) -> Dual:
        """The raw coefficient at `position`, one of the `extras`, of shape (size, 1)."""
        coefficient = self.constant(np.repeat(self._draws[:, position], self._each)[:, None])
        if self._derivatives:
            coefficient.gradient[..., self._first_extra + self._extras.index(position)] = 1
        return coefficient

    def _dual(self, part: _HazardOnRows, values: Values) -> Dual:
        """One hazard's values, with their derivatives placed among those of all the hazards."""
        value = values.value.reshape(self.size, -1)
        if self.width == part.rows.depth:
            return Dual(value, values.local.reshape(*value.shape, -1))
        dual = self.constant(value)
        if self._derivatives:
            dual.gradient[..., part.axes] = values.local.reshape(*value.shape, -1)
        return dual

    def _owners(self, times: Floats) -> Ints:
        """The row of each of the flattened times."""
        return np.repeat(np.arange(self.size), times.shape[1])

    def log_hazard(self, key: Hashable, times: Floats) -> Dual:
        """The logarithm of the hazard `key` at `times`."""
        part = self._parts[key]
        points = part.predictor.log_hazard(part.rows, times.ravel(), self._owners(times))
        return self._dual(part, points(part.local))

    def hazard(self, key: Hashable, times: Floats) -> Dual:
        """The hazard `key` at `times`."""
        part = self._parts[key]
        points = part.predictor.hazard(part.rows, times.ravel(), self._owners(times))
        hazard = self._dual(part, points(part.local))
        # log(t) at time 0 gives a hazard of zero, with a gradient of zero times infinity.
        return hazard.zero_where((hazard.value == 0) & (times == 0) & part.predictor.singular)

    def _rule(self, key: Hashable, earliest: float, first_end: float, latest: float) -> Rule:
        """A rule for intervals in (earliest, latest), none of which ends before `first_end`."""
        predictor = self._parts[key].predictor
        finest = first_end if predictor.singular else None
        return predictor.rule(earliest, latest, INNER_NODES, finest)

    def between(self, key: Hashable, lower: Floats, upper: Floats) -> Dual:
        """The cumulative hazard over each interval (lower, upper]."""
        part = self._parts[key]
        lower, upper = np.broadcast_arrays(lower, upper)
        has_length = upper > lower
        if not has_length.any():
            return self.constant(np.zeros(upper.shape))
        rule = self._rule(key, lower.min(), upper[has_length].min(), upper.max())
        integral = rule.over(part.rows, lower.ravel(), upper.ravel(), self._owners(upper))
        cumhaz = self._dual(part, integral(part.local, 1))
        # Far beyond the data an extrapolated hazard overflows.
        well_defined = np.isfinite(part.local).all(axis=1, keepdims=True)
        overflowed = ~(cumhaz.value < _OVERFLOW) & well_defined
        if not overflowed.any():
            return cumhaz
        return cumhaz.zero_where(overflowed) + np.where(overflowed, np.inf, 0)

    def cumhaz(self, key: Hashable, start: Floats, times: Floats) -> Dual:
        """The cumulative hazard from `start` to each of `times`."""
        if self._parts[key].rows.covariates is None:
            return self.between(key, start, times)
        # Such rows share no panels, so each stretch of time is integrated only once.
        order = np.argsort(times, axis=1)
        edges = np.hstack([start, np.take_along_axis(times, order, 1)])
        running = self.between(key, edges[:, :-1], edges[:, 1:]).running()
        return running.pick(np.argsort(order, axis=1) + 1)

    def singular(self, keys: Sequence[Hashable]) -> bool:
        """Whether any of these hazards is not smooth at time 0, as under ``log(t)``."""
        return any(self._parts[key].predictor.singular for key in keys)

    def cuts(
        self, keys: Sequence[Hashable], start: Floats, times: Floats, graded: bool = True
    ) -> Floats:
        """Each row's times, of shape (size, cuts), between which these hazards are smooth.

        With `graded`, they also crowd towards a singularity at time 0.
        """
        end = times.max(axis=1)
        earliest = start.min()
        latest = end.max()
        cuts = [start]
        if latest > earliest:
            finest = times[times > 0].min()
            for key in keys:
                part = self._parts[key]
                if graded:
                    shared = part.predictor.cuts(earliest, latest, finest)
                else:
                    shared = part.predictor.knots(earliest, latest)
                by_row = part.predictor.row_cuts(part.rows, np.arange(self.size), start[:, 0], end)
                cuts.append(np.broadcast_to(shared, (self.size, len(shared))))
                cuts.append(by_row)
        return np.hstack(cuts)

    def edges(
        self, start: Floats, times: Floats, cuts: Floats, decay: Callable[[Floats], Floats] | None
    ) -> Floats:
        """Sorted edges of panels from `start` through `times`, short enough for ``exp(-decay)``."""
        edges = panel_edges(start, times, cuts)
        return edges if decay is None else halve_steep_panels(edges, decay)

    def integral(
        self,
        integrand: Callable[[Floats], Dual],
        keys: Sequence[Hashable],
        start: Floats,
        times: Floats,
        decay: Callable[[Floats], Dual] | None = None,
        cuts: Floats | None = None,
    ) -> Dual:
        """Integrate a function of time from `start` to each of `times`, by Gaussian panels.

        Parameters
        ----------
        integrand : callable
            From times of shape (size, nodes) to a dual of that shape.
        keys : sequence
            The integrand is smooth wherever these hazards are.
        start : ndarray of shape (size, 1)
        times : ndarray of shape (size, T)
        decay : callable, optional
            The integrand falls no faster than ``exp(-decay)``.
        cuts : ndarray of shape (size, cuts), optional
            Further times at which the integrand is not smooth.

        Returns
        -------
        Dual of shape (size, T)
        """
        all_cuts = self.cuts(keys, start, times)
        if cuts is not None:
            all_cuts = np.hstack([all_cuts, cuts])
        level = None if decay is None else lambda at: decay(at).value
        edges = self.edges(start, times, all_cuts, level)
        nodes, weights = panel_nodes(edges[:, :-1], edges[:, 1:], OUTER_NODES, self.singular(keys))
        nodes = np.clip(nodes, edges[:, :-1, None], edges[:, 1:, None])
        terms = integrand(nodes.reshape(self.size, -1)).reshape(*nodes.shape) * weights
        by_panel = terms.zero_where(weights == 0).sum(2)
        panels_before = (edges[:, None, :] < times[:, :, None]).sum(axis=2)
        return by_panel.running().pick(panels_before)

    def step_integral(
        self,
        integrand: Callable[[Floats], Dual],
        keys: Sequence[Hashable],
        start: Floats,
        times: Floats,
    ) -> Dual:
        """As `integral`, and exact, for a function that steps at the `cuts` and nowhere else."""
        edges = panel_edges(start, times, self.cuts(keys, start, times))
        running = (integrand(edges[:, :-1]) * np.diff(edges)).running()
        return running.pick((edges[:, None, :] < times[:, :, None]).sum(axis=2))

    def incidence(
        self,
        rate: Callable[[Floats], Dual],
        decay: Callable[[Floats], Dual],
        keys: Sequence[Hashable],
        start: Floats,
        times: Floats,
        cuts: Floats | None = None,
    ) -> Dual:
        """The events expected among those who are left: the integral of ``rate * exp(-decay)``.

        The other arguments and the result are as in `integral`.
        """

        def integrand(at: Floats) -> Dual:
            at_risk = decay(at).decay()
            return (rate(at) * at_risk).zero_where(at_risk.value == 0)

        return self.integral(integrand, keys, start, times, decay, cuts)

    def _raw(
        self, gradient: Floats, carry: Callable[[FactoredDesign, Floats], Floats], extras: Floats
    ) -> Floats:
        """Gradients in the raw coefficients. `carry` takes those of one hazard there."""
        in_raw = np.zeros((*extras.shape[:-1], self._draws.shape[1]))
        for part in self._parts.values():
            in_raw[..., part.columns] += carry(part.rows, gradient[..., part.axes])
        in_raw[..., self._extras] += extras
        return in_raw

    def jacobian(self, dual: Dual) -> Dual:
        """The values, flattened, with their gradients in the raw coefficients."""
        flat = dual.reshape(-1)
        if not self._derivatives:
            return flat
        owners = self._owners(dual.value)

        def expand(rows: FactoredDesign, in_local: Floats) -> Floats:
            return rows.expand(in_local, owners)

        in_extras = flat.gradient[:, self._first_extra :]
        return Dual(flat.value, self._raw(flat.gradient, expand, in_extras))

    def total(self, dual: Dual, weights: Floats) -> Dual:
        """The weighted sum over the table's rows, with its gradient in the raw coefficients.

        Parameters
        ----------
        dual : Dual of shape (size, T)
        weights : ndarray of shape (rows,)

        Returns
        -------
        Dual of shape (T,), or (draws * T,)
        """
        value = (weights @ dual.value.reshape(len(self._draws), self._each, -1)).ravel()
        if not self._derivatives:
            return Dual(value, np.zeros((len(value), 0)))
        gradient = dual.gradient * weights[:, None, None]
        in_extras = gradient[..., self._first_extra :].sum(0)
        return Dual(value, self._raw(gradient, FactoredDesign.pull, in_extras))
