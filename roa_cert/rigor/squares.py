class Squares:
    pass
