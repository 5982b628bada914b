"""Wald tests of whole terms."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, gammainc, gammaln, hyp1f1

from smsurv._saved import saved
from smsurv._types import Floats


@saved("term_test", "statistic pvalue df_constraint")
class TermTest(NamedTuple):
    statistic: float
    pvalue: float
    df_constraint: float


NO_TEST = TermTest(np.nan, np.nan, np.nan)


def parametric_test(params: Floats, covariance: Floats) -> TermTest:
    scale = np.sqrt(np.diag(covariance))
    if not (np.isfinite(covariance).all() and scale.all()):
        return TermTest(np.nan, np.nan, len(params))
    z = params / scale
    solution, _, rank, _ = np.linalg.lstsq(covariance / np.outer(scale, scale), z, rcond=1e-14)
    return TermTest(float(z @ solution), float(chdtrc(rank, z @ solution)), float(rank))


def mixture_tail(x: float, df: int, first: float, second: float) -> float:
    """``P(chi2(df) + first * chi2(1) + second * chi2(1) > x)``.

    In polar form the last two terms are a chi2(2) whose scale depends on a uniform angle. Given
    the angle the tail has a closed form, and the mean over angles is of a periodic function, so
    the midpoint rule keeps its relative accuracy far into the tail.
    """
    if x <= 0:
        return 1.0
    angles = (np.arange(256) + 0.5) * np.pi / 512
    scale = first * np.cos(angles) ** 2 + second * np.sin(angles) ** 2
    if df == 0:
        return float(np.exp(-x / (2 * scale)).mean())
    a, z = df / 2, x / 2 * (1 - 1 / scale)
    large = z > 1
    series = np.exp(a * np.log(x / 2) - x / 2 - gammaln(a + 1)) * hyp1f1(1, a + 1, z[~large])
    closed = np.exp(a * np.log(x / 2 / z[large]) - x / (2 * scale[large])) * gammainc(a, z[large])
    return float(min(1, chdtrc(df, x) + (series.sum() + closed.sum()) / len(z)))


def smooth_test(params: Floats, covariance: Floats, root: Floats, edf1: float) -> TermTest:
    """Test that a smooth is zero (Wood 2013); ``root.T @ root`` is its columns' cross-product."""
    if not (np.isfinite(covariance).all() and np.isfinite(edf1)):
        return NO_TEST
    root = np.linalg.qr(root).R
    values, vectors = np.linalg.eigh(root @ covariance @ root.T)
    kept = np.flatnonzero(values > 1e-14 * values[-1])[::-1]
    if not len(kept):
        return NO_TEST
    z = vectors[:, kept].T @ root @ params / np.sqrt(values[kept])
    rank = float(np.clip(edf1, 0, len(z)))
    whole = int(rank + 1e-9)
    part = rank - whole
    if whole == 0 or part < 1e-9:
        statistic = float(z[: max(whole, 1)] @ z[: max(whole, 1)])
        return TermTest(statistic, float(chdtrc(max(whole, 1), statistic)), rank)
    statistic = float(z[:whole] @ z[:whole] + part * z[whole] ** 2)
    cross = np.sqrt(2 * part * (1 - part)) * z[whole - 1] * z[whole]
    first = (1 + part + np.sqrt(1 - part**2)) / 2
    # An eigenvector's sign is arbitrary, so both signs of the cross term count alike.
    tails = [
        mixture_tail(statistic + s * cross, whole - 1, first, 1 + part - first) for s in (1, -1)
    ]
    return TermTest(statistic, float(np.mean(tails)), rank)
