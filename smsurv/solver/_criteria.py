"""LAML and LCV, and their derivatives in rho, the logarithms of the smoothing parameters.

Both criteria are minimized. LAML is minus the Laplace approximation of the log marginal
likelihood, and LCV approximates the leave-one-out cross-validated loss:

    laml = -l + b'Sb / 2 - logdet+(S) / 2 + logdet(P) / 2 - M0 log(2 pi) / 2
    lcv  = -l + trace(V H)

    b      the p coefficients that maximize the penalized log-likelihood
    l, H   the log-likelihood and the information at b
    S_j    the j-th of K penalties, times its smoothing parameter exp(rho_j); S is their sum
    P, V   the penalized information H + S, and its inverse
    M0     the number of unpenalized coefficients; logdet+ leaves out their zero eigenvalues

Here l is the quadratic model of the log-likelihood around a point, so no data are read. What the
change of H with the coefficients adds to a derivative is that of ``trace(weight @ H)``, and the
caller supplies it.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from smsurv._matrices import Matrix, trace_of_product
from smsurv._types import Bools, Floats
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._linalg import Factor, factorize
from smsurv.solver._newton import Step, newton_step
from smsurv.solver._objective import Point


def _pairwise_traces(lefts: list[Matrix], rights: list[Matrix]) -> Floats:
    """``trace(lefts[j] @ rights[k])`` for every j and k."""
    if isinstance(lefts[0], np.ndarray):
        flat_lefts = np.reshape(lefts, (len(lefts), -1))
        flat_rights = np.reshape([right.T for right in rights], (len(rights), -1))
        return flat_lefts @ flat_rights.T
    return np.array([[trace_of_product(left, right) for right in rights] for left in lefts])


def _traces(matrices: list[Matrix]) -> Floats:
    """The trace of each matrix."""
    return np.array([matrix.trace() for matrix in matrices])


def _with_slopes(
    products: list[Matrix], matrix: Matrix, slopes: list[Matrix] | None
) -> list[Matrix]:
    """Turn each ``matrix @ S_j`` into ``matrix @ (S_j + slopes[j])``."""
    if slopes is None:
        return products
    return [product + matrix @ slope for product, slope in zip(products, slopes, strict=True)]


class Criterion(ABC):
    """A criterion at some smoothing parameters, for the quadratic model around a point.

    Parameters
    ----------
    point : Point
        Where the log-likelihood was evaluated.
    coordinates : Coordinates
        The penalties and the bounds.
    smoothing : ndarray of shape (K,)
        The smoothing parameters.
    step : Step, optional
        The Newton step from `point` at `smoothing`, if it is already known.

    Attributes
    ----------
    params : ndarray of shape (p,)
        b, the end of that step.
    llf : float
        The quadratic model of the log-likelihood at b.
    counted : ndarray of bool, of shape (p,)
        The parameters whose rows and columns make up P.
    factor : Factor or None
        The Cholesky factor of P, if it has one.
    value : float
        The criterion. It is infinite where it is undefined.
    """

    # Coefficients held at a bound count only while this share of the penalty keeps P definite.
    _safe_share: float

    def __init__(
        self, point: Point, coordinates: Coordinates, smoothing: Floats, step: Step | None = None
    ) -> None:
        if step is None:
            step = newton_step(point, coordinates, smoothing)
        self.point = point
        self.coordinates = coordinates
        self.penalties = coordinates.penalties
        self.smoothing = smoothing
        self.step = step
        self.params = coordinates.moved(point.params, step.move)
        self.llf = point.llf + step.move @ (point.score - point.information @ step.move / 2)

        # Coefficients held at zero stay in P, or the criterion would jump as they come and go.
        # They leave only if P is then indefinite, or nearly so.
        self.counted = self._counted()
        self.factor = self._factor(self.counted)
        if self.factor is None:
            self.counted = self.counted & step.free
            self.factor = self._factor(self.counted)
        defined = self.factor is not None and step.factor is not None
        self.value = self._value() if defined else np.inf

    def _factor(self, kept: Bools) -> Factor | None:
        """The factor of P over the parameters `kept`, or None if it is not safely definite."""
        if np.array_equal(kept, self.step.free):
            return self.step.factor
        # As P nears singularity through a coefficient held at zero, the criterion falls without
        # bound. So those coefficients count only while less of the penalty would keep P definite.
        if (kept & ~self.step.free).any():
            share = self._safe_share
            lighter = self.step.curvature * share + self.point.information * (1 - share)
            if factorize(lighter, kept) is None:
                return None
        return factorize(self.step.curvature, kept)

    @abstractmethod
    def _counted(self) -> Bools:
        """The parameters that belong in P."""

    @abstractmethod
    def _value(self) -> float:
        """The criterion, given that it is defined."""

    @property
    @abstractmethod
    def weight(self) -> Matrix:
        """W, of shape (p, p): the derivative of the criterion in H."""

    @abstractmethod
    def gradient(self) -> Floats:
        """The gradient in rho with H held fixed, of shape (K,)."""

    @abstractmethod
    def hessian(self, second: Floats | None = None, slopes: list[Matrix] | None = None) -> Floats:
        """The Hessian in rho, but for the term in the second derivative of H.

        Parameters
        ----------
        second : ndarray of shape (K, K, p), optional
            The second derivatives of b in rho. Without them, H is held fixed.
        slopes : list of K matrices of shape (p, p), optional
            The first derivatives of H in rho. Without them, H is held fixed.

        Returns
        -------
        ndarray of shape (K, K)
        """

    @cached_property
    def inverse(self) -> Matrix:
        """V, over the parameters that the criterion counts."""
        assert self.factor is not None
        return self.factor.inverse()

    @cached_property
    def covariance(self) -> Matrix:
        """The inverse of P over the parameters that are not on a bound."""
        if np.array_equal(self.counted, self.step.free):
            return self.inverse
        assert self.step.factor is not None
        return self.step.factor.inverse()

    @cached_property
    def _penalty_gradients(self) -> Floats:
        """``S_j b`` for each penalty, of shape (K, p)."""
        return self.penalties.times(self.smoothing, self.params)

    @cached_property
    def shrinkage(self) -> list[Matrix]:
        """``V @ S_j`` for each penalty."""
        return self.penalties.after(self.smoothing, self.inverse)

    @cached_property
    def total_shrinkage(self) -> Matrix:
        """``V @ S``."""
        if self.penalties.basis is None:
            return self.inverse * (self.smoothing @ self.penalties.diagonals)
        return self.inverse @ self.penalties.matrix(self.smoothing)

    @property
    def edf(self) -> float:
        """``trace(V @ H)``. It is negative only near a pole, where P is all but singular."""
        return float(self.counted.sum() - self.total_shrinkage.trace())

    @cached_property
    def first(self) -> Floats:
        """The first derivatives of b in rho, ``b_j = -V S_j b``, of shape (K, p).

        They follow from differentiating the equation ``score(b) = S b``.
        """
        return -self._penalty_gradients @ self.covariance

    @cached_property
    def lengths(self) -> Floats:
        """The length of each b_j in standard errors, of shape (K,)."""
        return self.lengths_of(self.first, self._penalty_gradients)

    def lengths_of(self, moves: Floats, duals: Floats) -> Floats:
        """The length in standard errors, ``sqrt(d' P d)``, of some moves d of the coefficients.

        A parameter of unit scale may have a huge standard error, and a short move in standard
        errors would then be a long one. So no length is less than such a parameter's change.

        Parameters
        ----------
        moves : ndarray of shape (k, p)
        duals : ndarray of shape (k, p)
            ``P d`` for each move, with either sign.

        Returns
        -------
        ndarray of shape (k,)
        """
        in_standard_errors = np.sqrt(np.abs(np.einsum("jp,jp->j", moves, duals)))
        unit_scale = self.coordinates.standardized | ~self.coordinates.regression
        largest_change = np.abs(moves[:, unit_scale]).max(axis=1, initial=0)
        return np.maximum(in_standard_errors, largest_change)

    def second(self, slopes: list[Matrix] | None = None) -> Floats:
        """The second derivatives of b in rho.

        ``b_jk = [j = k] b_j - V (S_j b_k + S_k b_j + H_j b_k)``, where H_j is ``dH / drho_j``.

        Parameters
        ----------
        slopes : list of K matrices of shape (p, p), optional
            The H_j. Without them, H is held fixed.

        Returns
        -------
        ndarray of shape (K, K, p)
        """
        products = self.penalties.times(self.smoothing, self.first)
        products = products + products.transpose(1, 0, 2)
        if slopes is not None:
            products = products + np.array([self.first @ slope for slope in slopes])
        on_diagonal = np.eye(len(products))[:, :, None] * self.first
        solved = products.reshape(-1, products.shape[-1]) @ self.covariance
        return on_diagonal - solved.reshape(products.shape)

    def second_along(self, vector: Floats) -> Floats:
        """``second() @ vector``, of shape (K, K), at a small part of the cost of `second`."""
        products = self.penalties.times(self.smoothing, vector @ self.covariance) @ self.first.T
        return np.diag(self.first @ vector) - products - products.T

    def paired_slopes(self, slopes: list[Matrix]) -> Floats:
        """``trace(W H_j V H_k)``, of shape (K, K), given the derivatives H_j of H in rho."""
        weighted = [self.weight @ slope for slope in slopes]
        relative = [self.inverse @ slope for slope in slopes]
        return _pairwise_traces(weighted, relative)

    def _relative_changes(self, slopes: list[Matrix] | None) -> list[Matrix]:
        """``V @ P_j`` for each penalty, where ``P_j = S_j + H_j`` is ``dP / drho_j``."""
        return _with_slopes(self.shrinkage, self.inverse, slopes)


class Laml(Criterion):
    """Minus the Laplace approximation of the log marginal likelihood."""

    # Its pole is only logarithmic, so it may come nearer to a singular P than LCV may.
    _safe_share = 0.8

    def _counted(self) -> Bools:
        # With a log variance in the determinant, LAML would fall without bound as it nears zero.
        return self.coordinates.regression

    def _value(self) -> float:
        assert self.factor is not None
        unpenalized = self.coordinates.regression.sum() - self.penalties.rank
        return float(
            self.penalties.value(self.smoothing, self.params)
            - self.llf
            + self.factor.half_log_determinant()
            - self.penalties.log_determinant(self.smoothing) / 2
            - unpenalized * np.log(2 * np.pi) / 2
            + self.coordinates.laml_shift
        )

    @cached_property
    def weight(self) -> Matrix:
        """``V / 2``."""
        return self.inverse / 2

    def gradient(self) -> Floats:
        """``(b' S_j b + trace(V S_j) - trace(S+ S_j)) / 2``, where S+ is the pseudo-inverse."""
        roughness = self._penalty_gradients @ self.params
        posterior_traces = self.penalties.traces(self.smoothing, self.inverse)
        prior_traces = self.penalties.shares(self.smoothing).sum(axis=1)
        return (roughness + posterior_traces - prior_traces) / 2

    def hessian(self, second: Floats | None = None, slopes: list[Matrix] | None = None) -> Floats:
        """``b' S_j b_k + (trace(S+ S_j S+ S_k) - trace(V P_j V P_k)) / 2 + [j = k] gradient_j``."""
        if slopes is None and isinstance(self.inverse, np.ndarray):
            posterior_traces = self.penalties.paired_traces(self.smoothing, self.inverse)
        else:
            changes = self._relative_changes(slopes)
            posterior_traces = _pairwise_traces(changes, changes)
        shares = self.penalties.shares(self.smoothing)
        from_determinants = (shares @ shares.T - posterior_traces) / 2
        from_roughness = self._penalty_gradients @ self.first.T
        return from_roughness + from_determinants + np.diag(self.gradient())


class Lcv(Criterion):
    """The likelihood cross-validation criterion."""

    # Its pole is that of an inverse, which pulls from afar, so it keeps a wide margin.
    _safe_share = 0.5

    def _counted(self) -> Bools:
        return self.coordinates.regression | self.step.free

    def _value(self) -> float:
        return self.edf - float(self.llf)

    @cached_property
    def weight(self) -> Matrix:
        """``V S V``."""
        return self.total_shrinkage @ self.inverse

    @cached_property
    def _weighted_penalties(self) -> list[Matrix]:
        """``W @ S_j`` for each penalty."""
        return self.penalties.after(self.smoothing, self.weight)

    @cached_property
    def _edf_gradient(self) -> Floats:
        """``trace(W S_j) - trace(V S_j)``: the gradient of ``trace(V H)`` with H held fixed."""
        return _traces(self._weighted_penalties) - _traces(self.shrinkage)

    def gradient(self) -> Floats:
        """``trace(W S_j) - trace(V S_j) - b_j' S b``, for the score at b is ``S b``."""
        score = self._penalty_gradients.sum(axis=0)
        return self._edf_gradient - self.first @ score

    def hessian(self, second: Floats | None = None, slopes: list[Matrix] | None = None) -> Floats:
        """``b_j' H b_k - b_jk' S b + T_jk + T_kj + [j = k] (trace(W S_j) - trace(V S_j))``.

        Here ``T_jk = trace(V S_j V P_k) - trace(W P_j V P_k)``.
        """
        changes = self._relative_changes(slopes)
        weighted_changes = _with_slopes(self._weighted_penalties, self.weight, slopes)
        shrinkage_traces = _pairwise_traces(self.shrinkage, changes)
        cross_traces = shrinkage_traces - _pairwise_traces(weighted_changes, changes)
        score = self._penalty_gradients.sum(axis=0)
        bending = self.second_along(score) if second is None else second @ score
        from_llf = self.first @ self.point.information @ self.first.T - bending
        return from_llf + cross_traces + cross_traces.T + np.diag(self._edf_gradient)


CRITERIA: dict[str, type[Criterion]] = {"laml": Laml, "lcv": Lcv}
