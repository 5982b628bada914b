"""Small data and brute-force integrals for the tests of the hazard and excess-hazard models."""

from functools import cache

import numpy as np
import pandas as pd

import smsurv


@cache
def _registry():
    data = smsurv.datasets.load("cancer")
    rng, size = np.random.default_rng(0), len(data)
    return data.assign(x=rng.uniform(0.5, 4, size), z=rng.normal(size=size), g=data["id"] % 12)


def registry(rows=300):
    """The first patients of the cancer data, with two noise columns and twelve groups."""
    return _registry().iloc[:rows].copy()


def rates():
    return smsurv.simulate.life_table()


@cache
def life_table():
    return smsurv.LifeTable.from_frame(rates(), rate="rate", by=["sex"])


def population_rate(age, year, sex):
    """The rate of `life_table`, from its formula."""
    age, year = np.minimum(np.floor(age), 110), np.clip(np.floor(year), 1995, 2025)
    level = np.exp(0.45 * (np.asarray(sex) == "male") - 0.015 * (year - 2010))
    return np.minimum(level * (2e-4 + 1.1e-5 * np.exp(0.102 * age)), 1)


def cell_changes(data, years=11):
    """Each patient's birthdays and new years, as times since diagnosis."""
    ahead = np.arange(years)
    return np.hstack([(-data[name].to_numpy() % 1)[:, None] + ahead for name in ("age", "year")])


def model(right, data=None, left="Surv(t, dead)", **arguments):
    kind = smsurv.ExcessHazardModel if "expected" in arguments else smsurv.HazardModel
    return kind.from_formula(f"{left} ~ {right}", registry() if data is None else data, **arguments)


def fit(right, data=None, left="Surv(t, dead)", **arguments):
    res = model(right, data, left, **arguments).fit(n_jobs=1)
    assert res.converged
    return res


def nodes(start, stop, cuts=(), order=12):
    """The row, time and weight of Gauss-Legendre nodes on intervals cut at some times."""
    stop = np.asarray(stop, dtype=float)[:, None]
    start = np.broadcast_to(np.reshape(start, (-1, 1)), stop.shape)
    edges = np.sort(np.hstack([start, np.clip(np.atleast_2d(cuts), start, stop), stop]))
    row, panel = np.nonzero(np.diff(edges) > 0)
    lower, half = edges[row, panel, None], np.diff(edges)[row, panel, None] / 2
    points, weights = np.polynomial.legendre.leggauss(order)
    return np.repeat(row, order), (lower + half * (1 + points)).ravel(), (half * weights).ravel()


def jacobian(function, point, step=1e-5):
    """Central differences; the last axis runs over the entries of `point`."""
    point = np.asarray(point, dtype=float)
    columns = [
        (np.asarray(function(point + move)) - function(point - move)) / (2 * step)
        for move in step * np.eye(len(point))
    ]
    return np.stack(columns, axis=-1)


def numerical_errors(res, quantity):
    """Delta-method errors of ``quantity(results)``, by moving the parameters along their law."""
    values, vectors = np.linalg.eigh(res.cov_params())
    root, smoothing = vectors * np.sqrt(np.maximum(values, 0)), res.smoothing_params

    def moved(point):
        start = res.params.to_numpy() + root @ point
        fixed = smoothing if len(smoothing) else None
        return quantity(res.model.fit(start_params=start, smoothing=fixed, maxiter=0, n_jobs=1))

    return np.linalg.norm(jacobian(moved, np.zeros(len(root)), 1e-3), axis=-1)


def split(data, cuts):
    """The (start, stop] rows of patients cut at some times, with the number of each band."""
    edges, parts = [0, *cuts, np.inf], []
    for band in range(len(edges) - 1):
        own = data[data["t"] > edges[band]]
        stop = np.minimum(own["t"], edges[band + 1])
        ends = own["dead"] * (stop == own["t"])
        parts.append(own.assign(start=edges[band], stop=stop, dead=ends, band=band))
    return pd.concat(parts).drop(columns="t")
