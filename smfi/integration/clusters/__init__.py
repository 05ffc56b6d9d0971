"""Random effects in a chain: the rows' integrals inside the groups' integrals."""
