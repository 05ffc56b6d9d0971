"""Regressions, their parameters, what is unobserved, and its independent blocks."""
