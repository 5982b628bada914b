"""
Multi-state model: disability with recovery
===========================================

People are interviewed about every two years, and some who were disabled are able again. How many
years does a person of 70 have to live in each state? The same data then show what the two simpler
classes would answer. See :doc:`/guide/multi_state`.
"""

# %%
# The interviews
# --------------
# The time axis is age. A death has its exact date, and the other moves fall between two rows.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import smsurv

data = smsurv.datasets.load("disability")
data.head(7)

# %%
# Four intensities
# ----------------
# Recovery rules out ``IllnessDeathModel``, so this needs ``MultiStateModel``. Sex has one effect on
# both rates of death.

res = smsurv.MultiStateModel.from_formula(
    "Visit(age, state) ~ t",
    data,
    transitions=["able->disabled", "disabled->able", "able->dead", "disabled->dead"],
    groups="id",
    exact=["dead"],
    formulas={"able->disabled": "s(t, k=5) + sex"},
    common={("able->dead", "disabled->dead"): "sex"},
).fit()
print(res.summary())

# %%
res.plot_graph()
plt.show()

# %%
# From the age of 70
# ------------------
# The chances of each state for a woman who is able then, and for one who is disabled.

ages = np.linspace(70, 95, 51)
figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for ax, initial in zip(axes, ("able", "disabled"), strict=True):
    res.plot_stacked({"sex": "female"}, ages, start=70, initial=initial, ax=ax)
    ax.set_title(f"{initial} at 70")
plt.show()

# %%
# An infinite horizon gives the lifetime risk of disability, its expected number of spells, and the
# years that they last in all.

sexes = {"sex": ["female", "male"]}
lifetime = {
    which: res.get_prediction(sexes, [np.inf], which, start=70, state="disabled")
    .summary_frame()
    .set_index("sex")[["predicted", "ci_lower", "ci_upper"]]
    for which in ("ever", "entries", "time_in_state")
}
pd.concat(lifetime).round(2)

# %%
# When a simpler class is the right one
# -------------------------------------
# ``IllnessDeathModel`` suits a state that lasts. "Has been seen disabled" is one: keep those who
# are able at first, with the interviews on either side of their first disability.

first = data.groupby("id").first()
last = data.groupby("id").last()
people = pd.DataFrame(
    {
        "sex": first["sex"],
        "entry": first["age"],
        "end": last["age"],
        "dead": last["state"] == "dead",
    }
)
people["right"] = data[data["state"] == "disabled"].groupby("id")["age"].min()
before = ~(data["age"] >= data["id"].map(people["right"]))
people["left"] = data[before & (data["state"] == "able")].groupby("id")["age"].max()
people = people[first["state"] == "able"]

lasting = smsurv.IllnessDeathModel.from_formula(
    "Interval(left, right, entry=entry) + Surv(end, dead) ~ t + sex", people
).fit()

# %%
# Its state "ill" keeps those who have recovered, so it overstates the share who are disabled. And
# it knows nothing of the spells that begin and end between two interviews, so it understates the
# share who ever are.

woman = {"sex": "female"}
figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
questions = {"disabled now": ("probability", "p01"), "ever disabled": ("ever", "F01")}
for ax, (title, (general, special)) in zip(axes, questions.items(), strict=True):
    ax.plot(ages, res.predict(woman, ages, general, 70, state="disabled"), label="with recovery")
    ax.plot(ages, lasting.predict(woman, ages, special, 70), "--", label="illness-death")
    ax.set(title=title, xlabel="age", ylabel="probability")
axes[1].legend()
plt.show()

# %%
# ``CompetingRisksModel`` suits a question about the first event alone, when it is known which came
# first. Here it is not: someone who dies after an interview as able may have been disabled in
# between, which both models above allow for. With dated events it is the simplest of the three, as
# in :ref:`sphx_glr_gallery_plot_competing_risks.py`.
