"""A subject's integral over its frailties in a joint model, with its derivatives.

    log I = log of the integral of exp(g(b)) db

b is a log frailty, and g is the log of its density times the part of the subject's likelihood
that depends on it. The *arguments* of I are each process's cumulative hazard, then the extra
parameters. The gradient of log I in them is the posterior mean of that of g. The Hessian is the
posterior mean of that of g, plus the posterior covariance of g's gradient. No derivative is taken
through the nodes.

g is concave, but under a gamma distribution with few events the integrand has a long tail on one
side and a cliff on the other, which no Hermite or Laguerre rule follows. So the nodes go on six
Gauss-Legendre panels, cut where g has fallen from its mode by 1, 6 and 30.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from smsurv._types import Floats
from smsurv.hazard._panels import panel_nodes
from smsurv.likelihood._events import Derivatives
from smsurv.likelihood._groups import posterior_weights
from smsurv.likelihood._laws import LAWS

# The cuts, from left to right. Beyond the last, the integrand is under 1e-13 of its peak.
_FALLS = np.array([30, 6, 1, 1, 6, 30])
_SIDES = np.array([-1, -1, -1, 1, 1, 1])
_NODES_PER_PANEL = 12

# Newton's method for the mode. From the flat side a step overshoots the cliff, so steps are
# bounded. The tolerance is on the squared step, in posterior standard deviations.
_MOST_MODE_STEPS = 200
_LONGEST_MODE_STEP = 1
_MODE_TOLERANCE = 1e-16

# Newton's method for the cuts, which need not be exact. A flat mode suggests a distance that is
# far beyond the cliff, so the first guess is capped, and so is each change of its logarithm.
_CUT_STEPS = 8
_FARTHEST_FIRST_CUT = 10
_MOST_SHORTENING = -1
_MOST_LENGTHENING = 2
# Keeps the logarithm of a fall defined where rounding makes it zero or negative.
_LEAST_FALL = 1e-300

# A cap on ``alpha * b``, so that even the square of ``u**alpha`` does not overflow.
_HIGHEST_EXPONENT = 300


class Integral(NamedTuple):
    """The log integral of each of n subjects, with its derivatives in the k arguments.

    Attributes
    ----------
    value : ndarray of shape (n,)
    gradient : ndarray of shape (n, k)
    hessian : ndarray of shape (n, k, k), or None if it was not asked for
    modes : ndarray of shape (n, frailties)
        The posterior modes of the log frailties.
    """

    value: Floats
    gradient: Floats
    hessian: Floats | None
    modes: Floats


class _AtNodes(NamedTuple):
    """g and its derivatives in the arguments, each of shape (n, nodes).

    `second` holds only the entries of the upper triangle that are not zero.
    """

    value: Floats
    first: list[Floats]
    second: dict[tuple[int, int], Floats]


@dataclass(frozen=True, eq=False)
class Integrand(ABC):
    """The function g of each of n subjects.

    Attributes
    ----------
    events, cumhaz : list of ndarray of shape (n, 1)
        The number of events and the cumulative hazard of each process, any recurrences first.
    extras : list of float or of ndarray of shape (n, 1)
        The extra parameters.
    """

    events: list[Floats]
    cumhaz: list[Floats]
    extras: list[Floats | float]

    @abstractmethod
    def shape(self, b: Floats) -> Derivatives:
        """g but for a constant, and its first two derivatives in b, of shape (n, points)."""

    @abstractmethod
    def derivatives(self, b: Floats) -> _AtNodes:
        """g and its first two derivatives in the arguments, at fixed b of shape (n, nodes)."""

    def modes(self, mode: Floats) -> Floats:
        """The posterior modes of all the log frailties, given the mode of g."""
        return mode

    def integrate(self, order: int = 2) -> Integral:
        """log I and its derivatives, by the formulas at the top of this module.

        Parameters
        ----------
        order : {1, 2}, optional
            The highest derivative.

        Returns
        -------
        Integral
        """
        mode, at_mode = self._find_mode()
        edges = self._panel_edges(mode, at_mode)
        b, widths = panel_nodes(edges[:, :-1], edges[:, 1:], _NODES_PER_PANEL)
        b = b.reshape(len(mode), -1)
        widths = widths.reshape(len(mode), -1)

        at_nodes = self.derivatives(b)
        value, mass = posterior_weights(at_nodes.value + np.log(widths))
        node_gradients = np.stack(np.broadcast_arrays(*at_nodes.first), axis=1)
        gradient = (node_gradients @ mass[..., None])[..., 0]
        if order != 2:
            return Integral(value, gradient, None, self.modes(mode))

        centred = node_gradients - gradient[..., None]
        hessian = (centred * mass[:, None]) @ centred.transpose(0, 2, 1)
        for (i, j), second in at_nodes.second.items():
            hessian[:, i, j] += np.sum(mass * second, axis=1)
            hessian[:, j, i] = hessian[:, i, j]
        return Integral(value, gradient, hessian, self.modes(mode))

    def _find_mode(self) -> tuple[Floats, Derivatives]:
        """The maximum of g, of shape (n, 1), and the shape of g there."""
        mode = np.zeros_like(self.cumhaz[0])
        for _ in range(_MOST_MODE_STEPS):
            at_mode = self.shape(mode)
            if not np.any(at_mode.slope**2 > -_MODE_TOLERANCE * at_mode.curvature):
                break
            step = -at_mode.slope / at_mode.curvature
            mode = mode + np.clip(step, -_LONGEST_MODE_STEP, _LONGEST_MODE_STEP)
        return mode, at_mode

    def _panel_edges(self, mode: Floats, at_mode: Derivatives) -> Floats:
        """The mode and the six cuts around it, in order, of shape (n, 7).

        Newton's method works on the log fall against the log distance from the mode, which is
        nearly straight both for a bell and for a tail.
        """
        distance = np.minimum(np.sqrt(2 * _FALLS / -at_mode.curvature), _FARTHEST_FIRST_CUT)
        for _ in range(_CUT_STEPS):
            at_cuts = self.shape(mode + _SIDES * distance)
            fall = np.maximum(at_mode.value - at_cuts.value, _LEAST_FALL)
            step = np.log(_FALLS / fall) * fall / (-_SIDES * at_cuts.slope * distance)
            # A step is undefined where g overflowed, which is too far out.
            step = np.nan_to_num(step, nan=_MOST_SHORTENING)
            distance = distance * np.exp(np.clip(step, _MOST_SHORTENING, _MOST_LENGTHENING))
        return np.sort(np.hstack([mode, mode + _SIDES * distance]), axis=1)


def all_powers(fixed_powers: Sequence[float | None], estimated: Iterable[Any]) -> list[Any]:
    """The fixed powers, with the estimated ones in turn in the place of each None."""
    remaining = iter(estimated)
    return [next(remaining) if power is None else power for power in fixed_powers]


def _multiplier(b: Floats, power: Floats | float) -> Floats:
    """``u**power``, at ``b = log u``."""
    return np.exp(np.minimum(power * b, _HIGHEST_EXPONENT))


@dataclass(frozen=True, eq=False)
class PowerIntegrand(Integrand):
    """One frailty u, which multiplies the hazard of process j by ``u**alpha_j``.

    With the numbers of events N, the cumulative hazards H, and ``b = log u``,

        g(b) = sum over j of (alpha_j N_j b - H_j u**alpha_j) + log density(b; psi)

    The arguments are each H, then the `extras`: psi, and each power that is estimated.

    Attributes
    ----------
    dist : {"gamma", "lognormal"}
    fixed_powers : sequence of float or None
        The power of each process, or None if it is estimated. That of the recurrences is 1.
    """

    dist: str
    fixed_powers: Sequence[float | None]

    @cached_property
    def _powers(self) -> list[Floats | float]:
        return all_powers(self.fixed_powers, self.extras[1:])

    @cached_property
    def _exponent(self) -> Floats:
        """``sum of alpha_j N_j``."""
        terms = [power * events for power, events in zip(self._powers, self.events, strict=True)]
        return np.sum(terms, axis=0)

    def shape(self, b: Floats) -> Derivatives:
        """g but for a constant, and two derivatives in b."""
        prior = LAWS[self.dist].kernel(b, np.exp(self.extras[0]))
        value = prior.value + self._exponent * b
        slope = prior.slope + self._exponent
        curvature = prior.curvature
        for power, cumhaz in zip(self._powers, self.cumhaz, strict=True):
            expected = cumhaz * _multiplier(b, power)
            value -= expected
            slope -= power * expected
            curvature -= power**2 * expected
        return Derivatives(value, slope, curvature)

    def derivatives(self, b: Floats) -> _AtNodes:
        """g, and two derivatives in the arguments, which are numbered from 0."""
        density = LAWS[self.dist].log_density(b, np.exp(self.extras[0]))
        psi_place = len(self.cumhaz)
        value = density.value + self._exponent * b
        in_cumhaz = []
        in_powers: list[Floats] = []
        second = {(psi_place, psi_place): density.curvature}
        for process, power in enumerate(self._powers):
            cumhaz_slope = -_multiplier(b, power)
            minus_expected = self.cumhaz[process] * cumhaz_slope
            value += minus_expected
            in_cumhaz.append(cumhaz_slope)
            if self.fixed_powers[process] is None:
                power_place = psi_place + 1 + len(in_powers)
                in_powers.append(b * (self.events[process] + minus_expected))
                second[process, power_place] = b * cumhaz_slope
                second[power_place, power_place] = minus_expected * b**2
        return _AtNodes(value, [*in_cumhaz, density.slope, *in_powers], second)


@dataclass(frozen=True, eq=False)
class TwoCauseIntegrand(Integrand):
    """Recurrent events with two terminal events (RESTE), and a gamma frailty for each cause.

    u1 and u2 multiply the two terminal hazards, and ``u1 u2`` multiplies the recurrences. Given
    u1, the integral over u2 is the gamma's K. With N recurrences, D1 and D2 terminal events,
    their cumulative hazards R, H1 and H2, and ``b = log u1``,

        g(b) = (N + D1) b - H1 u1 + log density(b; psi1) + K(N + D2, H2 + R u1, psi2)

    The arguments are R, H1, H2, psi1 and psi2.
    """

    def shape(self, b: Floats) -> Derivatives:
        """g but for a constant, and two derivatives in b."""
        recurrences, deaths1, deaths2 = self.events
        recurrent_cumhaz, cumhaz1, cumhaz2 = self.cumhaz
        variance1 = np.exp(self.extras[0])
        variance2 = np.exp(self.extras[1])
        u1 = np.exp(b)
        prior = LAWS["gamma"].kernel(b, variance1)

        # Given u1, the posterior of u2 is gamma. The recurrences make up a share of its rate.
        shape2 = recurrences + deaths2 + 1 / variance2
        rate_increase = variance2 * (cumhaz2 + recurrent_cumhaz * u1)
        share = variance2 * recurrent_cumhaz * u1 / (1 + rate_increase)
        power = recurrences + deaths1
        return Derivatives(
            value=power * b - cumhaz1 * u1 + prior.value - shape2 * np.log1p(rate_increase),
            slope=power - cumhaz1 * u1 + prior.slope - shape2 * share,
            curvature=-cumhaz1 * u1 + prior.curvature - shape2 * share * (1 - share),
        )

    def derivatives(self, b: Floats) -> _AtNodes:
        """g, and two derivatives in R, H1, H2, psi1 and psi2, which are numbered 0 to 4."""
        recurrences, deaths1, deaths2 = self.events
        recurrent_cumhaz, cumhaz1, cumhaz2 = self.cumhaz
        variance1 = np.exp(self.extras[0])
        variance2 = np.exp(self.extras[1])
        u1 = np.exp(b)
        gamma = LAWS["gamma"]
        density = gamma.log_density(b, variance1)
        over_u2 = gamma.integral(recurrences + deaths2, cumhaz2 + recurrent_cumhaz * u1, variance2)
        return _AtNodes(
            value=(recurrences + deaths1) * b - cumhaz1 * u1 + density.value + over_u2.value,
            first=[u1 * over_u2.d_h, -u1, over_u2.d_h, density.slope, over_u2.d_psi],
            second={
                (0, 0): u1**2 * over_u2.d_hh,
                (0, 2): u1 * over_u2.d_hh,
                (2, 2): over_u2.d_hh,
                (3, 3): density.curvature,
                (0, 4): u1 * over_u2.d_hpsi,
                (2, 4): over_u2.d_hpsi,
                (4, 4): over_u2.d_psipsi,
            },
        )

    def modes(self, mode: Floats) -> Floats:
        """The joint posterior mode of the two log frailties, of shape (n, 2).

        With the shapes ``a_k = N + D_k + 1 / v_k`` and the rates ``c_k = H_k + 1 / v_k``, u1 is the
        positive root of ``R c1 u**2 + (c1 c2 + R (a2 - a1)) u - a1 c2``, and u2 likewise.
        """
        recurrences = self.events[0]
        recurrent_cumhaz = self.cumhaz[0]
        shapes = []
        rates = []
        for deaths, cumhaz, psi in zip(self.events[1:], self.cumhaz[1:], self.extras, strict=True):
            shapes.append(recurrences + deaths + np.exp(-psi))
            rates.append(cumhaz + np.exp(-psi))

        frailties = []
        for cause, other in ((0, 1), (1, 0)):
            linear = rates[0] * rates[1] + recurrent_cumhaz * (shapes[other] - shapes[cause])
            constant = shapes[cause] * rates[other]
            discriminant = linear**2 + 4 * recurrent_cumhaz * rates[cause] * constant
            # This form of the root holds when R is zero too.
            frailties.append(2 * constant / (linear + np.sqrt(discriminant)))
        return np.log(np.hstack(frailties))
