"""Closed sets of attributes, and the order among them.

Python integers serve as sets. In an intent, bit ``a`` is attribute ``a``, and the attributes are
numbered from the most common to the rarest. The concepts that share their rarest attribute form
a branch, in which bit ``i`` of an extent is the ``i``-th object that has this attribute. Sparse
data thus give short extents, and dense data are intersected a machine word at a time.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from functools import reduce
from itertools import groupby, pairwise
from operator import and_

import numpy as np
from scipy import sparse

from smsurv._types import Ints

# In a nearly full table an added attribute loses few objects, and each object that stays rules
# out little. Below this many, the closure is found sooner from the lost ones.
_FEW_LOST = 16


class TooManyConcepts(Exception):
    """The search has passed its limit."""


def members(bits: int) -> Iterator[int]:
    """The members of a set, from the highest.

    >>> list(members(0b1101))
    [3, 2, 0]
    """
    while bits:
        highest = bits.bit_length() - 1
        yield highest
        bits ^= 1 << highest


def _as_set(values: Ints) -> int:
    return sum(1 << value for value in values.tolist())


class Search:
    """The concepts of a table that have at least `least` objects.

    Parameters
    ----------
    table : csc_array of shape (nobs, n_attributes)
        The context, with its columns by falling count.
    least : int
        The smallest support, from 0 to nobs.
    most : int
        `TooManyConcepts` is raised as soon as there are known to be more concepts.

    Attributes
    ----------
    top : int
        The intent of the concept that holds every object.
    support : dict
        The number of objects that have all of an intent, for each concept.
    own : dict
        The number of objects that have exactly an intent; absent if there are none.
    """

    def __init__(self, table: sparse.csc_array, least: int, most: int) -> None:
        self.nobs, width = table.shape
        self.least = max(least, 1)
        sizes = np.diff(table.indptr)
        self.top = (1 << int((sizes == self.nobs).sum())) - 1
        self.columns = table[:, : (sizes >= self.least).sum()]
        self.rows = self.columns.tocsr()
        self.profiles = self._profiles(most)
        whole = np.diff(self.rows.indptr) == np.bincount(table.indices, minlength=self.nobs)
        self.own = dict(Counter(self.profiles[whole]))
        # For each attribute outside the top: the intent of the objects that have it.
        self.closures = {
            attribute: reduce(and_, self.profiles[self.holders(attribute)])
            for attribute in range(self.top.bit_length(), self.columns.shape[1])
        }
        self.support: dict[int, int] = {}
        for intent, support in self._concepts():
            self.support[intent] = support
            if len(self.support) > most:
                raise TooManyConcepts
        everything = (1 << width) - 1
        self.empty = everything if least == 0 and everything not in self.support else None
        if self.empty is not None:
            self.support[self.empty] = 0
            if len(self.support) > most:
                raise TooManyConcepts

    def holders(self, attribute: int) -> Ints:
        """The objects that have an attribute."""
        start, stop = self.columns.indptr[attribute : attribute + 2]
        return self.columns.indices[start:stop]

    def children(self, intents: Iterable[int]) -> Iterator[tuple[int, list[int]]]:
        """Each of some concepts with the concepts directly below it, in no stated order."""
        for intent, branch in self._with_branches(intents):
            if intent == self.empty:
                yield intent, []
                continue
            if branch is None:
                closures = list(self.closures.values())
            else:
                outside = branch.frequent & ~intent
                larger = branch.narrowed(branch.extent(intent), outside)
                closures = [branch.close(intent | 1 << a, part, outside) for a, part, _ in larger]
            # Nothing lies between when each added attribute, alone, brings in all the others.
            found = [
                closed
                for closed, ways in Counter(closures).items()
                if ways == (closed ^ intent).bit_count()
            ]
            yield intent, [self.empty] if self.empty is not None and not found else found

    def extents(self, intents: Iterable[int]) -> Iterator[tuple[int, Ints]]:
        """Each of some concepts with its objects, in no stated order."""
        for intent, branch in self._with_branches(intents):
            if branch is None:
                yield intent, np.arange(self.support[intent])
            else:
                yield intent, branch.unpacked(branch.extent(intent))

    def _profiles(self, most: int) -> Ints:
        """Each object's frequent attributes as a set, built once for objects that are alike."""
        indices = self.rows.indices
        keys = [indices[i:j].tobytes() for i, j in pairwise(self.rows.indptr.tolist())]
        weights = Counter(keys)
        # A profile is closed, so the frequent ones bound the number of concepts from below.
        if sum(weight >= self.least for weight in weights.values()) > most:
            raise TooManyConcepts
        sets = {key: _as_set(np.frombuffer(key, dtype=indices.dtype)) for key in weights}
        return np.array([sets[key] for key in keys], dtype=object)

    def _concepts(self) -> Iterator[tuple[int, int]]:
        yield self.top, self.nobs
        for attribute, intent in self.closures.items():
            if intent.bit_length() - 1 == attribute:
                yield from _Branch(self, attribute).concepts(intent, attribute)

    def _with_branches(self, intents: Iterable[int]) -> Iterator[tuple[int, "_Branch | None"]]:
        """Each intent with its branch, one branch being held at a time.

        The top and the concept with no object are in none.
        """
        wanted = set(intents)
        ends = wanted & {self.top, self.empty}
        yield from ((intent, None) for intent in ends)
        for length, alike in groupby(sorted(wanted - ends), key=int.bit_length):
            branch = _Branch(self, length - 1)
            yield from ((intent, branch) for intent in alike)


class _Branch:
    """The objects that have one attribute, and the attributes that are frequent among them."""

    def __init__(self, search: Search, attribute: int) -> None:
        self.least = search.least
        self.objects = search.holders(attribute)
        self.profiles = search.profiles[self.objects].tolist()
        self.everyone = (1 << len(self.objects)) - 1
        table = search.rows[self.objects].tocsc()
        frequent = np.flatnonzero(np.diff(table.indptr) >= self.least)
        self.frequent = _as_set(frequent)
        self.having = {}
        for other in frequent.tolist():
            flags = np.zeros(len(self.objects), dtype=bool)
            flags[table.indices[table.indptr[other] : table.indptr[other + 1]]] = True
            packed = np.packbits(flags, bitorder="little")
            self.having[other] = int.from_bytes(packed.tobytes(), "little")
        self.lacking = {other: self.everyone ^ having for other, having in self.having.items()}

    def concepts(self, intent: int, attribute: int) -> Iterator[tuple[int, int]]:
        """Intent and support of the branch's concepts, from its first, by Close-by-One.

        Attributes are added from the rarest to the most common. A closure that brings in a rarer
        attribute than the one just added is reached by another path, and is skipped here.
        """
        yield intent, len(self.objects)
        stack = [(intent, self.everyone, self.frequent & ((1 << attribute) - 1))]
        while stack:
            intent, extent, candidates = stack.pop()
            # Only what is frequent in a concept can be frequent below it.
            commoner, size = 0, extent.bit_count()
            for added, part, support in reversed(self.narrowed(extent, candidates & ~intent)):
                possible = self.frequent
                if size - support < _FEW_LOST:
                    # The intent was closed, so it can only gain what a lost object lacks.
                    possible &= ~reduce(and_, (self.profiles[i] for i in members(extent ^ part)))
                closed = self.close(intent | 1 << added, part, possible)
                if (closed ^ intent).bit_length() - 1 == added:
                    yield closed, support
                    if commoner:
                        stack.append((closed, part, commoner))
                commoner |= 1 << added

    def narrowed(self, extent: int, candidates: int) -> list[tuple[int, int, int]]:
        """Attribute, extent and support for each candidate that keeps enough of an extent."""
        if extent.bit_count() < candidates.bit_count():
            # Few objects: it is cheaper to ask them what they have than to try each attribute.
            seen = 0
            for member in members(extent):
                seen |= self.profiles[member]
            candidates &= seen
        found = []
        for attribute in members(candidates):
            part = extent & self.having[attribute]
            if (support := part.bit_count()) >= self.least:
                found.append((attribute, part, support))
        return found

    def close(self, intent: int, extent: int, possible: int) -> int:
        """Add to an intent each of the possible attributes that all of its extent have."""
        doubtful = self.profiles[extent.bit_length() - 1] & possible & ~intent
        while doubtful:
            attribute = doubtful.bit_length() - 1
            if exceptions := extent & self.lacking[attribute]:
                # One object without this attribute rules out all else that it lacks too.
                doubtful &= self.profiles[exceptions.bit_length() - 1]
            else:
                intent |= 1 << attribute
                doubtful ^= 1 << attribute
        return intent

    def extent(self, intent: int) -> int:
        return reduce(and_, (self.having[attribute] for attribute in members(intent)))

    def unpacked(self, extent: int) -> Ints:
        """The objects of an extent, by their rows in the whole table."""
        size = len(self.objects)
        packed = np.frombuffer(extent.to_bytes(-(-size // 8), "little"), dtype=np.uint8)
        return self.objects[np.unpackbits(packed, count=size, bitorder="little").view(bool)]
