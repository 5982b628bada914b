"""The panels on which the gaps between visits are integrated, and how they are split."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from smsurv._types import Floats, Ints
from smsurv.hazard._panels import gauss_legendre, panel_nodes, pieces, places_within
from smsurv.likelihood._chains import Chains

# A panel is split until no log intensity moves by more than this within it,
MOST_CHANGE = 1.0
# but into no more parts than these at a time. A steeper one is met only at a wild trial step.
_MOST_PARTS = 32
# It is then split until its width times the largest rate of exit is at most 1. Past this many
# parts, what was in a state so fast has left it, or is in balance with the other states. The parts
# then grow, so that an intensity on its way to infinity needs few.
_EVEN_PARTS = 24
_GROWTH = 1.5
# The last of this many parts ends at about 1e12 mean sojourns.
_GROWING_PARTS = 66
# The widths and the edges of the parts, in mean sojourns of the fastest state.
_WIDTHS = np.append(np.ones(_EVEN_PARTS), _GROWTH ** np.arange(1, _GROWING_PARTS + 1))
_EDGES = np.append(0, np.cumsum(_WIDTHS))


class Collocation(NamedTuple):
    """Butcher's matrix a of Gauss collocation, and ``b @ inverse(a)`` for its weights b."""

    butcher: Floats
    ends: Floats


@lru_cache(maxsize=16)
def collocation(nodes: int) -> Collocation:
    """The rule of so many nodes on [0, 1].

    ``a[i, j]`` is the integral from 0 to node i of the Lagrange polynomial of node j. That
    polynomial is expanded in Legendre's, which the nodes keep orthogonal.

    Parameters
    ----------
    nodes : int

    Returns
    -------
    Collocation
    """
    points, weights = gauss_legendre(nodes)
    norms = np.arange(nodes) + 0.5
    lagrange = norms[:, None] * legendre.legvander(points, nodes - 1).T * weights
    integrals = legendre.legval(points, legendre.legint(lagrange, lbnd=-1))
    butcher = np.ascontiguousarray(integrals.T / 2)
    return Collocation(butcher, np.linalg.solve(butcher.T, weights / 2))


@dataclass(frozen=True, eq=False)
class GapPanels:
    """Panels in order of gap and time. One of no width stands for the dated entry after a gap.

    Attributes
    ----------
    gaps, lower, upper : ndarray of shape (panels,)
    graded : bool
        Whether they are integrated and split in log time, as under ``log(t)``.
    """

    gaps: Ints
    lower: Floats
    upper: Floats
    graded: bool

    @classmethod
    def between(cls, chains: Chains, cuts: Floats, graded: bool) -> "GapPanels":
        """The gaps, split at some `cuts` of shape (gaps, cuts)."""
        gaps, lower, upper = pieces(chains.start, chains.stop, cuts)
        dated = np.flatnonzero(chains.entry >= 0)
        places = np.searchsorted(gaps, dated, side="right")
        return cls(
            np.insert(gaps, places, dated),
            np.insert(lower, places, chains.stop[dated]),
            np.insert(upper, places, chains.stop[dated]),
            graded,
        )

    def __len__(self) -> int:
        return len(self.gaps)

    def nodes(self, count: int) -> tuple[Floats, Floats]:
        """The times of the nodes, and the widths that multiply the intensities at them.

        Both have the shape (panels, count). A dated entry is a density, and has the width 1.
        """
        times, weights = panel_nodes(self.lower, self.upper, count, self.graded)
        _, unit_weights = gauss_legendre(count)
        widths = weights * (2 / unit_weights)
        widths[self.lower == self.upper] = 1
        return times, widths

    def _at(self, parents: Ints, shares: Floats) -> Floats:
        """The times at some shares of the way through some panels."""
        lower = self.lower[parents]
        upper = self.upper[parents]
        times = lower + shares * (upper - lower)
        if self.graded:
            positive = lower > 0
            times[positive] = lower[positive] * (upper / lower)[positive] ** shares[positive]
        return np.where(shares == 1, upper, times)

    def _split(self, parts: Ints, edges: Floats) -> tuple["GapPanels", Ints]:
        """Split each panel in proportion to the first `parts` of `edges`; and number the parts."""
        parents, numbers = places_within(parts)
        whole = edges[parts[parents]]
        lower = self._at(parents, edges[numbers] / whole)
        upper = self._at(parents, edges[numbers + 1] / whole)
        # Only a dated entry may have no width, but rounding error can empty a part.
        kept = (upper > lower) | (parts[parents] == 1)
        panels = GapPanels(self.gaps[parents[kept]], lower[kept], upper[kept], self.graded)
        return panels, numbers[kept]

    def split_for_change(self, changes: Floats) -> "GapPanels":
        """Equal parts, given the largest change of a log intensity in each panel."""
        panels, _ = self._split(parts_for_change(changes), np.arange(_MOST_PARTS + 1.0))
        return panels

    def split_for_exits(self, exits: Floats) -> tuple["GapPanels", Floats]:
        """Parts for each panel's width times its largest rate of exit, and each part's bound."""
        panels, numbers = self._split(parts_for_exits(exits), _EDGES)
        return panels, _WIDTHS[numbers]


def parts_for_change(changes: Floats) -> Ints:
    """The number of parts that `GapPanels.split_for_change` makes of each panel."""
    return np.clip(np.ceil(changes / MOST_CHANGE), 1, _MOST_PARTS).astype(np.intp)


def parts_for_exits(exits: Floats) -> Ints:
    """The number of parts that `GapPanels.split_for_exits` makes of each panel."""
    return np.clip(np.searchsorted(_EDGES, exits), 1, len(_WIDTHS))
