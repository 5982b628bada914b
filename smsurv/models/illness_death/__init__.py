"""The illness-death model, whose onsets may be known only to lie between two visits."""
