"""The file of a saved model: its container, its encoding, and what it may hold. Private."""
