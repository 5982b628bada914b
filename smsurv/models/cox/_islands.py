"""The error for a part of a map whose free level the baselines of the strata already hold."""

import numpy as np

from smsurv._messages import listing
from smsurv._types import Floats
from smsurv.design._design import Design
from smsurv.design._factors import LevelMargin

# Areas move alike if they differ by less than this share of the largest move of any coefficient.
_ROUNDING = 1e-6


def refuse_unseen_islands(design: Design, flat_direction: Floats) -> None:
    """Raise if a direction that the risk sets cannot see moves some areas against the others.

    Parameters
    ----------
    design : Design
    flat_direction : ndarray of shape (raw,)
        A move of the raw coefficients that changes neither the likelihood nor any penalty. So it
        is constant over each connected part of a map.
    """
    tolerance = _ROUNDING * np.abs(flat_direction).max()
    for label, smooth in design.smooths.items():
        margin = smooth.margins[0]
        if not isinstance(margin, LevelMargin):
            continue
        moves = flat_direction[smooth.places[0]]
        move_of_mainland = np.quantile(moves, 0.5, method="lower")
        is_apart = np.abs(moves - move_of_mainland) > tolerance
        if is_apart.any():
            raise ValueError(
                f"In {label}, the graph does not link {listing(margin.spline.levels[is_apart])} to "
                "the other areas, nor does any event compare them, as when an island is a stratum "
                "of its own. The level of such a part cannot be estimated: link it to the nearest "
                "area, or merge its stratum with another."
            )
