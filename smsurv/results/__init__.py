"""Summaries, tests and predictions. The public classes are exported by ``smsurv``."""
