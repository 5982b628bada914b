"""What every model promises holds for a table of counts too."""

import numpy as np
import pandas as pd
import pytest
from contract import test_contract as contract
from every_model import CANCER, EXAMPLES, RESIDUALS, SURVIVAL, Example


class TableExample(Example):
    """The example's patients by year of follow-up, ``g`` and decade of ``x``."""

    @property
    def data(self):
        rows = super().data.merge(pd.DataFrame({"middle": np.arange(10) + 0.5}), "cross")
        rows["years"] = (rows["t"] - rows["middle"] + 0.5).clip(0, 1)
        rows["dead"] *= np.ceil(rows["t"]) == rows["middle"] + 0.5
        rows["rate"] *= rows["years"]
        rows["x"] = rows["x"].round(-1)
        cells = rows.groupby(["x", "g", "middle"], as_index=False)[["dead", "years", "rate"]].sum()
        cells = cells[cells["years"] > 0]
        return cells.assign(rate=cells["rate"] / cells["years"])


TABLE = TableExample(
    "ExcessHazardModel",
    CANCER,
    "Counts(dead, years, time=middle)",
    ("years", "middle"),
    "s(t, knots=np.array([0, 1, 3, 10]) * unit) + x + g",
    {"expected": "rate"},
    SURVIVAL,
    checks=RESIDUALS,
)


@pytest.mark.parametrize(
    "promise",
    [
        contract.test_the_members_of_statsmodels,
        contract.test_the_criteria,
        contract.test_score_and_hessian,
        contract.test_labels_stay_text_in_every_format,
        contract.test_shuffled_rows_and_any_index,
        contract.test_another_unit_of_time,
        contract.test_remove_data_and_pickling,
        contract.test_predictions,
        contract.test_checks_answer_or_say_why,
    ],
)
def test_a_table_keeps_the_promise(promise, monkeypatch):
    monkeypatch.setitem(EXAMPLES, "table", TABLE)
    promise("table")
