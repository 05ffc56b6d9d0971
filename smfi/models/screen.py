screen = None
