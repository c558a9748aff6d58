"""Noiseless sweeps in any fixed order, of one field (V,) or of eight at once (V, 8)."""

import numpy as np

from lhmc_cli.compiled.cache import kernel, piece
from lhmc_cli.compiled.vectors import fma, get, put


@piece
def _twice_action(field: np.ndarray, neighbours: np.ndarray, mass2: float) -> float:
    """φᵀQφ as a sum of squares."""
    total = 0.0 * get(field, 0)
    for x in range(len(neighbours)):
        value = get(field, x)
        site = mass2 * value * value
        for mu in range(neighbours.shape[1] // 2):
            step = get(field, neighbours[x, mu]) - value
            site = fma(step, step, site)
        total = total + site
    return total


@kernel
def relax(
    field: np.ndarray,
    order: np.ndarray,
    neighbours: np.ndarray,
    sweeps: np.ndarray,
    every: int,
    mass2: float,
    probes: np.ndarray,
    shifts: np.ndarray,
    track_norm: bool,
    out: np.ndarray,
) -> None:
    """Take len(out) steps; ``sweeps`` has a row (1 − ζ, t) for each sweep of the cycle.

    out[step] receives a·φ for each probe, Σ φ_x φ_shift[x] for each shift, and last φᵀQφ, which
    is found after the final step only unless ``track_norm``.
    """
    for step in range(len(out)):
        for sweep in range(every * len(sweeps)):
            keep, hop = sweeps[sweep % len(sweeps), 0], sweeps[sweep % len(sweeps), 1]
            for x in order:
                # The backward neighbour on the last axis comes last: it has only just changed.
                total = keep * get(field, x)
                for j in range(neighbours.shape[1]):
                    total = fma(hop, get(field, neighbours[x, j]), total)
                put(field, x, total)
        for i in range(len(probes)):
            total = 0.0 * get(field, 0)
            for x in range(len(order)):
                total = fma(probes[i, x], get(field, x), total)
            put(out[step], i, total)
        for i in range(len(shifts)):
            total = 0.0 * get(field, 0)
            for x in range(len(order)):
                total = fma(get(field, shifts[i, x]), get(field, x), total)
            put(out[step], len(probes) + i, total)
        if track_norm or step == len(out) - 1:
            put(out[step], len(probes) + len(shifts), _twice_action(field, neighbours, mass2))
