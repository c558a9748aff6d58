"""Columns of a lexicographic sweep in the momentum basis, without the whole matrix."""

from collections.abc import Iterator

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.exact.matrices.factors import new_part
from lhmc_cli.model.runs import Run
from lhmc_cli.model.tunings import Zeta


def momentum_columns(
    run: Run, zeta: Zeta, momenta: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Batches of the columns of E = I − M at these momenta, in the basis √λ_p φ_p."""
    from scipy.fft import fftn
    from scipy.sparse import csc_array, eye_array
    from scipy.sparse.linalg import spsolve_triangular

    lattice, volume = run.lattice, run.lattice.volume
    N = new_part(run, zeta)
    lower = csc_array(eye_array(volume) - csc_array((N.data, (N.row, N.col)), (volume, volume)))
    lower.indices, lower.indptr = lower.indices.astype(np.int32), lower.indptr.astype(np.int32)
    root = np.sqrt(lattice.eigenvalues(run.mass))
    batch = max(1, 2**20 // volume)
    with feedback.progress("momentum columns", len(momenta)) as advance:
        for start in range(0, len(momenta), batch):
            chosen = momenta[start : start + batch]
            phases = np.array(
                [lattice.phase(p) for p in np.c_[np.unravel_index(chosen, lattice.shape)]]
            )
            waves = np.vstack([np.cos(phases), np.sin(phases)])
            solved = spsolve_triangular(lower, waves.T, unit_diagonal=True).T
            fields = (solved[: len(chosen)] + 1j * solved[len(chosen) :]).reshape(
                -1, *lattice.shape
            )
            modes = fftn(fields, axes=range(1, lattice.d + 1)).reshape(-1, volume) / volume
            yield slice(start, start + batch), run.hop(zeta) * root[chosen, None] * modes * root
            advance(len(chosen))
