"""Estimating equations with gaps and no model for the distribution (Wang and Chen, 2009)."""
