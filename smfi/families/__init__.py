"""Response distributions and links: log-densities with derivatives in the linear predictor."""
