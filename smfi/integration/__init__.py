"""The integrals over what is unobserved. Each engine turns a model into an `Objective`."""
