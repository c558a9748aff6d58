"""Tables of runs, and the matrices that may lie beside them."""
