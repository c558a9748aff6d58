"""What a fit knows of its points' errors: how to weight them, and what its χ² then means."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

_DETERMINED = 3  # degrees of freedom for each point, from which the inverse is worth its noise
_SINGULAR = 1e-11  # an eigenvalue of the correlation matrix
_ROUNDING, _RESOLVED = 1e-15, 1e-12  # relative errors: of a float, and the least that χ² can use


@dataclass(frozen=True)
class Noise:
    """``correlation`` is None for independent points. It was estimated with ``dof`` degrees of
    freedom, which are infinite if it is exact.
    """

    sigma: np.ndarray
    correlation: np.ndarray | None = None
    dof: float = math.inf

    def take(self, keep: np.ndarray) -> "Noise":
        own = None if self.correlation is None else self.correlation[np.ix_(keep, keep)]
        return Noise(self.sigma[keep], own, self.dof)

    def resolved(self, y: np.ndarray) -> "Noise":
        """A point that is exact, as s·s = 1 is, must not make the model's rounding into χ²."""
        exact = (self.sigma > 0) & (self.sigma < _ROUNDING * np.abs(y))
        return replace(self, sigma=np.where(exact, _RESOLVED * np.abs(y), self.sigma))

    @cached_property
    def _inverse_root(self) -> np.ndarray | None:
        if self.correlation is None or self.dof < _DETERMINED * len(self.sigma):
            return None
        values, vectors = np.linalg.eigh(self.correlation)
        return (vectors / np.sqrt(values)).T if values[0] > _SINGULAR else None

    @property
    def inverted(self) -> bool:
        """Whether the weights are the inverse covariance. If not, they are 1/σ²."""
        return self._inverse_root is not None

    @property
    def _left(self) -> np.ndarray | None:
        """The correlation that is left between weighted points."""
        return None if self.inverted else self.correlation

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """Residuals, or the columns of a Jacobian, in units whose squares add up to χ²."""
        scaled = (values.T / self.sigma).T
        return scaled if self._inverse_root is None else self._inverse_root @ scaled

    def errors(self, response: np.ndarray, chi2: float) -> np.ndarray:
        """Of parameters that move by ``response`` times the weighted residuals."""
        if (left := self._left) is not None:
            return np.sqrt(np.einsum("ij,ij->i", response @ left, response).clip(0))
        spread = np.linalg.norm(response, axis=1)
        if not self.inverted:
            return spread
        # The fit has used the noise in the matrix to its own advantage (Rao, 1967).
        spare = len(self.sigma) - len(response)
        return spread * math.sqrt((1 + chi2 / self.dof) / (1 - spare / self.dof))

    def p_value(self, jacobian: np.ndarray, chi2: float) -> float:
        """With the inverse, χ² is Hotelling's T². Without, it is a weighted sum of squares (Bruno
        and Sommer, arXiv:2209.14188), whose law is taken from its first two moments.
        """
        from scipy.special import chdtrc, fdtrc

        spare, K = float(len(self.sigma) - jacobian.shape[1]), self.dof
        if (left := self._left) is None:
            if not self.inverted or math.inf == K:
                return float(chdtrc(spare, chi2))
            return float(fdtrc(spare, K - spare + 1, chi2 * (K - spare + 1) / (K * spare)))
        basis = np.linalg.qr(jacobian / np.abs(jacobian).max(axis=0))[0]
        projected = left - basis @ (basis.T @ left)
        expected, square = np.trace(projected), np.sum(projected * projected.T)
        if not expected > 1e-12:
            return math.nan
        unbiased = (square - expected**2 / K) / (1 - 1 / K) / (1 + 2 / K) if K > 1 else square
        terms = float(np.clip(expected**2 / max(unbiased, 1e-300), 1, spare))
        if math.inf == K:
            return float(chdtrc(terms, chi2 * terms / expected))
        return float(fdtrc(terms, terms * K, chi2 / expected))


def response_of(jacobian: np.ndarray) -> np.ndarray | None:
    """The pseudo-inverse of a weighted Jacobian; None if its columns are not independent."""
    norms = np.abs(jacobian).max(axis=0)
    if not (np.all(np.isfinite(jacobian)) and norms.all()):
        return None
    left, singular, right = np.linalg.svd(jacobian / norms, full_matrices=False)
    if not np.all(singular > 1e-13 * singular[:1]):
        return None
    return (right.T / singular) @ left.T / norms[:, None]
