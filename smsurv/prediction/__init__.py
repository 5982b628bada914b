"""The one machinery that gives any quantity with its interval. Private."""
