"""Dense update matrices of a step in the position basis, and their means over random choices."""

from functools import reduce

import numpy as np

from lhmc_cli.exact.matrices import factors
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.runs import Run
from lhmc_cli.model.tunings import Zeta

MAX_QUADRATIC = 64  # sites; the quadratic matrix has V⁴ entries


def to_momentum(lattice: Lattice, A: np.ndarray) -> np.ndarray:
    """F A F†, with φ_p = V^(−1/2) Σ e^(−ip·x) φ_x. A wide A is taken as square blocks."""
    d, shape = lattice.d, lattice.shape
    rows = np.fft.fftn(A.reshape(*shape, -1), axes=range(d), norm="ortho")
    blocks = np.fft.ifftn(rows.reshape(-1, *shape), axes=range(1, d + 1), norm="ortho")
    return blocks.reshape(A.shape)


def to_position(lattice: Lattice, A: np.ndarray) -> np.ndarray:
    """F† A F, for an A that is real there."""
    return to_momentum(lattice, A.conj()).real


def sweep(run: Run, zeta: Zeta, direction: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """M and P of one sweep in the scheme's order (eq:x1)."""
    volume = run.lattice.volume
    inverse = np.linalg.inv(np.eye(volume) - factors.new_part(run, zeta, direction).dense(volume))
    O, noise = factors.old_part(run, zeta, direction), factors.noise_part(run, zeta)
    return inverse @ O.dense(volume), inverse * np.bincount(noise.row, noise.data, volume)


def update(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """M and P of a step. P has V columns for each sweep, since each draws its own noise."""
    sweeps = [sweep(run, *own) for own in factors.sweeps_of(run)] * run.every
    M, P = sweeps[0]
    for later, noise in sweeps[1:]:
        M, P = later @ M, np.hstack([later @ P, noise])
    return M, P


def _step(run: Run, sweeps: list[np.ndarray]) -> np.ndarray:
    return np.linalg.matrix_power(reduce(lambda first, then: then @ first, sweeps), run.every)


def mean_update(run: Run) -> np.ndarray:
    """The mean M of a randomised scheme. On a periodic lattice it is diagonal in momentum."""
    lattice, volume = run.lattice, run.lattice.volume
    if not run.geometry.periodic:
        hits = (factors.mean_hit(run, zeta).dense(volume) for zeta in run.zetas)
        return _step(run, [np.linalg.matrix_power(hit, volume) for hit in hits])
    diagonal = np.ones(volume, complex)
    for zeta in run.zetas:
        if run.scheme.kind == "random":
            diagonal *= (1 - run.hop(zeta) * lattice.eigenvalues(run.mass) / volume) ** volume
        else:
            diagonal *= np.diag(to_momentum(lattice, sweep(run, zeta)[0]))
    return to_position(lattice, np.diag(diagonal**run.every))


def _mean_square(choices: np.ndarray) -> np.ndarray:
    """The mean of M⊗M over a stack of matrices."""
    count, volume, _ = choices.shape
    flat = choices.reshape(count, -1)
    mean = (flat.T @ flat / count).reshape((volume,) * 4)
    return mean.transpose(0, 2, 1, 3).reshape(volume**2, volume**2)


def quadratic(run: Run) -> np.ndarray:
    """M^Q, the mean of M⊗M. Row xV + y is the monomial φ_x φ_y."""
    lattice, volume = run.lattice, run.lattice.volume
    sweeps = []
    for zeta, direction in factors.sweeps_of(run):
        if run.scheme.kind == "random":
            tQ = volume * (np.eye(volume) - factors.mean_hit(run, zeta).dense(volume))
            hits = np.eye(volume) - np.eye(volume)[:, :, None] * tQ[:, None, :]
            sweeps.append(np.linalg.matrix_power(_mean_square(hits), volume))
        else:
            M = sweep(run, zeta, direction)[0]
            origins = lattice.coordinates()[: volume if run.scheme.randomised else 1]
            shifts = map(lattice.shifted, origins)
            sweeps.append(_mean_square(np.array([M[np.ix_(s, s)] for s in shifts])))
    return _step(run, sweeps)


def hadamard(run: Run) -> np.ndarray:
    """|M_pq|², the block of M^Q on the |φ_p|². Under random-lex it multiplies sweep by sweep."""
    if run.scheme.randomised:
        return _step(
            run, [np.abs(to_momentum(run.lattice, sweep(run, z)[0])) ** 2 for z in run.zetas]
        )
    M = _step(run, [sweep(run, *own)[0] for own in factors.sweeps_of(run)])
    return np.abs(to_momentum(run.lattice, M)) ** 2
