"""The sparse precision matrix Q of any geometry: its solves, its factor and its extreme modes."""

import math
import threading
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from lhmc_cli.errors import LhmcError, Refused
from lhmc_cli.model.geometry import Geometry, node_name
from lhmc_cli.model.krylov import dot, lowest_eigenvalue
from lhmc_cli.model.lattice import Lattice

_DENSE = 500  # nodes, up to which eigenvalues come from the dense matrix
_ALWAYS_FACTORED = 4000  # nodes
_FACTOR_NODES, _FACTOR_WIDTH = 250_000, 1000
_MOST_FILL = 4e7  # entries; such a factor takes seconds, and some 1.5 GB
_BALLS = 2000, 8000  # nodes
_PRODUCTS_PER_FILL = 100  # an entry of the factor costs as much as this many in a product with Q
_SINGULAR = 1e-13  # of the diagonal


def _factored(matrix: Any) -> Any:
    from scipy import sparse
    from scipy.sparse.linalg import splu

    matrix = sparse.csc_matrix(matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})


def _fill_per_node(matrix: Any) -> float:
    """Only the pattern matters, so the values are made safely dominant."""
    from scipy import sparse

    pattern = (matrix != 0) * 1.0
    return _factored(pattern + sparse.diags_array(pattern.sum(axis=1))).L.nnz / matrix.shape[0]


class Precision:
    """Q = m² + diagonal − W, with D on its diagonal. Making one proves it positive definite."""

    def __init__(self, geometry: Geometry, lattice: Lattice, m2: float) -> None:
        from scipy import sparse

        self.geometry, self.m2, self.edges = geometry, m2, geometry.edges(lattice)
        self.D = m2 + self.edges.diagonal
        W = self.edges.matrix()
        self.Q = sparse.csr_array(sparse.diags_array(self.D) - W)
        self.lock, self.products = threading.RLock(), 0
        if self.D.min() <= 0:
            node = int(np.argmin(self.D))
            raise self._indefinite(node, f"its diagonal entry is {self.D[node]:g} at")
        # Gershgorin's bound on the eigenvalues of D⁻¹Q, row by row.
        self.margins = (m2 + (self.edges.diagonal - abs(W).sum(axis=1))) / self.D
        if self.margins.min() <= _SINGULAR and not self._dominant():
            trial = np.random.default_rng(0).standard_normal(len(self.D))
            self.solve(trial[:, None] if self.factor_fits else trial)

    def _indefinite(self, node: int, why: str) -> LhmcError:
        name = node_name(node, getattr(self.geometry, "labels", ()))
        remedy = "give a larger m" if self.m2 > 0 else "give -m above 0"
        return LhmcError(
            f"Q of {self.geometry.name} is not positive definite: {why} {name}; {remedy}"
        )

    def _dominant(self) -> bool:
        """Taussky's test: no margin is negative, and each component has a positive one."""
        from scipy.sparse.csgraph import connected_components

        if self.margins.min() < -_SINGULAR:
            return False
        labels = connected_components(self.Q, directed=False)[1]
        free = np.bincount(labels, self.margins > _SINGULAR)[labels] == 0
        if free.any() and np.all(self.edges.weight > 0):
            raise self._indefinite(
                int(np.argmax(free)),
                "it is singular, as nothing holds the level of the nodes joined to",
            )
        return not free.any()

    @cached_property
    def width(self) -> int:
        """The bandwidth in a good order, which is about the size of a cut across the graph."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        rank, entries = np.argsort(reverse_cuthill_mckee(self.Q, True)), self.Q.tocoo()
        return int(np.abs(rank[entries.row] - rank[entries.col]).max())

    @cached_property
    def fill(self) -> float:
        """About the entries of the factor, from how they grow between two balls of nodes."""
        from scipy.sparse.csgraph import breadth_first_order, reverse_cuthill_mckee

        size = len(self.D)
        if size <= _BALLS[1]:
            return size * min(size, self.width) / 2
        order = reverse_cuthill_mckee(self.Q, True)
        ball = breadth_first_order(self.Q, order[size // 2], return_predecessors=False)
        order = ball if len(ball) >= _BALLS[1] else order
        small, large = (_fill_per_node(self.Q[order[:n]][:, order[:n]]) for n in _BALLS)
        growth = math.log(large / small) / math.log(_BALLS[1] / _BALLS[0])
        return size * min(large * (size / _BALLS[1]) ** max(growth, 0), self.width + 1)

    @property
    def factor_fits(self) -> bool:
        """This decides how a chain starts, so it is part of what a seed means."""
        size = len(self.D)
        narrow = size <= _FACTOR_NODES and self.width <= _FACTOR_WIDTH
        return size <= _ALWAYS_FACTORED or (narrow and self.fill <= _MOST_FILL)

    @cached_property
    def _factor(self) -> Any:
        """Without pivoting, LU is Cholesky's LDLᵀ."""
        from scipy import sparse

        try:
            # The last digit of a shift keeps SuperLU from stopping, nameless, at an exact zero.
            factor = _factored(self.Q + sparse.diags_array(self.D * 2.0**-51))
        except RuntimeError:
            raise self._indefinite(int(np.argmin(self.margins)), "it is singular; see") from None
        nodes = np.argsort(factor.perm_c)
        bad = ~(factor.U.diagonal() > _SINGULAR * self.D[nodes]) | (
            np.argsort(factor.perm_r) != nodes
        )
        if bad.any():
            raise self._indefinite(int(nodes[np.argmax(bad)]), "its Cholesky factor fails at")
        return factor

    @cached_property
    def root(self) -> Any:
        """A sparse C with C Cᵀ = Q."""
        from scipy import sparse

        with self.lock:
            factor = self._factor
            return sparse.csr_array(factor.L @ sparse.diags_array(np.sqrt(factor.U.diagonal())))[
                factor.perm_c
            ]

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Q⁻¹b. One column takes conjugate gradients, until they have cost as much as a factor."""
        if b.ndim == 1 and len(b) > _ALWAYS_FACTORED and "_factor" not in vars(self):
            budget = _PRODUCTS_PER_FILL * self.fill / self.Q.nnz if self.factor_fits else math.inf
            if (x := self._conjugate_gradients(b, budget)) is not None:
                return x
        with self.lock:
            return self._factor.solve(b)

    def _conjugate_gradients(self, b: np.ndarray, budget: float) -> np.ndarray | None:
        """Written out, since a direction of negative curvature is what names a faulty node."""
        x, r = np.zeros_like(b), b.copy()
        p = r / self.D
        first = size = dot(r, p)
        for _ in range(100_000):
            if size <= 1e-26 * first:
                return x
            self.products += 1
            if self.products > budget:
                return None
            Qp = self.Q @ p
            curvature = dot(p, Qp)
            if curvature <= _SINGULAR * dot(p, self.D * p):
                raise self._indefinite(
                    int(np.argmax(np.abs(p))), "the action falls along a direction that peaks at"
                )
            x += size / curvature * p
            r -= size / curvature * Qp
            z = r / self.D
            before, size = size, dot(r, z)
            p = z + size / before * p
        raise Refused("Q is too ill-conditioned to solve without a factor; try a larger m")

    @cached_property
    def scaled(self) -> Any:
        """D^-½ Q D^-½, which has the eigenvalues of D⁻¹Q."""
        from scipy import sparse

        scale = sparse.diags_array(self.D**-0.5)
        return sparse.csr_array(scale @ self.Q @ scale)

    def _lowest_of(self, matrix: Any, start: np.ndarray) -> float:
        if len(start) <= _DENSE:
            return float(np.linalg.eigvalsh(matrix.toarray())[0])
        return lowest_eigenvalue(matrix.dot, start, 1e-11 if len(start) <= _FACTOR_NODES else 1e-6)

    @cached_property
    def lowest(self) -> float:
        """The least eigenvalue of D⁻¹Q. If no weight is negative its mode is positive (Perron)."""
        start = np.sqrt(self.D)
        if np.any(self.edges.weight < 0):
            start = np.random.default_rng(0).standard_normal(len(start))
        return self._lowest_of(self.scaled, start)

    @cached_property
    def jacobi_gap(self) -> float:
        """1 − ρ, with ρ the spectral radius of I − D⁻¹Q."""
        if np.all(self.edges.weight > 0):
            return self.lowest
        start = np.random.default_rng(0).standard_normal(len(self.D))
        return min(self.lowest, 2 + self._lowest_of(-self.scaled, start))

    @property
    def bounds(self) -> tuple[float, float]:
        """On the eigenvalues of D⁻¹Q: Gershgorin's where that is of use, else below Lanczos's."""
        margin = float(self.margins.min())
        return margin if margin > 1e-4 else max(margin, 0.9 * self.lowest), 2 - margin


precision = lru_cache(2)(Precision)


def check_definite(geometry: Geometry, lattice: Lattice, m2: float) -> None:
    """A box needs no matrix for that, unless there is a node to name."""
    if not geometry.gridded or geometry.lowest(lattice) + m2 <= 1e3 * _SINGULAR:
        precision(geometry, lattice, m2)


def solved(geometry: Geometry, lattice: Lattice, m2: float, b: np.ndarray) -> np.ndarray:
    """Q⁻¹b; on a grid by its modes."""
    if not geometry.gridded:
        return precision(geometry, lattice, m2).solve(b)
    values = m2 + geometry.eigenvalues(lattice)
    if geometry.periodic:
        modes = np.fft.fftn(b.reshape(lattice.shape)) / values.reshape(lattice.shape)
        return np.fft.ifftn(modes).real.ravel()
    return geometry.in_modes(lattice, geometry.in_modes(lattice, b) / values, inverse=True)
