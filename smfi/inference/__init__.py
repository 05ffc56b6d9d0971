"""Intervals and tests, written once against `Objective`."""
