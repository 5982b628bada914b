"""LAML and LCV, and their derivatives in rho, the logarithms of the smoothing parameters.

With H the information, S the total penalty, P = H + S and V its inverse:

    laml = -l + b'Sb / 2 - logdet+(S) / 2 + logdet(P) / 2 - M0 log(2 pi) / 2
    lcv  = -l + trace(V H)

Here l is the quadratic model of the log-likelihood around a point, so no data are read. What the
change of H with the coefficients adds to a derivative is that of ``trace(weight @ H)``; the
caller supplies it.
"""

from functools import cached_property

import numpy as np

from smsurv._matrices import Matrix, trace_of_product
from smsurv._types import Bools, Floats
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._linalg import Factor, factorize
from smsurv.solver._newton import Step, newton_step
from smsurv.solver._objective import Point


def _traces(left: list[Matrix], right: list[Matrix]) -> Floats:
    """``trace(left[j] @ right[k])`` for every j and k."""
    if not isinstance(left[0], np.ndarray):
        return np.array([[trace_of_product(a, b) for b in right] for a in left])
    return np.reshape(left, (len(left), -1)) @ np.reshape([b.T for b in right], (len(right), -1)).T


def _each_trace(matrices: list[Matrix]) -> Floats:
    return np.array([matrix.trace() for matrix in matrices])


def _with_slopes(
    products: list[Matrix], matrix: Matrix, slopes: list[Matrix] | None
) -> list[Matrix]:
    """From ``matrix @ S_j`` to ``matrix @ (S_j + slopes[j])``."""
    if slopes is None:
        return products
    return [product + matrix @ slope for product, slope in zip(products, slopes, strict=True)]


class Criterion:
    """A criterion at some smoothing parameters; `value` is infinite where it is undefined."""

    _safe_share: float

    def __init__(
        self, point: Point, coordinates: Coordinates, smoothing: Floats, step: Step | None = None
    ) -> None:
        self.point, self.coordinates, self.smoothing = point, coordinates, smoothing
        self.penalties = coordinates.penalties
        self.step = step = newton_step(point, coordinates, smoothing) if step is None else step
        self.params = coordinates.moved(point.params, step.move)
        self.llf = point.llf + step.move @ (point.score - point.information @ step.move / 2)
        # Coefficients held at zero stay in P, or the criterion would jump as they come and go;
        # they leave only if P is then indefinite, or nearly.
        self.counted = self._counted()
        self.factor = self._factor(self.counted)
        if self.factor is None:
            self.counted = self.counted & step.free
            self.factor = self._factor(self.counted)
        defined = self.factor is not None and step.factor is not None
        self.value = self._value() if defined else np.inf

    def _factor(self, kept: Bools) -> Factor | None:
        if np.array_equal(kept, self.step.free):
            return self.step.factor
        # As P nears singularity through a coefficient held at zero, the criterion falls without
        # bound. Those coefficients count only while less of the penalty would keep P definite.
        if (kept & ~self.step.free).any():
            share = self._safe_share
            lighter = self.step.curvature * share + self.point.information * (1 - share)
            if factorize(lighter, kept) is None:
                return None
        return factorize(self.step.curvature, kept)

    def _counted(self) -> Bools:
        raise NotImplementedError

    def _value(self) -> float:
        raise NotImplementedError

    @property
    def weight(self) -> Matrix:
        """The derivative of the criterion in H."""
        raise NotImplementedError

    def gradient(self) -> Floats:
        """The gradient with H held fixed."""
        raise NotImplementedError

    def hessian(self, second: Floats, slopes: list[Matrix] | None = None) -> Floats:
        """The Hessian, but for the second derivative of H. `slopes` are its first ones."""
        raise NotImplementedError

    @cached_property
    def inverse(self) -> Matrix:
        """V, over the parameters that the criterion counts."""
        assert self.factor is not None
        return self.factor.inverse()

    @cached_property
    def covariance(self) -> Matrix:
        """The inverse of P over the free parameters."""
        if np.array_equal(self.counted, self.step.free):
            return self.inverse
        assert self.step.factor is not None
        return self.step.factor.inverse()

    @cached_property
    def _pulls(self) -> Floats:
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
        """The derivatives of the parameters in rho, one a row."""
        return -self._pulls @ self.covariance

    @cached_property
    def lengths(self) -> Floats:
        """Their lengths in standard errors; longer where a standard error is itself huge."""
        spread = np.sqrt(np.abs(np.einsum("jp,jp->j", self.first, self._pulls)))
        unbounded = self.first[:, self.coordinates.standardized | ~self.coordinates.regression]
        return np.maximum(spread, np.abs(unbounded).max(axis=1, initial=0))

    def second(self, slopes: list[Matrix] | None = None) -> Floats:
        """The second derivatives of the parameters in rho, of shape (K, K, p)."""
        pulls = self.penalties.times(self.smoothing, self.first)
        pulls = pulls + pulls.transpose(1, 0, 2)
        if slopes is not None:
            pulls = pulls + np.array([self.first @ slope for slope in slopes])
        return np.eye(len(pulls))[:, :, None] * self.first - pulls @ self.covariance

    def _changes(self, slopes: list[Matrix] | None) -> list[Matrix]:
        """``V @ dP / drho_j`` for each penalty."""
        return _with_slopes(self.shrinkage, self.inverse, slopes)


class Laml(Criterion):
    # Its pole is only logarithmic, so it may come nearer than LCV.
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

    @property
    def weight(self) -> Matrix:
        return self.inverse / 2

    def gradient(self) -> Floats:
        traces = _each_trace(self.shrinkage)
        shares = self.penalties.shares(self.smoothing).sum(axis=1)
        return (self._pulls @ self.params + traces - shares) / 2

    def hessian(self, second: Floats, slopes: list[Matrix] | None = None) -> Floats:
        changes, shares = self._changes(slopes), self.penalties.shares(self.smoothing)
        curvature = (shares @ shares.T - _traces(changes, changes)) / 2
        return self._pulls @ self.first.T + curvature + np.diag(self.gradient())


class Lcv(Criterion):
    _safe_share = 0.5

    def _counted(self) -> Bools:
        return self.coordinates.regression | self.step.free

    def _value(self) -> float:
        return self.edf - float(self.llf)

    @cached_property
    def weight(self) -> Matrix:
        return self.total_shrinkage @ self.inverse

    @cached_property
    def _weighted(self) -> list[Matrix]:
        return self.penalties.after(self.smoothing, self.weight)

    @cached_property
    def _trace_slopes(self) -> Floats:
        return _each_trace(self._weighted) - _each_trace(self.shrinkage)

    def gradient(self) -> Floats:
        return self._trace_slopes - self.first @ self._pulls.sum(axis=0)

    def hessian(self, second: Floats, slopes: list[Matrix] | None = None) -> Floats:
        changes = self._changes(slopes)
        weighted = _with_slopes(self._weighted, self.weight, slopes)
        half = _traces(self.shrinkage, changes) - _traces(weighted, changes)
        fit = self.first @ self.point.information @ self.first.T - second @ self._pulls.sum(axis=0)
        return fit + half + half.T + np.diag(self._trace_slopes)


CRITERIA: dict[str, type[Criterion]] = {"laml": Laml, "lcv": Lcv}
