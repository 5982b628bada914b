"""Flexible survival analysis in the style of statsmodels."""

from smsurv import nonparametric, trajectories
from smsurv._prediction import PredictionResults
from smsurv.lifetable._life_table import LifeTable
from smsurv.lifetable._standards import icss_weights
from smsurv.models._excess import ExcessHazardModel
from smsurv.models._hazard import HazardModel
from smsurv.results._compare import compare
from smsurv.results._results import SurvivalResults

__version__ = "0.1.0"

__all__ = [
    "ExcessHazardModel",
    "HazardModel",
    "LifeTable",
    "PredictionResults",
    "SurvivalResults",
    "compare",
    "icss_weights",
    "nonparametric",
    "trajectories",
]
