"""
Joint frailty model: admissions and death
=========================================

Patients who are often admitted also die sooner. A joint frailty model measures that tie, and uses
it to update a patient's risk of death at each admission. See :doc:`/guide/joint_frailty`.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import smsurv

data = smsurv.datasets.load("admissions")

# %%
# One terminal event
# ------------------
# The data were drawn with a gamma frailty of variance 0.8 that acts alike on both processes, so
# that ``alpha`` is 1.

res = smsurv.JointFrailtyModel.from_formula(
    "Surv(start, stop, event) ~ s(t) + treated + age",
    data,
    groups="id",
    terminal={"death": "s(t, k=5) + treated + age"},
    adaptive=True,
).fit()
print(res.summary())

# %%
# The two hazards, at a frailty of one:

res.plot_hazards({"treated": [0, 1], "age": 68}, times=np.linspace(0, 3.5, 71))
plt.show()

# %%
# The martingale residuals should have no trend in a covariate.

res.plot_residuals("age")
plt.show()

# %%
# A patient's risk, given the admissions so far
# ---------------------------------------------
# Two untreated patients of 70 are alive at one year. One has never been admitted, and the other
# three times.

history = pd.DataFrame(
    {
        "id": ["no admission"] + ["three admissions"] * 4,
        "start": [0, 0, 0.2, 0.5, 0.9],
        "stop": [1, 0.2, 0.5, 0.9, 1],
        "event": [0, 1, 1, 1, 0],
        "treated": 0,
        "age": 70,
    }
)
res.get_dynamic_prediction(history, times=np.linspace(1, 3.5, 26)).plot()
plt.show()

# %%
# Two causes of death
# -------------------
# RESTE gives each cause its own frailty, and both act on the recurrences. These data were drawn
# with constant baselines and two variances of 0.5.

reste = smsurv.JointFrailtyModel.from_formula(
    "Surv(start, stop, event) ~ z1 + z2",
    smsurv.datasets.load("transplant"),
    groups="id",
    terminal={"death1": "z1", "death2": "z1"},
    alpha=1,
).fit()
print(reste.summary())
