"""Saving and loading fitted models. ``load`` is exported by ``smsurv``."""
