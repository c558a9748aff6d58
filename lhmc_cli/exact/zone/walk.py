"""Zone integrals for lex, whose M^D depends on p only through Z = Σ e^(ip_μ) (eq:x16).

Z = R e^(iθ) is a random walk of d unit steps. Its θ is uniform, and a rule for y = d − R is built
one step at a time, so the integral is two-dimensional in any d.
"""

from functools import lru_cache

import numpy as np

from lhmc_cli.exact.zone import panels
from lhmc_cli.exact.zone.profile import Series

_ORDER = 14


class Walk:
    """Nodes of shape (radii, angles). ``split`` cuts every panel, to check convergence."""

    def __init__(self, d: int, mass: float, reach: int, split: int) -> None:
        self.mass, self.even, self.split = mass, 3 + reach // 2, split
        y = self._radii(d)[:, None]
        # Σ sin p = R sin θ matters down to the scale of λ itself.
        edges = panels.graded(mass**2 / (4 * d), np.pi, self.even + reach * (d - 1) // 4, split)
        self.theta, self.theta_weights = panels.flat_rule(edges, 10)
        self.lam = mass**2 + 2 * y + 4 * (d - y) * np.sin(self.theta / 2) ** 2
        self.sines = (d - y) * np.sin(self.theta)
        self.measures: dict[tuple[int, ...], np.ndarray] = {}

    def _edges(self, steps: int) -> np.ndarray:
        return panels.graded(self.mass**2 / 4, steps, 2 * steps + self.even - 3, self.split)

    def _radii(self, steps: int) -> np.ndarray:
        return np.zeros(1) if steps == 1 else panels.flat_rule(self._edges(steps), _ORDER)[0]

    def _measure(self, r: tuple[int, ...]) -> np.ndarray:
        """Weights on y for e^(i r·p), less its factor e^(iθ Σr)."""
        if len(r) == 1:
            return np.ones(1)
        if r not in self.measures:
            edges = panels.graded(self.mass / 2, np.pi, 2 * self.even, self.split)
            delta, weights = panels.flat_rule(edges, 10)
            y = self._radii(len(r) - 1)[:, None]
            R = len(r) - 1 - y
            Z = R + np.exp(1j * delta)
            after = y + 4 * R * np.sin(delta / 2) ** 2 / (R + 1 + np.abs(Z))
            phase = np.cos(r[-1] * delta - sum(r) * np.angle(Z))
            mass = self._measure(r[:-1])[:, None] * phase * weights / np.pi
            self.measures[r] = panels.compress(
                self._edges(len(r)), _ORDER, after.ravel(), mass.ravel()
            )
        return self.measures[r]

    def weight(self, series: Series) -> np.ndarray:
        """The weight of each node, for a trigonometric polynomial times a function of Z."""
        by_charge: dict[int, np.ndarray] = {}
        for r, c in series.items():
            # Axes may be exchanged, and all reflected at once.
            same = max(tuple(sorted(r)), tuple(sorted(-step for step in r)))
            by_charge[sum(same)] = by_charge.get(sum(same), 0) + c * self._measure(same)
        terms = (np.outer(w, np.cos(n * self.theta)) for n, w in by_charge.items())
        return sum(terms, np.zeros(self.lam.shape)) * self.theta_weights / np.pi


walk = lru_cache(maxsize=4)(Walk)
