"""The arguments that choose among the states of a graph: ``initial=`` and ``state=``."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smsurv._types import Bools, Floats
from smsurv.response._graph import StateGraph

# Shares that were rounded for print may miss a sum of one by this much.
_ROUNDING = 1e-3


def read_initial(graph: StateGraph, initial: Any) -> Floats:
    """The share in each state, from one state or a dict of shares. None is the first state."""
    shares = np.zeros(len(graph.states))
    if not isinstance(initial, Mapping | pd.Series):
        if np.ndim(initial) > 0:
            raise ValueError(
                "initial must be one state, or a dict of the share in each, as in "
                f"{{{graph.states[0]!r}: 0.7, {graph.states[1]!r}: 0.3}}."
            )
        shares[0 if initial is None else graph.state(initial, "initial=")] = 1
        return shares
    for state, share in initial.items():
        if not (isinstance(share, Real) and 0 <= float(share) <= 1):
            raise ValueError(f"In initial, the share of {state!r} must be from 0 to 1: {share!r}.")
        shares[graph.state(state, "initial=")] += float(share)
    if abs(shares.sum() - 1) > _ROUNDING:
        raise ValueError(f"The shares of initial must add up to 1, not to {shares.sum():.6g}.")
    return shares / shares.sum()


class StateSets(NamedTuple):
    """Sets of states, each of which counts as one state.

    Attributes
    ----------
    members : ndarray of bool, of shape (sets, states)
    names : list of str
    """

    members: Bools
    names: list[str]


def read_state_sets(graph: StateGraph, state: Any) -> StateSets:
    """The one set that ``state=`` names or, without it, each state on its own."""
    if state is None:
        return StateSets(np.eye(len(graph.states), dtype=bool), list(graph.states))
    listed = list(state) if pd.api.types.is_list_like(state) else [state]
    if not listed:
        raise ValueError("state is an empty list. Name a state, or leave it out for them all.")
    places = sorted({graph.state(value, "state=") for value in listed})
    members = np.zeros((1, len(graph.states)), dtype=bool)
    members[0, places] = True
    return StateSets(members, [" or ".join(graph.states[place] for place in places)])
