"""
Markov random field: a map of excess mortality
==============================================

Where do patients fare worse? Each district alone has too few deaths to say. A Markov random field
lets it borrow from its neighbours, and a thin plate spline does without districts altogether.
"""

# %%
# Simulate a registry
# -------------------
# The region is a square of 120 km, with 144 districts. The excess hazard is raised around one
# point and lowered around another. Deaths from other causes come at a known rate.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import smsurv

SIDE = 12
DISTRICT_WIDTH = 10
PATIENTS = 8000


def true_effect(east, north):
    high = np.exp(-((east - 35) ** 2 + (north - 80) ** 2) / 900)
    low = np.exp(-((east - 90) ** 2 + (north - 30) ** 2) / 1200)
    return 0.7 * high - 0.5 * low


def log_hazard(t, x):
    excess = np.exp(-1.6 - 0.2 * t + 0.02 * (x["age"] - 70) + true_effect(x["east"], x["north"]))
    return np.log(excess + x["rate"])


rng = np.random.default_rng(1)
east, north = rng.uniform(0, SIDE * DISTRICT_WIDTH, (2, PATIENTS))
age = rng.uniform(50, 85, PATIENTS)
district = (north // DISTRICT_WIDTH * SIDE + east // DISTRICT_WIDTH).astype(int)
people = pd.DataFrame({"east": east, "north": north, "district": district, "age": age})
people["rate"] = 2e-5 * np.exp(0.095 * age)
data = smsurv.simulate.survival(people, log_hazard, 5, seed=1)

# %%
# Say which districts touch
# -------------------------
# The graph is a dict from each district to its neighbours.

districts = np.arange(SIDE**2)
row, column = np.divmod(districts, SIDE)
steps = np.abs(row[:, None] - row) + np.abs(column[:, None] - column)
graph = {district: np.flatnonzero(steps[district] == 1) for district in districts}

# %%
# Fit three models
# ----------------
# The first takes the districts as unrelated. ``delta`` is the distance from the lowest corrected
# AIC.


def fit(term):
    formula = f"Surv(t, dead) ~ t + age + {term}"
    return smsurv.ExcessHazardModel.from_formula(formula, data, expected="rate").fit()


unrelated = fit("re(district)")
field = fit("s(district, bs='mrf', neighbors=graph)")
plate = fit("s(east, north)")
smsurv.compare(unrelated, field, plate)[["edf", "aic_corrected", "delta"]].round(1)

# %%
# Map the districts
# -----------------
# ``get_term`` gives each district's log excess hazard ratio against the average patient. Dots mark
# the districts whose 95% interval excludes zero.

effects = field.get_term("s(district", {"district": districts}).summary_frame()
centres = DISTRICT_WIDTH * (np.array([column, row]) + 0.5)
maps = {
    "truth": true_effect(*centres) - true_effect(east, north).mean(),
    "unrelated districts": unrelated.random_effects.to_numpy(),
    "Markov random field": effects["predicted"].to_numpy(),
}

figure, panels = plt.subplots(1, 3, figsize=(9, 3), layout="constrained", sharey=True)
for ax, (title, values) in zip(panels, maps.items(), strict=True):
    mesh = centres.reshape(2, SIDE, SIDE)
    image = ax.pcolormesh(*mesh, values.reshape(SIDE, SIDE), cmap="RdBu_r", vmin=-0.7, vmax=0.7)
    ax.set(title=title, xlabel="east", aspect="equal")
excludes_zero = (effects["ci_lower"] > 0) | (effects["ci_upper"] < 0)
panels[2].plot(*centres[:, excludes_zero], "k.", markersize=3)
panels[0].set_ylabel("north")
figure.colorbar(image, ax=panels, label="log excess hazard ratio")
plt.show()

# %%
# Map the coordinates
# -------------------
# The thin plate is hatched where its interval excludes zero.

plate.plot_terms()
plt.show()
