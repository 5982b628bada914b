"""Seeded simulators for every model.

A hazard is given by its logarithm, as a function ``f(t, x)`` of an array of times and a frame
that holds the covariates of each. Times are drawn by inverting its integral numerically.
"""

from smsurv.simulate._dated_registry import dated_registry
from smsurv.simulate._designs import cancer_registry, joint_design_a, joint_design_b, life_table
from smsurv.simulate._marginal import marginal_intensity
from smsurv.simulate._multi_state import multi_state
from smsurv.simulate._recurrent import recurrent_events
from smsurv.simulate._stays import hospital_stays
from smsurv.simulate._survival import competing_risks, survival
from smsurv.simulate._visits import illness_death, interval_censored

__all__ = [
    "cancer_registry",
    "competing_risks",
    "dated_registry",
    "hospital_stays",
    "illness_death",
    "interval_censored",
    "joint_design_a",
    "joint_design_b",
    "life_table",
    "marginal_intensity",
    "multi_state",
    "recurrent_events",
    "survival",
]
