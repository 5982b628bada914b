"""The Markov random field: an effect for each area, drawn towards those of its neighbours."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian

from smsurv._messages import count, listing, show
from smsurv._saved import saved
from smsurv._types import Floats, Ints
from smsurv.smooth._basis import BasisRequest, LevelBasis
from smsurv.smooth._penalties import DiagonalPenalties

_EXAMPLE = "{'a': ['b'], 'b': ['a', 'c'], 'c': ['b']}"
# An error spells out this many of the links at fault.
_LINKS_SHOWN = 4

# The labels of an area and of one of its neighbours.
Link = tuple[Any, Any]


def _refuse_weights(area: object, entry: Mapping[Any, Any], label: str) -> None:
    """Refuse a dict from neighbours to weights, of which only the keys would be read."""
    for other, weight in entry.items():
        if isinstance(weight, Real | np.bool_) and weight != 1:
            raise ValueError(
                f"In {label}, the link from {show(area)} to {show(other)} has the weight "
                f"{show(weight)}, but all links count alike. Give each area a plain list of its "
                "neighbours."
            )


def _read_graph(graph: object, label: str) -> dict[Any, list[Any]]:
    """The argument ``neighbors``, as a list of labels for each area."""
    if isinstance(graph, pd.Series) and graph.index.is_unique:
        graph = graph.to_dict()
    if not isinstance(graph, Mapping):
        raise ValueError(
            f"In {label}, bs='mrf' needs neighbors=, a dict from each area's label to a list of "
            f"its neighbours' labels, such as {_EXAMPLE}."
        )
    neighbours = {}
    for area, entry in graph.items():
        if isinstance(entry, Mapping):
            _refuse_weights(area, entry, label)
        is_list = isinstance(entry, Iterable) and not isinstance(entry, str)
        listed = list(entry) if is_list else []
        if not is_list or not all(isinstance(other, Hashable) for other in listed):
            raise ValueError(
                f"In {label}, the neighbours of {show(area)} must be a list of labels, not "
                f"{show(entry)}. Write [] for an area that has none."
            )
        neighbours[area] = listed
    return neighbours


def _sorted_areas(neighbours: Mapping[Any, Any], label: str) -> pd.Index:
    try:
        areas = pd.Index(sorted(neighbours), tupleize_cols=False)
    except TypeError:
        areas = None
    if areas is None or areas.hasnans:
        raise ValueError(
            f"In {label}, the keys of neighbors must be all text or all numbers, with none "
            f"missing, but they hold {listing(neighbours)}."
        )
    return areas


def _in_words(links: list[Link]) -> str:
    shown = [f"{show(area)} lists {show(other)}" for area, other in links[:_LINKS_SHOWN]]
    if len(links) > _LINKS_SHOWN:
        shown.append(f"and {len(links) - _LINKS_SHOWN:,} more")
    return ", ".join(shown)


def _checked_links(neighbours: Mapping[Any, list[Any]], label: str) -> list[Link]:
    """Every link in both its directions, once each."""
    listed = [(area, other) for area, others in neighbours.items() for other in others]
    links = dict.fromkeys(listed)
    if unknown := [(area, other) for area, other in links if other not in neighbours]:
        raise ValueError(
            f"In {label}, a neighbour is not a key of neighbors in {count(len(unknown), 'link')}: "
            f"{_in_words(unknown)}. Neighbours are labels, not positions, and each needs an entry."
        )
    if loops := [area for area, other in links if area == other]:
        raise ValueError(
            f"In {label}, neighbors links {count(len(loops), 'area')} to itself: "
            f"{listing(loops)}. Remove each from its own list."
        )
    if one_way := [(area, other) for area, other in links if (other, area) not in links]:
        raise ValueError(
            f"In {label}, neighbors has {count(len(one_way), 'one-way link')}: "
            f"{_in_words(one_way)}, but not the reverse. List each link under both its areas."
        )
    if not links:
        raise ValueError(
            f"In {label}, neighbors has no link. For effects that ignore the map, use re() or C()."
        )
    return list(links)


@saved("markov_field", "levels links")
@dataclass(frozen=True, eq=False)
class MarkovField(LevelBasis):
    """An indicator for each area, with a penalty on the differences between neighbours.

    Attributes
    ----------
    levels : Index
        The areas, sorted.
    links : ndarray of shape (links, 2)
        The places of two neighbours, the lower first.
    """

    levels: pd.Index
    links: Ints

    arguments: ClassVar[frozenset[str]] = frozenset({"neighbors"})
    has_free_trend: ClassVar[bool] = False

    @classmethod
    def learn(cls, request: BasisRequest) -> "MarkovField":
        """Take the areas and their links from the argument ``neighbors``."""
        neighbours = _read_graph(request.option("neighbors"), request.label)
        areas = _sorted_areas(neighbours, request.label)
        place = {area: number for number, area in enumerate(areas)}
        links = _checked_links(neighbours, request.label)
        places = np.array([(place[area], place[other]) for area, other in links], dtype=np.intp)
        field = cls(areas, np.unique(np.sort(places, axis=1), axis=0))
        field._require_events(request.events_by_level(areas, "neighbors"), request.label)
        return field

    @cached_property
    def _adjacency(self) -> Any:
        lower, higher = self.links.T
        one_way = sparse.coo_array((np.ones(len(lower)), (lower, higher)), (self.size, self.size))
        return one_way + one_way.T

    @cached_property
    def _parts(self) -> Ints:
        """The number of the connected part of the graph that each area is in."""
        _, parts = connected_components(self._adjacency, directed=False)
        return np.asarray(parts, dtype=np.intp)

    def _require_events(self, events: Ints, label: str) -> None:
        """Refuse a connected part with no event, whose free level would run to minus infinity."""
        is_empty = np.bincount(self._parts, events) == 0
        if is_empty.any():
            areas = self.levels[is_empty[self._parts]]
            raise ValueError(
                f"In {label}, the graph has {count(is_empty.sum(), 'connected part')} with no "
                f"event, holding {listing(areas)}. The level of such a part cannot be estimated: "
                "link it to the nearest area that has events."
            )

    def penalties(self, allowed: Floats) -> DiagonalPenalties:
        """The sum over the links of ``(b_i - b_j)**2``, whose matrix is ``degree - adjacency``.

        Its null space holds a level for each connected part. These are taken from the graph, as a
        long chain of areas has an eigenvalue that could pass for zero.

        Parameters
        ----------
        allowed : ndarray of shape (size, size)
            The identity, since a field is never a margin of ``ti``.

        Returns
        -------
        DiagonalPenalties
            Scaled to a mean non-zero eigenvalue of one.
        """
        part_sizes = np.bincount(self._parts)
        part_count = len(part_sizes)
        eigenvalues, directions = np.linalg.eigh(laplacian(self._adjacency).toarray())
        directions[:, :part_count] = np.eye(part_count)[self._parts] / np.sqrt(part_sizes)
        eigenvalues[:part_count] = 0
        return DiagonalPenalties(directions, eigenvalues[None] / eigenvalues[part_count:].mean())
