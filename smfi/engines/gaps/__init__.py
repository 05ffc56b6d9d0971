"""Integrals over the gaps in each row, at points that stay fixed while the parameters move."""
