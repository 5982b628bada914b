"""Arrays that carry their gradients, so that a prediction's formula is also its delta method."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from smsurv._types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Dual:
    """Values with their gradients. Arithmetic on them applies the chain rule.

    Attributes
    ----------
    value : ndarray of any shape
    gradient : ndarray of shape (*value.shape, width)
        The derivatives of each value in `width` coefficients.
    """

    value: Floats
    gradient: Floats

    # Makes ``array * dual`` call our operator rather than NumPy's.
    __array_ufunc__ = None

    def chain(self, value: Floats, slope: Any) -> "Dual":
        """``f(self)``, given the values and the derivative of f."""
        return Dual(value, self.gradient * np.asarray(slope)[..., None])

    @staticmethod
    def of(value: Floats, *parts: tuple["Dual", Floats]) -> "Dual":
        """A function f of several duals x: its gradient is ``sum_j (df / dx_j) grad x_j``.

        Parameters
        ----------
        value : ndarray
            The values of f.
        *parts : (Dual, ndarray)
            Each argument of f, and the derivative of f in it, which has the shape of `value`.

        Returns
        -------
        Dual
        """
        terms = [argument.gradient * slope[..., None] for argument, slope in parts]
        return Dual(value, sum(terms[1:], terms[0]))

    @staticmethod
    def add_all(duals: Iterable["Dual"]) -> "Dual":
        """The sum of one or more duals."""
        remaining = iter(duals)
        total = next(remaining)
        for dual in remaining:
            total = total + dual
        return total

    def __add__(self, other: Any) -> "Dual":
        if isinstance(other, Dual):
            return Dual(self.value + other.value, self.gradient + other.gradient)
        value = self.value + other
        width = self.gradient.shape[-1]
        return Dual(value, np.broadcast_to(self.gradient, (*value.shape, width)))

    __radd__ = __add__

    def __neg__(self) -> "Dual":
        return Dual(-self.value, -self.gradient)

    def __sub__(self, other: Any) -> "Dual":
        return self + -other

    def __rsub__(self, other: Any) -> "Dual":
        return -self + other

    def __mul__(self, other: Any) -> "Dual":
        if isinstance(other, Dual):
            return Dual.of(self.value * other.value, (self, other.value), (other, self.value))
        return self.chain(self.value * other, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Dual":
        if isinstance(other, Dual):
            ratio = self.value / other.value
            return Dual.of(ratio, (self, 1 / other.value), (other, -ratio / other.value))
        return self * (1 / other)

    def exp(self) -> "Dual":
        """``exp(self)``."""
        value = np.exp(self.value)
        return self.chain(value, value)

    def decay(self) -> "Dual":
        """``exp(-self)``. Where that is zero so is its gradient, even if ours is infinite."""
        value = np.exp(-self.value)
        return self.chain(value, -value).zero_where(value == 0)

    def log(self) -> "Dual":
        """``log(self)``."""
        return self.chain(np.log(self.value), 1 / self.value)

    def zero_where(self, mask: Any) -> "Dual":
        """The same, with the values and the gradients set to zero where `mask` is true."""
        if not np.any(mask):
            return self
        return Dual(np.where(mask, 0, self.value), np.where(mask[..., None], 0, self.gradient))

    def __getitem__(self, index: Any) -> "Dual":
        """Index the leading axes."""
        return Dual(self.value[index], self.gradient[index])

    def reshape(self, *shape: int) -> "Dual":
        """Give the values another shape."""
        value = self.value.reshape(shape)
        return Dual(value, self.gradient.reshape(*value.shape, self.gradient.shape[-1]))

    def sum(self, axis: int) -> "Dual":
        """The sum over an axis of the values, counted from the first."""
        return Dual(self.value.sum(axis), self.gradient.sum(axis))

    def running(self) -> "Dual":
        """The running sums along the second axis, with a zero first."""
        value = np.pad(self.value.cumsum(1), ((0, 0), (1, 0)))
        gradient = np.pad(self.gradient.cumsum(1), ((0, 0), (1, 0), (0, 0)))
        return Dual(value, gradient)

    def pick(self, places: Ints) -> "Dual":
        """``numpy.take_along_axis`` on the second axis."""
        return self[np.arange(len(places))[:, None], places]

    @staticmethod
    def concatenate(duals: Sequence["Dual"], axis: int = 0) -> "Dual":
        """Join duals along an axis of their values, counted from the first."""
        return Dual(
            np.concatenate([dual.value for dual in duals], axis),
            np.concatenate([dual.gradient for dual in duals], axis),
        )
