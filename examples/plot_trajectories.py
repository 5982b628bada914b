"""
Concept lattice: care trajectories
==================================

Why do patients come back to hospital after weight-loss surgery, and which reasons go together?
A concept lattice lists every combination of diagnoses that patients share. The data are
simulated, with one row per stay. A patient who never came back has one row with no code.
"""

# %%
import matplotlib.pyplot as plt

import smsurv
from smsurv.trajectories import ConceptLattice

stays = smsurv.datasets.load("stays")
stays.dropna().head(8)

# %%
# Recode first
# ------------
# Two codes are either the same or unrelated to a lattice, so detailed codes split one clinical
# problem into several rare ones. Here we keep three characters, pool the Z codes of planned care,
# and treat a gastric fistula (K316) and peritonitis (K65) as one complication. Missing codes stay
# missing, which keeps their patients in the denominator.

category = stays["code"].str[:3]
stays["diagnosis"] = category.mask(category.str.startswith("Z", na=False), "Follow-up").mask(
    (stays["code"] == "K316") | (category == "K65"), "Sepsis"
)

for column in ("code", "diagnosis"):
    print(column, ConceptLattice.from_frame(stays, id="id", attribute=column))

# %%
# The concepts
# ------------
# ``support`` counts the patients who have all the diagnoses of a row, ``share`` is of all
# patients, and ``own`` counts those who have nothing else. In the first row, ``own`` is thus the
# number who never came back.

lattice = ConceptLattice.from_frame(stays, id="id", attribute="diagnosis")
lattice.summary_frame().head(10)

# %%
# The main trajectories
# ---------------------
# Each step adds to the combinations of the step before, and has its own smallest share.

lattice.plot(thresholds=(0.008, 0.003, 0.001))
plt.show()

# %%
# ``confidence`` has another denominator, the parent: of the patients with sepsis, which share
# also had each other diagnosis?

edges = lattice.edges()
edges[edges["parent"].isin([("Sepsis",)])].head(3)

# %%
# By type of surgery
# ------------------
# ``compare`` gives counts. Its first row holds the size of each group, so dividing by it gives
# shares of the patients who had that surgery.

surgery = stays.groupby("id")["surgery"].first()
counts = lattice.compare(surgery).set_index("intent")[["band", "bypass", "sleeve"]]
(counts / counts.iloc[0]).head(8).round(3)

# %%
# ``extent`` leads back to the patients of any combination.

surgery.loc[lattice.extent(["Sepsis", "Follow-up"])].value_counts()
