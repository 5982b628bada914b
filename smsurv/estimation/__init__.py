"""From the problem that a model builds to the record of its fit. Private."""
