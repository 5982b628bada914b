"""Penalized Newton, the choice of smoothing, and covariances. Private."""
