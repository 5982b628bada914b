"""
Marginal intensity: admissions until death
==========================================

Does a treatment reduce hospital admissions? Several methods answer, each to a slightly different
question. :doc:`/guide/recurrent_events` says which to choose.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import smsurv

data = smsurv.datasets.load("admissions")
data.head()

# %%
# The rate and the mean count
# ---------------------------
# The marginal intensity is the rate of admissions among the living. The mean count also needs the
# hazard of death, since the dead add no admissions.

formula = "Surv(start, stop, event) ~ treated + age"
res = smsurv.MarginalIntensityModel.from_formula(
    f"{formula} + s(t)", data, groups="id", terminal="death", adaptive=True
).fit()
print(res.summary())

# %%
times = np.linspace(0, 3.5, 71)
arms = {"treated": [0, 1], "age": 68}

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
res.get_prediction(arms, times=times, which="intensity").plot(ax=left)
res.get_prediction(arms, times=times, which="mean").plot(ax=right)
plt.show()

# %%
# Averaged over each arm, the mean count should follow the nonparametric estimate.

res.plot_fit(by="treated")
plt.show()

# %%
# One effect, several meanings
# ----------------------------
# The data were drawn with a ratio of 0.67 between two patients of equal frailty, and the treatment
# also delays death. The frailty models aim at that ratio. The others aim at ratios between the
# arms: of rates among the living, of the next admission, or of the number of admissions.

by_rank = smsurv.recurrent.layout(
    data, "pwp-total", id="id", start="start", stop="stop", event="event", max_events=4
)
until_death = {"data": data, "groups": "id", "terminal": "death"}
models = {
    "Andersen-Gill": smsurv.CoxModel.from_formula(formula, data, groups="id"),
    "PWP": smsurv.CoxModel.from_formula(f"{formula} + strata(stratum)", by_rank, groups="id"),
    "Ghosh-Lin": smsurv.GhoshLinModel.from_formula(formula, **until_death),
    "shared frailty": smsurv.CoxModel.from_formula(f"{formula} + frailty(id, dist='gamma')", data),
    "joint frailty": smsurv.JointFrailtyModel.from_formula(
        f"{formula} + s(t)", **until_death, adaptive=True
    ),
}
fits = {"marginal intensity": res} | {name: model.fit() for name, model in models.items()}

ratios = {}
for name, fit in fits.items():
    label = "treated" if "treated" in fit.params else "recurrent:treated"
    ratios[name] = np.exp([fit.params[label], *fit.conf_int().loc[label]])
pd.DataFrame(ratios, ["ratio", "lower", "upper"]).T.round(2)
