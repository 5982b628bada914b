"""The records of format 1: for each name in a file, its class and its fields.

These names are a promise. If a class changes, keep its record as it is and convert in the
decoder, or raise the format's version and migrate the older ones.
"""

from typing import Any

from smsurv._matrices import LowRank
from smsurv.formula._design import DenseGroup, Design, RandomGroup, SmoothColumns, TimeBasis
from smsurv.formula._expression import Expression
from smsurv.formula._factors import Coded, Margin, Numeric
from smsurv.formula._kinks import Kink
from smsurv.formula._namespace import Module
from smsurv.formula._parse import Call
from smsurv.formula._strata import Strata
from smsurv.lifetable._match import MatchedLifeTable
from smsurv.likelihood._illness_death import Effects
from smsurv.likelihood._joint_integral import Association
from smsurv.likelihood._partial import Baseline
from smsurv.likelihood._risk_sets import EventTimes
from smsurv.models._base import SurvivalModel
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
from smsurv.results._cohort import FittedHazard
from smsurv.results._excess_family import ExcessFamily, RatioFamily
from smsurv.results._forecast import Coefficients
from smsurv.results._hazard_family import FittedFrailty, HazardFamily
from smsurv.results._illness_death import FittedEffects, IllnessDeathFamily
from smsurv.results._joint import JointFamily
from smsurv.results._process_families import CompetingFamily, IntensityFamily
from smsurv.results._record import Description, Record, TermRecord, Variances
from smsurv.results._resampled import NoPredictions
from smsurv.results._steps import StepBaseline, StepFamily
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
    "effects": (Effects, "carriers correlated"),
    "fitted_effects": (FittedEffects, "structure first group means"),
    "association": (Association, "dist causes alpha"),
    "hazard_family": (HazardFamily, "hazards time_names frailty noun"),
    "excess_family": (ExcessFamily, "hazards time_names frailty noun population"),
    "ratio_family": (RatioFamily, "hazards time_names frailty noun"),
    "competing_family": (CompetingFamily, "hazards time_names"),
    "intensity_family": (IntensityFamily, "hazards time_names"),
    "step_family": (StepFamily, "hazards time_names baseline first frailty resampled"),
    "illness_death_family": (IllnessDeathFamily, "hazards time_names semi_markov effects"),
    "joint_family": (JointFamily, "hazards time_names association frailties response gap_time"),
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
        Record,
        "description names params covariance cov_type cov_note design terms llf llf_penalized "
        "edf edf_corrected bic laml lcv criterion smoothing variances failure notes "
        "statistics tests",
    ),
}
RECORDS = {tag: (kind, tuple(names.split())) for tag, (kind, names) in _FIELDS.items()}
