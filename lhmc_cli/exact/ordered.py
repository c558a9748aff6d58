"""Any fixed order, by dense algebra in the Hartley basis.

That basis is real and diagonalises Q. Scaled by √λ it gives the field unit covariance, and
E = I − M = t √λ (I − N)⁻¹ √λ then keeps its digits however small the mass is.
"""

import decimal
import math

import numpy as np

from lhmc_cli.exact.covariance import Covariance, compose
from lhmc_cli.exact.dense import DenseLinear, DenseQuadratic
from lhmc_cli.exact.factors import new_part
from lhmc_cli.exact.forms import Linear, Quadratic
from lhmc_cli.exact.limits import FLOPS, Task, settling_steps
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.runs import Run


def hartley(lattice: Lattice, columns: np.ndarray) -> np.ndarray:
    """The Hartley transform of each column. It is orthogonal and its own inverse."""
    fields = columns.reshape(*lattice.shape, -1)
    modes = np.fft.fftn(fields, axes=range(lattice.d), norm="ortho")
    return (modes.real - modes.imag).reshape(columns.shape)


def _deficit(run: Run) -> np.ndarray:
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


def _whitened(run: Run, a: np.ndarray) -> np.ndarray:
    return hartley(run.lattice, a) / np.sqrt(run.lattice.eigenvalues(run.mass))


def kernel(run: Run, form: Quadratic) -> np.ndarray:
    """K in the scaled Hartley basis."""
    K = np.diag(form.density(run) / run.lattice.eigenvalues(run.mass))
    if not form.invariant(run.lattice):
        a = _whitened(run, run.lattice.stagger())
        K += form.stag2 * np.outer(a, a)
    return K


def linear(run: Run, form: Linear) -> Covariance:
    a = _whitened(run, form.vector(run.lattice))
    return DenseLinear(_deficit(run), a, a)


def quadratic(run: Run, form: Quadratic) -> Covariance:
    K = kernel(run, form)[None]
    return DenseQuadratic(_deficit(run)[None], K, 2 * K)


def products(run: Run, task: Task, is_quadratic: bool) -> float:
    """About how many matrix products the task takes."""
    setup = 3 * len(run.zetas) + 2 * math.log2(run.every)
    if not is_quadratic or task.spectral:
        return setup + 2 * math.log2(task.lags + 1)
    if task.kind == "lags":
        return setup + 2 * task.lags
    return setup + 3 * math.log2(min(settling_steps(run), 1e40))


def cost(run: Run, task: Task, is_quadratic: bool) -> tuple[float, float]:
    """Seconds and bytes."""
    volume = float(run.lattice.volume)
    seconds = products(run, task, is_quadratic) * (2 * volume**3 / FLOPS + 1e-5)
    if task.spectral:
        seconds += task.spectral_seconds(run.lattice.volume)
    return seconds, 9 * 8 * volume**2


class Extended(Covariance):
    """The Stein equation in 50-digit arithmetic, for ζ so near 2 that doubles lose the damping.

    In the scaled basis M = (G + I)⁻¹(G − I), where G is a diagonal damping plus an antisymmetric
    matrix. Both come from doubles, but the antisymmetry is exact, so rounding adds no damping.
    """

    method = "stein-extended"

    def __init__(self, run: Run, form: Quadratic) -> None:
        self.run, self.form = run, form

    def lags(self, n: int) -> np.ndarray:
        return quadratic(self.run, self.form).lags(n)

    def total(self) -> float:
        run, lattice = self.run, self.run.lattice
        exact = np.vectorize(decimal.Decimal, otypes=[object])
        lam = lattice.eigenvalues(run.mass)
        basis = hartley(lattice, np.diag(lam**-0.5))
        with decimal.localcontext(prec=50):
            deficits = []
            for zeta in run.zetas:
                t = run.hop(zeta)
                N = basis.T @ new_part(run, zeta).dense(lattice.volume) @ basis / t
                G = exact(N.T - N) + exact(np.diag(zeta.gap / (t * lam)))
                deficits.append(2 * _inverse(G + np.eye(lattice.volume, dtype=object)))
            K = exact(kernel(run, self.form))[None]
            return DenseQuadratic(compose(deficits, run.every)[None], K, 2 * K).total()


def _inverse(A: np.ndarray) -> np.ndarray:
    """Gauss–Jordan on Decimals. The symmetric part is positive definite, so no pivot vanishes."""
    size = len(A)
    rows = np.hstack([A, np.eye(size, dtype=object)])
    for i in range(size):
        pivot = rows[i] / rows[i, i]
        rows = rows - np.outer(rows[:, i], pivot)
        rows[i] = pivot
    return rows[:, size:]
