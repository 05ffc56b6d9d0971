"""Doubly robust estimation: augmented inverse probability weighting (Bang and Robins, 2005)."""
