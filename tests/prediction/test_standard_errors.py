"""The standard error of every predicted quantity, against numerical gradients."""

from functools import partial

import numpy as np
import pytest
from hazard_helpers import fit, life_table, numerical_errors, registry
from numpy.testing import assert_allclose

DATA, TIMES = registry(700), [1.5, 6]
NEW, REFERENCE = DATA.iloc[:2], DATA.iloc[[2]]
TOTAL = ["hazard", "log_hazard", "cumhaz", "survival", "rmst", "intensity", "mean"]
EXCESS = [*TOTAL, "overall_survival", "crude_disease", "crude_other", "years_lost"]
MATCHED = {"expected": life_table().match()}


def everything(res, choices, frailty, start):
    keywords, found = {"frailty": frailty, "start": start}, []
    for which in choices:
        found.append(res.get_prediction(NEW, TIMES, which, **keywords))
        if not which.startswith("log_"):
            found.append(res.get_standardized(NEW, TIMES, which, weights="x", **keywords))
    found.append(res.get_contrast(NEW, REFERENCE, TIMES, **keywords))
    if "survival" in choices:
        for which in ("hazard", "survival", "rmst"):
            found.append(res.get_contrast(NEW, REFERENCE, TIMES, f"{which}_difference", **keywords))
        found.append(res.get_standardized(NEW, TIMES, reference=REFERENCE, **keywords))
        found.append(res.get_quantile(NEW, 0.1, **keywords))
    return found


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("right", "kind", "choices", "frailty", "start"),
    [
        ("s(t, k=3) + t:age", {}, TOTAL, "zero", None),
        ("log(t) + I(t > x)", {}, TOTAL, "zero", 1),
        ("t + age + frailty(id)", {}, TOTAL, "marginal", 1),
        ("t + age + frailty(id, 'gamma')", MATCHED, EXCESS, "marginal", None),
        ("t + age + frailty(id)", MATCHED, EXCESS, "zero", 1),
        (
            "t + age + frailty(id)",
            MATCHED | {"scale": "multiplicative"},
            ["ratio", "log_ratio"],
            "marginal",
            None,
        ),
    ],
)
def test_standard_errors(right, kind, choices, frailty, start):
    res, ask = fit(right, DATA, **kind), partial(everything, choices=choices, frailty=frailty)
    expected = numerical_errors(
        res, lambda moved: np.concatenate([own.predicted for own in ask(moved, start=start)])
    )
    assert_allclose(np.concatenate([own.se for own in ask(res, start=start)]), expected, 1e-4, 1e-9)


def test_a_groups_effect_counts_as_known():
    res = fit("t + age + frailty(id)", DATA)
    zero, own = (res.get_prediction(NEW, 2, "cumhaz", frailty=kind) for kind in ("zero", "group"))
    assert_allclose(own.se, zero.se * np.exp(res.random_effects[NEW["id"]]))
