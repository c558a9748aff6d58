"""Any fixed order, by dense algebra in the Hartley basis.

That basis is real and diagonalises Q. Scaled by √λ it gives the field unit covariance, and
E = I − M = t √λ (I − N)⁻¹ √λ then keeps its digits however small the mass is.
"""

import numpy as np

from lhmc_cli.exact.covariance import compose
from lhmc_cli.exact.forms import Quadratic
from lhmc_cli.exact.matrices.factors import new_part
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.runs import Run


def hartley(lattice: Lattice, columns: np.ndarray) -> np.ndarray:
    """The Hartley transform of each column. It is orthogonal and its own inverse."""
    fields = columns.reshape(*lattice.shape, -1)
    modes = np.fft.fftn(fields, axes=range(lattice.d), norm="ortho")
    return (modes.real - modes.imag).reshape(columns.shape)


def step_deficit(run: Run) -> np.ndarray:
    lattice, volume = run.lattice, run.lattice.volume
    root = np.sqrt(lattice.eigenvalues(run.mass))
    basis = hartley(lattice, np.diag(root))
    return compose(
        (
            run.hop(zeta)
            * (basis.T @ np.linalg.solve(np.eye(volume) - new_part(run, zeta).dense(volume), basis))
            for zeta in run.zetas
        ),
        run.every,
    )


def whitened(run: Run, a: np.ndarray) -> np.ndarray:
    return hartley(run.lattice, a) / np.sqrt(run.lattice.eigenvalues(run.mass))


def kernel(run: Run, form: Quadratic) -> np.ndarray:
    """K in the scaled Hartley basis."""
    K = np.diag(form.density(run) / run.lattice.eigenvalues(run.mass))
    if not form.invariant(run.lattice):
        a = whitened(run, run.lattice.stagger())
        K += form.stag2 * np.outer(a, a)
    return K
