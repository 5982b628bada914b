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
    """The set of some distinct numbers."""
    return sum(1 << value for value in values.tolist())


def _first_members(size: int) -> int:
    """The set of the numbers below `size`."""
    return (1 << size) - 1


class Search:
    """The concepts of a table that have at least `min_support` objects.

    An attribute is *frequent* if at least `min_support` objects have it. An object's *profile* is
    the set of its frequent attributes.

    Parameters
    ----------
    table : csc_array of shape (nobs, n_attributes)
        The context, with its columns by falling count.
    min_support : int
        The smallest support, from 0 to nobs.
    max_concepts : int
        `TooManyConcepts` is raised as soon as there are known to be more concepts.

    Attributes
    ----------
    top : int
        The intent of the concept that holds every object.
    empty : int or None
        The intent of the concept that holds no object, if there is one and `min_support` is 0.
    support : dict
        The number of objects that have all of an intent, for each concept.
    exact_support : dict
        The number of objects that have exactly an intent; absent if there are none.
    closures : dict
        For each frequent attribute outside the top, the intent of the objects that have it.
    """

    def __init__(self, table: sparse.csc_array, min_support: int, max_concepts: int) -> None:
        self.nobs, n_attributes = table.shape
        self.min_support = max(min_support, 1)
        attribute_support = np.diff(table.indptr)
        n_universal = int((attribute_support == self.nobs).sum())
        n_frequent = int((attribute_support >= self.min_support).sum())
        self.top = _first_members(n_universal)
        self.columns = table[:, :n_frequent]
        self.rows = self.columns.tocsr()
        self.profiles = self._profiles(max_concepts)

        n_held = np.bincount(table.indices, minlength=self.nobs)
        has_no_rare_attribute = np.diff(self.rows.indptr) == n_held
        self.exact_support = dict(Counter(self.profiles[has_no_rare_attribute]))
        self.closures = {
            attribute: reduce(and_, self.profiles[self.holders(attribute)])
            for attribute in range(n_universal, n_frequent)
        }

        self.support: dict[int, int] = {}
        for intent, support in self._concepts():
            self.support[intent] = support
            if len(self.support) > max_concepts:
                raise TooManyConcepts
        self.empty: int | None = None
        all_attributes = _first_members(n_attributes)
        if min_support == 0 and all_attributes not in self.support:
            self.empty = all_attributes
            self.support[all_attributes] = 0
            if len(self.support) > max_concepts:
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
                closures = branch.closures_of_additions(intent)
            # Nothing lies between when each added attribute, alone, brings in all the others.
            children = [
                closure
                for closure, n_ways in Counter(closures).items()
                if n_ways == (closure ^ intent).bit_count()
            ]
            if not children and self.empty is not None:
                children = [self.empty]
            yield intent, children

    def extents(self, intents: Iterable[int]) -> Iterator[tuple[int, Ints]]:
        """Each of some concepts with its objects, in no stated order."""
        for intent, branch in self._with_branches(intents):
            if branch is None:
                yield intent, np.arange(self.support[intent])
            else:
                yield intent, branch.unpacked(branch.extent(intent))

    def _profiles(self, max_concepts: int) -> Ints:
        """Each object's profile, built once for objects that are alike."""
        attributes = self.rows.indices
        row_bounds = pairwise(self.rows.indptr.tolist())
        keys = [attributes[start:stop].tobytes() for start, stop in row_bounds]
        n_alike = Counter(keys)
        # A profile is closed, so the frequent ones bound the number of concepts from below.
        if sum(size >= self.min_support for size in n_alike.values()) > max_concepts:
            raise TooManyConcepts
        profile_of = {key: _as_set(np.frombuffer(key, dtype=attributes.dtype)) for key in n_alike}
        return np.array([profile_of[key] for key in keys], dtype=object)

    def _concepts(self) -> Iterator[tuple[int, int]]:
        """The intent and support of each concept that has an object."""
        yield self.top, self.nobs
        for attribute, intent in self.closures.items():
            # An attribute that brings in a rarer one has no branch: its concepts are in that one's.
            rarest = intent.bit_length() - 1
            if rarest == attribute:
                yield from _Branch(self, attribute).concepts(intent, attribute)

    def _with_branches(self, intents: Iterable[int]) -> Iterator[tuple[int, "_Branch | None"]]:
        """Each intent with its branch, one branch being held at a time.

        The top and the concept with no object are in none.
        """
        wanted = set(intents)
        branchless = wanted & {self.top, self.empty}
        for intent in branchless:
            yield intent, None
        for bit_length, same_branch in groupby(sorted(wanted - branchless), key=int.bit_length):
            branch = _Branch(self, attribute=bit_length - 1)
            for intent in same_branch:
                yield intent, branch


class _Branch:
    """The objects that have one attribute, and the attributes that are frequent among them.

    Attributes
    ----------
    objects : ndarray of shape (n_objects,)
        The row in the whole table of each bit of an extent.
    everyone : int
        The extent that holds them all.
    frequent : int
        The attributes that at least `min_support` of them have.
    having, lacking : dict
        For each frequent attribute, the extent that has it, and the extent that does not.
    """

    def __init__(self, search: Search, attribute: int) -> None:
        self.min_support = search.min_support
        self.objects = search.holders(attribute)
        self.profiles = search.profiles[self.objects].tolist()
        self.everyone = _first_members(len(self.objects))
        table = search.rows[self.objects].tocsc()
        frequent = np.flatnonzero(np.diff(table.indptr) >= self.min_support)
        self.frequent = _as_set(frequent)
        self.having = {}
        self.lacking = {}
        for column in frequent.tolist():
            holders = table.indices[table.indptr[column] : table.indptr[column + 1]]
            self.having[column] = self.packed(holders)
            self.lacking[column] = self.everyone ^ self.having[column]

    def concepts(self, intent: int, attribute: int) -> Iterator[tuple[int, int]]:
        """Intent and support of the branch's concepts, from its first, by Close-by-One.

        Attributes are added from the rarest to the most common. A closure that brings in a rarer
        attribute than the one just added is reached by another path, and is skipped here.
        """
        yield intent, len(self.objects)
        stack = [(intent, self.everyone, self.frequent & _first_members(attribute))]
        while stack:
            intent, extent, candidates = stack.pop()
            parent_support = extent.bit_count()
            # Only what is frequent in a concept can be frequent below it.
            commoner = 0
            additions = self.narrowed(extent, candidates & ~intent)
            for added, subextent, support in reversed(additions):
                possible = self.frequent
                if parent_support - support < _FEW_LOST:
                    # The intent was closed, so it can only gain what a lost object lacks.
                    lost_profiles = (self.profiles[lost] for lost in members(extent ^ subextent))
                    possible &= ~reduce(and_, lost_profiles)
                closure = self.close(intent | 1 << added, subextent, possible)
                rarest_gained = (closure ^ intent).bit_length() - 1
                if rarest_gained == added:
                    yield closure, support
                    if commoner:
                        stack.append((closure, subextent, commoner))
                commoner |= 1 << added

    def closures_of_additions(self, intent: int) -> list[int]:
        """The closure of an intent with each one attribute that leaves it enough objects."""
        outside = self.frequent & ~intent
        return [
            self.close(intent | 1 << added, subextent, outside)
            for added, subextent, _ in self.narrowed(self.extent(intent), outside)
        ]

    def narrowed(self, extent: int, candidates: int) -> list[tuple[int, int, int]]:
        """Attribute, extent and support for each candidate that keeps enough of an extent."""
        if extent.bit_count() < candidates.bit_count():
            # Few objects: it is cheaper to ask them what they have than to try each attribute.
            held = 0
            for member in members(extent):
                held |= self.profiles[member]
            candidates &= held
        additions = []
        for attribute in members(candidates):
            subextent = extent & self.having[attribute]
            support = subextent.bit_count()
            if support >= self.min_support:
                additions.append((attribute, subextent, support))
        return additions

    def close(self, intent: int, extent: int, possible: int) -> int:
        """Add to an intent each of the possible attributes that all of its extent have."""
        # What all the objects have, the last of them has.
        doubtful = self.profiles[extent.bit_length() - 1] & possible & ~intent
        while doubtful:
            attribute = doubtful.bit_length() - 1
            exceptions = extent & self.lacking[attribute]
            if exceptions:
                # One object without this attribute rules out all else that it lacks too.
                doubtful &= self.profiles[exceptions.bit_length() - 1]
            else:
                intent |= 1 << attribute
                doubtful ^= 1 << attribute
        return intent

    def extent(self, intent: int) -> int:
        """The objects that have all of an intent."""
        return reduce(and_, (self.having[attribute] for attribute in members(intent)))

    def packed(self, positions: Ints) -> int:
        """The extent of the objects at some positions in the branch."""
        flags = np.zeros(len(self.objects), dtype=bool)
        flags[positions] = True
        return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")

    def unpacked(self, extent: int) -> Ints:
        """The objects of an extent, by their rows in the whole table."""
        n_objects = len(self.objects)
        n_bytes = (n_objects + 7) // 8
        packed = np.frombuffer(extent.to_bytes(n_bytes, "little"), dtype=np.uint8)
        flags = np.unpackbits(packed, count=n_objects, bitorder="little").view(bool)
        return self.objects[flags]
