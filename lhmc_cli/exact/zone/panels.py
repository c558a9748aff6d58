"""Piecewise Gauss–Legendre rules and piecewise polynomial interpolation."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from lhmc_cli.errors import Refused

_gauss = cache(legendre.leggauss)


def rule(low: np.ndarray, high: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights, each of shape (panels, order)."""
    nodes, weights = _gauss(order)
    half = (high - low)[:, None] / 2
    return low[:, None] + half * (nodes + 1), half * weights


def flat_rule(edges: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = rule(edges[:-1], edges[1:], order)
    return nodes.ravel(), weights.ravel()


def graded(smallest: float, top: float, even: int, split: int = 1) -> np.ndarray:
    """Edges on [0, top]: ``even`` equal panels, halved towards 0, then each cut in ``split``."""
    first = top / even
    halvings = max(0, int(np.ceil(np.log2(first / smallest))))
    edges = np.r_[0, first * 0.5 ** np.arange(halvings, 0, -1), first * np.arange(1, even + 1)]
    return np.interp(np.arange((len(edges) - 1) * split + 1) / split, np.arange(len(edges)), edges)


@cache
def _to_chebyshev(order: int) -> np.ndarray:
    """From values at the Gauss nodes to Chebyshev coefficients."""
    return np.linalg.inv(chebyshev.chebvander(_gauss(order)[0], order - 1))


def _locate(edges: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The panel of each x, and its place within it on [−1, 1]."""
    x = np.clip(x, edges[0], edges[-1])
    panel = np.clip(np.searchsorted(edges, x) - 1, 0, len(edges) - 2)
    return panel, 2 * (x - edges[panel]) / np.diff(edges)[panel] - 1


def interpolate(edges: np.ndarray, values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The function with these ``values`` at the nodes, shape (panels, order), at x."""
    panel, place = _locate(edges, x)
    coefficients = _to_chebyshev(values.shape[1]) @ values.T
    twice, later, last = 2 * place, np.zeros(x.shape), np.zeros(x.shape)
    for row in coefficients[:0:-1]:  # Clenshaw
        last, later = row.take(panel) + twice * last - later, last
    return coefficients[0].take(panel) + place * last - later


def compress(edges: np.ndarray, order: int, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weights on the nodes that integrate piecewise polynomials as ``weights`` on x do."""
    panel, place = _locate(edges, x)
    basis = chebyshev.chebvander(place, order - 1).T
    moments = np.array([np.bincount(panel, weights * row, len(edges) - 1) for row in basis])
    return (moments.T @ _to_chebyshev(order)).ravel()


def adapt(
    f: Callable[[np.ndarray], np.ndarray], edges: np.ndarray, tolerance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A rule whose error on each panel is within ``tolerance`` for each column of f(nodes)."""

    def integrals(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        nodes, weights = rule(low, high, 12)
        return np.einsum("pn,pnc->pc", weights, f(nodes.ravel()).reshape(*nodes.shape, -1))

    low, high = edges[:-1], edges[1:]
    whole, kept = integrals(low, high), []
    for _ in range(60):
        middle = (low + high) / 2
        low, high = np.r_[low, middle], np.r_[middle, high]
        halves = integrals(low, high)
        error = np.abs(halves[: len(whole)] + halves[len(whole) :] - whole)
        good = np.tile(np.all(error <= tolerance, axis=1), 2)
        kept.append(rule(low[good], high[good], 12))
        low, high, whole = low[~good], high[~good], halves[~good]
        if not low.size:
            nodes, weights = zip(*kept, strict=True)
            return np.concatenate(nodes).ravel(), np.concatenate(weights).ravel()
        if low.size > 100_000:
            break
    raise Refused("the integral over the zone did not converge; try fewer lags or a finite L")
