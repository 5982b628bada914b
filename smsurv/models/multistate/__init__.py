"""Models of transitions between states."""
