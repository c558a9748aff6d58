"""Noiseless sweeps over a sparse matrix whose rows are in the order of the sweep."""

import numpy as np

from lhmc_cli.compiled.cache import kernel
from lhmc_cli.compiled.vectors import fma, get, peek, put


@kernel
def relax_rows(
    field: np.ndarray,
    start: np.ndarray,
    neighbour: np.ndarray,
    hop: np.ndarray,
    D: np.ndarray,
    sweeps: np.ndarray,
    probes: np.ndarray,
    out: np.ndarray,
) -> None:
    """Take len(out) steps of one field (V,) or of eight (V, 8). ``hop`` is −Q_ij/D_i, and
    ``sweeps`` has a row (ζ, ζ(2 − ζ), direction) for each sweep of a step.

    out[step] receives a·φ for each probe, then φ·φ, and then what the step took from φᵀQφ.
    """
    volume = len(D)
    for step in range(len(out)):
        lost = squares = zero = 0.0 * get(field, 0)
        for s in range(len(sweeps)):
            zeta, own, squares = sweeps[s, 0], zero, zero
            for n in range(volume):
                i = n if sweeps[s, 2] > 0 else volume - 1 - n
                residual = zero - get(field, i)
                for k in range(peek(start, i), peek(start, i + 1)):
                    residual = fma(peek(hop, k), get(field, peek(neighbour, k)), residual)
                new = fma(zeta, residual, get(field, i))
                put(field, i, new)
                own, squares = fma(peek(D, i) * residual, residual, own), fma(new, new, squares)
            lost = fma(sweeps[s, 1], own, lost)
        for p in range(len(probes)):
            total = zero
            for i in range(volume):
                total = fma(peek(probes, p * volume + i), get(field, i), total)
            put(out[step], p, total)
        put(out[step], len(probes), squares)
        put(out[step], len(probes) + 1, lost)
