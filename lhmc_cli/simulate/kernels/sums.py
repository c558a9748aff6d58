"""Sums over a whole field, eight numbers at a time. Its padding holds zeros."""

import numpy as np

from lhmc_cli.compiled.cache import piece
from lhmc_cli.compiled.vectors import LANES, Real, fma, load, splat


@piece
def field_sum(field: np.ndarray) -> Real:
    """Two running sums, to halve the wait for each addition."""
    total, other = splat(0.0), splat(0.0)
    for i in range(0, field.size, 2 * LANES):  # may read the zeros past the end
        total, other = total + load(field, i), other + load(field, i + LANES)
    return total + other


@piece
def probe(field: np.ndarray, probes: np.ndarray, k: int) -> Real:
    total = splat(0.0)
    for i in range(0, field.size, LANES):
        total = fma(load(probes, k * field.size + i), load(field, i), total)
    return total


@piece
def power_sum(field: np.ndarray, power: int) -> Real:
    """Σφ² or Σφ⁴."""
    total = splat(0.0)
    for i in range(0, field.size, LANES):
        value = load(field, i)
        value = value * value if power == 4 else value
        total = fma(value, value, total)
    return total
