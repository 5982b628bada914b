"""A model that leaves each stratum's curve free must give the nonparametric estimate."""

from dataclasses import replace

import numpy as np
from numpy.testing import assert_allclose

from crossed.study import TIMES

# The right sides that saturate a model of the hazard, and a model of risk sets.
RATE_PER_PIECE = "pwc(t, breaks={breaks}) * stratum"
BASELINE_PER_STRATUM = "strata(stratum)"

# Both sides are exact, but for the optimizer's last step.
TOLERANCE = 1e-5


def equals_nonparametric(study, rng):
    saturated = study.variant.saturated
    # Without the covariates nobody is incomplete, so these rows are given in their plain form.
    study = replace(study, terms=(saturated.right,), disguises=()).with_options(**saturated.options)
    rows = study.rows if "w" in study.rows else study.rows.assign(w=1.0)
    for quantity, estimator in saturated.estimates:
        predicted = quantity.in_years(study.predict(quantity), study.unit)
        expected = [
            estimator(rows[rows["stratum"] == name], TIMES) for name in study.new["stratum"]
        ]
        assert_allclose(predicted, np.array(expected), TOLERANCE, err_msg=str(quantity.request))
