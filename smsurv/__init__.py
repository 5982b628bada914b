"""Flexible survival analysis in the style of statsmodels."""

from smsurv import datasets, nonparametric, recurrent, simulate, trajectories
from smsurv._prediction import PredictionResults
from smsurv.lifetable._life_table import LifeTable
from smsurv.lifetable._standards import icss_weights
from smsurv.models._competing import CompetingRisksModel
from smsurv.models._cox import CoxModel
from smsurv.models._excess import ExcessHazardModel
from smsurv.models._fine_gray import FineGrayModel
from smsurv.models._ghosh_lin import GhoshLinModel
from smsurv.models._hazard import HazardModel
from smsurv.models._huang_wang import HuangWangModel
from smsurv.models._illness_death import IllnessDeathModel
from smsurv.models._joint import JointFrailtyModel
from smsurv.models._marginal import MarginalIntensityModel
from smsurv.results._compare import compare
from smsurv.results._cox import CoxResults
from smsurv.results._dynamic import JointResults
from smsurv.results._results import SurvivalResults
from smsurv.storage._files import load

__version__ = "0.1.0"

__all__ = [
    "CompetingRisksModel",
    "CoxModel",
    "CoxResults",
    "ExcessHazardModel",
    "FineGrayModel",
    "GhoshLinModel",
    "HazardModel",
    "HuangWangModel",
    "IllnessDeathModel",
    "JointFrailtyModel",
    "JointResults",
    "LifeTable",
    "MarginalIntensityModel",
    "PredictionResults",
    "SurvivalResults",
    "compare",
    "datasets",
    "icss_weights",
    "load",
    "nonparametric",
    "recurrent",
    "simulate",
    "trajectories",
]
