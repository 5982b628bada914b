"""The lattice against its definition."""

from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from smsurv.trajectories import ConceptLattice


def stays_of(sets):
    rows = [(i, code) for i, codes in enumerate(sets) for code in sorted(codes) or [None]]
    return pd.DataFrame(rows, columns=["id", "code"])


def build(sets, *args, **kwargs):
    return ConceptLattice.from_frame(stays_of(sets), "id", "code", *args, **kwargs)


def random_sets(seed):
    """Tables of any density, some with a code for everyone and codes that imply others."""
    rng = np.random.default_rng(seed)
    table = rng.random((rng.integers(4, 80), 7)) < rng.uniform(0.05, 0.8) * rng.random(7) ** 0.3
    table[:, 2] |= seed % 3 == 0
    table[:, 4] |= table[:, 1] & (seed % 2 == 0)
    if seed % 5 == 0:
        table[:, 6] = table[:, 0]
    return [{"ABCDEFG"[j] for j in np.flatnonzero(row)} for row in table]


def brute_force(sets, least):
    """The extent of each closed set, from the power set."""
    codes = set().union(*sets)
    concepts = {}
    for size in range(len(codes) + 1):
        for intent in combinations(sorted(codes), size):
            extent = [i for i, own in enumerate(sets) if own >= set(intent)]
            if len(extent) >= least and codes.intersection(*(sets[i] for i in extent)) == {*intent}:
                concepts[intent] = extent
    return concepts


def covers(concepts):
    below = {a: {b for b in concepts if set(a) < set(b)} for a in concepts}
    return [(a, b) for a in concepts for b in below[a] - set().union(*map(below.get, below[a]))]


@cache
def random_case(seed, least):
    sets = random_sets(seed)
    return sets, brute_force(sets, least), build(sets, least)


@pytest.mark.parametrize("least", [0, 1, 3])
@pytest.mark.parametrize("seed", range(12))
class TestAgainstBruteForce:
    @pytest.fixture(autouse=True)
    def case(self, seed, least):
        self.sets, self.concepts, self.lattice = random_case(seed, least)

    def test_summary(self):
        expected = [
            (intent, len(extent), len(extent) / len(self.sets), self.sets.count(set(intent)))
            for intent, extent in self.concepts.items()
        ]
        expected.sort(key=lambda row: (-row[1], row[0]))
        assert list(self.lattice.summary_frame().itertuples(index=False, name=None)) == expected

    def test_edges(self):
        size = {intent: len(extent) for intent, extent in self.concepts.items()}
        expected = sorted((a, b, size[b] / size[a]) for a, b in covers(self.concepts))
        assert sorted(self.lattice.edges().itertuples(index=False, name=None)) == expected

    def test_select(self):
        thresholds, pairs = (0.3, 0.1, 0.15, 0), covers(self.concepts)
        steps = {min(self.concepts, key=len): 0}
        for step, share in enumerate(thresholds, start=1):
            for child in [b for a, b in pairs if steps.get(a) == step - 1]:
                if len(self.concepts[child]) / len(self.sets) >= share:
                    steps.setdefault(child, step)
        assert self.lattice.select(thresholds).set_index("intent")["step"].to_dict() == steps

    def test_compare(self):
        groups = pd.Series(np.arange(len(self.sets)) % 3).iloc[::-1]
        table = self.lattice.compare(groups)
        expected = [
            [sum(i % 3 == level for i in self.concepts[intent]) for level in range(3)]
            for intent in table["intent"]
        ]
        assert table[[0, 1, 2]].to_numpy().tolist() == expected


def test_extent_of_sets_that_are_open_or_rare():
    lattice = build([{"A", "B"}, {"A", "B", "K80"}, {"B"}, set()], min_support=2)
    assert lattice.extent(["A", "A"]).tolist() == [0, 1]
    assert lattice.extent("K80").tolist() == [1]
    assert lattice.extent(()).tolist() == [0, 1, 2, 3]
    assert lattice.extent({"B"}).name == "id"


def test_row_order_and_repeats_do_not_matter():
    stays = stays_of(random_sets(7))
    shuffled = pd.concat([stays, stays.iloc[::3]]).sample(frac=1, random_state=0)
    first, second = (ConceptLattice.from_frame(x, "id", "code") for x in (stays, shuffled))
    for member in ("summary_frame", "edges", "select"):
        pd.testing.assert_frame_equal(getattr(first, member)(), getattr(second, member)())
    pd.testing.assert_index_equal(first.extent("A"), second.extent("A"))


def test_a_share_on_the_boundary_is_kept():
    lattice = build([{"A"}] * 7 + [{"B"}] * 6 + [set()] * 87, min_support=0.07)
    assert lattice.min_support == 7
    assert lattice.select([0.07])["intent"].tolist() == [(), ("A",)]


def test_a_tiny_share_does_not_add_the_concept_with_no_object():
    assert len(build([{"A"}, {"B"}], 1e-12)) == 3
    assert len(build([{"A"}, {"B"}], 0)) == 4


@pytest.mark.parametrize("codes", [(), ("A", "B")])
@pytest.mark.parametrize("least", [0, 1])
def test_identical_objects_give_one_concept(codes, least):
    lattice = build([set(codes)] * 3, least)
    assert lattice.select().to_numpy().tolist() == [[codes, 3, 1.0, 3, 0]]
    assert lattice.edges().shape == (0, 3)


def test_a_chain_of_many_codes():
    lattice = build([set(range(size)) for size in range(1, 151)])
    assert lattice.summary_frame()["support"].tolist() == list(range(150, 0, -1))
    assert lattice.edges()["child"].tolist() == [tuple(range(size)) for size in range(2, 151)]


def test_an_explosion_stops_with_advice():
    all_but_one = [set(range(60)) - {i} for i in range(60)]
    with pytest.raises(ValueError, match="60 codes of 'code'.*=2,000 .*higher min_support"):
        build(all_but_one, max_concepts=2000)
    assert len(build(all_but_one, min_support=59, max_concepts=2000)) == 61


@pytest.mark.parametrize(("least", "size"), [(0, 16), (1, 15)])
def test_max_concepts_is_exact(least, size):
    all_but_one = [set(range(4)) - {i} for i in range(4)]
    assert len(build(all_but_one, least, max_concepts=size)) == size
    for most in (3, size - 1):
        with pytest.raises(ValueError, match="higher min_support"):
            build(all_but_one, least, max_concepts=most)


def test_editing_a_result_leaves_the_lattice_alone():
    lattice = build([{"A"}, {"B"}])
    table = lattice.summary_frame()
    table.loc[0, ["intent", "support"]] = ["x", -1]
    assert lattice.summary_frame().loc[0].tolist() == [(), 2, 1.0, 0]
