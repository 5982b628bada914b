"""Small simulated data sets. Nobody in them is real."""

from smsurv.datasets._load import load

__all__ = ["load"]
