"""Hazards that have terms in common.

Each hazard gets one design, which holds its own terms and those that it shares. So a likelihood
and a prediction see ordinary hazards. Only the parameters know of the sharing: a common one is a
raw coefficient of each of its hazards.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from smsurv._types import Floats
from smsurv.design._build import BuiltHazard, Parametrization
from smsurv.design._design import DenseGroup, Design, RandomGroup, SmoothColumns
from smsurv.design._factors import product_width
from smsurv.design._identify import PlacedSmooth, parametric_coordinates
from smsurv.design._layout import Layout
from smsurv.design._raw_blocks import raw_blocks
from smsurv.design._terms import RandomEffect, Training
from smsurv.smooth._overlap import gram_root
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._workers import serial_blas


@dataclass(frozen=True, eq=False)
class CommonTerms:
    """Terms with one set of coefficients in several hazards.

    Attributes
    ----------
    label : str
        The prefix of their labels.
    parametrization : Parametrization
        Their parameters, on a design of their own.
    placements : dict
        For each of those hazards, the matrix from the raw coefficients of that design to its own.
    """

    label: str
    parametrization: Parametrization
    placements: Mapping[Hashable, Floats]

    def added_to(
        self, coordinates: Coordinates, columns: Mapping[Hashable, slice], select: bool
    ) -> Coordinates:
        """Some parameters, then these. `columns` are each hazard's raw coefficients."""
        common = self.parametrization.coordinates(select).prefixed(f"{self.label}:")
        design = np.zeros((len(coordinates.fixed), len(common)))
        for key, placement in self.placements.items():
            design[columns[key]] = placement @ common.design
        # The offsets are among those of each hazard already.
        without_raw = replace(common, design=common.design[:0], fixed=np.zeros(0))
        stacked = Coordinates.stack([coordinates, without_raw])
        return replace(stacked, design=np.hstack([coordinates.design, design]))


def _random_effects(design: Design) -> list[RandomEffect]:
    effects = []
    for part in design.parts:
        if isinstance(part, RandomGroup):
            factors = [*design.time.products[part.time], *part.slope]
            slope = factors[0] if factors else None
            effects.append(RandomEffect(part.group.text, part.group, part.levels, slope))
    return effects


def _placement(design: Design, layout: Layout, first_random: int) -> Floats:
    """The matrix from a design's raw coefficients to those of a layout that holds its terms.

    Parameters
    ----------
    design : Design
    layout : Layout
    first_random : int
        The place among the layout's groups of the design's first random effect.

    Returns
    -------
    ndarray of shape (raw of the layout, raw of the design)
    """
    placement = np.zeros((layout.design.size, design.size))
    random_groups = iter(layout.design.groups[first_random:])
    for part, group in zip(design.parts, design.groups, strict=True):
        if not isinstance(part, DenseGroup):
            placement[next(random_groups).columns, group.columns] = np.eye(group.depth * part.width)
            continue
        time_factors = design.time.products[part.time]
        places = np.arange(group.columns.start, group.columns.stop).reshape(-1, part.width)
        first = 0
        for product in part.products:
            features = slice(first, first + product_width(product))
            columns = layout.columns((*time_factors, *product))
            if part.shift[features].any():
                columns -= np.kron(layout.columns(time_factors), part.shift[features])
            placement[:, places[:, features].ravel()] = columns
            first = features.stop
    return placement


def _placed(part: Coordinates | PlacedSmooth, placement: Floats) -> Coordinates | PlacedSmooth:
    """The parameters of a term, on the raw columns of the joined design."""
    if isinstance(part, PlacedSmooth):
        return replace(part, columns=[placement @ columns for columns in part.columns])
    return replace(part, design=placement @ part.design)


def _placed_smooths(design: Design, placement: Floats) -> dict[str, SmoothColumns]:
    """A design's smooths, with the places of their columns in the joined design."""
    new_places = placement.argmax(axis=0)
    return {
        label: replace(smooth, places=new_places[smooth.places])
        for label, smooth in design.smooths.items()
    }


def join(
    own_terms: Parametrization | None, common: Sequence[Parametrization], training: Training
) -> tuple[BuiltHazard, list[Floats]]:
    """The hazard whose logarithm is the sum of its own terms and some common ones.

    Parameters
    ----------
    own_terms : Parametrization or None
        Its own terms, if it has any.
    common : sequence of Parametrization
    training : Training
        Its rows.

    Returns
    -------
    hazard : BuiltHazard
        The design holds all the terms, and the parameters are its own alone.
    placements : list of ndarray
        For each of `common`, the matrix from its raw coefficients to the hazard's.
    """
    summands = list(common) if own_terms is None else [own_terms, *common]
    designs = [summand.design for summand in summands]
    products = [block.factors for design in designs for block in raw_blocks(design)]
    effects = [_random_effects(design) for design in designs]
    all_effects = [effect for of_design in effects for effect in of_design]
    with serial_blas:
        layout = Layout.arrange(products, all_effects, None, training)
        first_random = len(layout.design.groups) - len(all_effects)
        placements = []
        smooths = {}
        for design, of_design in zip(designs, effects, strict=True):
            placements.append(_placement(design, layout, first_random))
            smooths.update(_placed_smooths(design, placements[-1]))
            first_random += len(of_design)
        coverage = [entry for design in designs for entry in design.coverage]
        joined = replace(layout.design, smooths=smooths, coverage=coverage)
        rows, gram = training.designed(joined)
        root = gram_root(gram / len(training.times))
    root = np.pad(root, ((0, 0), (0, joined.size - root.shape[1])))

    fixed = np.zeros(joined.size)
    for summand, placement in zip(summands, placements, strict=True):
        fixed += placement @ summand.fixed
    parts: list[Coordinates | PlacedSmooth]
    if own_terms is None:
        parts = [parametric_coordinates([], [], np.zeros((joined.size, 0)), np.zeros((0, 0)))]
    else:
        own_placement = placements.pop(0)
        parts = [_placed(part, own_placement) for part in own_terms.parts]
    return BuiltHazard(Parametrization(joined, parts, root, fixed), rows), placements
