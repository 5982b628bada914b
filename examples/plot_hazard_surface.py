"""
Tensor product: a hazard over time and age
==========================================

Does age matter as much five years after a diagnosis as in the first months? A tensor product of
time and age lets the data answer, with no cut-points and no assumption of proportional hazards.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np

import smsurv

data = smsurv.datasets.load("cancer")

# %%
# Choose a model
# --------------
# The first model has proportional hazards. In the second, the effect of age may change with time.
# ``delta`` is the distance from the lowest corrected AIC.

proportional = smsurv.HazardModel.from_formula(
    "Surv(t, dead) ~ s(t) + s(age) + stage", data, adaptive=True
).fit()
surface = smsurv.HazardModel.from_formula(
    "Surv(t, dead) ~ te(t, age) + stage", data, adaptive=True
).fit()
smsurv.compare(proportional, surface)[["edf", "aic_corrected", "delta"]].round(1)

# %%
# The surface
# -----------
# On the left, the log hazard at stage II. On the right, the hazard at three ages with its 95%
# intervals: it is highest at diagnosis in the old, and some months later in the young.

times = np.linspace(0, 10, 201)
patients = {"age": [50, 65, 80], "stage": "II"}

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
figure.get_layout_engine().set(wspace=0.1)
surface.plot_surface("t", "age", which="log_hazard", at={"stage": "II"}, ax=left)
surface.get_prediction(patients, times=times, which="hazard").plot(ax=right)
for ax in (left, right):
    ax.set_xlabel("years since diagnosis")
plt.show()

# %%
# A hazard ratio that varies in time
# ----------------------------------
# A contrast compares two patients. The proportional model can only give a flat line.

old = {"age": 80, "stage": "II"}
young = {"age": 50, "stage": "II"}

figure, ax = plt.subplots(layout="constrained")
surface.get_contrast(old, young, times=times).plot(ax=ax)
ax.plot(times, proportional.get_contrast(old, young, times=times).predicted, "k--")
ax.set_title("80 against 50 years old; dashed, under proportional hazards")
plt.show()

# %%
# Check the fit
# -------------
# The model's average survival in each stage should follow Kaplan-Meier.

surface.plot_fit(by="stage")
plt.show()
