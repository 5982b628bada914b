"""How the frailties of a joint model tie its processes, and the integrals that follow."""

from dataclasses import dataclass

import numpy as np

from smsurv._saved import saved
from smsurv._types import Floats
from smsurv.likelihood._joint_quadrature import Integral, PowerIntegrand, TwoCauseIntegrand
from smsurv.likelihood._laws import LAWS


def _independent_gammas(cumhaz: list[Floats], log_variances: list[Floats | float]) -> Integral:
    """``sum over causes of K(0, H_k, psi_k)``, with derivatives in each H and then each psi."""
    size = len(cumhaz[0])
    causes = len(cumhaz)
    value = np.zeros(size)
    gradient = np.zeros((size, 2 * causes))
    hessian = np.zeros((size, 2 * causes, 2 * causes))
    modes = np.zeros((size, causes))
    for cause, log_variance in enumerate(log_variances):
        term = LAWS["gamma"].integral(np.zeros(size), cumhaz[cause][:, 0], np.exp(log_variance))
        psi_place = causes + cause
        value += term.value
        gradient[:, cause] = term.d_h
        gradient[:, psi_place] = term.d_psi
        hessian[:, cause, cause] = term.d_hh
        hessian[:, cause, psi_place] = term.d_hpsi
        hessian[:, psi_place, cause] = term.d_hpsi
        hessian[:, psi_place, psi_place] = term.d_psipsi
        modes[:, cause] = term.mode
    return Integral(value, gradient, hessian, modes)


@saved("association", "dist causes alpha", added="shared")
@dataclass(frozen=True)
class Association:
    """How the frailties enter a joint model.

    Attributes
    ----------
    dist : {"gamma", "lognormal"}
        Their distribution.
    causes : int
        The number of terminal events.
    alpha : float, None, or a tuple of these
        The power of the frailty in every terminal hazard, or in each. None estimates it.
    shared : bool
        Whether one frailty serves all the causes. Otherwise each of one or two has its own.
    """

    dist: str
    causes: int
    alpha: float | tuple[float | None, ...] | None
    shared: bool = False

    @property
    def frailties(self) -> int:
        """The number of frailties."""
        return 1 if self.shared else self.causes

    @property
    def powers(self) -> tuple[float | None, ...]:
        """The power of each cause, or None where it is estimated."""
        return self.alpha if isinstance(self.alpha, tuple) else (self.alpha,) * self.causes

    @property
    def extras(self) -> int:
        """The number of parameters: a log variance per frailty, then the estimated powers."""
        return self.frailties + self.powers.count(None)

    def integral(
        self, events: list[Floats], cumhaz: list[Floats], extras: list[Floats | float], order: int
    ) -> Integral:
        """``log I = log E[prod_j z_j**n_j exp(-z_j H_j)]`` for each of n subjects.

        Here z_j is the multiplier that the frailties give to process j.

        Parameters
        ----------
        events, cumhaz : list of ndarray of shape (n, 1)
            The number of events and the cumulative hazard of each process, recurrences first.
        extras : list of float or of ndarray of shape (n, 1)
            The association's parameters.
        order : {1, 2}
            The highest derivative.

        Returns
        -------
        Integral
            Its derivatives are in `cumhaz`, then in `extras`.
        """
        if self.frailties == 2:
            return TwoCauseIntegrand(events, cumhaz, extras).integrate(order)
        powers = (1.0, *self.powers)
        return PowerIntegrand(events, cumhaz, extras, self.dist, powers).integrate(order)

    def log_survival(
        self, cumhaz: list[Floats], extras: list[Floats | float], order: int
    ) -> Integral:
        """``log E[exp(-sum_k z_k H_k)]``: the log chance of having had no terminal event.

        Parameters
        ----------
        cumhaz : list of ndarray of shape (n, 1)
            The cumulative hazard of each terminal event.
        extras : list of float
            The association's parameters.
        order : {1, 2}
            The highest derivative that is needed.

        Returns
        -------
        Integral
            Its derivatives are in `cumhaz`, then in `extras`.
        """
        if self.frailties == 2:
            return _independent_gammas(cumhaz, extras)
        no_events = [np.zeros_like(values) for values in cumhaz]
        return PowerIntegrand(no_events, cumhaz, extras, self.dist, self.powers).integrate(order)
