"""The plot of a population's hazard, against the mean prediction of the rows at risk."""

import numpy as np
import pytest
from hazard_helpers import fit, life_table, population_rate, registry
from numpy.testing import assert_allclose

plt = pytest.importorskip("matplotlib.pyplot")
plt.switch_backend("Agg")

DATA = registry(600).assign(entry=lambda data: data["t"] * (data["id"] % 3) / 4)


@pytest.mark.parametrize("scale", ["additive", "multiplicative"])
def test_the_model_is_averaged_over_the_rows_at_risk(scale):
    options = {"expected": life_table().match(), "scale": scale}
    res = fit("log(t) + age", DATA, "Surv(entry, t, dead)", **options)
    ax = res.plot_fit(which="hazard").axes[0]
    for time, drawn in ax.lines[0].get_xydata()[::10]:
        at_risk = DATA[(DATA["entry"] < time) & (DATA["t"] >= time)]
        rates = population_rate(at_risk["age"] + time, at_risk["year"] + time, at_risk["sex"])
        weights = None if scale == "additive" else rates
        assert_allclose(drawn, np.average(res.predict(at_risk, time), weights=weights))
    plt.close("all")


def test_each_level_has_its_curve_and_its_steps():
    ax = fit("stage", DATA).plot_fit(by="stage", which="hazard").axes[0]
    for line, steps, (_, rows) in zip(ax.lines, ax.patches, DATA.groupby("stage"), strict=False):
        assert_allclose(line.get_ydata(), rows["dead"].sum() / rows["t"].sum(), rtol=1e-6)
        values, edges, _ = steps.get_data()
        first_band = np.sum(rows["dead"] * (rows["t"] <= edges[1]))
        assert_allclose(values[0], first_band / rows["t"].clip(upper=edges[1]).sum())
    assert len(ax.patches) == 3
    plt.close("all")
