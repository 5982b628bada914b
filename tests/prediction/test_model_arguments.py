"""An argument that belongs to one model is refused by the others, and never ignored."""

import pytest

import smsurv

DATA = {"t": [1.0, 2, 3, 4, 5, 6], "dead": [1, 1, 0, 1, 1, 0], "x": [0, 1, 0, 1, 0, 1]}
ROW = {"x": [1]}


@pytest.mark.parametrize("name", ["onset", "initial", "entered", "state", "tail", "tail_start"])
def test_every_predicting_method_refuses_it(name):
    res = smsurv.HazardModel.from_formula("Surv(t, dead) ~ x", DATA).fit()
    calls = [
        (res.predict, (ROW, [1])),
        (res.get_prediction, (ROW, [1])),
        (res.get_contrast, (ROW, {"x": [0]}, [1])),
        (res.get_standardized, (ROW, [1])),
        (res.get_quantile, (ROW,)),
    ]
    for method, arguments in calls:
        with pytest.raises(ValueError, match=f"{name}= does not apply to this model"):
            method(*arguments, **{name: 0})
