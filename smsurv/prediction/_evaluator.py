"""New rows under a fitted model: their hazards, and integrals over time, with gradients."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from smsurv._saved import saved
from smsurv._table import Table
from smsurv._types import Floats
from smsurv.design._design import Design, RandomGroup
from smsurv.hazard._panels import panel_nodes
from smsurv.hazard._predictor import Predictor
from smsurv.hazard._rows import FactoredDesign
from smsurv.hazard._values import Values
from smsurv.prediction._dual import Dual

# Nodes a panel, for a cumulative hazard and for an integral of functions of it.
INNER_NODES, OUTER_NODES = 16, 10
# The most that a cumulative hazard may grow over a panel of the latter, while anyone is left.
_GROWTH, _EXHAUSTED = 4.0, 45.0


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
class _Part:
    predictor: Predictor
    rows: FactoredDesign
    local: Floats
    columns: slice
    axes: slice


class HazardEvaluator:
    """The rows of a table under some raw coefficients.

    Times have the shape (size, T), and so have the results. Gradients are kept in the local
    coefficients of each hazard, then in the `extras`, which are few; `jacobian` and `total`
    carry them to the raw ones. With a matrix of coefficients, the rows are repeated for each of
    its rows, and there are no gradients.
    """

    def __init__(
        self,
        hazards: Mapping[Hashable, FittedHazard],
        table: Table,
        raw: Floats,
        extras: Sequence[int] = (),
        random: bool = False,
    ) -> None:
        self._draws, self._extras, self._parts = np.atleast_2d(raw), list(extras), {}
        self._derivatives, self._each = raw.ndim == 1, len(table)
        repeat = np.tile(np.arange(len(table)), len(self._draws))
        self.table = table if self._derivatives else table.take(repeat)
        self.size, width = len(repeat), 0
        for key, hazard in hazards.items():
            rows = hazard.design.rows(table, random)
            local = np.vstack([rows.local(draw[hazard.columns]) for draw in self._draws])
            rows, axes = (
                rows if self._derivatives else rows.take(repeat),
                slice(width, width + rows.depth),
            )
            self._parts[key] = _Part(hazard.design.predictor, rows, local, hazard.columns, axes)
            width += rows.depth
        self._first_extra = width
        self.width = width + len(extras) if self._derivatives else 0

    @property
    def is_estimate(self) -> bool:
        """Whether the coefficients are the fitted ones, and not draws."""
        return len(self._draws) == 1

    def constant(self, value: Floats) -> Dual:
        return Dual(value, np.zeros((*value.shape, self.width)))

    def extra(self, position: int) -> Dual:
        """The raw coefficient at `position`, one of the `extras`, of shape (size, 1)."""
        out = self.constant(np.repeat(self._draws[:, position], self._each)[:, None])
        if self._derivatives:
            out.gradient[..., self._first_extra + self._extras.index(position)] = 1
        return out

    def _dual(self, part: _Part, values: Values) -> Dual:
        value = values.value.reshape(self.size, -1)
        if self.width == part.rows.depth:
            return Dual(value, values.local.reshape(*value.shape, -1))
        out = self.constant(value)
        if self._derivatives:
            out.gradient[..., part.axes] = values.local.reshape(*value.shape, -1)
        return out

    def _owners(self, times: Floats) -> np.ndarray:
        return np.repeat(np.arange(self.size), times.shape[1])

    def log_hazard(self, key: Hashable, times: Floats) -> Dual:
        part = self._parts[key]
        points = part.predictor.log_hazard(part.rows, times.ravel(), self._owners(times))
        return self._dual(part, points(part.local))

    def hazard(self, key: Hashable, times: Floats) -> Dual:
        part = self._parts[key]
        points = part.predictor.hazard(part.rows, times.ravel(), self._owners(times))
        hazard = self._dual(part, points(part.local))
        # log(t) at time 0 gives a hazard of zero, with a gradient of zero times infinity.
        return hazard.zero_where((hazard.value == 0) & (times == 0) & part.predictor.singular)

    def between(self, key: Hashable, lower: Floats, upper: Floats) -> Dual:
        """The cumulative hazard over each interval (lower, upper]."""
        part, (lower, upper) = self._parts[key], np.broadcast_arrays(lower, upper)
        open_ = upper > lower
        if not open_.any():
            return self.constant(np.zeros(upper.shape))
        finest = upper[open_].min() if part.predictor.singular else None
        rule = part.predictor.rule(lower.min(), upper.max(), INNER_NODES, finest)
        integral = rule.over(part.rows, lower.ravel(), upper.ravel(), self._owners(upper))
        cumhaz = self._dual(part, integral(part.local, 1))
        # Far beyond the data an extrapolated hazard overflows.
        endless = ~(cumhaz.value < 1e300) & np.isfinite(part.local).all(axis=1, keepdims=True)
        return (
            cumhaz.zero_where(endless) + np.where(endless, np.inf, 0) if endless.any() else cumhaz
        )

    def cumhaz(self, key: Hashable, start: Floats, times: Floats) -> Dual:
        """The cumulative hazard from `start`, of shape (size, 1), to each of `times`."""
        if self._parts[key].rows.covariates is None:
            return self.between(key, start, times)
        # Such rows share no panels, so each stretch of time is integrated only once.
        order = np.argsort(times, axis=1)
        edges = np.hstack([start, np.take_along_axis(times, order, 1)])
        running = self.between(key, edges[:, :-1], edges[:, 1:]).running()
        return running.pick(np.argsort(order, axis=1) + 1)

    def singular(self, keys: Sequence[Hashable]) -> bool:
        return any(self._parts[key].predictor.singular for key in keys)

    def cuts(
        self, keys: Sequence[Hashable], start: Floats, times: Floats, graded: bool = True
    ) -> Floats:
        """Each row's times, of shape (size, c), between which these hazards are smooth."""
        end, found = times.max(axis=1), [start]
        if end.max() > start.min():
            finest = times[times > 0].min()
            for part in (self._parts[key] for key in keys):
                ends = start.min(), end.max()
                common = (
                    part.predictor.cuts(*ends, finest) if graded else part.predictor.knots(*ends)
                )
                own = part.predictor.row_cuts(part.rows, np.arange(self.size), start[:, 0], end)
                found += [np.broadcast_to(common, (self.size, len(common))), own]
        return np.hstack(found)

    def edges(
        self, start: Floats, times: Floats, cuts: Floats, decay: Callable[[Floats], Floats] | None
    ) -> Floats:
        """Sorted edges of panels from `start` through `times`, short enough for ``exp(-decay)``."""
        inside = np.fmin(np.fmax(cuts, start), times.max(axis=1, keepdims=True))
        edges = np.sort(np.hstack([start, times, inside]), axis=1)
        # Repeats move to the end, where the columns that no row needs are dropped.
        edges[:, 1:] = np.where(np.diff(edges) > 0, edges[:, 1:], np.inf)
        edges = np.sort(edges, axis=1)[:, : max(np.isfinite(edges).sum(axis=1).max(), 2)]
        edges = np.minimum(edges, times.max(axis=1, keepdims=True))
        for _ in range(60 if decay else 0):
            assert decay is not None
            level = decay(edges)
            steep = (~(np.diff(level) <= _GROWTH) & (level[:, :-1] < _EXHAUSTED)).any(axis=0)
            if not steep.any():
                break
            middles = (edges[:, :-1] + edges[:, 1:])[:, steep] / 2
            edges = np.sort(np.hstack([edges, middles]), axis=1)
        return edges

    def integral(
        self,
        integrand: Callable[[Floats], Dual],
        keys: Sequence[Hashable],
        start: Floats,
        times: Floats,
        decay: Callable[[Floats], Dual] | None = None,
        cuts: Floats | None = None,
    ) -> Dual:
        """Integrate a function of time from `start` to each of `times`.

        It is smooth wherever the hazards `keys` are, but at the further `cuts`, and falls no
        faster than ``exp(-decay)``.
        """
        every = self.cuts(keys, start, times)
        every = every if cuts is None else np.hstack([every, cuts])
        edges = self.edges(
            start, times, every, None if decay is None else lambda at: decay(at).value
        )
        nodes, weights = panel_nodes(edges[:, :-1], edges[:, 1:], OUTER_NODES, self.singular(keys))
        nodes = np.clip(nodes, edges[:, :-1, None], edges[:, 1:, None])
        terms = integrand(nodes.reshape(self.size, -1)).reshape(*nodes.shape) * weights
        running = terms.zero_where(weights == 0).sum(2).running()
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
        """The integral of ``rate * exp(-decay)``: the events expected among those who are left."""

        def integrand(at: Floats) -> Dual:
            left = decay(at).decay()
            return (rate(at) * left).zero_where(left.value == 0)

        return self.integral(integrand, keys, start, times, decay, cuts)

    def _raw(
        self, gradient: Floats, carry: Callable[[FactoredDesign, Floats], Floats], extras: Floats
    ) -> Floats:
        out = np.zeros((*extras.shape[:-1], self._draws.shape[1]))
        for part in self._parts.values():
            out[..., part.columns] += carry(part.rows, gradient[..., part.axes])
        out[..., self._extras] += extras
        return out

    def jacobian(self, dual: Dual) -> Dual:
        """The values, flattened, with their gradients in the raw coefficients."""
        flat, owners = dual.reshape(-1), self._owners(dual.value)
        if not self._derivatives:
            return flat
        extras = flat.gradient[:, self._first_extra :]
        return Dual(flat.value, self._raw(flat.gradient, lambda r, g: r.expand(g, owners), extras))

    def total(self, dual: Dual, weights: Floats) -> Dual:
        """The weighted sum over the table's rows, of shape (T,) or (draws * T,), likewise."""
        value = (weights @ dual.value.reshape(len(self._draws), self._each, -1)).ravel()
        if not self._derivatives:
            return Dual(value, np.zeros((len(value), 0)))
        gradient = dual.gradient * weights[:, None, None]
        return Dual(
            value,
            self._raw(gradient, FactoredDesign.pull, gradient[..., self._first_extra :].sum(0)),
        )
