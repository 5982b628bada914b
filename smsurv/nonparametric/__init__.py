"""Estimates and tests that need no model."""

from smsurv.nonparametric._aalen_johansen import AalenJohansenResults, aalen_johansen
from smsurv.nonparametric._curves import CurveResults
from smsurv.nonparametric._kaplan_meier import KaplanMeierResults, kaplan_meier
from smsurv.nonparametric._logrank import LogRankResults, logrank, net_logrank
from smsurv.nonparametric._mean_cumulative import mean_cumulative
from smsurv.nonparametric._net_survival import NetSurvivalResults, ederer2, pohar_perme

__all__ = [
    "AalenJohansenResults",
    "CurveResults",
    "KaplanMeierResults",
    "LogRankResults",
    "NetSurvivalResults",
    "aalen_johansen",
    "ederer2",
    "kaplan_meier",
    "logrank",
    "mean_cumulative",
    "net_logrank",
    "pohar_perme",
]
