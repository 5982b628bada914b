"""
Weighted cumulative exposure: prescriptions
===========================================

A drug is prescribed in courses of different lengths and strengths. When does it raise the risk of
an adverse event, and how soon after stopping is the risk back to normal? A weighted cumulative
exposure answers both. The data are simulated, so the truth can be drawn beside the estimates.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import smsurv

# %%
# The data
# --------
# Each of 2,000 patients has two courses, which may overlap or start before the follow-up. The true
# weight of a past day's dose is a bump between lags of 0 and 8 months.

rng = np.random.default_rng(2)
size = 2000
starts = rng.uniform(-6, 20, (size, 2))
stops = starts + rng.uniform(0.5, 6, (size, 2))
strengths = rng.choice([0.5, 1, 2], (size, 2))


def true_weight(lag):
    return 0.2 * np.sin(np.pi * lag.clip(0, 8) / 8) ** 2


def integrated_weight(lag):
    lag = lag.clip(0, 8)
    return 0.1 * lag - 0.4 / np.pi * np.sin(np.pi * lag / 4)


def log_hazard(t, x):
    ids = x["id"]
    since_start = integrated_weight(t[:, None] - starts[ids])
    since_stop = integrated_weight(t[:, None] - stops[ids])
    return -4.2 + (strengths[ids] * (since_start - since_stop)).sum(axis=1)


patients = smsurv.simulate.survival(pd.DataFrame({"id": range(size)}), log_hazard, 24, seed=rng)
prescriptions = pd.DataFrame(
    {
        "id": np.repeat(range(size), 2),
        "start": starts.ravel(),
        "stop": stops.ravel(),
        "dose": strengths.ravel(),
    }
)
prescriptions.head().round(1)

# %%
# The weight curve
# ----------------
# The window of 12 months is longer than the true effect, and the curve says so by ending near zero.

courses = smsurv.Exposures(prescriptions, id="id", start="start", stop="stop")
res = smsurv.HazardModel.from_formula(
    "Surv(t, dead) ~ s(t, k=5) + cumulative(dose, lags=[0, 12])", patients, exposures=courses
).fit()

lags = np.linspace(0, 12, 121)
weights = res.get_term("cumulative", {"lag": lags, "dose": 1})
limits = weights.conf_int()

figure, ax = plt.subplots(layout="constrained")
ax.fill_between(lags, limits[:, 0], limits[:, 1], alpha=0.2)
ax.plot(lags, weights.predicted, label="estimate")
ax.plot(lags, true_weight(lags), "k--", label="truth")
ax.set(xlabel="months since the dose", ylabel="log hazard ratio per month at a dose of 1")
ax.legend()
plt.show()

# %%
# Two ways to give the same amount
# --------------------------------
# A short, strong course against a long, weak one, each compared with no treatment. The first has
# the higher peak, but their risks by two years are close.

plans = {"id": ["short", "long"], "start": 0, "stop": [2, 8], "dose": [2, 0.5]}
histories = smsurv.Exposures(plans, id="id", start="start", stop="stop")
treated = {"id": ["short", "long"]}
untreated = {"id": "never"}
times = np.linspace(0, 24, 121)

figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
for ax, which in zip(axes, ["hazard_ratio", "risk_difference"], strict=True):
    res.get_contrast(treated, untreated, times, which, exposures=histories).plot(ax=ax)
    ax.set_xlabel("months")
plt.show()
