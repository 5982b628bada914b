"""Log-likelihoods on arrays, one module a family. Private."""
