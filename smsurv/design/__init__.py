"""From the terms of a right side to columns, penalties and parameters. Private."""
