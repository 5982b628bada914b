"""The concept lattice as the user sees it."""

import math
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from smsurv._labels import Labels
from smsurv._messages import count, listing, show
from smsurv._types import Ints
from smsurv.trajectories._context import Context
from smsurv.trajectories._diagram import draw
from smsurv.trajectories._search import Search, TooManyConcepts, members

_THRESHOLDS = (0.004, 0.002, 0.001)
# 0.07 * 100 is a little above 7 in floating point, and must still let 7 of 100 through.
_SLACK = 1e-9
# The step of a concept that the selection has not reached.
_NOT_SELECTED = -1


class ConceptLattice:
    """The combinations of codes that patients share, by formal concept analysis.

    A concept pairs a set of attributes (its *intent*) with the objects that have them all (its
    *extent*), where the intent is closed: these objects share no further attribute. Objects are
    usually patients, and attributes the diagnoses of their stays. Build it with `from_frame`.

    Attributes
    ----------
    nobs : int
        The number of objects, those with no attribute included. Shares are of this number.
    min_support : int
        The fewest objects that a concept may have, as a count.

    Examples
    --------
    >>> stays = {"id": [1, 1, 2, 2, 3, 4], "code": ["K80", "R10", "R10", "K80", "R10", None]}
    >>> lattice = ConceptLattice.from_frame(stays, id="id", attribute="code")
    >>> lattice.summary_frame()
           intent  support  share  own
    0          ()        4   1.00    1
    1      (R10,)        3   0.75    1
    2  (K80, R10)        2   0.50    2
    >>> lattice.extent(["K80"]).tolist()
    [1, 2]
    """

    def __init__(self, context: Context, search: Search, min_support: int) -> None:
        self.nobs = len(context.ids)
        self.min_support = min_support
        self._context = context
        self._search = search
        codes = context.attributes.tolist()
        # The search holds each intent as a set of bits; the user sees a sorted tuple of codes.
        intents = {}
        for bits in search.support:
            intents[bits] = tuple(sorted(codes[attribute] for attribute in members(bits)))
        self._bitsets = sorted(intents, key=lambda bits: (-search.support[bits], intents[bits]))
        self._row_of = {bits: row for row, bits in enumerate(self._bitsets)}
        self._intents = np.fromiter((intents[bits] for bits in self._bitsets), dtype=object)
        self._support = np.array([search.support[bits] for bits in self._bitsets])

    @classmethod
    def from_frame(
        cls,
        data: Any,
        id: str,
        attribute: str,
        min_support: float = 1,
        *,
        max_concepts: int = 100_000,
    ) -> "ConceptLattice":
        """Find the concepts of a table with one row per stay.

        Parameters
        ----------
        data : DataFrame or dict
            A pandas or polars frame. Neither the order of its rows nor repeats matter.
        id : str
            The column that says whose stay a row is.
        attribute : str
            The column of codes, text or numbers. An object whose codes are all missing has no
            attribute, and still counts in `nobs`.
        min_support : int or float, default 1
            Concepts with fewer objects are left out. A whole number is a count, and a number
            between 0 and 1 a share of all objects. Only 0 keeps a concept that has no object.
        max_concepts : int, default 100,000
            The search stops with an error once it has found more concepts than this.

        Returns
        -------
        ConceptLattice
            It keeps no reference to `data`.

        Raises
        ------
        ValueError
            If an id is missing, a column mixes types, or there are too many concepts.
        """
        if not _is_number(max_concepts) or max_concepts < 1 or max_concepts % 1:
            raise ValueError(
                f"max_concepts must be a whole number of at least 1, not {show(max_concepts)}."
            )
        context = Context.read(data, id, attribute)
        min_count = _read_min_support(min_support, context.ids)
        try:
            search = Search(context.table, min_count, int(max_concepts))
        except TooManyConcepts:
            nobs = len(context.ids)
            one_in_a_thousand = math.ceil(nobs / 1000)
            higher = min(max(2 * min_count, 2, one_in_a_thousand), nobs)
            raise ValueError(
                f"The {count(len(context.attributes), 'code')} of {attribute!r} in "
                f"{count(nobs, 'id')} form more than max_concepts={int(max_concepts):,} concepts "
                f"at min_support={show(min_support)}. Try a higher min_support, such as {higher} "
                "or more. You can also pool codes, or raise max_concepts."
            ) from None
        return cls(context, search, min_count)

    def __len__(self) -> int:
        return len(self._bitsets)

    def __repr__(self) -> str:
        return (
            f"<ConceptLattice: {count(len(self), 'concept')} of {count(self.nobs, 'object')} and "
            f"{count(len(self._context.attributes), 'attribute')}, min_support={self.min_support}>"
        )

    def summary_frame(self) -> pd.DataFrame:
        """The concepts, by falling support and then by intent.

        Returns
        -------
        DataFrame
            ``intent`` is a sorted tuple of attributes, ``support`` the number of objects that
            have them all, ``share`` is ``support / nobs``, and ``own`` counts the objects that
            have these attributes and no other. The first row is the top concept.
        """
        return pd.DataFrame(
            {
                "intent": self._intents,
                "support": self._support,
                "share": self._support / self.nobs,
                "own": [self._search.exact_support.get(bits, 0) for bits in self._bitsets],
            }
        )

    def extent(self, attributes: Any) -> pd.Index:
        """The objects that have all of some attributes.

        Parameters
        ----------
        attributes : iterable, or one attribute
            Any codes of the data: the set need not be closed, nor reach `min_support`. A code
            that the data never hold is an error.

        Returns
        -------
        Index
            The ids, sorted.
        """
        return self._context.having(attributes)

    def edges(self) -> pd.DataFrame:
        """The pairs of concepts that have no other concept between them.

        Returns
        -------
        DataFrame
            ``parent`` and ``child`` are intents, the child's being the larger. ``confidence`` is
            the child's support as a share of the parent's. Rows follow the order of
            `summary_frame`, by parent and then by child.
        """
        parents, children = self._edges_from(range(len(self))).T
        return pd.DataFrame(
            {
                "parent": self._intents[parents],
                "child": self._intents[children],
                "confidence": self._support[children] / self._support[parents],
            }
        )

    def select(self, thresholds: Iterable[float] = _THRESHOLDS) -> pd.DataFrame:
        """The main concepts, found by walking down from the top.

        Step 0 is the top concept. Each later step takes the children of the concepts of the step
        before, and keeps those that are new and reach its threshold.

        Parameters
        ----------
        thresholds : sequence of float, default (0.004, 0.002, 0.001)
            For each step, the smallest share of all objects. A threshold below `min_support`
            acts as `min_support`, since the lattice holds nothing rarer.

        Returns
        -------
        DataFrame
            The kept rows of `summary_frame`, in its order and with its index, and their ``step``.
        """
        steps = np.full(len(self), _NOT_SELECTED)
        steps[0] = 0
        for step, threshold in enumerate(_read_thresholds(thresholds), start=1):
            parents = np.flatnonzero(steps == step - 1)
            children = self._edges_from(parents)[:, 1]
            is_common = self._support[children] >= _as_count(threshold, self.nobs)
            is_new = steps[children] == _NOT_SELECTED
            steps[children[is_common & is_new]] = step
        return self.summary_frame().assign(step=steps).loc[steps != _NOT_SELECTED].copy()

    def compare(self, groups: Any) -> pd.DataFrame:
        """The support of every concept within each group of objects.

        Parameters
        ----------
        groups : Series or dict
            The group of every object, indexed by id. An id may be repeated with the same group,
            and ids that the lattice does not hold are ignored. A column of the data, indexed by
            its rows, is refused: pass ``data.groupby(id)[column].first()``.

        Returns
        -------
        DataFrame
            `summary_frame`, and a column of counts named after each group. The first row holds
            the sizes of the groups: divide by it for shares within a group.
        """
        group = self._context.grouped(groups)
        table = self.summary_frame()
        levels = group.categories.tolist()
        clashing = [level for level in levels if level in table.columns]
        if clashing:
            raise ValueError(
                f"groups holds {listing(clashing)} for {count(group.isin(clashing).sum(), 'id')}, "
                "and the result already has a column of that name. Rename it with groups.replace."
            )
        group_codes = group.codes
        counts = np.empty((len(self), len(levels)), dtype=np.int64)
        for bits, objects in self._search.extents(self._bitsets):
            counts[self._row_of[bits]] = np.bincount(group_codes[objects], minlength=len(levels))
        columns = pd.Index(levels, dtype=object, tupleize_cols=False)
        return pd.concat([table, pd.DataFrame(counts, columns=columns)], axis=1)

    def plot(
        self,
        thresholds: Iterable[float] = _THRESHOLDS,
        *,
        ax: Any = None,
        labels: Mapping[Any, Any] | None = None,
    ) -> Any:
        """Draw the line diagram of the concepts that `select` keeps.

        The top concept comes first, on the left, and each step is a column. A box gives the
        attributes that a concept adds to the top, its support, and its share of all objects.
        Lines join parents to children, and the dark one into a box has the highest confidence.

        Parameters
        ----------
        thresholds : sequence of float, default (0.004, 0.002, 0.001)
            For each step, the smallest share of all objects, as in `select`.
        ax : matplotlib Axes, optional
            Where to draw; the text shrinks if it must. By default a new figure is made, as large
            as the diagram needs.
        labels : dict, optional
            The words to show for any of the attributes.

        Returns
        -------
        matplotlib Figure
            The figure that holds the diagram.
        """
        shares = _read_thresholds(thresholds)
        nodes = self.select(shares)
        edges = self._edges_from(nodes.index)
        edges = edges[np.isin(edges[:, 1], nodes.index)]
        min_supports = [max(_as_count(share, self.nobs), self.min_support) for share in shares]
        words = Labels(labels)
        intents = [tuple(map(words.name, intent)) for intent in nodes["intent"]]
        return draw(nodes.assign(intent=intents), edges, min_supports, self._context.ids.name, ax)

    def _edges_from(self, parents: Iterable[int]) -> Ints:
        """The rows of parent and child, of shape (n_edges, 2), sorted."""
        pairs = []
        for parent, children in self._search.children(self._bitsets[row] for row in parents):
            parent_row = self._row_of[parent]
            for child in children:
                pairs += [parent_row, self._row_of[child]]
        edges = np.array(pairs, dtype=np.intp).reshape(-1, 2)
        return edges[np.lexsort((edges[:, 1], edges[:, 0]))]


def _is_number(value: Any) -> bool:
    """Whether a value is a finite real number, and not a boolean."""
    if isinstance(value, Integral):
        return not isinstance(value, bool)
    return isinstance(value, Real) and math.isfinite(value)


def _as_count(share: float, nobs: int) -> int:
    """The fewest objects that make up a share."""
    if share == 0:
        return 0
    return max(math.ceil((float(share) - _SLACK) * nobs), 1)


def _read_min_support(min_support: Any, ids: pd.Index) -> int:
    """The smallest support as a count, from a count or a share."""
    if not _is_number(min_support) or min_support < 0 or (min_support > 1 and min_support % 1):
        raise ValueError(
            "min_support must be a count such as 10, or a share below 1 such as 0.005, "
            f"not {show(min_support)}."
        )
    if min_support > len(ids):
        raise ValueError(
            f"min_support is {show(min_support)}, but {ids.name!r} holds only "
            f"{count(len(ids), 'id')}. Lower it, or give a share such as 0.005."
        )
    return _as_count(min_support, len(ids)) if min_support < 1 else int(min_support)


def _read_thresholds(thresholds: Any) -> list[float]:
    """The share that each step asks for."""
    if isinstance(thresholds, set | frozenset) and len(thresholds) > 1:
        raise ValueError(
            "thresholds must be shares in the order of the steps, not a "
            f"{type(thresholds).__name__}. Pass a list."
        )
    shares = list(thresholds) if pd.api.types.is_list_like(thresholds) else [thresholds]
    wrong = [share for share in shares if not (_is_number(share) and 0 <= share <= 1)]
    if wrong:
        raise ValueError(
            f"thresholds must be shares from 0 to 1, one per step, but holds {listing(wrong)}. "
            "Write 0.4% as 0.004, and divide a count by nobs."
        )
    return shares
