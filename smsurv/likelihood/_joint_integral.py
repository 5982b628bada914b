"""A subject's integral over its frailties in a joint model, with its derivatives.

The integrand is log-concave in b, the log frailty, but under a gamma law with few events it has
a long tail on one side and a cliff on the other, which no Hermite or Laguerre rule follows. So
the nodes go on six Gauss-Legendre panels, cut where the integrand has fallen from its mode by
1, 6 and 30. Derivatives are posterior moments, and none is taken through the nodes.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smsurv._saved import saved
from smsurv._types import Floats
from smsurv.hazard._panels import panel_nodes
from smsurv.likelihood._frailty import posterior_weights
from smsurv.likelihood._laws import LAWS

_FALLS, _SIDES = np.array([30, 6, 1, 1, 6, 30]), np.array([-1, -1, -1, 1, 1, 1])
_NODES = 12


class Integral(NamedTuple):
    """The log integral; its derivatives in each cumulative hazard and then each extra parameter."""

    value: Floats
    gradient: Floats
    hessian: Floats | None
    modes: Floats


@dataclass(frozen=True, eq=False)
class Integrand(ABC):
    """`events` and `cumhaz` hold one column a process, recurrences first, each of shape (n, 1)."""

    events: list[Floats]
    cumhaz: list[Floats]
    extras: list[Floats | float]

    @abstractmethod
    def shape(self, b: Floats) -> tuple[Floats, Floats, Floats]:
        """The log integrand and its first two derivatives in b."""

    @abstractmethod
    def derivatives(self, b: Floats) -> tuple[Floats, list[Floats], dict[tuple[int, int], Floats]]:
        """The log integrand, and its first and its non-zero second derivatives at fixed b."""

    def modes(self, mode: Floats) -> Floats:
        return mode

    def integrate(self, order: int = 2) -> Integral:
        mode = np.zeros_like(self.cumhaz[0])
        for _ in range(200):
            peak, slope, curvature = self.shape(mode)
            if not np.any(slope**2 > -1e-16 * curvature):
                break
            # From the flat side a step overshoots the cliff, so steps are bounded.
            mode = mode + np.clip(-slope / curvature, -1, 1)
        # Against log distance, the log fall is nearly straight for a bell and for a tail.
        reach = np.minimum(np.sqrt(2 * _FALLS / -curvature), 10)
        for _ in range(8):
            height, slope, _ = self.shape(mode + _SIDES * reach)
            fall = np.maximum(peak - height, 1e-300)
            change = np.log(_FALLS / fall) * fall / (-_SIDES * slope * reach)
            reach = reach * np.exp(np.clip(np.nan_to_num(change, nan=-1), -1, 2))
        edges = np.sort(np.hstack([mode, mode + _SIDES * reach]), axis=1)
        b, widths = (
            own.reshape(len(mode), -1) for own in panel_nodes(edges[:, :-1], edges[:, 1:], _NODES)
        )
        height, first, second = self.derivatives(b)
        value, mass = posterior_weights(height + np.log(widths))
        first_order = np.stack(np.broadcast_arrays(*first), axis=1)
        gradient, hessian = (first_order @ mass[..., None])[..., 0], None
        if order == 2:
            centred = first_order - gradient[..., None]
            hessian = (centred * mass[:, None]) @ centred.transpose(0, 2, 1)
            for (i, j), values in second.items():
                hessian[:, i, j] += np.sum(mass * values, axis=1)
                hessian[:, j, i] = hessian[:, i, j]
        return Integral(value, gradient, hessian, self.modes(mode))


@dataclass(frozen=True, eq=False)
class PowerIntegrand(Integrand):
    """Recurrences ``u r`` and one terminal hazard ``u**alpha h``; the extras are psi and alpha."""

    dist: str = "gamma"

    def shape(self, b: Floats) -> tuple[Floats, Floats, Floats]:
        (n, d), (psi, alpha), law = self.events, self.extras, LAWS[self.dist]
        recurring, dying = (
            self.cumhaz[0] * np.exp(b),
            self.cumhaz[1] * np.exp(np.minimum(alpha * b, 300)),
        )
        density, slope, curvature = law.kernel(b, np.exp(psi))
        return (
            (n + alpha * d) * b - recurring - dying + density,
            n + alpha * d - recurring - alpha * dying + slope,
            -recurring - alpha**2 * dying + curvature,
        )

    def derivatives(self, b: Floats) -> tuple[Floats, list[Floats], dict[tuple[int, int], Floats]]:
        (n, d), (psi, alpha) = self.events, self.extras
        u, powered = np.exp(b), np.exp(np.minimum(alpha * b, 300))
        (density, s, s2), dying = (
            LAWS[self.dist].log_density(b, np.exp(psi)),
            self.cumhaz[1] * powered,
        )
        height = (n + alpha * d) * b - self.cumhaz[0] * u - dying + density
        return (
            height,
            [-u, -powered, s, b * (d - dying)],
            {(2, 2): s2, (1, 3): -b * powered, (3, 3): -dying * b**2},
        )


@dataclass(frozen=True, eq=False)
class TwoCauseIntegrand(Integrand):
    """RESTE: ``u1 u2 r``, ``u1 h1`` and ``u2 h2``, u2 integrated exactly; two psi as extras."""

    def shape(self, b: Floats) -> tuple[Floats, Floats, Floats]:
        (n, d1, d2), (r, h1, h2), (v1, v2) = self.events, self.cumhaz, map(np.exp, self.extras)
        u, (density, slope, curvature) = np.exp(b), LAWS["gamma"].kernel(b, v1)
        power, grown = n + d2 + 1 / v2, v2 * (h2 + r * u)
        share = v2 * r * u / (1 + grown)
        return (
            (n + d1) * b - h1 * u + density - power * np.log1p(grown),
            n + d1 - h1 * u + slope - power * share,
            -h1 * u + curvature - power * share * (1 - share),
        )

    def derivatives(self, b: Floats) -> tuple[Floats, list[Floats], dict[tuple[int, int], Floats]]:
        (n, d1, d2), (r, h1, h2), (v1, v2) = self.events, self.cumhaz, map(np.exp, self.extras)
        u, (density, s, s2) = np.exp(b), LAWS["gamma"].log_density(b, v1)
        k = LAWS["gamma"].integral(n + d2, h2 + r * u, v2)
        second = {(0, 0): u**2 * k.d_hh, (0, 2): u * k.d_hh, (2, 2): k.d_hh, (3, 3): s2}
        second |= {(0, 4): u * k.d_hpsi, (2, 4): k.d_hpsi, (4, 4): k.d_psipsi}
        return (n + d1) * b - h1 * u + density + k.value, [u * k.d_h, -u, k.d_h, s, k.d_psi], second

    def modes(self, mode: Floats) -> Floats:
        """The joint mode of the two log frailties, each the root of a quadratic."""
        (n, *deaths), (r, *hazards) = self.events, self.cumhaz
        shapes = [n + d + np.exp(-psi) for d, psi in zip(deaths, self.extras, strict=True)]
        rates = [h + np.exp(-psi) for h, psi in zip(hazards, self.extras, strict=True)]
        found = []
        for own, other in ((0, 1), (1, 0)):
            linear, constant = (
                rates[0] * rates[1] + r * (shapes[other] - shapes[own]),
                shapes[own] * rates[other],
            )
            found.append(
                2 * constant / (linear + np.sqrt(linear**2 + 4 * r * rates[own] * constant))
            )
        return np.log(np.hstack(found))


@saved("association", "dist causes alpha")
@dataclass(frozen=True)
class Association:
    """How the frailties enter: their law, and the power of the one frailty unless it is free."""

    dist: str
    causes: int
    alpha: float | None

    @property
    def extras(self) -> int:
        return self.causes + (self.causes == 1 and self.alpha is None)

    def integral(
        self, events: list[Floats], cumhaz: list[Floats], extras: list[Floats | float], order: int
    ) -> Integral:
        """The arrays have the shape (n, 1); an extra parameter may be a number."""
        if self.causes == 2:
            return TwoCauseIntegrand(events, cumhaz, extras).integrate(order)
        if self.alpha is None:
            return PowerIntegrand(events, cumhaz, extras, self.dist).integrate(order)
        value, gradient, hessian, modes = PowerIntegrand(
            events, cumhaz, [*extras, self.alpha], self.dist
        ).integrate(order)
        return Integral(
            value, gradient[:, :3], None if hessian is None else hessian[:, :3, :3], modes
        )
