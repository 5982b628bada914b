"""The likelihood of states seen at visits, on panels that follow the intensities.

`smsurv._ext.collocation` has the formulas. The panels must be fine enough for the coefficients at
hand, and yet stay as they are while the optimizer converges or takes differences. So they are laid
out with room to spare, and again only when the coefficients have used that room up.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from smsurv._ext.collocation import Sweeps, node_intensities
from smsurv._types import Floats, Ints
from smsurv.likelihood._block import Block, Sums
from smsurv.likelihood._chains import Chains
from smsurv.likelihood._gap_panels import (
    MOST_CHANGE,
    GapPanels,
    collocation,
    parts_for_change,
    parts_for_exits,
)
from smsurv.likelihood._node_design import NodeDesign

# An intensity whose integral over a panel is below this may change by any amount within it.
_NEGLIGIBLE = 1e-6
# Panels are kept until one breaks a bound by this factor. With four nodes, the log-likelihood of a
# panel then errs by under 1e-6.
_ROOM = 1.3
# They are also given up if they are this many times finer than they need be, as after a wild step.
_WASTE = 2
# A Newton step is wild if it needs this many times the panels of the last, and more than these
# few. It is then refused before it costs anything, and the optimizer tries a shorter one.
_WILD_GROWTH = 4
_FEW_PANELS = 5000
# Whatever the coefficients, no more panels are laid out than these, which take about 1 GB.
_MOST_PANELS = 2_000_000


class _AtNodes(NamedTuple):
    """The functions of time and the intensities at the nodes, and what strains each panel.

    `exits` is its width times the largest rate of exit, and `changes` is the largest change of a
    log intensity.
    """

    basis: Floats
    intensities: Floats
    exits: Floats
    changes: Floats


@dataclass(frozen=True, eq=False)
class _Layout:
    """Panels, with their bounds on the two strains, and the sum of the strains at first.

    `nodes` holds the functions of time and the widths, if they are kept between passes.
    """

    panels: GapPanels
    exit_bounds: Floats
    change_bounds: Floats
    first_strain: float
    nodes: tuple[Floats, Floats] | None


def _strain(at_nodes: _AtNodes, exit_bounds: Floats, change_bounds: Floats) -> float:
    """The sum over the panels of the share of its bounds that each uses."""
    return float(np.maximum(at_nodes.exits / exit_bounds, at_nodes.changes / change_bounds).sum())


class VisitBlock(Block):
    """The chains of some whole subjects.

    Parameters
    ----------
    chains : Chains
    design : NodeDesign
    weights : ndarray of shape (nobs,)
        Of all the rows of the sample.
    nodes : int
        The nodes of collocation per panel.
    keeps_basis : bool
        Whether to keep the functions of time at the nodes between passes.
    """

    def __init__(
        self, chains: Chains, design: NodeDesign, weights: Floats, nodes: int, keeps_basis: bool
    ) -> None:
        self.chains = chains
        self.design = design
        self.weights = np.ascontiguousarray(weights[chains.first_rows], dtype=float)
        self.nodes = nodes
        self.keeps_basis = keeps_basis
        self._layout: _Layout | None = None

    @cached_property
    def _pieces(self) -> GapPanels:
        """The gaps, cut where an intensity is not smooth."""
        cuts = self.design.cuts(self.chains.start, self.chains.stop)
        return GapPanels.between(self.chains, cuts, self.design.singular)

    def _basis_and_widths(self, panels: GapPanels) -> tuple[Floats, Floats]:
        times, widths = panels.nodes(self.nodes)
        return self.design.basis(times, panels.gaps), widths

    def _at_nodes(self, panels: GapPanels, nodes: tuple[Floats, Floats], local: Floats) -> _AtNodes:
        basis, widths = nodes
        intensities, exits, ratios = node_intensities(
            basis,
            widths,
            panels.gaps,
            local,
            self.design.first_local,
            self.design.function_of_local,
            self.chains.sources,
            self.chains.live.view(np.uint8),
            _NEGLIGIBLE,
        )
        exits[panels.lower == panels.upper] = 0
        return _AtNodes(basis, intensities, exits, np.log(ratios))

    def _suits(self, layout: _Layout, at_nodes: _AtNodes) -> bool:
        """Whether some panels are neither too coarse for these intensities nor far too fine."""
        if np.any(at_nodes.exits > _ROOM * layout.exit_bounds):
            return False
        if np.any(at_nodes.changes > _ROOM * layout.change_bounds):
            return False
        if len(layout.panels) < _WASTE * len(self._pieces):
            return True
        strain = _strain(at_nodes, layout.exit_bounds, layout.change_bounds)
        return _WASTE * strain > layout.first_strain

    def _lay_out(self, local: Floats, most_panels: int) -> _AtNodes | None:
        """Split the pieces anew for some coefficients. None if that takes over `most_panels`."""
        panels = self._pieces
        nodes = self._basis_and_widths(panels)
        at_nodes = self._at_nodes(panels, nodes, local)
        if not np.isfinite(at_nodes.exits).all():
            return None
        if parts_for_change(at_nodes.changes).sum() > most_panels:
            return None
        if np.any(at_nodes.changes > MOST_CHANGE):
            panels = panels.split_for_change(at_nodes.changes)
            nodes = self._basis_and_widths(panels)
            at_nodes = self._at_nodes(panels, nodes, local)
        exit_bounds = np.ones(len(panels))
        if np.any(at_nodes.exits > 1):
            if parts_for_exits(at_nodes.exits).sum() > most_panels:
                return None
            panels, exit_bounds = panels.split_for_exits(at_nodes.exits)
            nodes = self._basis_and_widths(panels)
            at_nodes = self._at_nodes(panels, nodes, local)
        # What one round of splits could not bring within a bound is left to the check of the fit.
        exit_bounds = np.maximum(exit_bounds, at_nodes.exits)
        change_bounds = np.clip(at_nodes.changes, MOST_CHANGE, np.finfo(float).max / _ROOM)
        strain = _strain(at_nodes, exit_bounds, change_bounds)
        kept = nodes if self.keeps_basis else None
        self._layout = _Layout(panels, exit_bounds, change_bounds, strain, kept)
        return at_nodes

    def _sweeps(self, raw: Floats, most_panels: int = _MOST_PANELS) -> tuple[Sweeps, Floats] | None:
        """The kernel at some coefficients, and the functions of time; None if they are wild."""
        local = self.design.local(raw)
        layout = self._layout
        at_nodes = None
        if layout is not None:
            nodes = layout.nodes or self._basis_and_widths(layout.panels)
            at_nodes = self._at_nodes(layout.panels, nodes, local)
        if layout is None or at_nodes is None or not self._suits(layout, at_nodes):
            at_nodes = self._lay_out(local, most_panels)
        if at_nodes is None or self._layout is None:
            return None
        first_panel = np.searchsorted(self._layout.panels.gaps, np.arange(len(self.chains) + 1))
        sweeps = Sweeps(self.chains, first_panel, at_nodes.intensities, *collocation(self.nodes))
        return sweeps, at_nodes.basis

    def _derivatives(self, raw: Floats, most_panels: int) -> tuple[float, Floats, Floats]:
        """As `Sweeps.derivatives`."""
        prepared = self._sweeps(raw, most_panels)
        if prepared is None:
            scores = np.full((len(self.weights), len(raw)), np.nan)
            return np.nan, scores, np.full((len(raw), len(raw)), np.nan)
        sweeps, basis = prepared
        return sweeps.derivatives(self.weights, self.design, basis, self.design.features())

    def loglike(self, raw: Floats) -> float:
        """The log-likelihood alone, by the first sweep."""
        prepared = self._sweeps(raw)
        return np.nan if prepared is None else prepared[0].loglike(self.weights)

    def evaluate(self, raw: Floats) -> Sums:
        """The log-likelihood, the score and the information; NaN after a wild step."""
        most_panels = _MOST_PANELS
        if self._layout is not None:
            tame = max(_WILD_GROWTH * len(self._layout.panels), _FEW_PANELS)
            most_panels = min(tame, most_panels)
        llf, scores, half = self._derivatives(raw, most_panels)
        weighted = scores * self.weights[:, None]
        return Sums(llf, weighted.sum(axis=0), weighted.T @ scores - half - half.T)

    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        """The first row of each chain, and the chain's score."""
        _, scores, _ = self._derivatives(raw, _MOST_PANELS)
        return self.chains.first_rows, scores * self.weights[:, None]

    def distributions(self, raw: Floats) -> Floats:
        """The distribution over the states as each gap's visit finds it: (gaps, states).

        It is given all that the chain shows before, and that no dated entry came in the gap.
        """
        prepared = self._sweeps(raw)
        if prepared is None:
            return np.full(self.chains.live.shape, np.nan)
        return prepared[0].distributions()
