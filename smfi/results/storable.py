class Storable:
    pass
