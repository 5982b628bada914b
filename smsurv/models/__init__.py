"""The statsmodels-facing model classes, exported by ``smsurv``."""
