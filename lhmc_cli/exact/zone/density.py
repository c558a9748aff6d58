"""The density of states of x = λ − m² = Σ (2 − 2 cos p_μ), weighted by Π cos(r_μ p_μ).

It turns the zone integral of any function of λ into a one-dimensional one. The density is
singular only at the van Hove points x = 4k. Between two of them, x = 4k + u, it is smooth in
z = ln(u/(4 − u)), and is tabulated in z by convolving one axis at a time.
"""

import math
from collections import defaultdict
from functools import lru_cache

import numpy as np

from lhmc_cli.exact.zone import panels
from lhmc_cli.exact.zone.profile import Series

_ORDER = 18


def _logistic(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return 1 / (1 + np.exp(-z)), 1 / (1 + np.exp(z))


def _edges(extent: float, reach: int) -> np.ndarray:
    """Panels in z, narrower towards the middle and where cos(reach · p) oscillates."""
    half = [0.0]
    while half[-1] < extent:
        z = half[-1]
        half.append(z + 1 / max(0.25, 0.5 * (z < 8), reach / 8 / math.cosh(z / 2)))
    return np.r_[-np.array(half[:0:-1]), half]


class Density:
    def __init__(self, d: int, mass: float, reach: int) -> None:
        self.d, self.mass = d, mass
        # Cut where what lies beyond is below 1e-12 of the peak at x ~ m².
        extent = (56 if d == 1 else 30) + max(0, -2 * math.log(mass))
        self.edges = _edges(extent, 2 * reach)
        self.inner = panels.flat_rule(_edges(60, 2 * reach), 10)
        self.tables: dict[tuple[tuple[int, ...], int], np.ndarray] = {}

    def _value(self, r: tuple[int, ...], k: int, u: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """The density for the axes in r at x = 4k + u, where ``rest`` is 4 − u."""
        if len(r) > 1:
            return panels.interpolate(self.edges, self._table(r, k), np.log(u / rest))
        plain = 1 / (np.pi * np.sqrt(u * rest))
        return plain * np.cos(2 * r[0] * np.arctan(np.sqrt(u / rest))) if r[0] else plain

    def _table(self, r: tuple[int, ...], k: int) -> np.ndarray:
        if (r, k) not in self.tables:
            z = panels.rule(self.edges[:-1], self.edges[1:], _ORDER)[0]
            s, s_rest = _logistic(self.inner[0])
            measure = self.inner[1] * s * s_rest
            table = np.zeros(z.shape)
            for row, nodes in zip(table, z, strict=True):
                u, rest = (4 * x[:, None] for x in _logistic(nodes))
                if k < len(r) - 1:  # the last axis gives less than u
                    last = self._value(r[-1:], 0, u * s, rest + u * s_rest)
                    row += (u * last * self._value(r[:-1], k, u * s_rest, rest + u * s)) @ measure
                if k > 0:  # it gives more than u
                    last = self._value(r[-1:], 0, u + rest * s, rest * s_rest)
                    others = self._value(r[:-1], k - 1, u + rest * s_rest, rest * s)
                    row += (rest * last * others) @ measure
            self.tables[r, k] = table
        return self.tables[r, k]

    def eigenvalues(self, k: int, z: np.ndarray) -> np.ndarray:
        """λ_p and λ_(p+π), shape (n, 2)."""
        s, s_rest = _logistic(z)
        return self.mass**2 + 4 * np.stack([k + s, self.d - 1 - k + s_rest], axis=1)

    def weight(self, series: Series, k: int, z: np.ndarray) -> np.ndarray:
        """The density per unit z, weighted by a trigonometric polynomial."""
        s, s_rest = _logistic(z)
        terms = (c * self._value(r, k, 4 * s, 4 * s_rest) for r, c in folded(series).items())
        return sum(terms, np.zeros(z.shape)) * 4 * s * s_rest

    def rule(self, series: Series | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Nodes (λ_p, λ_(p+π)), and weights for a smooth function of them times a polynomial."""
        z, weights = panels.flat_rule(self.edges, 12)
        series = {(0,) * self.d: 1.0} if series is None else series
        pieces = range(self.d)
        lam = np.concatenate([self.eigenvalues(k, z) for k in pieces])
        return lam, np.concatenate([weights * self.weight(series, k, z) for k in pieces])


def folded(series: Series) -> Series:
    """λ is unchanged by reflections and exchanges of the axes, so such terms integrate alike."""
    result: Series = defaultdict(float)
    for r, c in series.items():
        result[tuple(sorted(map(abs, r)))] += c
    return result


density = lru_cache(maxsize=8)(Density)
