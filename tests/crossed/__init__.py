"""One seeded generator that crosses every model with every feature and every output.

A *variant* is one way to use a model class, and is declared in ``every_model.py``. A *feature* is
something that data or a call may have, such as late entry or a smooth. A *check* is something that
must hold whatever the right answer is. A *case* is a variant with some of its features and checks,
all drawn from the case's number.

================== ===========================================================================
``variants``       what a model declares: its response, features, quantities and outputs
``cohorts``        the simulators from which a variant takes its data
``study``          one data set with one call, which features and checks make altered copies of
``features``       every feature, one entry each
``checks``         every check, one entry each; they are in the next four modules
``outputs``        checks of what one fit gives
``identities``     checks that two ways of asking one fit agree
``invariances``    checks that a second fit agrees with the first
``saturated``      checks against the nonparametric estimates of ``estimators``
``cases``          drawing a case, running it and judging the outcome
================== ===========================================================================

``python benchmarks/crossed.py --first 17 --cases 1`` runs case 17 again.
"""
