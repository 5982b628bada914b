"""The rows that a model is fitted to, and their times and events, checked. Private."""
