"""Flexible survival analysis in the style of statsmodels."""

from smsurv.models._excess import ExcessHazardModel
from smsurv.models._hazard import HazardModel
from smsurv.results._prediction import PredictionResults
from smsurv.results._results import SurvivalResults

__version__ = "0.1.0"

__all__ = ["ExcessHazardModel", "HazardModel", "PredictionResults", "SurvivalResults"]
