"""Integrals over each row's missing values, at points that stay fixed as the parameters move."""
