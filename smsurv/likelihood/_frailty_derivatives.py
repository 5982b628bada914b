"""The derivatives of the information of a shared frailty, which choosing the smoothing needs.

They are for a total hazard whose logarithm is linear in the coefficients. A group then adds to the
information only through ``K(z)``, where z holds its cumulative hazard H and the log variance psi:

    information = -sum over groups of w (K_h H''  +  K_ab z_a' z_b'^T)

Primes are derivatives in the p raw coefficients, and subscripts on K are derivatives in z. The
subscript h stands for H, and a, b, c and d are summed over both entries of z.

The higher derivatives of H are integrals of the hazard times a function of time, its *tilt*. All
the terms of a result that hold them are gathered into one tilt, and so into one integration.
"""

from typing import NamedTuple

import numpy as np

from smsurv._types import Floats
from smsurv.hazard._rules import Integral
from smsurv.hazard._values import Values
from smsurv.likelihood._groups import Groups
from smsurv.likelihood._laws import GroupIntegral, Law
from smsurv.likelihood._spells import Spells

# The step of the central differences of K's second derivatives, in log H and in psi. The third and
# fourth derivatives then keep about seven digits.
_STEP = 1e-3
# A cumulative hazard below this is as good as none, and its fourth power would underflow.
_LEAST_CUMHAZ = 1e-60


class LawDerivatives(NamedTuple):
    """The derivatives of K in z. The one of order n has n axes of length two, after the groups'."""

    first: Floats
    second: Floats
    third: Floats
    fourth: Floats


def _symmetric(distinct: list[Floats]) -> Floats:
    """The derivatives of one order, from the distinct ones, which are in psi 0, 1, ... times."""
    order = len(distinct) - 1
    times_in_psi = np.indices((2,) * order).sum(axis=0)
    return np.column_stack(distinct)[:, times_in_psi]


def _log_scale_curvatures(integral: GroupIntegral, cumhaz: Floats) -> Floats:
    """The second derivatives of K in ``y = log H`` and psi: in y twice, once, and not at all."""
    in_y = cumhaz * integral.d_h + cumhaz**2 * integral.d_hh
    return np.array([in_y, cumhaz * integral.d_hpsi, integral.d_psipsi])


def law_derivatives(law: Law, events: Floats, cumhaz: Floats, psi: float) -> LawDerivatives:
    """Four derivatives of K. The last two are differences, which read the groups and no rows.

    The differences are taken in ``y = log H``. In a large group the derivatives in H all but cancel
    in the information, and those in y are what is left, so their errors are not magnified.

    Parameters
    ----------
    law : Law
    events, cumhaz : ndarray of shape (groups,)
    psi : float

    Returns
    -------
    LawDerivatives
    """
    integral = law.integral(events, cumhaz, np.exp(psi))
    centre = _log_scale_curvatures(integral, cumhaz)

    def curvatures(y_step: float, psi_step: float) -> Floats:
        moved_cumhaz = cumhaz * np.exp(y_step)
        moved = law.integral(events, moved_cumhaz, np.exp(psi + psi_step))
        return _log_scale_curvatures(moved, moved_cumhaz)

    # Each name lists the variables of a derivative of K, with p for psi.
    y = cumhaz * integral.d_h
    yy, yp, _ = centre
    above = curvatures(_STEP, 0)
    below = curvatures(-_STEP, 0)
    yyy, yyp, ypp = (above - below) / (2 * _STEP)
    yyyy, yyyp, yypp = (above - 2 * centre + below) / _STEP**2
    above = curvatures(0, _STEP)
    below = curvatures(0, -_STEP)
    _, _, ppp = (above - below) / (2 * _STEP)
    _, yppp, pppp = (above - 2 * centre + below) / _STEP**2

    h = np.where(cumhaz > _LEAST_CUMHAZ, cumhaz, np.inf)
    third = [(yyy - 3 * yy + 2 * y) / h**3, (yyp - yp) / h**2, ypp / h, ppp]
    fourth = [
        (yyyy - 6 * yyy + 11 * yy - 6 * y) / h**4,
        (yyyp - 3 * yyp + 2 * yp) / h**3,
        (yypp - ypp) / h**2,
        yppp / h,
        pppp,
    ]
    return LawDerivatives(
        first=_symmetric([integral.d_h, integral.d_psi]),
        second=_symmetric([integral.d_hh, integral.d_hpsi, integral.d_psipsi]),
        third=_symmetric(third),
        fourth=_symmetric(fourth),
    )


class SharedInformation:
    """The information at the top of this module, as a function to differentiate.

    Parameters
    ----------
    spells : Spells
    cumhaz : Integral
        Gives each row's part of H.
    events : ndarray of shape (groups,)
        The number of events in each group.
    groups : Groups
    law : Law
    raw : ndarray of shape (p,)
        Where to differentiate. The last entry is psi.

    Attributes
    ----------
    k : LawDerivatives
        The derivatives of K.
    row_slopes : ndarray of shape (rows,)
        K_h, for each row.
    loadings : ndarray of shape (groups, 2, p)
        z'.
    """

    def __init__(
        self,
        spells: Spells,
        cumhaz: Integral,
        events: Floats,
        groups: Groups,
        law: Law,
        raw: Floats,
    ) -> None:
        self.rows = spells.rows
        self.groups = groups
        self.row_weights = groups.weights[groups.codes]
        self._cumhaz = cumhaz
        self._local = self.rows.local(raw[:-1])

        by_row = cumhaz(self._local, 1)
        self.k = law_derivatives(law, events, groups.total(by_row.value), raw[-1])
        self.row_slopes = self.k.first[groups.codes, 0]
        self.loadings = np.zeros((len(groups), 2, len(raw)))
        self.loadings[:, 0, :-1] = groups.gradients(by_row)
        self.loadings[:, 1, -1] = 1

    def tilted(self, order: int, linear_tilt: Floats, tilt: Floats | None = None) -> Values:
        """Each row's integral of its hazard times a tilt, as `Integral` describes."""
        return self._cumhaz(self._local, order, tilt, linear_tilt)

    def slope(self, direction: Floats) -> Floats:
        """The derivative of the information along a direction.

        With a dot for the derivative along it, that is minus the weighted sum of

            (K_h H'').  +  K_abc z_c. z_a' z_b'^T  +  K_hb (H'. z_b'^T + z_b' H'.^T)

        Parameters
        ----------
        direction : ndarray of shape (p,)

        Returns
        -------
        ndarray of shape (p, p)
        """
        k = self.k
        groups = self.groups
        changes = self.loadings @ direction
        relative_change = np.einsum("gc,gc->g", k.second[:, 0], changes) / k.first[:, 0]

        # The first function of time is the constant, so this tilt gives (K_h H). / K_h.
        local_tilt = self.rows.local(direction[:-1])
        local_tilt[:, 0] += relative_change[groups.codes]
        tilted = self.tilted(2, local_tilt)
        cumhaz_gradients = self.loadings[:, 0, :-1]
        moved_gradients = groups.gradients(tilted) - relative_change[:, None] * cumhaz_gradients

        # Half of each symmetric term, as a sum over b of ``partners[:, b] z_b'^T``.
        partners = np.einsum("gabc,gc->gab", k.third, changes) @ self.loadings / 2
        partners[:, :, :-1] += k.second[:, 0, :, None] * moved_gradients[:, None]
        partners *= groups.weights[:, None, None]
        half = partners[:, 0].T @ self.loadings[:, 0]
        half[:, -1] += partners[:, 1].sum(axis=0)
        slope = half + half.T
        slope[:-1, :-1] += tilted.hessian(self.row_weights * self.row_slopes)
        return -slope


class _TraceIntegrals(NamedTuple):
    """In the symbols of `SharedTrace`: each row's part of Q, and each group's T and A."""

    q_by_row: Values
    t: Floats
    a: Floats


class SharedTrace:
    """``f = trace(W information)``, for a fixed symmetric matrix W.

    With ``T = trace(W H'')`` and ``U_ab = z_a'^T W z_b'``,

        f = -sum over groups of w (K_h T  +  K_ab U_ab)

    Let ``v = 2 K_hb W z_b' / K_h`` be held fixed, and write ``A_c = K_hc T + K_abc U_ab``. Then a
    group's term has the gradient ``K_h Q' + A_c z_c'``, where ``Q = T + v^T H'`` is one integral.

    Parameters
    ----------
    information : SharedInformation
    matrix : ndarray of shape (p, p)
        W.
    leverage : ndarray of shape (rows, moments)
        The tilt ``X(t) @ W @ X(t)``, whose integrals add up to T.
    """

    def __init__(self, information: SharedInformation, matrix: Floats, leverage: Floats) -> None:
        self.information = information
        self.matrix = matrix
        self.leverage = leverage
        k = information.k
        loadings = information.loadings
        self.weighted_loadings = np.empty_like(loadings)
        self.weighted_loadings[:, 0] = loadings[:, 0] @ matrix
        self.weighted_loadings[:, 1] = matrix[-1]
        self.u = np.einsum("gap,gbp->gab", self.weighted_loadings, loadings)
        factors = 2 * k.second[:, 0] / k.first[:, :1]
        self.v = np.einsum("gb,gbp->gp", factors, self.weighted_loadings[:, :, :-1])

    def _integrals(self, order: int) -> _TraceIntegrals:
        """Q, with its derivatives up to `order`, and what follows from it."""
        information = self.information
        groups = information.groups
        k = information.k
        q_by_row = information.tilted(order, groups.local(information.rows, self.v), self.leverage)
        cumhaz_gradients = information.loadings[:, 0, :-1]
        t = groups.total(q_by_row.value) - np.einsum("gp,gp->g", self.v, cumhaz_gradients)
        a = k.second[:, 0] * t[:, None] + np.einsum("gabc,gab->gc", k.third, self.u)
        return _TraceIntegrals(q_by_row, t, a)

    def _gradient(self, integrals: _TraceIntegrals) -> Floats:
        information = self.information
        weighted_a = information.groups.weights[:, None] * integrals.a
        gradient = np.tensordot(weighted_a, information.loadings, 2)
        row_weights = information.row_weights * information.row_slopes
        gradient[:-1] += integrals.q_by_row.gradient(row_weights)
        return -gradient

    def gradient(self) -> Floats:
        """The gradient of f, of shape (p,)."""
        return self._gradient(self._integrals(1))

    def curvature(self, directions: Floats) -> tuple[Floats, Floats]:
        """The gradient of f, and its second derivatives along some directions.

        With the subscripts i and j for the derivatives along two directions, a group's second
        derivative is ``K_h Q_ij + A_h H_ij``, plus

            (K_hcd T + K_abcd U_ab) z_ci z_dj  +  z_ci M_cj  +  z_cj M_ci  +  2 K_hh H'_i^T W H'_j

        where ``M_cj = K_hc T_j + 2 K_hbc H'_j^T W z_b'``.

        Parameters
        ----------
        directions : ndarray of shape (n, p)

        Returns
        -------
        gradient : ndarray of shape (p,)
        curvature : ndarray of shape (n, n)
        """
        information = self.information
        groups = information.groups
        weights = groups.weights
        k = information.k
        in_hazard = directions[:, :-1]
        changes = information.loadings @ directions.T
        weighted_changes = weights[:, None, None] * changes
        integrals = self._integrals(2)
        moved_gradients = np.stack([self._moved_gradients(step) for step in in_hazard])
        q_changes = groups.gradients(integrals.q_by_row) @ in_hazard.T
        t_changes = q_changes - np.einsum("jgp,gp->gj", moved_gradients, self.v)

        in_z = k.third[:, 0] * integrals.t[:, None, None]
        in_z += np.einsum("gabcd,gab->gcd", k.fourth, self.u)
        u_changes = np.einsum("jgp,gbp->gbj", moved_gradients, self.weighted_loadings[:, :, :-1])
        mixed = k.second[:, 0, :, None] * t_changes[:, None] + 2 * k.third[:, 0] @ u_changes
        half = np.tensordot(weighted_changes, in_z @ changes / 2 + mixed, ((0, 1), (0, 1)))

        weighted_gradients = moved_gradients @ self.matrix[:-1, :-1]
        weighted_gradients *= (2 * weights * k.second[:, 0, 0])[:, None]
        between_gradients = np.tensordot(weighted_gradients, moved_gradients, ((1, 2), (1, 2)))

        q_hessian = integrals.q_by_row.hessian(information.row_weights * information.row_slopes)
        through_cumhaz = in_hazard @ q_hessian + (weights * integrals.a[:, 0]) @ moved_gradients
        curvature = half + half.T + between_gradients + through_cumhaz @ in_hazard.T
        return self._gradient(integrals), -curvature

    def _moved_gradients(self, direction: Floats) -> Floats:
        """Each group's ``H'' @ direction``, of shape (groups, p - 1)."""
        information = self.information
        tilted = information.tilted(1, information.rows.local(direction))
        return information.groups.gradients(tilted)
