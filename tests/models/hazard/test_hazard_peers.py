"""Fits of simulated data against the values of survPen, mgcv and mexhaz.

Each case of ``hazard_peers.json`` names the call that gave its values.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smsurv

DATA = Path(__file__).parents[2] / "data"
CASES = json.loads((DATA / "hazard_peers.json").read_text(encoding="utf-8"))


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_a_fit_agrees_with_its_peer(case):
    scope = {name: pd.read_csv(DATA / file) for name, file in case["data"].items()}
    scope |= {"np": np, "pd": pd, "smsurv": smsurv}
    exec("\n".join(case["setup"]), scope)
    for check in case["checks"]:
        found = np.ravel(np.asarray(eval(check["expr"], scope), dtype=float))
        tolerances = check.get("rtol", 0), check.get("atol", 0)
        assert_allclose(found, np.ravel(check["value"]), *tolerances, err_msg=check["expr"])
