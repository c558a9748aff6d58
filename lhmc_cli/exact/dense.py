"""Covariances from a dense update matrix, held as its deficit E = I − M."""

import math
from functools import cached_property

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import Refused
from lhmc_cli.exact.covariance import Covariance, Poles, compose, from_deficit, iterate, joined

NO_OVERLAP = 1e-10


def dagger(A: np.ndarray) -> np.ndarray:
    flipped = A.swapaxes(-1, -2)
    return flipped.conj() if np.iscomplexobj(A) else flipped


def stein(E: np.ndarray, W: np.ndarray) -> np.ndarray:
    """X = Σ_{t≥0} M^t W M^t†, doubling the number of terms at each pass. Takes stacks too."""
    identity = np.eye(E.shape[-1], dtype=E.dtype)
    X, done = W, 0.0
    with feedback.progress("Stein equation", 1) as advance:
        for _ in range(200):
            M = identity - E
            # What is left of the sum is M X∞ M†, so ‖M‖² bounds its relative size.
            if np.max(np.sum(np.abs(M) ** 2, axis=(-1, -2))) < 1e-15:
                return X
            X = X + M @ X @ dagger(M)
            E = E + E @ M
            advance((1 - done) / 6)
            done += (1 - done) / 6
    raise Refused("the chain has a mode that never decays, so A does not exist; use zeta < 2")


def _modes(E: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Decay rates, with unit left and right eigenvectors as columns."""
    from scipy.linalg import eig

    deficits, left, right = eig(E, left=True)
    return from_deficit(deficits)[0], left, right


def _resolved(rate: float) -> float:
    if rate < 1e-8:
        raise Refused("the exponential time is above 1e8, past what this route resolves")
    # An eigenvalue this small is a zero with rounding error.
    return rate if rate < 30 else math.inf


class DenseLinear(Covariance):
    """Cov(t) = u·M^t v."""

    method = "dense"

    def __init__(self, E: np.ndarray, u: np.ndarray, v: np.ndarray) -> None:
        self.E, self.u, self.v = E, u, v

    @cached_property
    def M(self) -> np.ndarray:
        return np.eye(len(self.E)) - self.E

    def variance(self) -> float:
        return float(self.u @ self.v)

    def lags(self, n: int) -> np.ndarray:
        if n <= 8 * len(self.E):
            return iterate(self.v, lambda v: self.M @ v, lambda v: self.u @ v, n)
        # Cov(iB + j) = (u M^j)·(M^(iB) v): 2√n products with a vector instead of n.
        block = math.isqrt(n) + 1
        stride = compose([self.E], block)
        rows, columns = [self.u], [self.v]
        for _ in range(block - 1):
            rows.append(rows[-1] @ self.M)
            columns.append(columns[-1] - stride @ columns[-1])
        return (np.array(columns) @ np.array(rows).T).ravel()[: n + 1]

    def total(self) -> float:
        return float(self.u @ np.linalg.solve(self.E, self.v - self.E @ self.v))

    def poles(self) -> Poles:
        from lhmc_cli.exact.fractions import linear_poles

        return linear_poles(self.M, self.u, self.v)

    def rate(self) -> float:
        rates, left, right = _modes(self.E)
        seen = np.abs(self.u @ right) > NO_OVERLAP * np.linalg.norm(self.u)
        fed = np.abs(self.v @ left.conj()) > NO_OVERLAP * np.linalg.norm(self.v)
        return _resolved(rates[seen & fed].min(initial=math.inf))


class DenseQuadratic(Covariance):
    """Cov(t) = Σ_blocks tr(K M^t W M^t†). For φᵀKφ, W is 2ΣKΣ. Arrays are (blocks, n, n)."""

    method = "stein"

    def __init__(self, E: np.ndarray, K: np.ndarray, W: np.ndarray) -> None:
        self.E, self.K, self.W = E, K, W

    def _step(self, W: np.ndarray) -> np.ndarray:
        M = np.eye(self.E.shape[-1], dtype=self.E.dtype) - self.E
        return M @ W @ dagger(M)

    def lags(self, n: int) -> np.ndarray:
        return iterate(self.W, self._step, lambda W: np.vdot(self.K, W), n)

    def total(self) -> float:
        return float(np.vdot(self.K, stein(self.E, self._step(self.W))).real)

    def poles(self) -> Poles:
        from lhmc_cli.exact.fractions import quadratic_poles

        M = np.eye(self.E.shape[-1]) - self.E
        return joined(map(quadratic_poles, M, self.K, self.W))

    def rate(self) -> float:
        slowest = math.inf
        for E, K, W in zip(self.E, self.K, self.W, strict=True):
            rates, left, right = _modes(E)
            # The overlap of a rank-one K with a pair of modes is the product of two small ones.
            seen = np.abs(dagger(right) @ K @ right) > 1e-14 * np.abs(K).max()
            fed = np.abs(dagger(left) @ W @ left) > 1e-14 * np.abs(W).max()
            slowest = min(slowest, np.add.outer(rates, rates)[seen & fed].min(initial=math.inf))
        return _resolved(slowest)
