"""Adaptive Gauss-Hermite quadrature over one or two standard normal effects u per group.

A group is made of *members*: its rows, or its inner groups. The effects add ``e = loadings @ u`` to
a member's log hazard, and the member then has the log-likelihood ``phi(e)``. The integral is

    log E[exp(sum over members of phi(e))]

Its nodes are centred on each group's posterior mode, and scaled by the curvature there.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from smsurv._types import Floats, Ints
from smsurv.likelihood._groups import Groups
from smsurv.likelihood._laws import gauss_hermite

# From each member's e to the first and second derivatives of its phi.
MemberDerivatives = Callable[[Floats], tuple[Floats, Floats]]

# Newton's method for the mode. From the flat side of ``exp(e)`` a step overshoots, so no step
# changes a log hazard by more than one.
_MOST_MODE_STEPS = 200
_LONGEST_MODE_STEP = 1
# The last step, in posterior standard deviations. The quadrature hardly feels where its centre
# is, and every step costs as much as a node. A mode that is reported gets all its digits.
_CENTRE_TOLERANCE = 0.3
MODE_TOLERANCE = 1e-7

# The integrand is less like a normal density the more a posterior standard deviation changes the
# log hazard. These nodes per axis, up to each such width, err by 1e-9 to 1e-6 per group.
# With fewer, the score strays from the slope of the log-likelihood, and searches take more steps.
_WIDTHS = (0.12, 0.3, 0.55, 0.8, 1.1, 1.6)
_NODES = (7, 9, 11, 15, 21, 35, 61)
# A product rule stops here, at 1,225 nodes.
_MOST_NODES_OF_TWO = 35

# The scores of this many nodes are held at once, which bounds the memory.
_NODES_AT_ONCE = 32


class Peak(NamedTuple):
    """Each group's posterior mode of u, and the principal axes of the posterior there.

    Attributes
    ----------
    mode : ndarray of shape (groups, dimensions)
    directions : ndarray of shape (groups, dimensions, dimensions)
        The axes, as columns of unit length.
    scales : ndarray of shape (groups, dimensions)
        The standard deviations along them.
    """

    mode: Floats
    directions: Floats
    scales: Floats


class Nodes(NamedTuple):
    """Each group's nodes u, of shape (groups, nodes, dimensions), and their log weights.

    The weights, of shape (groups, nodes), include the normal density.
    """

    u: Floats
    log_weights: Floats


def _principal_axes(information: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues and eigenvectors of a stack of symmetric matrices."""
    if information.shape[1] == 1:
        return information[:, 0], np.ones_like(information)
    # A trial step may overflow. The integral is then not finite either, and the step is refused.
    return np.linalg.eigh(np.where(np.isfinite(information), information, 0))


@dataclass(frozen=True, eq=False)
class NormalEffects:
    """The integral over the effects of some groups.

    Attributes
    ----------
    groups : Groups
        Its codes give the group of each member.
    loadings : ndarray of shape (members, dimensions)
    derivatives : callable
        From e, of shape (members,), to phi' and phi'' there.
    """

    groups: Groups
    loadings: Floats
    derivatives: MemberDerivatives

    def _on_members(self, u: Floats) -> Floats:
        """e, given one u per group."""
        return np.einsum("md,md->m", self.loadings, u[self.groups.codes])

    def peak(self, tolerance: float = _CENTRE_TOLERANCE, start: Floats | None = None) -> Peak:
        """Maximize ``sum of phi(e) - |u|**2 / 2`` in each group, by Newton's method.

        Parameters
        ----------
        tolerance : float
            The length of the last step, in posterior standard deviations.
        start : ndarray of shape (groups, dimensions), optional
            By default zero.

        Returns
        -------
        Peak
        """
        groups = self.groups
        members, dimensions = self.loadings.shape
        products = (self.loadings[:, :, None] * self.loadings[:, None, :]).reshape(members, -1)
        mode = np.zeros((len(groups), dimensions)) if start is None else start
        for _ in range(_MOST_MODE_STEPS):
            slope, curvature = self.derivatives(self._on_members(mode))
            gradient = groups.total(slope[:, None] * self.loadings) - mode
            information = -groups.total(curvature[:, None] * products)
            information = information.reshape(-1, dimensions, dimensions)
            precisions, directions = _principal_axes(information)
            # Excess events can make phi convex. The prior's width then stands for the posterior's.
            scales = (1 + np.maximum(precisions, 0)) ** -0.5

            in_deviations = np.einsum("gd,gda->ga", gradient, directions) * scales
            step = np.einsum("gda,ga->gd", directions, in_deviations * scales)
            longest = np.full(len(groups), float(_LONGEST_MODE_STEP))
            np.fmax.at(longest, groups.codes, np.abs(self._on_members(step)))
            mode = mode + step * (_LONGEST_MODE_STEP / longest[:, None])
            if not np.any(np.abs(in_deviations) > tolerance):
                break
        return Peak(mode, directions, scales)

    def _node_counts(self, peak: Peak, log_concave: bool) -> Ints:
        """The nodes along each axis, by how much the members' log hazards change along it."""
        # A long tail has the width of the prior, which is one, so the rule must serve both widths.
        scales = peak.scales if log_concave else np.sqrt(peak.scales)
        axes = peak.directions * scales[:, None, :]
        changes = np.einsum("md,mda->ma", self.loadings, axes[self.groups.codes])
        # The errors add up over the groups, and the widest err most: hence a mean of high order.
        widths = np.mean(np.square(changes) ** 3, axis=0) ** (1 / 6)
        rungs = np.searchsorted(_WIDTHS, np.nan_to_num(widths))
        if not log_concave:
            rungs += 1
        counts = np.take(_NODES, rungs, mode="clip")
        return counts if len(counts) == 1 else np.minimum(counts, _MOST_NODES_OF_TWO)

    def nodes(self, peak: Peak, log_concave: bool = True) -> Nodes:
        """The product rule ``u = mode + axes @ z``, for Gauss-Hermite nodes z of weight w.

        The weight of u is ``w det(axes) exp((|z|**2 - |u|**2) / 2)``.

        Parameters
        ----------
        peak : Peak
        log_concave : bool
            False with excess events. Their likelihood levels off as the frailty falls to zero,
            and that long tail takes more nodes.

        Returns
        -------
        Nodes
        """
        axes = peak.directions * peak.scales[:, None, :]
        rules = [gauss_hermite(int(count)) for count in self._node_counts(peak, log_concave)]
        z = np.array(list(product(*(points for points, _ in rules))))
        w = np.prod(list(product(*(weights for _, weights in rules))), axis=1)
        u = peak.mode[:, None, :] + z @ axes.transpose(0, 2, 1)
        log_determinant = np.log(peak.scales).sum(axis=1, keepdims=True)
        log_density_ratio = ((z**2).sum(axis=1) - np.einsum("gqd,gqd->gq", u, u)) / 2
        return Nodes(u, np.log(w) + log_determinant + log_density_ratio)


class VaryingSlopes(NamedTuple):
    """A part ``sum of slope * gradient`` of the groups' scores, whose slopes differ between nodes.

    Attributes
    ----------
    codes : ndarray of shape (terms,)
        The group of each term of the sum.
    deviations : ndarray of shape (terms, nodes)
        The slopes less their posterior means.
    gradients : ndarray of shape (terms, p - k)
    """

    codes: Ints
    deviations: Floats
    gradients: Floats

    def by_cell(self, nodes: slice, group_count: int) -> Floats:
        """The sums for each group at each of some nodes, of shape (groups * nodes, p - k)."""
        deviations = self.deviations[:, nodes]
        terms, width = deviations.shape
        cells = self.codes[:, None] * width + np.arange(width)
        entries = (deviations.ravel(), cells.ravel(), np.arange(terms + 1) * width)
        return csc_array(entries, shape=(group_count * width, terms)) @ self.gradients


def score_covariance(
    weighted_mass: Floats, parts: Sequence[VaryingSlopes], frailty_deviations: Floats
) -> Floats:
    """The weighted sum over the groups of the posterior covariance of their scores.

    That is ``sum over groups and nodes of w m (U - E[U]) (U - E[U])^T``, where U is the score
    given the effects, w the group's weight and m the node's posterior weight.

    Parameters
    ----------
    weighted_mass : ndarray of shape (groups, nodes)
        w m.
    parts : sequence of VaryingSlopes
        They add up to ``U - E[U]`` in the hazard's coefficients.
    frailty_deviations : ndarray of shape (groups, nodes, k)
        ``U - E[U]`` in the parameters of the frailties.

    Returns
    -------
    ndarray of shape (p, p)
    """
    group_count, node_count, frailty_size = frailty_deviations.shape
    size = parts[0].gradients.shape[1] + frailty_size
    covariance = np.zeros((size, size))
    for first in range(0, node_count, _NODES_AT_ONCE):
        nodes = slice(first, first + _NODES_AT_ONCE)
        in_hazard = sum(part.by_cell(nodes, group_count) for part in parts)
        in_frailties = frailty_deviations[:, nodes].reshape(-1, frailty_size)
        deviations = np.hstack([in_hazard, in_frailties])
        deviations *= np.sqrt(weighted_mass[:, nodes]).reshape(-1, 1)
        covariance += deviations.T @ deviations
    return covariance
