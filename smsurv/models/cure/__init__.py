"""The mixture cure model: a share of the subjects is never at risk of the modelled hazard."""
