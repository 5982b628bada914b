"""
Illness-death model: life expectancy with dementia
==================================================

In this cohort dementia is found only at visits, two or three years apart, and some people fall ill
and die between two of them. How long does a healthy person of 70 have to live, and how much of it
with dementia? See :doc:`/guide/illness_death`.
"""

# %%
# The visits
# ----------
# The time axis is age. ``left`` is the last visit without dementia, and ``right`` the first with
# it: missing for those never seen ill. ``time`` is the age at death or at the last news.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import smsurv

data = smsurv.datasets.load("dementia")
data.head()

# %%
# Three intensities
# -----------------
# 01 is the onset of dementia, 02 death without it, and 12 death with it.

res = smsurv.IllnessDeathModel.from_formula(
    "Interval(left, right, entry=entry) + Surv(time, dead) ~ s(t, k=5) + sex + educated",
    data,
).fit()
print(res.summary())

# %%
women = {"sex": "female", "educated": [0, 1]}
res.plot_hazards(women, times=np.linspace(66, 95, 59))
plt.show()

# %%
# From the age of 70
# ------------------
# The chances of each state for a woman who is healthy at 70, without and with education.

figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for ax, educated in zip(axes, (0, 1), strict=True):
    res.plot_stacked(women | {"educated": educated}, np.linspace(70, 100, 61), start=70, ax=ax)
    ax.set(title=f"educated = {educated}", xlabel="age")
plt.show()

# %%
# An infinite horizon gives her lifetime risk of dementia, ``F01``, and the years that she can
# expect to live healthy, ill and in all.

lifetime = {
    which: res.get_prediction(women, times=[np.inf], which=which, start=70)
    .summary_frame()
    .set_index("educated")[["predicted", "ci_lower", "ci_upper"]]
    for which in ("F01", "le_healthy", "le_ill", "le_total")
}
pd.concat(lifetime).round(2)

# %%
# The healthy years that go with education:

res.get_contrast(
    women | {"educated": 1},
    women | {"educated": 0},
    times=[np.inf],
    which="le_healthy_difference",
    start=70,
).summary_frame().round(2)

# %%
# What a two-state model misses
# -----------------------------
# Ignoring death censors people at their last healthy visit, those who then fell ill and died
# among them. The intensity of onset comes out too low.

two_states = smsurv.HazardModel.from_formula(
    "Interval(left, right, entry=entry) ~ s(t, k=5) + sex + educated", data
).fit()

man = {"sex": "male", "educated": 0}
ages = np.linspace(66, 95, 59)
figure, ax = plt.subplots(layout="constrained")
ax.plot(ages, np.exp(-3.6 + 0.13 * (ages - 80)), "k:", label="truth")
ax.plot(ages, res.predict(man, ages, transition="01"), label="illness-death")
ax.plot(ages, two_states.predict(man, ages), "--", label="two states")
ax.set(xlabel="age", ylabel="intensity of onset")
ax.legend()
plt.show()
