"""The likelihood of the illness-death model, with or without shared random effects.

A unit, a person or a group, has the likelihood ``E[prod over its courses of sum over their paths
of exp(v)]``. The effects are ``U = B xi``, with xi standard normal, and they only scale a path:

    v(U) = v(0) + sum over transitions of  n U - (exp(U) - 1) A

where n says whether the path takes the transition and A is its cumulative intensity. So the
gradient of v is a sum of columns, each a number of the path times a *feature* of the node xi.
The score and the Hessian are posterior moments of these, at the levels of path, course and unit.
The raw coefficients are those of 01, 02 and 12, then the free entries of B.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from smsurv._saved import saved
from smsurv._types import Floats, Ints
from smsurv.hazard._features import group_sums
from smsurv.likelihood._block import Block, Sums
from smsurv.likelihood._frailty import Groups, posterior_weights
from smsurv.likelihood._laws import gauss_hermite
from smsurv.likelihood._onsets import Leg, Paths

# A path through an M-spline intensity of zero has a log value below this, and no likelihood.
_IMPOSSIBLE = -200


def normal_grid(dimensions: int, nodes: int) -> tuple[Floats, Floats]:
    """The product Gauss-Hermite rule of a standard normal vector."""
    points, weights = gauss_hermite(nodes)
    places = np.array(list(product(range(nodes), repeat=dimensions)), dtype=np.intp)
    return points[places], weights[places].prod(axis=1)


@saved("effects", "carriers correlated")
@dataclass(frozen=True, eq=False)
class FrailtyStructure:
    """Which transitions carry a random effect, and whether these are correlated."""

    carriers: Sequence[int] = ()
    correlated: bool = False

    def __len__(self) -> int:
        return len(self.carriers)

    @cached_property
    def entries(self) -> list[tuple[int, int]]:
        """The free entries of the lower triangular B."""
        return [(i, j) for i in range(len(self)) for j in range(i + 1) if self.correlated or i == j]

    @cached_property
    def grid(self) -> tuple[Floats, Floats]:
        return normal_grid(len(self), 15 if len(self) < 3 else 9)

    def root(self, values: Floats) -> Floats:
        out = np.zeros((len(self), len(self)))
        for entry, value in zip(self.entries, values, strict=True):
            out[entry] = value
        return out


@dataclass(frozen=True, eq=False)
class _Columns:
    """Part of the gradient of v in the parameters `where`: `values` times the feature."""

    where: slice
    feature: int
    values: Floats
    # The derivative of the logarithm of an M-spline. Its square cancels the second derivative,
    # and both are left out: they are infinite where the intensity is zero.
    logarithmic: bool = False


@dataclass(frozen=True, eq=False)
class _Posterior:
    """Each unit's log-likelihood, nodes and their weights; and each path's share of its course."""

    llf: Floats
    xi: Floats
    effects: Floats
    mass: Floats
    shares: Floats


class IllnessDeathBlock(Block):
    """Whole groups of people; without effects, each person is a group."""

    def __init__(
        self, paths: Paths, groups: Groups, effects: FrailtyStructure, columns: Sequence[slice]
    ) -> None:
        self.paths, self.groups, self.effects, self.columns = paths, groups, effects, columns
        courses = paths.courses
        # A group has two units: what is seen of it, and what it had to do in order to be seen.
        keys, self.units = np.unique(
            2 * groups.codes[courses.rows] + (courses.sign < 0), return_inverse=True
        )
        self.unit_groups, self.signs = keys // 2, 1 - 2 * (keys % 2)
        self.weights, self.path_units = (
            groups.weights[self.unit_groups] * self.signs,
            self.units[paths.course],
        )
        self.taken = np.zeros((len(paths), 3))
        for number, taken in enumerate(paths.taken):
            self.taken[taken, number] = 1
        lengths = np.diff(paths.bounds)
        # Courses with as many paths are handled as one array.
        batches = (np.flatnonzero(lengths == length) for length in np.unique(lengths))
        self.batches = [
            (own, paths.bounds[own, None] + np.arange(lengths[own[0]])) for own in batches
        ]

    def _within_courses(self, values: Floats) -> tuple[Floats, Floats]:
        """The log sum of ``exp(values)`` over each course's paths, and the paths' shares of it."""
        starts, course = self.paths.bounds[:-1], self.paths.course
        peak = np.maximum.reduceat(values, starts)
        mass = np.exp(values - peak[course])
        total = group_sums(mass, course, len(starts))
        return peak + np.log(total), mass / total[course]

    def _by_unit(self, values: Floats) -> Floats:
        return group_sums(values.reshape(len(values), -1), self.units, len(self.weights)).reshape(
            -1, *values.shape[1:]
        )

    def _mode(
        self, base: Floats, taken: Floats, cumhaz: Floats, root: Floats
    ) -> tuple[Floats, Floats]:
        """Each unit's posterior mode of xi, and a root of the inverse curvature there."""
        xi, size, course = (
            np.zeros((len(self.weights), len(root))),
            len(self.units),
            self.paths.course,
        )
        for _ in range(60):
            u = (xi @ root.T)[self.path_units]
            exposure = np.exp(u) * cumhaz
            share = self._within_courses((base + np.sum(taken * u - exposure, axis=1))[:, None])[1][
                :, 0
            ]
            slopes = (taken - exposure) @ root
            mean = group_sums(slopes, course, size, share)
            centred = slopes - mean[course]
            spread = group_sums(
                (centred[:, :, None] * centred[:, None]).reshape(len(u), -1), course, size, share
            )
            expected = self._by_unit(group_sums(exposure, course, size, share))
            upper = np.eye(len(root)) + np.einsum("gk,ki,kj->gij", expected, root, root)
            curvature = upper - self._by_unit(spread).reshape(upper.shape)
            if not np.isfinite(curvature).all():
                return xi * np.nan, upper * np.nan
            # The uncertainty about the path can make the posterior flat, or not concave.
            values, vectors = np.linalg.eigh(curvature)
            scale = vectors / np.sqrt(np.maximum(values, 0.25))[:, None]
            inverse = scale @ scale.transpose(0, 2, 1)
            step = (inverse @ (self._by_unit(mean) - xi)[..., None])[..., 0]
            xi = xi + step / np.maximum(1, np.abs(step @ root.T).max(axis=1, keepdims=True))
            if np.abs(step).max() < 1e-7:
                break
        return xi, np.linalg.cholesky(inverse)

    def _posterior(self, raw: Floats, order: int) -> tuple[list[Leg], _Posterior]:
        legs, carriers = (
            self.paths.legs([raw[own] for own in self.columns], order),
            list(self.effects.carriers),
        )
        base, rates = self.paths.log_weights.copy(), np.zeros(len(self.paths))
        for number, leg in enumerate(legs):
            rates[leg.taken] += leg.log_rate.value
            base -= 0 if number in carriers else leg.cumhaz[:, 0]
        xi = effects = np.zeros((len(self.weights), 1, 0))
        values, log_mass = (base + rates)[:, None], np.zeros((len(self.weights), 1))
        if carriers:
            root, (points, weights) = (
                self.effects.root(raw[self.columns[-1].stop :]),
                self.effects.grid,
            )
            taken, cumhaz = (
                self.taken[:, carriers],
                np.column_stack([legs[k].cumhaz[:, 0] for k in carriers]),
            )
            mode, scale = self._mode(base + rates, taken, cumhaz, root)
            xi = mode[:, None] + points @ scale.transpose(0, 2, 1)
            effects, log_scale = xi @ root.T, np.log(np.einsum("gii->gi", scale)).sum(axis=1)
            log_mass = (
                np.log(weights) + (np.sum(points**2, 1) - np.sum(xi**2, 2)) / 2 + log_scale[:, None]
            )
            numbers, features = (
                np.hstack([taken, -cumhaz, values]),
                np.dstack([effects, np.exp(effects), np.ones(log_mass.shape)]),
            )
            values = np.empty((len(values), len(points)))
            for own, paths in self.batches:
                values[paths] = numbers[paths] @ features[self.units[own]].transpose(0, 2, 1)
        logs, shares = self._within_courses(values)
        llf, mass = posterior_weights(self._by_unit(logs) + log_mass)
        if any(leg.log_rate.bend is not None for leg in legs) and np.any(
            shares[rates < _IMPOSSIBLE] > 0.01
        ):
            llf = llf * np.nan
        return legs, _Posterior(llf, xi, effects, mass, shares)

    def loglike(self, raw: Floats) -> float:
        return float(self.weights @ self._posterior(raw, 1)[1].llf)

    def _gradient(
        self, legs: Sequence[Leg], posterior: _Posterior
    ) -> tuple[list[_Columns], Floats]:
        """The columns of the gradient of v, and the features at each unit's nodes.

        The features are 1, each ``exp(U)``, each xi, and ``exp(U_i) xi_j`` for each entry of B.
        """
        carriers, entries, size = (
            list(self.effects.carriers),
            self.effects.entries,
            len(self.effects),
        )
        scale, xi = np.exp(posterior.effects), posterior.xi
        products = [scale[..., i] * xi[..., j] for i, j in entries]
        features, columns = np.dstack([np.ones(posterior.mass.shape), scale, xi, *products]), []
        for number, (leg, where) in enumerate(zip(legs, self.columns, strict=True)):
            rows, rate, bend = self.paths.rows[number], np.zeros_like(leg.cumhaz), leg.log_rate.bend
            rate[leg.taken] = leg.log_rate.local if bend is None else leg.log_rate.local - bend[0]
            if number in carriers:
                columns.append(
                    _Columns(
                        where,
                        1 + carriers.index(number),
                        rows.expand(-leg.cumhaz, self.paths.owners),
                    )
                )
            else:
                rate -= leg.cumhaz
            columns.append(_Columns(where, 0, rows.expand(rate, self.paths.owners)))
            if bend is not None:
                shares = np.zeros((len(rate), bend[0].shape[1] - 1))
                shares[leg.taken] = bend[0][:, 1:]
                own = rows.groups[1].columns
                columns.append(
                    _Columns(
                        slice(where.start + own.start, where.start + own.stop), 0, shares, True
                    )
                )
        for place, (i, j) in enumerate(entries):
            where = slice(self.columns[-1].stop + place, self.columns[-1].stop + place + 1)
            columns.append(_Columns(where, 1 + size + j, self.taken[:, [carriers[i]]]))
            columns.append(_Columns(where, 1 + 2 * size + place, -legs[carriers[i]].cumhaz[:, :1]))
        return columns, features

    def _course_scores(
        self, columns: Sequence[_Columns], features: Floats, shares: Floats, size: int
    ) -> Floats:
        """Each course's score at each node, of shape (courses, nodes, size)."""
        out = np.zeros((len(self.units), shares.shape[1], size))
        for column in columns:
            if shares.shape[1] == 1:
                out[:, 0, column.where] += group_sums(
                    column.values, self.paths.course, len(out), shares[:, 0]
                )
                continue
            for own, paths in self.batches:
                sums = shares[paths].transpose(0, 2, 1) @ column.values[paths]
                out[own, :, column.where] += (
                    sums * features[self.units[own], :, column.feature, None]
                )
        return out

    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        legs, posterior = self._posterior(raw, 1)
        at_nodes = self._by_unit(
            self._course_scores(*self._gradient(legs, posterior), posterior.shares, len(raw))
        )
        scores = np.einsum("gq,gqp->gp", posterior.mass, at_nodes)
        return self.groups.positions, group_sums(
            scores, self.unit_groups, len(self.groups), self.weights
        )

    def _path_moments(self, posterior: _Posterior, features: Floats) -> Floats:
        """Each path's weighted posterior mean of the product of each two features."""
        mass, count = posterior.mass * self.weights[:, None], features.shape[2]
        if count == 1:
            return (mass[self.path_units] * posterior.shares)[..., None]
        pairs = ((mass[..., None] * features)[..., None] * features[:, :, None]).reshape(
            *mass.shape, -1
        )
        out = np.empty((len(self.paths), count * count))
        for own, paths in self.batches:
            out[paths] = posterior.shares[paths] @ pairs[self.units[own]]
        return out.reshape(-1, count, count)

    def _path_hessian(
        self, legs: Sequence[Leg], columns: Sequence[_Columns], moments: Floats, size: int
    ) -> Floats:
        """The posterior mean of ``d2v + dv dv'``."""
        half, carriers, count = (
            np.zeros((size, size)),
            list(self.effects.carriers),
            len(self.effects),
        )
        for place, first in enumerate(columns):
            weighted = {
                f: first.values * moments[:, first.feature, f, None]
                for f in {c.feature for c in columns[place:]}
            }
            for second in columns[place + first.logarithmic :]:
                half[first.where, second.where] += (
                    weighted[second.feature].T @ second.values / (1 + (first is second))
                )
        for number, (leg, where) in enumerate(zip(legs, self.columns, strict=True)):
            feature = 1 + carriers.index(number) if number in carriers else 0
            half[where, where] -= self.paths.cumhaz_hessian(number, leg, moments[:, 0, feature]) / 2
        for place, (i, _) in enumerate(self.effects.entries):
            leg, row = legs[carriers[i]], self.columns[-1].stop + place
            own = moments[:, :, 1 + 2 * count + place]
            by_row = group_sums(leg.cumhaz, self.paths.owners, len(self.groups.codes), own[:, 0])
            half[row, self.columns[carriers[i]]] -= self.paths.rows[carriers[i]].pull(by_row)
            for other, (k, m) in enumerate(self.effects.entries):
                if k == i:
                    half[row, self.columns[-1].stop + other] -= (
                        own[:, 1 + count + m] @ leg.cumhaz[:, 0] / 2
                    )
        return half + half.T

    def evaluate(self, raw: Floats) -> Sums:
        legs, posterior = self._posterior(raw, 2)
        columns, features = self._gradient(legs, posterior)
        hessian = self._path_hessian(
            legs, columns, self._path_moments(posterior, features), len(raw)
        )

        def squares(values: Floats, weights: Floats) -> Floats:
            flat = values.reshape(-1, len(raw))
            return (flat.T * weights.ravel()) @ flat

        mass = posterior.mass * self.weights[:, None]
        courses = self._course_scores(columns, features, posterior.shares, len(raw))
        units = self._by_unit(courses)
        scores = np.einsum("gq,gqp->gp", posterior.mass, units)
        hessian -= squares(courses, mass[self.units])
        if len(self.effects):
            hessian += squares(units - scores[:, None], mass)
        return Sums(float(self.weights @ posterior.llf), self.weights @ scores, -hessian)

    def means(self, raw: Floats) -> tuple[Ints, Floats]:
        """A row of each group, and the posterior means of its effects."""
        posterior = self._posterior(raw, 1)[1]
        return self.groups.positions, np.einsum("gq,gqk->gk", posterior.mass, posterior.effects)[
            self.signs > 0
        ]


class DeferredBlock(Block):
    """A block that is built when needed, and not kept for a single log-likelihood.

    A fit checks its quadrature once with twice the nodes, of onset and of the integrals up to
    each. Keeping all those blocks would take four times the memory of the fit itself.
    """

    def __init__(self, build: Callable[[], IllnessDeathBlock]) -> None:
        self._build, self._used = build, False

    @cached_property
    def _block(self) -> IllnessDeathBlock:
        self._used = True
        return self._build()

    def loglike(self, raw: Floats) -> float:
        block, self._used = self._block if self._used else self._build(), True
        return block.loglike(raw)

    def evaluate(self, raw: Floats) -> Sums:
        return self._block.evaluate(raw)

    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        return self._block.scores(raw)

    def means(self, raw: Floats) -> tuple[Ints, Floats]:
        return self._block.means(raw)
