"""What the numba kernels of both engines share. Importing it imports numba."""
