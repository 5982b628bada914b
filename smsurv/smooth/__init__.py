"""Spline bases, penalties, tensor products and constraints. Private."""
