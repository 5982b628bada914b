"""Brute-force likelihoods and predictions of the illness-death and joint models, for the tests.

Cumulative intensities are in closed form, and every other integral is a dense sum.
"""

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from scipy.special import expit, gammaln, logsumexp

from smsurv.simulate import illness_death, joint_design_b, recurrent_events

KEYS = ("01", "02", "12")
VISITS = "Interval(left, right, entry=entry) + Surv(time, dead) ~ "
ROWS = "Surv(start, stop, event) ~ "


def msplines(knots):
    padded = np.pad(np.asarray(knots, dtype=float), 3, mode="edge")
    return BSpline(padded, np.diag(4 / (padded[4:] - padded[:-4])), 3)


@dataclass
class Intensity:
    """A Weibull, Gompertz or M-spline intensity with a covariate x, read from labelled params."""

    level: float
    shape: float = 1
    growth: float = 0
    spline: BSpline | None = None

    @classmethod
    def of(cls, params, key=None, x=0, knots=None):
        prefix = "" if key is None else f"{key}:"
        own = {k.removeprefix(prefix): v for k, v in params.items() if k.startswith(prefix)}
        level = np.exp(own.get("Intercept", 0) + own.get("x", 0) * x)
        if weights := [v for k, v in own.items() if k.startswith("mspline")]:
            basis = msplines(knots)
            return cls(level, spline=BSpline(basis.t, basis.c @ weights, 3))
        shape = 1 + own.get("log(t)", 0) + (own.get("x:log(t)", 0) + own.get("log(t):x", 0)) * x
        return cls(level, shape, own.get("t", 0))

    def __call__(self, t):
        if self.spline is not None:
            return self.level * self.spline(t)
        return self.level * t ** (self.shape - 1) * np.exp(self.growth * t)

    def total(self, t):
        if self.spline is not None:
            return self.level * self.spline.antiderivative()(t)
        if self.growth:
            return self.level * np.expm1(self.growth * t) / self.growth
        return self.level * t**self.shape / self.shape


def dense(lower, upper, cuts=()):
    """Tanh-sinh nodes between the cuts, their distances to `upper`, and their weights."""
    x = np.linspace(-4.5, 4.5, 91)
    share, rest = expit(np.pi * np.sinh(x)), expit(-np.pi * np.sinh(x))
    weight = 0.1 * np.pi * np.cosh(x) * share * rest
    edges = [lower, *sorted(cut for cut in cuts if lower < cut < upper), upper]
    return np.hstack(
        [
            [a + (b - a) * share, upper - b + (b - a) * rest, (b - a) * weight]
            for a, b in pairwise(edges)
        ]
    )


class Person:
    """Someone's three intensities, each times a column of `scales`, of shape (nodes, 3)."""

    def __init__(self, params, x, semi_markov, scales=((1, 1, 1),), knots=()):
        self.a = [Intensity.of(params, key, x, knots) for key in KEYS]
        self.z, self.semi_markov, self.knots = np.array(scales).T[..., None], semi_markov, knots

    def rate(self, k, t):
        return self.z[k] * self.a[k](t)

    def p00(self, s, t):
        return np.exp(-sum(self.z[k] * (self.a[k].total(t) - self.a[k].total(s)) for k in (0, 1)))

    def ill_for(self, onset, duration, dead=False):
        origin = 0.0 if self.semi_markov else onset
        total = self.a[2].total(origin + duration) - self.a[2].total(origin)
        return np.exp(-self.z[2] * total) * (self.rate(2, origin + duration) if dead else 1)

    def through_illness(self, s, left, right, end, dead=False):
        """Healthy at s, an onset between the bounds, and alive or dying at the end."""
        u, rest, weights = left, 0, np.ones(1)
        if left < right:
            u, rest, weights = dense(left, right, [*self.knots, *(end - k for k in self.knots)])
        return (
            self.p00(s, u) * self.rate(0, u) * self.ill_for(u, end - right + rest, dead) @ weights
        )

    def seen_and_selected(self, row):
        """The chance from time 0 of what is seen, and that of being there to be seen."""
        e, left, right, end = row.entry, row.left, row.right, row.time
        if right <= e and not self.semi_markov:
            there = self.through_illness(0, 0, e, e) if e else np.ones(self.z.shape[1])
            return there * self.ill_for(e, end - e, row.dead)[:, 0], there
        if right <= e:
            seen = self.through_illness(0, left, right, end, row.dead)
            return seen, self.through_illness(0, left, right, e)
        left, there = e if np.isnan(left) else left, self.p00(0, e)[:, 0]
        if np.isfinite(right):
            return self.through_illness(0, left, right, end, row.dead), there
        direct = (self.p00(0, end) * (self.rate(1, end) if row.dead else 1))[:, 0]
        return direct + (
            self.through_illness(0, left, end, end, row.dead) if left < end else 0
        ), there

    def predict(self, which, s, t):
        """One value a node."""
        t = min(t, 150)
        cuts = [*self.knots, *(s + np.array([3, 10, 30]))]
        u, _, weights = dense(s, t, cuts)
        if which in ("p02", "p12", "p02_ill", "le_total"):
            first, sign, second = {
                "p02": ("p02_direct", 1, "p02_ill"),
                "p12": (None, -1, "p11"),
                "p02_ill": ("F01", -1, "p01"),
                "le_total": ("le_healthy", 1, "le_ill"),
            }[which]
            return (self.predict(first, s, t) if first else 1) + sign * self.predict(second, s, t)
        if which == "le_ill":
            # Far from the ends, whose weights are negligible, p01 is smooth in its horizon.
            kept = weights > 1e-12
            return np.transpose([self.predict("p01", s, v) for v in u[kept]]) @ weights[kept]
        if which == "p01":
            u, rest, weights = dense(s, t, [*cuts, *(t - k for k in self.knots)])
            return self.p00(s, u) * self.rate(0, u) * self.ill_for(u, rest) @ weights
        if which == "le_from_ill":
            u, _, weights = dense(s, t, [*cuts, *(s + k for k in self.knots)])
            return self.ill_for(s, u - s) @ weights
        return {
            "p00": lambda: self.p00(s, t)[:, 0],
            "p11": lambda: self.ill_for(s, t - s)[:, 0],
            "F01": lambda: self.p00(s, u) * self.rate(0, u) @ weights,
            "F02": lambda: self.p00(s, u) * self.rate(1, u) @ weights,
            "p02_direct": lambda: self.predict("F02", s, t),
            "le_healthy": lambda: self.p00(s, u) @ weights,
        }[which]()


def normal_scales(root, carriers, nodes):
    """The multipliers of the three intensities on a plain Gauss-Hermite grid, and its weights."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    places = np.array(list(product(range(nodes), repeat=len(carriers))), dtype=int)
    scales = np.ones((len(places), 3))
    scales[:, list(carriers)] = np.exp(points[places] @ np.transpose(root))
    return scales, (weights / weights.sum())[places].prod(axis=1)


def illness_death_loglike(params, data, semi_markov, grid=(((1, 1, 1),), (1,)), knots=()):
    """The groups are in the column g; `grid` is that of `normal_scales`."""
    total = 0
    for _, group in data.groupby("g"):
        each = [
            Person(params, row.x, semi_markov, grid[0], knots).seen_and_selected(row)
            for row in group.itertuples()
        ]
        seen, there = np.prod(each, axis=0) @ grid[1]
        total += np.log(seen / there)
    return total


def weibull(shape, scale, effect=0.0):
    return lambda t, x: np.log(shape / scale * (t / scale) ** (shape - 1)) + effect * x["x"]


def cohort(n, seed, shapes=(1.5, 1.8, 1.3), late=True, group_size=4, **more):
    """People seen about yearly for 4 to 8 years; with `late`, most enter after time 0."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"x": rng.integers(2, size=n) * 1.0, "g": np.arange(n) // group_size})
    entry = late * rng.uniform(0, 2, n) * (rng.random(n) < 0.8)
    laws = map(weibull, shapes, (7, 10, 4), (0.5, -0.3, 0.3))
    hazards = dict(zip(KEYS, laws, strict=True))
    end = entry + rng.uniform(4, 8, n)
    return illness_death(
        people, hazards, end, (0.7, 1.5), entry=entry, groups="g", seed=rng, **more
    )


def every_pattern():
    """Rows of each of the five patterns, alive and dead, unsorted, with missing bounds."""
    nan, inf = np.nan, np.inf
    rows = [
        (1.0, 2.0, 3.5, 6.0, 1),
        (0.0, 0.0, 2.0, 5.0, 0),
        (0.5, nan, 1.5, 1.5, 1),
        (0.0, 4.0, 7.5, 7.5, 0),
        (1.2, 3.0, 3.0, 4.0, 1),
        (0.0, 2.5, 2.5, 2.5, 0),
        (0.0, nan, nan, 3.0, 1),
        (2.0, 5.0, inf, 8.0, 0),
        (0.3, 1.0, nan, 6.5, 1),
        (1.0, 4.5, nan, 4.5, 1),
        (0.0, 7.0, nan, 7.0, 0),
        (2.0, 1.0, 1.0, 5.5, 1),
        (2.0, 0.5, 2.0, 3.0, 0),
        (1.5, 0.0, 1.0, 4.2, 1),
        (1.0, 1.0, 1.0, 2.0, 0),
        (0.7, 2.0, 2.0 + 1e-9, 2.6, 1),
    ]
    data = pd.DataFrame(rows, columns=["entry", "left", "right", "time", "dead"])
    return data.assign(x=np.arange(len(data)) % 3 / 2, g=np.arange(len(data)) % 5)


def admissions(n, seed, variance=0.7, **more):
    """Recurrences and deaths over 1 to 4 units of time."""
    rng = np.random.default_rng(seed)
    people, end = pd.DataFrame({"x": rng.integers(2, size=n) * 1.0}), rng.uniform(1, 4, n)
    more |= {"variance": variance, "log_death": weibull(1.3, 4, 0.4), "seed": rng}
    return recurrent_events(people, weibull(1.2, 1.3, 0.5), end, **more)


def two_causes(n, seed):
    return joint_design_b(n, seed=seed).rename(columns={"z1": "x"})


def log_prior(b, variance, dist):
    if dist == "lognormal":
        return -(b**2) / (2 * variance) - np.log(2 * np.pi * variance) / 2
    shape = 1 / variance
    return shape * np.log(shape) - gammaln(shape) + shape * (b - np.exp(b))


def log_frailty_grid(size=6001):
    """Log frailties, dense near zero and far into the left tail, and their log weights."""
    x = np.linspace(-7, 3.6, size)
    return np.sinh(x), np.log(np.cosh(x) * (x[1] - x[0]))


def power_integral(n, d, recurring, dying, variance, alpha, dist):
    b, log_weights = log_frailty_grid()
    powered = np.exp(np.minimum(alpha * b, 500))
    height = (n + alpha * d) * b - recurring * np.exp(b) - dying * powered
    return logsumexp(height + log_prior(b, variance, dist) + log_weights)


def two_cause_integral(n, deaths, recurring, dying, variances, size=300):
    """A double sum: neither frailty is integrated exactly."""
    b, log_weights = log_frailty_grid(size)
    first, second = (
        (n + d) * b - total * np.exp(b) + log_prior(b, variance, "gamma") + log_weights
        for d, total, variance in zip(deaths, dying, variances, strict=True)
    )
    return logsumexp(first[:, None] + second - recurring * np.exp(b[:, None] + b))


def subject_totals(params, rows, deaths, gap=False, knots=None):
    """A subject's summed log intensities, and by process its events and cumulative intensities."""
    logs, origin, events, totals = 0, 0, np.zeros(1 + len(deaths)), np.zeros(1 + len(deaths))
    for row in rows.sort_values("stop").to_dict("records"):
        for j, key in enumerate(["recurrent", *deaths]):
            rate, shift = Intensity.of(params, key, row["x"], knots), origin * (gap and j == 0)
            totals[j] += rate.total(row["stop"] - shift) - rate.total(row["start"] - shift)
            if row[key if j else "event"]:
                events[j] += 1
                logs += np.log(rate(row["stop"] - shift))
        origin = row["stop"] if row["event"] else origin
    return logs, events, totals


def differences(function, at, step=1e-5):
    """Central differences of a function of a vector, with the vector's axis last."""
    at = np.asarray(at, dtype=float)
    slopes = [
        (np.asarray(function(at + move)) - function(at - move)) / (2 * step)
        for move in step * np.eye(len(at))
    ]
    return np.moveaxis(slopes, 0, -1)
