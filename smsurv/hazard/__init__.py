"""The predictor: log hazards, cumulative hazards and their derivatives. Private."""
