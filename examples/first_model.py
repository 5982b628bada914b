"""
A first model
=============

A smooth baseline, an effect of age that changes with time, and a frailty for each centre.
"""

import smsurv

data = smsurv.datasets.load("cancer")
res = smsurv.HazardModel.from_formula("Surv(t, dead) ~ s(t) + te(t, age) + frailty(id)", data).fit()
print(res.summary())

# %%
# Survival at one and five years, for two patients of a typical centre.

print(res.get_prediction({"age": [50, 70]}, times=[1, 5], which="survival").summary_frame())
