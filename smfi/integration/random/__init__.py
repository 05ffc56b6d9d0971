"""Integrals over the random effects of one regression, at points that follow the mode."""
