"""The free gauge field, as a sum over independent blocks of links.

Q is singular, so the variable is x = Q^½ A, which is white where it is not 0. A step takes it to
Mx, and for an observable x†Kx the covariance is Σ tr(K Mᵗ K M†ᵗ) over the blocks. A chessboard has
a block for each pair p and p + π. Lex has one for each p at L = inf, and otherwise only one.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import Refused
from lhmc_cli.exact.covariance import Covariance
from lhmc_cli.exact.matrices import gauge
from lhmc_cli.exact.matrices.gauge import adjoint
from lhmc_cli.model.observables import Term
from lhmc_cli.model.runs import Run

_CHUNK = 512  # blocks at a time
_MOST_DOUBLINGS, _DECAYED = 60, 1e-8
_ZERO = 1e-24  # a p̂² that is only rounding


class Blocks(NamedTuple):
    weights: np.ndarray
    M: np.ndarray
    K: np.ndarray


def _whitened(term: Term, p: np.ndarray) -> Iterator[np.ndarray]:
    """Q^½, the projector on the modes that it keeps, and K."""
    Q, square = gauge.precision(p), gauge.squared(p)
    inverse = np.divide(1, square, out=np.zeros_like(square), where=square > _ZERO)
    yield from (Q * np.sqrt(inverse), Q * inverse, gauge.form(term, p) * inverse)


def _step(run: Run, root: np.ndarray, projector: np.ndarray, N: np.ndarray) -> np.ndarray:
    sweeps = {
        zeta: projector - root @ np.linalg.solve(gauge.splitting(N, run.lattice.d, zeta), root)
        for zeta in set(run.zetas)
    }
    M = sweeps[run.zetas[0]]
    for zeta in run.zetas[1:]:
        M = sweeps[zeta] @ M
    return np.linalg.matrix_power(M, run.every)


def _by_parity(here: np.ndarray, opposite: np.ndarray) -> np.ndarray:
    """On the even and then the odd sites, from the blocks at p and at p + π."""
    same, other = (here + opposite) / 2, (here - opposite) / 2
    return np.block([[same, other], [other, same]])


def _at(run: Run, term: Term, p: np.ndarray, weights: np.ndarray) -> Blocks:
    d, Q = run.lattice.d, gauge.precision(p)
    if run.scheme.kind == "lex":
        root, projector, K = _whitened(term, p)
        behind = np.exp(-1j * p)
        N = np.tril(Q, -1) - np.eye(d) * (behind.sum(axis=1, keepdims=True) - behind)[:, None]
    else:
        root, projector, K = map(_by_parity, _whitened(term, p), _whitened(term, p + np.pi))
        parity, direction = np.divmod(np.arange(2 * d), d)
        rank = 2 * direction + parity if run.scheme.kind == "even-odd" else np.arange(2 * d)
        N = _by_parity(Q, gauge.precision(p + np.pi)) * (rank[:, None] > rank)
    return Blocks(weights, _step(run, root, projector, N), K)


def at_momenta(run: Run, term: Term, p: np.ndarray, weights: np.ndarray) -> Iterator[Blocks]:
    with feedback.progress("momenta", len(p)) as advance:
        for first in range(0, len(p), _CHUNK):
            yield _at(run, term, p[first : first + _CHUNK], weights[first : first + _CHUNK])
            advance(_CHUNK)


def _chessboard(run: Run, term: Term) -> Iterator[Blocks]:
    """The four momenta ±p and ±p + π give the same."""
    lattice, k = run.lattice, run.lattice.coordinates().astype(np.int64)
    half = np.array(lattice.shape) // 2
    first = np.arange(lattice.volume)
    for image in (-k, half + k, half - k):
        first = np.minimum(first, np.ravel_multi_index(tuple(image.T), lattice.shape, "wrap"))
    kept, counts = np.unique(first, return_counts=True)
    return at_momenta(run, term, lattice.angles(k[kept]), counts)


def _whole(run: Run, term: Term) -> Iterator[Blocks]:
    p, dense = gauge.momenta(run.lattice), partial(gauge.on_torus, run.lattice)
    root, projector, K = map(dense, _whitened(term, p))
    M = _step(run, root, projector, gauge.earlier_on_torus(run, dense(gauge.precision(p))))
    yield Blocks(np.ones(1), M[None], K[None])


def is_whole(run: Run) -> bool:
    return run.scheme.kind == "lex" or not run.lattice.even


def _trace(blocks: Blocks, X: np.ndarray) -> float:
    return float(blocks.weights @ np.einsum("bij,bji->b", blocks.K, X).real)


def _later(blocks: Blocks) -> np.ndarray:
    """Σ Mᵗ K M†ᵗ from t = 1, by doubling the number of terms."""
    M = blocks.M
    X = M @ blocks.K @ adjoint(M)
    for _ in range(_MOST_DOUBLINGS):
        if np.abs(M).max() * M.shape[-1] ** 0.5 < _DECAYED:
            return X
        X, M = X + M @ X @ adjoint(M), M @ M
    raise Refused("the chain has a mode that never decays, so A does not exist")


class Summed(Covariance):
    method = "gauge-blocks"

    def __init__(self, blocks: Callable[[], Iterator[Blocks]]) -> None:
        self.blocks = blocks

    @cached_property
    def _sums(self) -> list[float]:
        each = [(_trace(own, own.K), _trace(own, _later(own))) for own in self.blocks()]
        return list(map(math.fsum, zip(*each, strict=True)))

    def variance(self) -> float:
        return self._sums[0]

    def total(self) -> float:
        return self._sums[1]

    def lags(self, n: int) -> np.ndarray:
        values = np.zeros(n + 1)
        for own in self.blocks():
            X, back = own.K, adjoint(own.M).copy()
            for t in range(n + 1):
                values[t] += _trace(own, X)
                X = own.M @ X @ back
        return values

    def rate(self) -> float:
        largest = max(np.abs(np.linalg.eigvals(own.M)).max() for own in self.blocks())
        return -2 * math.log(largest) if largest else math.inf


def finite(run: Run, term: Term) -> Covariance:
    return Summed(partial(_whole if is_whole(run) else _chessboard, run, term))
