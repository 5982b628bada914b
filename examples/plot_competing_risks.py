"""
Competing risks: adverse events and death
=========================================

In a trial, a first adverse event (cause 1) can only be seen before death or the end of treatment
(cause 2). When does the treatment raise the hazard of the event, and by how much does it raise
the risk? See :doc:`/guide/competing_risks`.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np

import smsurv

data = smsurv.datasets.load("adverse_events")
data.groupby(["arm", "cause"]).size().unstack()

# %%
# A hazard for each cause
# -----------------------
# Cause 2 keeps proportional hazards. For cause 1, each arm has its own curve.

res = smsurv.CompetingRisksModel.from_formula(
    "Surv(months, cause) ~ s(t) + arm + age",
    data,
    formulas={1: "arm + s(t, by=arm)"},
    adaptive=True,
).fit()
print(res.summary())

# %%
# Show every hazard, since the risk of one cause depends on them all.

times = np.linspace(0, 15, 151)
res.plot_hazards({"arm": ["control", "treated"], "age": 62}, times=times)
plt.show()

# %%
# The risks
# ---------
# The cumulative incidences and event-free survival add up to one. Here they are averaged over all
# the patients, as if each had been given the same arm.

figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for ax, arm in zip(axes, ("control", "treated"), strict=True):
    res.plot_stacked(data.assign(arm=arm), times=times[::3], ax=ax)
    ax.set_title(arm)
plt.show()

# %%
# The difference in the risk of an adverse event:

res.get_standardized(
    data.assign(arm="treated"),
    reference=data.assign(arm="control"),
    times=[3, 6, 12],
    which="cif",
    cause=1,
).summary_frame().round(3)

# %%
# Check the fit
# -------------
# The model's incidences should follow the Aalen-Johansen estimates.

res.plot_fit(by="arm")
plt.show()

# %%
# Fine-Gray
# ---------
# One coefficient gives the direction of the effect on the incidence, and nothing of its timing.

fine_gray = smsurv.FineGrayModel.from_formula("Surv(months, cause) ~ arm + age", data, cause=1)
print(fine_gray.fit().summary())
