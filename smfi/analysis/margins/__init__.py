"""Predicted means, marginal means and marginal effects, with delta-method errors."""
