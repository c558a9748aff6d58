"""A user's own linear sampler φ′ = Mφ + Pπ, given by M and either P or the precision matrix."""

from collections.abc import Mapping

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.exact.covariance import Covariance, Deferred
from lhmc_cli.exact.limits import FLOPS, Task
from lhmc_cli.exact.routes.dense import DenseLinear
from lhmc_cli.exact.routes.stein import DenseQuadratic, stein

OBSERVABLES = ("mag", "mag2", "phi2", "energy")
_TOLERANCE = 1e-7


def _real(arrays: Mapping[str, np.ndarray], name: str) -> np.ndarray:
    array = arrays[name]
    if array.dtype.kind not in "fiub" or not np.all(np.isfinite(array)):
        raise LhmcError(f"{name} must hold finite real numbers; use the position basis")
    return array.astype(float)


class Sampler:
    """Checks on construction that the sampler is stable and has the stated distribution."""

    def __init__(self, arrays: Mapping[str, np.ndarray], task: Task) -> None:
        self.arrays = arrays
        M = _real(arrays, "M")
        if M.ndim != 2 or M.shape[0] != M.shape[1] or not M.size:
            raise LhmcError(f"M must be a square matrix, not of shape {M.shape}")
        self.size = size = len(M)
        seconds = (200 + 2 * task.lags) * 2 * size**3 / FLOPS
        seconds += task.spectral_seconds(size) if task.spectral else 0
        task.allow(seconds, 80.0 * size**2, "try a smaller sampler")
        precision = next((name for name in ("precision", "Q") if name in arrays), None)
        if precision is None and "P" not in arrays:
            raise LhmcError("a sampler needs P or precision beside M; add one to the NPZ")
        radius = np.abs(np.linalg.eigvals(M)).max()
        if radius > 1 - 1e-8:
            raise LhmcError(
                f"the sampler is unstable: M has spectral radius {radius:.10g}, "
                "which must be below 1 - 1e-8"
            )
        self.exponential_time = float(-1 / np.log(radius)) if radius else 0.0
        self.E = np.eye(size) - M
        noise = self._noise() if "P" in arrays else None
        if precision is not None:
            self.sigma = self._covariance(precision)
            _check_stationary(M, self.sigma, noise, precision)
        elif noise is not None:
            self.sigma = stein(self.E, noise)

    def _noise(self) -> np.ndarray:
        P = _real(self.arrays, "P")
        if P.ndim != 2 or len(P) != self.size:
            raise LhmcError(f"P must be a matrix with {self.size} rows, not of shape {P.shape}")
        return P @ P.T

    def _covariance(self, name: str) -> np.ndarray:
        Q = _real(self.arrays, name)
        if Q.shape != self.E.shape:
            raise LhmcError(f"{name} must have the shape of M, {self.E.shape}, not {Q.shape}")
        if np.abs(Q - Q.T).max() > _TOLERANCE * np.abs(Q).max() or np.linalg.eigvalsh(Q)[0] <= 0:
            raise LhmcError(f"{name} must be symmetric and positive definite")
        return np.linalg.inv((Q + Q.T) / 2)

    def own_observables(self) -> list[str]:
        """The arrays that are not part of the sampler and have the shape of an observable."""
        shapes = [(self.size,), (self.size, self.size)]
        own = [name for name, array in self.arrays.items() if array.shape in shapes]
        return [name for name in own if name not in ("M", "P", "Q", "precision")]

    def plan(self, name: str) -> Covariance:
        """For a vector a the observable is a·φ, and for a matrix K it is φᵀKφ."""
        ones = np.full(self.size, self.size**-0.5)
        if name in self.own_observables():
            K = _real(self.arrays, name)
        elif name == "energy":
            K = np.linalg.pinv(self.sigma, hermitian=True) / 2
        elif name in OBSERVABLES:
            K = {"mag": ones, "mag2": np.outer(ones, ones), "phi2": np.eye(self.size)}[name]
        else:
            known = ", ".join([*OBSERVABLES, *self.own_observables()])
            raise LhmcError(
                f"this sampler has no observable '{name}'; use {known}, "
                f"or add a vector or matrix of size {self.size} to the NPZ"
            )
        sigma = self.sigma
        if K.ndim == 1:
            return DenseLinear(self.E, K, sigma @ K)
        K = (K + K.T)[None] / 2
        return Deferred("stein", lambda: DenseQuadratic(self.E[None], K, 2 * sigma @ K @ sigma))


def _check_stationary(
    M: np.ndarray, sigma: np.ndarray, noise: np.ndarray | None, name: str
) -> None:
    """Σ = MΣMᵀ + PPᵀ, in units where Σ = I so that small directions count as much as large."""
    white = np.linalg.inv(np.linalg.cholesky(sigma))
    needed = white @ (sigma - M @ sigma @ M.T) @ white.T
    if noise is None:
        lowest = np.linalg.eigvalsh(needed)[0]
        if lowest < -_TOLERANCE:
            raise LhmcError(
                f"M is inconsistent with {name}: no noise can keep that distribution, since "
                f"Sigma - M Sigma M^T has a negative eigenvalue ({lowest:.3g} of Sigma)"
            )
    elif (error := np.abs(needed - white @ noise @ white.T).max()) > _TOLERANCE:
        raise LhmcError(
            f"M and P are inconsistent with {name}: Sigma = M Sigma M^T + P P^T fails by "
            f"{error:.3g} of Sigma; correct them, or leave one out"
        )
