"""
A first smooth hazard model
===========================

A smooth baseline, an effect of age that changes with time, and a frailty for each centre.
``adaptive=True`` lets the curves bend sharply in the first months, and makes the intervals allow
for the choice of smoothing.
"""

import smsurv

data = smsurv.datasets.load("cancer")
formula = "Surv(t, dead) ~ s(t) + te(t, age) + frailty(id)"
res = smsurv.HazardModel.from_formula(formula, data, adaptive=True).fit()
print(res.summary())

# %%
# Survival at one and five years, for two patients of a typical centre.

print(res.get_prediction({"age": [50, 70]}, times=[1, 5], which="survival").summary_frame())

# sphinx_gallery_thumbnail_path = "figures/paper_by_age.png"
