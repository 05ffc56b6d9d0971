"""Estimating equations with missing values and no distributional model (Wang and Chen, 2009)."""
