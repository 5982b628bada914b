"""Smooth hazards: total, excess, cause-specific, and of recurrent events."""
