"""From starting values to a `Fit`."""
