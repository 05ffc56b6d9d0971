"""What users call: models from formulas and data, their results, and every default."""
