"""The NumPy path: linear lighting constraints, with many starts as one stack of arrays."""
