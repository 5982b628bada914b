"""From a formula and a data frame to a response and terms, with the input checks. Private."""
