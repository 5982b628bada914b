"""The numbers at risk below a plot, where a subject's rows do not all count."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import smsurv

LOG_HAZARDS = {"well->ill": lambda t, x: -1, "ill->well": lambda t, x: -1}


@pytest.mark.parametrize("arm_of_the_first", ["A", None])
def test_a_subject_seen_once_leaves_the_others_in_their_own_groups(arm_of_the_first):
    # Arm A is followed until 2, and arm B until 4. The first subject has only its first visit.
    subjects = pd.DataFrame({"arm": np.tile(["A", "B"], 40), "end": np.tile([2, 4], 40)})
    visits = smsurv.simulate.multi_state(subjects, LOG_HAZARDS, end="end", spacing=1, seed=1)
    visits = visits.query("id > 1 or time == 0").copy()
    visits.loc[visits["id"] == 1, "arm"] = arm_of_the_first
    res = smsurv.MultiStateModel.from_formula(
        "Visit(time, state) ~ arm", visits, transitions=list(LOG_HAZARDS), groups="id"
    ).fit()

    figure = res.get_standardized(times=[1, 3], state="ill", by="arm").plot(at_risk=[1, 3])
    texts = [text.get_text() for text in figure.axes[0].texts]
    plt.close(figure)
    assert [int(text) for text in texts if text.isdigit()] == [39, 0, 40, 40]
