"""Flexible survival analysis in the style of statsmodels."""

from smsurv import datasets, nonparametric, recurrent, simulate, trajectories
from smsurv.formula._exposures import Exposures
from smsurv.lifetable._life_table import LifeTable
from smsurv.lifetable._standards import icss_weights
from smsurv.models.cox._cox import CoxModel
from smsurv.models.cox._fine_gray import FineGrayModel
from smsurv.models.cox._ghosh_lin import GhoshLinModel
from smsurv.models.cox._huang_wang import HuangWangModel
from smsurv.models.cox._results import CoxResults
from smsurv.models.cure._cure import CureModel
from smsurv.models.hazard._competing import CompetingRisksModel
from smsurv.models.hazard._excess import ExcessHazardModel
from smsurv.models.hazard._hazard import HazardModel
from smsurv.models.hazard._marginal import MarginalIntensityModel
from smsurv.models.illness_death._illness_death import IllnessDeathModel
from smsurv.models.joint._joint import JointFrailtyModel
from smsurv.models.joint._results import JointResults
from smsurv.models.multistate._multi_state import MultiStateModel
from smsurv.models.multistate._results import MultiStateResults
from smsurv.prediction._results import PredictionResults
from smsurv.response._calendar import follow_up
from smsurv.results._compare import compare
from smsurv.results._effects import plot_forest
from smsurv.results._results import SurvivalResults, load

__version__ = "0.1.0"

__all__ = [
    "CompetingRisksModel",
    "CoxModel",
    "CoxResults",
    "CureModel",
    "ExcessHazardModel",
    "Exposures",
    "FineGrayModel",
    "GhoshLinModel",
    "HazardModel",
    "HuangWangModel",
    "IllnessDeathModel",
    "JointFrailtyModel",
    "JointResults",
    "LifeTable",
    "MarginalIntensityModel",
    "MultiStateModel",
    "MultiStateResults",
    "PredictionResults",
    "SurvivalResults",
    "compare",
    "datasets",
    "follow_up",
    "icss_weights",
    "load",
    "nonparametric",
    "plot_forest",
    "recurrent",
    "simulate",
    "trajectories",
]
