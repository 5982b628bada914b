"""
Period analysis and cure: a registry report
===========================================

From the dates of a simulated registry to the three tables of a yearly report: age-standardized
five-year net survival by period, the years of life lost, and the share cured.
:doc:`/guide/registry` explains each step.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import smsurv

registry = smsurv.simulate.dated_registry(10_000, seed=1)
table = smsurv.LifeTable.from_frame(smsurv.simulate.life_table(), rate="rate", by=["sex"])
expected = table.match(age="age", year="diagnosis")
registry.head()

# %%
# Share the follow-up among the periods
# -------------------------------------
# A patient has a row in each period in which they were at risk.

periods = {
    "2005-09": ("2005-01-01", "2009-12-31"),
    "2010-14": ("2010-01-01", "2014-12-31"),
    "2015-19": ("2015-01-01", "2019-12-31"),
}
parts = []
for name, days in periods.items():
    part = smsurv.follow_up(registry, "diagnosis", "exit", "dead", period=days, max_time=10)
    parts.append(part.assign(period=name))
rows = pd.concat(parts, ignore_index=True)

# %%
# Net survival by period
# ----------------------
# Pohar-Perme needs no model. The thin lines are the survival of the general population.

curves = smsurv.nonparametric.pohar_perme(
    "Surv(start, stop, dead) ~ period", rows, expected, standard=1
)
curves.plot(expected=True, labels={"time": "years since diagnosis"})
plt.show()

# %%
# The model lets the effect of age change with the time since diagnosis. It is averaged over the
# patients diagnosed in each period, who are at risk from time zero, with the same standard.

model = smsurv.ExcessHazardModel.from_formula(
    "Surv(start, stop, dead) ~ s(t) + s(age) + ti(t, age) + period",
    rows,
    expected=expected,
    adaptive=True,
).fit()
diagnosed = rows[rows["start"] == 0]
weights = diagnosed.groupby("period")["age"].transform(smsurv.icss_weights)
modelled = model.get_standardized(diagnosed, times=[5], by="period", weights=weights)

limits = ["predicted", "ci_lower", "ci_upper"]
five_years = {
    "Pohar-Perme": curves.summary_frame([5]).set_index("period")[limits],
    "model": modelled.summary_frame().set_index("period")[limits],
}
pd.concat(five_years, axis="columns").round(3)

# %%
# The two agree, and the test confirms that the periods differ:

smsurv.nonparametric.net_logrank("Surv(start, stop, dead) ~ period + strata(stage)", rows, expected)

# %%
# Years of life lost, and cure, by age
# ------------------------------------
# Net survival levels off, so a cure model suits the latest period. It says how the excess hazard
# ends, and so needs no ``tail=`` for a lifetime. Each estimate is an average over the patients
# diagnosed in that period. With their ages and dates rounded, equal rows are computed once.

cure = smsurv.CureModel.from_formula(
    "Surv(start, stop, dead) ~ log(t) + age + stage",
    rows[rows["period"] == "2015-19"],
    cure="s(age) + stage",
    expected=expected,
).fit()

recent = diagnosed[diagnosed["period"] == "2015-19"]
names = ["15-44", "45-54", "55-64", "65-74", "75+"]
recent = recent.assign(
    ages=pd.cut(recent["age"], [15, 45, 55, 65, 75, 120], right=False, labels=names),
    age=recent["age"].round(),
    diagnosis=pd.Timestamp("2017-07-01"),
)
lost = cure.get_standardized(recent, times=[np.inf], which="years_lost", by="ages")
cured = cure.get_standardized(recent, times=[0], which="cure", by="ages")

by_age = {
    "years of life lost": lost.summary_frame().set_index("ages")[limits],
    "share cured": cured.summary_frame().set_index("ages")[limits],
}
pd.concat(by_age, axis="columns").round(2)

# %%
# The young are cured more often, and yet lose the most years:

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
women = {
    "age": np.arange(35, 86, 2),
    "sex": "female",
    "stage": "II",
    "diagnosis": pd.Timestamp("2019"),
}
cure.get_prediction(women, times=[np.inf], which="years_lost").plot(ax=left)
cure.get_prediction(women, which="cure").plot(ax=right)
figure.suptitle("Women diagnosed at stage II in 2019")
plt.show()
