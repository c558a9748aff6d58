"""Any geometry by dense algebra, in the basis Rφ with Q = RᵀR, where the field has unit covariance.

With B = D/ζ + the edges to earlier sites, a sweep has E = I − M = R B⁻¹ Rᵀ; the reverse has Eᵀ.
"""

from dataclasses import replace

import numpy as np

from lhmc_cli.exact.algebra.sparse_forms import SparseForm
from lhmc_cli.exact.covariance import compose
from lhmc_cli.model.runs import Run


class Whitened:
    def __init__(self, run: Run) -> None:
        self.run, self.Q = run, run.precision().Q.toarray()
        self.R = np.linalg.cholesky(self.Q).T

    def vector(self, a: np.ndarray) -> np.ndarray:
        """Of a·φ."""
        from scipy.linalg import solve_triangular

        return solve_triangular(self.R, a, trans="T")

    def kernel(self, form: SparseForm) -> np.ndarray:
        """Of φᵀKφ."""
        rest = replace(form, energy=0)
        K = self.vector(self.vector(rest.dense(self.Q)).T) if rest else 0
        return K + form.energy / 2 * np.eye(len(self.Q))

    def deficit(self) -> np.ndarray:
        from scipy.linalg import solve_triangular

        order, sweeps = self.run.order(), []
        Q, R = self.Q[np.ix_(order, order)], self.R[:, order]
        for zeta in self.run.zetas:
            B = np.tril(Q, -1) + np.diag(np.diag(Q) / zeta.value)
            E = R @ solve_triangular(B, R.T, lower=True)
            sweeps += [E if direction > 0 else E.T for direction in self.run.scheme.directions]
        return compose(sweeps, self.run.every)
