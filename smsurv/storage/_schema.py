"""The records of format 1: for each name in a file, its class and its fields.

These names are a promise. If a class changes, keep its record as it is and convert in the
decoder, or raise the format's version and migrate the older ones.
"""

from typing import Any

from smsurv._matrices import LowRank
from smsurv.design._design import DenseGroup, Design, RandomGroup, SmoothColumns, TimeBasis
from smsurv.design._factors import Coded, Margin, Numeric
from smsurv.design._kinks import Kink
from smsurv.design._strata import Strata
from smsurv.formula._expression import Expression
from smsurv.formula._namespace import Module
from smsurv.formula._parse import Call
from smsurv.lifetable._match import MatchedLifeTable
from smsurv.likelihood._illness_death import FrailtyStructure
from smsurv.likelihood._joint_integral import Association
from smsurv.likelihood._partial import Baseline
from smsurv.likelihood._risk_sets import EventTimes
from smsurv.models._base import SurvivalModel
from smsurv.models.cox._cox import CoxModel
from smsurv.models.cox._fine_gray import FineGrayModel
from smsurv.models.cox._ghosh_lin import GhoshLinModel
from smsurv.models.cox._huang_wang import HuangWangModel
from smsurv.models.cox._quantities import StepBaseline, StepQuantities
from smsurv.models.cox._resampled import NoPredictions
from smsurv.models.hazard._competing import CompetingRisksModel
from smsurv.models.hazard._excess import ExcessHazardModel
from smsurv.models.hazard._excess_quantities import ExcessQuantities, RatioQuantities
from smsurv.models.hazard._hazard import HazardModel
from smsurv.models.hazard._marginal import MarginalIntensityModel
from smsurv.models.joint._joint import JointFrailtyModel
from smsurv.models.joint._quantities import JointQuantities
from smsurv.models.multistate._illness_death import IllnessDeathModel
from smsurv.models.multistate._quantities import FittedEffects, IllnessDeathQuantities
from smsurv.prediction._engine import Coefficients
from smsurv.prediction._evaluator import FittedHazard
from smsurv.prediction._one_hazard import FittedFrailty, HazardQuantities
from smsurv.prediction._several_hazards import CompetingQuantities, IntensityQuantities
from smsurv.results._record import Description, FitRecord, TermRecord, Variances
from smsurv.results._wald import TermTest
from smsurv.smooth._splines import MSpline, NaturalSpline, PSpline

MODELS: dict[str, type[SurvivalModel]] = {
    "CompetingRisksModel": CompetingRisksModel,
    "CoxModel": CoxModel,
    "ExcessHazardModel": ExcessHazardModel,
    "FineGrayModel": FineGrayModel,
    "GhoshLinModel": GhoshLinModel,
    "HazardModel": HazardModel,
    "HuangWangModel": HuangWangModel,
    "IllnessDeathModel": IllnessDeathModel,
    "JointFrailtyModel": JointFrailtyModel,
    "MarginalIntensityModel": MarginalIntensityModel,
}

_FIELDS: dict[str, tuple[Any, str]] = {
    "expression": (Expression, "text source aliases timed values state"),
    "module": (Module, "name"),
    "call": (Call, "name label arguments margins"),
    "numeric": (Numeric, "expression kept"),
    "coded": (Coded, "expression levels coding"),
    "margin": (Margin, "expression spline"),
    "kink": (Kink, "expression levels"),
    "natural_spline": (NaturalSpline, "knots"),
    "p_spline": (PSpline, "knots"),
    "m_spline": (MSpline, "knots"),
    "time_basis": (TimeBasis, "products kinks singular"),
    "dense_group": (DenseGroup, "time products shift"),
    "random_group": (RandomGroup, "time group levels slope wide"),
    "smooth_columns": (SmoothColumns, "margins copies places"),
    "design": (Design, "time parts span mspline smooths"),
    "strata": (Strata, "expressions levels keys"),
    "hazard": (FittedHazard, "design columns"),
    "frailty": (FittedFrailty, "dist position group effects"),
    "life_table": (MatchedLifeTable, "_rates _ages _years _strata _age _year _by _time_unit"),
    "event_times": (EventTimes, "times strata"),
    "baseline": (Baseline, "grid centre cumhaz slopes variance"),
    "step_baseline": (StepBaseline, "baseline raw strata"),
    "effects": (FrailtyStructure, "carriers correlated"),
    "fitted_effects": (FittedEffects, "structure first group means"),
    "association": (Association, "dist causes alpha"),
    "hazard_family": (HazardQuantities, "hazards time_names frailty noun"),
    "excess_family": (ExcessQuantities, "hazards time_names frailty noun population"),
    "ratio_family": (RatioQuantities, "hazards time_names frailty noun"),
    "competing_family": (CompetingQuantities, "hazards time_names"),
    "intensity_family": (IntensityQuantities, "hazards time_names"),
    "step_family": (StepQuantities, "hazards time_names baseline first frailty resampled"),
    "illness_death_family": (IllnessDeathQuantities, "hazards time_names semi_markov effects"),
    "joint_family": (JointQuantities, "hazards time_names association frailties response gap_time"),
    "no_predictions": (NoPredictions, "hazards time_names"),
    "coefficients": (Coefficients, "raw root non_negative held held_score held_curvature apart"),
    "low_rank": (LowRank, "spine left right"),
    "term_test": (TermTest, "statistic pvalue df_constraint"),
    "term": (TermRecord, "label kind columns edf test penalized"),
    "variances": (Variances, "table effects covariance"),
    "description": (
        Description,
        "title response formulas nobs counts kind fingerprint ratio notes outcome",
    ),
    "record": (
        FitRecord,
        "description names params covariance cov_type cov_note design terms llf llf_penalized "
        "edf edf_corrected bic laml lcv criterion smoothing variances failure notes "
        "statistics tests",
    ),
}
RECORDS = {tag: (kind, tuple(names.split())) for tag, (kind, names) in _FIELDS.items()}
