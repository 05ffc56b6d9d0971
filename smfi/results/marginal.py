class Marginal:
    pass
