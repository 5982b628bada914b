"""Estimates that need no model. Kaplan-Meier, log-rank and Aalen-Johansen are statsmodels' own."""

from smsurv.nonparametric._curves import CurveResults
from smsurv.nonparametric._mean_cumulative import mean_cumulative
from smsurv.nonparametric._pohar_perme import pohar_perme

__all__ = ["CurveResults", "mean_cumulative", "pohar_perme"]
