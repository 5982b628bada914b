"""A factor's effect in each stratum equals that of a fit to the stratum alone."""

import pytest
from hazard_helpers import registry
from numpy.testing import assert_allclose

from smsurv import CoxModel

DATA = registry(600).assign(site=lambda d: d["g"] % 2, old=lambda d: d["age"] > 65)


@pytest.mark.parametrize(
    ("right", "by"),
    [
        ("stage:C(site) + strata(site)", ["site"]),
        ("stage*sex + strata(sex)", ["sex"]),
        ("stage*site + strata(site)", ["site"]),
        ("sex/stage + strata(sex)", ["sex"]),
        ("stage:C(site):sex + strata(site, sex)", ["site", "sex"]),
        ("stage*C(site)*sex + strata(site) + strata(sex)", ["site", "sex"]),
        ("stage:C(age > 65) + strata(age > 65)", ["old"]),
    ],
)
def test_effects_by_stratum(right, by):
    res = CoxModel.from_formula(f"Surv(t, dead) ~ {right}", DATA).fit()
    apart = [
        CoxModel.from_formula("Surv(t, dead) ~ stage", rows).fit() for _, rows in DATA.groupby(by)
    ]
    assert len(res.params) == 2 * len(apart)
    assert_allclose(res.llf, sum(part.llf for part in apart))
