"""A `Fit` to and from a file, with migrations from older formats."""
