"""Chains with random effects: a block's integral holds its groups', and those their rows'."""
