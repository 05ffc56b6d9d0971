"""The integrals. Each engine turns a model into an `Objective`."""
