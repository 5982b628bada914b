"""The line diagram shows the selection, legibly."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

from smsurv.simulate import hospital_stays
from smsurv.trajectories import ConceptLattice


@pytest.fixture(autouse=True)
def off_screen():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def lattice():
    return ConceptLattice.from_frame(hospital_stays(3000, seed=3), "id", "code")


def build(ids, codes):
    return ConceptLattice.from_frame({"id": list(ids), "code": list(codes)}, "id", "code")


def assert_legible(ax):
    """No text covers another or leaves the axes."""
    ax.figure.canvas.draw()
    frames = [text.get_window_extent().padded(-0.5) for text in ax.texts]
    assert not any(a.overlaps(b) for a, b in combinations(frames, 2))
    assert all(ax.bbox.contains(*corner) for frame in frames for corner in frame.corners())


def test_a_box_for_each_concept_and_a_line_for_each_edge(lattice):
    figure, kept, edges = lattice.plot(), lattice.select(), lattice.edges()
    assert isinstance(figure, Figure)
    (ax,) = figure.axes
    assert len(ax.patches) == len(kept) > 48
    assert len(ax.lines) == edges[["parent", "child"]].isin(set(kept["intent"])).all(axis=1).sum()
    columns = np.unique([box.get_x() for box in ax.patches], return_inverse=True)[1]
    assert columns.tolist() == kept["step"].tolist()
    assert min(text.get_fontsize() for text in ax.texts) >= 9
    assert_legible(ax)


@pytest.mark.parametrize("size", [(6, 6), (12, 3)])
def test_it_fits_the_axes_given(lattice, size):
    figure, ax = plt.subplots(figsize=size, layout="constrained")
    assert lattice.plot((0.01, 0.004, 0.002), ax=ax) is figure
    assert tuple(figure.get_size_inches()) == size
    assert_legible(ax)


def test_labels_give_added_codes_counts_and_the_denominator():
    ax = build([1, 1, 2, 3], ["E66", "K80", "E66", "E66"]).plot().axes[0]
    texts = [text.get_text() for text in ax.texts]
    assert {"E66", "3 (100%)", "+ K80", "1 (33.3%)"} <= set(texts)
    assert any("shares are of all 3." in text for text in texts)


def test_a_step_follows_the_order_of_its_parents():
    # By support alone, CD would come before AB.
    sets = ["A"] * 9 + ["B"] * 8 + ["C", "D", "AB", "CD", "CD"]
    ax = build([i for i, codes in enumerate(sets) for _ in codes], "".join(sets)).plot().axes[0]
    depth = {text.get_text(): text.get_position()[1] for text in ax.texts}
    assert depth["A"] < depth["B"] < depth["C"] < depth["D"]
    assert depth["A, B"] < depth["C, D"]


def test_an_edge_within_a_step_is_dashed_and_in_view():
    ax = build([1, 1, 1, 2, 3, 3, 4, 5], "ABCABCBC").plot().axes[0]
    (line,) = [line for line in ax.lines if line.get_linestyle() == "--"]
    assert line.get_xdata().max() < ax.get_xlim()[1]


@pytest.mark.parametrize("codes", [[None], [r"$\x$", "_a"], [f"long name {i}" for i in range(40)]])
def test_a_lone_concept_with_awkward_codes(codes):
    assert_legible(build([1] * len(codes), codes).plot().axes[0])


def test_too_many_boxes():
    with pytest.raises(ValueError, match="Step 1 keeps 201 concepts.*higher thresholds"):
        build(range(201), range(201)).plot()
    assert not plt.get_fignums()
