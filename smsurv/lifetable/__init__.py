"""Population mortality. ``LifeTable`` is exported by ``smsurv``."""
