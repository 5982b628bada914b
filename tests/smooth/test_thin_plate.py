"""Thin plate splines, against SciPy's radial basis functions and the symmetries of a map."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator
from statsmodels.tools.sm_exceptions import DomainWarning, SpecificationWarning

import smsurv
from smsurv.smooth._thin_plate import _leading_eigenpairs, _radial, _standardize

PLACES = pd.DataFrame({"x": [1.0, 5, 8], "y": [2.0, 5, 3]})


def hill(x, y):
    return 1.2 * np.exp(-((x - 4) ** 2 + (y - 4) ** 2) / 8)


@pytest.fixture(scope="module")
def data():
    """Patients in the lower left half of a square."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 12, (2, 1000))
    rows = pd.DataFrame({"x": x, "y": y, "t": rng.exponential(np.exp(-hill(x, y))), "dead": 1})
    rows["sex"] = rng.choice(["f", "m"], 1000)
    return rows[x + y < 12]


def model(right, data, **variables):
    y = variables.get("y")  # noqa: F841
    return smsurv.HazardModel.from_formula(f"Surv(t, dead) ~ {right}", data)


@pytest.fixture(scope="module")
def res(data):
    return model("s(x, y, k=15)", data).fit()


def test_with_every_function_it_is_the_smoothing_thin_plate():
    rng = np.random.default_rng(1)
    points = rng.uniform(0, 10, (12, 2))
    rows = pd.DataFrame(points.repeat(20, axis=0), columns=["x", "y"])
    rows = rows.assign(t=rng.exponential(np.exp(-hill(rows["x"], rows["y"]))), dead=1)
    res = model("s(x, y, k=12)", rows).fit(smoothing=[3.0])
    fitted = res.predict(rows.iloc[::20].drop(columns="t"), [1], "log_hazard")
    peer = RBFInterpolator(points, fitted, kernel="thin_plate_spline")
    assert_allclose(res.predict(PLACES, [1], "log_hazard"), peer(PLACES.to_numpy()), atol=1e-8)

    # At the optimum, each place's residual is proportional to its radial function's coefficient.
    totals = rows.groupby(np.arange(len(rows)) // 20)[["dead", "t"]].sum()
    residuals = totals["dead"] - totals["t"] * np.exp(fitted)
    plane = np.column_stack([np.ones(12), points])
    system = np.block([[_radial(points, points), plane], [plane.T, np.zeros((3, 3))]])
    coefficients = np.linalg.solve(system, np.append(fitted, np.zeros(3)))[:12]
    ratios = residuals / coefficients
    assert_allclose(ratios, ratios.mean(), rtol=1e-4)
    assert ratios.mean() > 0


def test_turning_the_map_and_changing_its_unit_change_nothing(data, res):
    turned = model("s(5e5 + 600 * x - 800 * y, 800 * x + 600 * y, k=15)", data).fit()
    assert_allclose([turned.llf, turned.edf], [res.llf, res.edf], rtol=1e-6)
    expected = res.get_term("s(", PLACES).summary_frame()
    pd.testing.assert_frame_equal(
        turned.get_term("s(", PLACES).summary_frame(), expected, rtol=1e-4
    )


def test_a_hill_is_recovered(data, res):
    truth = hill(data["x"], data["y"])
    effect = res.get_term("s(x", data)
    assert np.mean(np.abs(effect.predicted - truth + truth.mean()) < 2 * effect.se) > 0.85
    assert res.wald_test_terms().table.loc["s(x, y, k=15)", "pvalue"] < 1e-3


def test_a_linear_coordinate_beside_it_is_estimated_once(data, res):
    both = model("x + s(x, y, k=15)", data).fit()
    assert len(both.params) == len(res.params)
    assert_allclose(both.llf, res.llf, atol=1e-3)
    assert res.compare_lr_test(model("x + y", data).fit())[1] < 1e-4


def test_without_a_penalty_each_level_has_its_own_fit(data):
    res = model("sex + s(x, y, k=6, by=sex, fx=True)", data).fit()
    assert_allclose(res.edf, 12)
    figure = res.plot_terms()
    plt.close(figure)
    assert [ax.get_title()[-7:] for ax in figure.axes[:2]] == ["sex = f", "sex = m"]


def test_on_a_grid_both_eigenvectors_of_a_pair_are_found():
    grid = np.indices((21, 21)).reshape(2, -1).T / 10
    matrix = _radial(grid, grid)
    values, _ = _leading_eigenpairs(matrix, 30)
    assert_allclose(np.abs(values), np.sort(np.abs(np.linalg.eigvalsh(matrix)))[:-31:-1])


def test_of_many_points_two_thousand_are_kept():
    points = np.column_stack([np.arange(3999.0), np.arange(3999) % 7])
    knots, centre, scale = _standardize(points)
    assert_allclose(centre + scale * knots, points[::2], atol=1e-9)
    assert_allclose(scale**2, points.var(axis=0).sum())


def test_the_empty_corner_of_the_map_is_far(res):
    res.predict({"x": [0, 11], "y": [11, 0]}, [1])
    with pytest.warns(DomainWarning, match="far from the data in x and y taken together"):
        res.predict({"x": 11.5, "y": 11.5}, [1])


def test_a_file_keeps_the_surface_and_draws_it(res, tmp_path):
    with pytest.warns(UserWarning, match=f"coordinates of {res.nobs} points.*can disclose"):
        res.save(tmp_path / "model")
    loaded = smsurv.load(tmp_path / "model")
    assert_allclose(loaded.predict(PLACES, [1]), res.predict(PLACES, [1]))
    figure = loaded.plot_terms()
    plt.close(figure)
    ax, _ = figure.axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "y")
    corners = np.vstack([path.vertices for path in ax.collections[0].get_paths()])
    assert 12 < corners.sum(axis=1).max() < 15


def test_a_number_in_second_place_is_still_k(data):
    def size(right, **variables):
        return len(model(right, data, **variables).fit(smoothing=[1.0]).params)

    assert size("s(x, 5)") == 5
    assert size("s(x, y, 7)") == 7
    assert size("s('x', 'y')") == 30
    assert size("s(x, y)", y=np.arange(3)) == 30
    assert size("s(x, y, k=8)", y=5) == 8
    with pytest.warns(SpecificationWarning, match="y is read as k"):
        assert size("s(x, y)", y=5) == 5


def test_a_row_that_lacks_one_coordinate_is_dropped(data):
    gaps = data.assign(y=data["y"].mask(np.arange(len(data)) < 3).astype("Float64"))
    res = model("s(x, y, k=6)", gaps).fit()
    assert_allclose(res.llf, model("s(x, y, k=6)", data.iloc[3:]).fit().llf)
    with pytest.raises(ValueError, match="'y' is missing in 3 rows"):
        res.get_term("s(x", gaps)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(x // 4, y // 4)", "only 6 distinct points, fewer than k=30.*k=6"),
        ("s(x, 3 - 2 * x)", "lie on a line"),
        ("s(x, y, k=3)", "at least 4"),
        ("s(x, y + t)", r"time cannot be a coordinate.*te\(x, y \+ t\)"),
        ("s(x, sex)", "'sex' must be numeric"),
        ("s(x, y, t)", r"For more, write te\(x, y, t\)"),
        ("s(x, y, bs='cr')", "use te"),
        ("s(x, bs='tp')", "takes two coordinates"),
        ("s(x, y, knots=[0, 1, 2])", "knots= cannot be used with bs='tp'"),
        ("te(x, y, bs='tp')", "cannot be a margin"),
    ],
)
def test_bad_input(data, term, message):
    with pytest.raises(ValueError, match=message):
        model(term, data)


def test_coordinates_in_unlike_units_warn_and_a_long_valley_does_not(data):
    with pytest.warns(SpecificationWarning, match="times the range of the other.*one unit"):
        model("s(x, 1000 * y, k=6)", data)
    model("s(x, 30 * y, k=6)", data)
