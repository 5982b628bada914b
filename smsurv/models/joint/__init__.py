"""Joint frailty models of recurrences and terminal events."""
