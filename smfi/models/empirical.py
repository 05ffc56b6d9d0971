correlation = estimating_equations = quantile = fit_empirical = None
