"""Optimisation, linear algebra, nodes and draws. Nothing here knows about models."""
