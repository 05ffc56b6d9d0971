"""The chain of regressions: its plan, predictors and parameters."""
