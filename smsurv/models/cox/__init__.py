"""Models whose baseline is left free: Cox, Fine-Gray, Ghosh-Lin and Huang-Wang."""
