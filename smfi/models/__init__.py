"""Formula and data in, results out."""
