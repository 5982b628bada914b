"""
Excess hazard model: trends in net survival
===========================================

Has survival from this cancer improved, once other causes of death and the ageing of the patients
are set aside? This example goes from a registry and a life table to age-standardized net survival
by year of diagnosis. :doc:`/guide/net_survival` explains the quantities.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import smsurv

data = smsurv.datasets.load("cancer")
rates = smsurv.datasets.load("life_table")

table = smsurv.LifeTable.from_frame(rates, age="age", year="year", rate="rate", by=["sex"])
expected = table.match(age="age", year="year", by={"sex": "sex"})

# %%
# Fit the excess hazard
# ---------------------
# One tensor product lets the trend differ by age and by time since diagnosis.

res = smsurv.ExcessHazardModel.from_formula(
    "Surv(t, dead) ~ te(t, age, year, k=[6, 5, 4])", data, expected=expected, adaptive=True
).fit()
print(res.summary())

# %%
# Check it against Pohar-Perme
# ----------------------------
# The Pohar-Perme estimator needs no model. Within each period and each age group, the model's
# average should follow it. Late in the follow-up of the oldest, it rests on few patients.

data["period"] = np.where(data["year"] < 2008, "2000-07", "2008-14")
data["ages"] = pd.cut(data["age"], [0, 60, 75, 120], right=False, labels=["0-59", "60-74", "75+"])

observed = smsurv.nonparametric.pohar_perme("Surv(t, dead) ~ period", data, expected=expected)
check = observed.summary_frame([1, 5]).rename(columns={"predicted": "pohar_perme"})
check["model"] = res.get_standardized(data, times=[1, 5], by="period").predicted
check.round(3)

# %%
figure, ax = plt.subplots(layout="constrained")
smsurv.nonparametric.pohar_perme("Surv(t, dead) ~ ages", data, expected=expected).plot(ax=ax)
times = np.linspace(0, 10, 51)
curves = res.get_standardized(data, times=times, by="ages").predicted.reshape(3, -1)
ax.plot(times, curves.T, color="black", linewidth=1)
ax.set_title("Pohar-Perme; in black, the model")
plt.show()

# %%
# The age-standardized trend
# --------------------------
# Give every year the same patients, weighted to the international standard. A change is then in
# the excess hazard, and not in the ages at diagnosis.

standard = pd.DataFrame({"age": data["age"], "weight": smsurv.icss_weights(data["age"])})
population = standard.merge(pd.DataFrame({"year": range(2001, 2015)}), how="cross")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
for ax, horizon in zip(axes, (1, 5), strict=True):
    res.get_standardized(population, times=[horizon], by="year", weights="weight").plot(ax=ax)
    ax.set_title(f"{horizon}-year, age-standardized")
plt.show()

# %%
# The gain from 2001 to 2014, with its interval:

gain = res.get_standardized(
    standard.assign(year=2014), reference=standard.assign(year=2001), weights="weight", times=[1, 5]
)
gain.summary_frame().round(3)

# %%
# With the other causes of death
# ------------------------------
# Net survival leaves out the other causes of death. For a man diagnosed at 80, they are a large
# part of the prognosis.

res.plot_stacked({"age": 80, "year": 2010, "sex": "male"})
plt.show()
