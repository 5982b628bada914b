"""A small dosed cohort, and its lagged sums written out record by record with SciPy's splines."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

import smsurv


def natural_basis(knots):
    return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")


def direct_sums(records, subject, times, lags, doses=None):
    """One subject's columns of ``cumulative()``, a row per time. Doses lie within their knots."""
    time = np.reshape(times, (-1, 1))
    records = records[records["id"] == subject]
    spline = natural_basis(lags)
    if "date" in records:
        lag = time - records["date"].to_numpy()
        of_lag = spline(lag) * ((lag > lags[0]) & (lag <= lags[-1]))[..., None]
    else:
        integral = spline.antiderivative()
        since_start = np.clip(time - records["start"].to_numpy(), lags[0], lags[-1])
        since_stop = np.clip(time - records["stop"].to_numpy(), lags[0], lags[-1])
        of_lag = integral(since_start) - integral(since_stop)
    dose = records["dose"].to_numpy()
    of_dose = dose[:, None] if doses is None else natural_basis(doses)(dose)[:, 1:]
    return np.einsum("tea,ec->tac", of_lag, of_dose).reshape(len(time), -1)


def one_dose_by_hand(window):
    """The three columns of a natural spline of the lag, times the dose, in plain expressions."""
    lag = f"((t - date) / {window})"
    inside = f"dose * (t > date) * (t <= date + {window})"
    bend = f"({lag}**3 - 2 * np.maximum({lag} - 0.5, 0)**3)"
    return f"I({inside}) + I({inside} * {lag}) + I({inside} * {bend})"


def draw_records(rng, subjects, size, last=10.0, episodes=False):
    """Unsorted records, some of them before time 0."""
    records = pd.DataFrame({"id": rng.integers(subjects, size=size)})
    records["dose"] = rng.uniform(0.2, 2, size)
    date = rng.uniform(-3, last, size)
    if episodes:
        return records.assign(start=date, stop=date + rng.uniform(0.1, 3, size))
    return records.assign(date=date)


def exposures_of(records):
    if "date" in records:
        return smsurv.Exposures(records, id="id", time="date")
    return smsurv.Exposures(records, id="id", start="start", stop="stop")


@cache
def _cohort():
    rng = np.random.default_rng(3)
    subjects = 300
    records = draw_records(rng, subjects, 500)
    age = rng.normal(size=subjects)
    step = 0.02
    grid = np.arange(1, 501) * step
    lags = grid - records["date"].to_numpy()[:, None]
    weights = np.where((lags > 0) & (lags <= 4), 0.7 * np.exp(-lags / 2), 0)
    effect = np.zeros((subjects, len(grid)))
    np.add.at(effect, records["id"], records["dose"].to_numpy()[:, None] * weights)
    cumhaz = np.cumsum(0.1 * step * np.exp(effect + 0.3 * age[:, None]), axis=1)
    steps = (cumhaz < rng.exponential(size=(subjects, 1))).sum(axis=1)
    dead = steps < len(grid)
    time = np.where(dead, (steps + rng.random(subjects)) * step, grid[-1])
    patients = pd.DataFrame({"id": np.arange(subjects), "time": time, "dead": dead, "age": age})
    return patients, records


def cohort():
    """300 patients followed to time 10, and their doses, whose effect fades within 4."""
    patients, records = _cohort()
    return patients.copy(), records.copy()


def dosed_model(right, patients=None, records=None, **options):
    usual_patients, usual_records = cohort()
    patients = usual_patients if patients is None else patients
    exposures = exposures_of(usual_records if records is None else records)
    formula = f"Surv(time, dead) ~ {right}"
    return smsurv.HazardModel.from_formula(formula, patients, exposures=exposures, **options)
