"""A square matrix from a file: Matrix Market, SciPy's NPZ, a dense array, or a graph as text."""
