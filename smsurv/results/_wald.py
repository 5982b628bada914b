"""Wald tests of whole terms."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, gammainc, gammaln, hyp1f1, ndtr

from smsurv._saved import saved
from smsurv._types import Floats


@saved("term_test", "statistic pvalue df_constraint")
class TermTest(NamedTuple):
    """A test that all the coefficients of a term are zero."""

    statistic: float
    pvalue: float
    df_constraint: float


NO_TEST = TermTest(np.nan, np.nan, np.nan)

# A direction with a smaller share of the largest variance is rounding error.
_NEGLIGIBLE_VARIANCE = 1e-14
# Degrees of freedom this near to a whole number are that number.
_WHOLE_TOLERANCE = 1e-9
# The nodes of the midpoint rule over a quarter of a circle.
_ANGLES = 256
# The saddlepoint formula is 0 / 0 at the mean, so it is used from this multiple of the mean on.
_SADDLEPOINT_FROM = 1.01


def parametric_test(params: Floats, covariance: Floats) -> TermTest:
    """The Wald test ``b' V^- b``, against a chi-square distribution on the rank of V.

    Parameters
    ----------
    params : ndarray of shape (k,)
        The estimates b.
    covariance : ndarray of shape (k, k)
        Their covariance V.

    Returns
    -------
    TermTest
    """
    errors = np.sqrt(np.diag(covariance))
    if not (np.isfinite(covariance).all() and errors.all()):
        return TermTest(np.nan, np.nan, len(params))
    standardized = params / errors
    correlation = covariance / np.outer(errors, errors)
    solution, _, rank, _ = np.linalg.lstsq(correlation, standardized, rcond=_NEGLIGIBLE_VARIANCE)
    statistic = float(standardized @ solution)
    return TermTest(statistic, float(chdtrc(rank, statistic)), float(rank))


def mixture_tail(x: float, df: int, first: float, second: float) -> float:
    """``P(chi2(df) + first * chi2(1) + second * chi2(1) > x)``.

    In polar form the last two terms are a chi2(2) whose scale s depends on a uniform angle. Given
    the angle, with ``a = df / 2`` and ``z = x (1 - 1 / s) / 2``, the tail is::

        P(chi2(df) > x) + (x / 2)**a exp(-x / 2) M(1, a + 1, z) / Gamma(a + 1)

    where M is Kummer's function. The mean over angles is of a periodic function, so the midpoint
    rule keeps its relative accuracy far into the tail.

    Parameters
    ----------
    x : float
        The statistic.
    df : int
        The degrees of freedom of the first term, which may be 0.
    first, second : float
        The weights of the other two terms.

    Returns
    -------
    float
    """
    if x <= 0:
        return 1.0
    angles = (np.arange(_ANGLES) + 0.5) * np.pi / (2 * _ANGLES)
    scale = first * np.cos(angles) ** 2 + second * np.sin(angles) ** 2
    if df == 0:
        return float(np.exp(-x / (2 * scale)).mean())
    a = df / 2
    z = x / 2 * (1 - 1 / scale)
    # For a large z Kummer's function overflows, and is written as an incomplete gamma function.
    large = z > 1
    series = np.exp(a * np.log(x / 2) - x / 2 - gammaln(a + 1)) * hyp1f1(1, a + 1, z[~large])
    closed = np.exp(a * np.log(x / 2 / z[large]) - x / (2 * scale[large])) * gammainc(a, z[large])
    return float(min(1, chdtrc(df, x) + (series.sum() + closed.sum()) / _ANGLES))


def smooth_test(params: Floats, covariance: Floats, root: Floats, edf1: float) -> TermTest:
    """Test that a smooth is zero (Wood 2013).

    Let z hold the standardized principal components of the smooth's values, the largest variance
    first, and let the rank be ``k + v``, with k whole and ``0 <= v < 1``. The statistic is
    ``z[0]**2 + ... + z[k - 1]**2 + v z[k]**2``. Its p-value allows for a cross term
    ``sqrt(2 v (1 - v)) z[k - 1] z[k]``, which gives it the variance of a chi-square on that rank.

    Parameters
    ----------
    params : ndarray of shape (p,)
        The smooth's coefficients.
    covariance : ndarray of shape (p, p)
        Their covariance.
    root : ndarray of shape (r, p)
        ``root.T @ root`` is the cross-product of the smooth's columns.
    edf1 : float
        The rank of the test: the smooth's degrees of freedom, corrected for its bias.

    Returns
    -------
    TermTest
    """
    if not (np.isfinite(covariance).all() and np.isfinite(edf1)):
        return NO_TEST
    root = np.linalg.qr(root).R
    variances, axes = np.linalg.eigh(root @ covariance @ root.T)
    kept = np.flatnonzero(variances > _NEGLIGIBLE_VARIANCE * variances[-1])[::-1]
    if not len(kept):
        return NO_TEST
    z = axes[:, kept].T @ root @ params / np.sqrt(variances[kept])

    rank = float(np.clip(edf1, 0, len(z)))
    whole = int(rank + _WHOLE_TOLERANCE)
    fraction = rank - whole
    if whole == 0 or fraction < _WHOLE_TOLERANCE:
        df = max(whole, 1)
        statistic = float(z[:df] @ z[:df])
        return TermTest(statistic, float(chdtrc(df, statistic)), rank)

    statistic = float(z[:whole] @ z[:whole] + fraction * z[whole] ** 2)
    cross = np.sqrt(2 * fraction * (1 - fraction)) * z[whole - 1] * z[whole]
    first = (1 + fraction + np.sqrt(1 - fraction**2)) / 2
    second = 1 + fraction - first
    # An eigenvector's sign is arbitrary, so both signs of the cross term count alike.
    with_plus = mixture_tail(statistic + cross, whole - 1, first, second)
    with_minus = mixture_tail(statistic - cross, whole - 1, first, second)
    return TermTest(statistic, (with_plus + with_minus) / 2, rank)


def weighted_chi2_tail(x: float, weights: Floats) -> float:
    """``P(sum(w_i chi2(1)) > x)``, by the saddlepoint approximation (Kuonen 1999).

    Let ``K(s) = -sum(log(1 - 2 s w_i)) / 2``, and solve ``K'(s) = x``. With
    ``r = sqrt(2 (s x - K(s)))`` and ``v = s sqrt(K''(s))``, the tail is ``Phi(-r - log(v/r) / r)``.
    Up to the mean, it is that of the scaled chi-square with the same mean and variance.

    Parameters
    ----------
    x : float
        The statistic.
    weights : ndarray of shape (m,)
        Non-negative, and not all zero.

    Returns
    -------
    float
    """
    x = x / weights.max()
    weights = weights / weights.max()
    if x < _SADDLEPOINT_FROM * weights.sum():
        scale = weights @ weights / weights.sum()
        return float(chdtrc(weights.sum() / scale, x / scale))

    # The gap 1 - 2 s keeps its digits far in the tail, where s nears one half.
    def tilted(gap: float) -> Floats:
        return weights / (1 - weights + gap * weights)

    gap = brentq(lambda gap: tilted(gap).sum() - x, 1 / (2 * x), 1, xtol=np.finfo(float).tiny)
    s = (1 - gap) / 2
    r = np.sqrt(2 * s * x + np.log(1 - weights + gap * weights).sum())
    v = s * np.sqrt(2 * np.sum(tilted(gap) ** 2))
    return float(ndtr(-r - np.log(v / r) / r))


def shrunken_test(
    params: Floats, covariance: Floats, penalty: Floats, null_covariance: Floats
) -> TermTest:
    """Test that a smooth with no free trend is zero, as for a random effect (Wood 2013b).

    `smooth_test` has almost no power against such a term, whose every direction is shrunk. Here
    the statistic is ``b' J b``, where ``J = inv(V) - S`` is the term's information given the other
    terms. It is a sum of chi-squares whose weights are the eigenvalues of ``J C``.

    Parameters
    ----------
    params : ndarray of shape (p,)
        The smooth's coefficients b.
    covariance : ndarray of shape (p, p)
        V, their block of the inverse of the penalized information.
    penalty : ndarray of shape (p,)
        The diagonal of their penalty S.
    null_covariance : ndarray of shape (p, p)
        C, the covariance of b if the term is zero.

    Returns
    -------
    TermTest
        The statistic is scaled to have the mean and the variance of a chi-square on its df.
    """
    if not (np.isfinite(covariance).all() and np.isfinite(null_covariance).all()):
        return NO_TEST
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > _NEGLIGIBLE_VARIANCE * variances[-1]
    root = axes[:, kept] * np.sqrt(variances[kept])
    penalty_shares, directions = np.linalg.eigh((root.T * penalty) @ root)
    data_shares = np.maximum(1 - penalty_shares, 0)
    information_root = (root / variances[kept]) @ directions * np.sqrt(data_shares)

    statistic = float(np.sum((params @ information_root) ** 2))
    weights = np.linalg.eigvalsh(information_root.T @ null_covariance @ information_root)
    weights = weights[weights > 0]
    if not len(weights):
        return NO_TEST
    scale = weights @ weights / weights.sum()
    pvalue = weighted_chi2_tail(statistic, weights)
    return TermTest(float(statistic / scale), pvalue, float(weights.sum() / scale))
