class Interop:
    pass
