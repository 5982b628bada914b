"""Finding, by interpolation, the cubics that some functions are between their knots.

A variable's knots cut it into cells, and u runs from -1 to 1 across each. An array of *cubics*
has the shape (cells, powers, functions), and holds the coefficients of ``u**0`` upwards.
"""

from collections.abc import Callable

import numpy as np

from smsurv._types import Floats

# From n values of a variable to some functions of it, of shape (n, functions).
Functions = Callable[[Floats], Floats]

CUBIC_TERMS = 4
# Values of u. The first four fix a cubic; the others check that the function is one.
_PROBES = np.array([-0.9, -0.38, 0.38, 0.9, -0.99, -0.65, 0.07, 0.61, 0.99])
_POWERS = np.vander(_PROBES, CUBIC_TERMS, increasing=True)
_INTERPOLATION = np.linalg.inv(_POWERS[:CUBIC_TERMS])
# Values of u beyond an outer cell, which check that the function goes on as it does there.
_FAR_PROBES = np.array([1.7, 6.1, 43.0, 1013.0])
# A function is a cubic if it is within this share of its largest value, which allows for rounding.
_TOLERANCE = 1e-10


def cubics_between(functions: Functions, edges: Floats) -> Floats | None:
    """The functions as cubics between some edges.

    Parameters
    ----------
    functions : callable
    edges : ndarray of shape (cells + 1,)

    Returns
    -------
    ndarray of shape (cells, 4, functions) or None
        None if some function is not such a cubic.
    """
    points = edges[:-1, None] + np.diff(edges)[:, None] * (1 + _PROBES) / 2
    values = functions(points.ravel()).reshape(*points.shape, -1)
    cubics = _INTERPOLATION @ values[:, :CUBIC_TERMS]
    errors = np.abs(_POWERS @ cubics - values)
    if not np.all(errors <= _TOLERANCE * np.abs(values).max(axis=(0, 1))):
        return None
    return cubics


def powers_needed(cubics: Floats, cells: slice | int = slice(None)) -> int:
    """One more than the highest power that is not mere rounding error in some of the `cells`."""
    matters = np.abs(cubics) > _TOLERANCE * np.abs(cubics).max(axis=(0, 1))
    powers = np.nonzero(matters[cells])[-2]
    return 1 + int(powers.max(initial=0))


def cubics_everywhere(functions: Functions, edges: Floats) -> Floats | None:
    """As `cubics_between`, where the first and the last cell reach on without end."""
    cubics = cubics_between(functions, edges)
    if cubics is None:
        return None
    for cell, outwards in ((0, -1), (len(cubics) - 1, 1)):
        # Far out, the rounding error of a higher power would swamp a straight tail.
        cubics[cell, powers_needed(cubics, cell) :] = 0
        u = outwards * _FAR_PROBES
        values = functions(edges[cell] + (edges[cell + 1] - edges[cell]) * (1 + u) / 2)
        errors = np.abs(np.vander(u, CUBIC_TERMS, increasing=True) @ cubics[cell] - values)
        if not np.all(errors <= _TOLERANCE * max(np.abs(values).max(), np.abs(cubics).max())):
            return None
    return cubics
