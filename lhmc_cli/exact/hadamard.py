"""random-lex at finite volume: the mean over shifts keeps M_pp, and |M_pq|² for quadratics."""

from collections.abc import Iterator

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.exact.covariance import Covariance, Exponentials, compose, from_deficit
from lhmc_cli.exact.dense import DenseLinear
from lhmc_cli.exact.factors import new_part
from lhmc_cli.exact.forms import Linear, Quadratic
from lhmc_cli.exact.limits import FLOPS, Task
from lhmc_cli.exact.symmetry import orbit_count, orbits
from lhmc_cli.model.runs import Run
from lhmc_cli.model.tunings import Zeta


def _columns(run: Run, zeta: Zeta, momenta: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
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


def mean_decay(run: Run, momenta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rate and phase per step of the mean M at these momenta."""
    rate, phase = np.zeros(len(momenta)), np.ones(len(momenta), complex)
    for zeta in run.zetas:
        for chosen, E in _columns(run, zeta, momenta):
            sweep_rate, sweep_phase = from_deficit(E[np.arange(len(E)), momenta[chosen]])
            rate[chosen] += sweep_rate
            phase[chosen] *= sweep_phase
    return rate * run.every, phase**run.every


def linear(run: Run, form: Linear) -> Exponentials:
    lattice = run.lattice
    lam, power = form.modes(run)
    used = momenta = np.flatnonzero(power)
    if not form.spread(lattice):
        momenta = used * np.ravel_multi_index([n // 2 for n in lattice.shape], lattice.shape)
    return Exponentials((power / lam)[used], *mean_decay(run, momenta))


def _deficit(run: Run, zeta: Zeta, members: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """I − T, where T[o′, o] is the sum of |M_pq|² over p in the orbit o, for one q in o′."""
    count = len(members)
    deficit = np.empty((count, count))
    for chosen, E in _columns(run, zeta, members):
        own = (np.arange(len(E)), members[chosen])
        squares = np.abs(E) ** 2
        squares[own] -= 2 * E[own].real  # |1 − E|² − 1
        deficit[chosen] = [-np.bincount(labels, row, count) for row in squares]
    return deficit


def quadratic(run: Run, form: Quadratic) -> Covariance:
    members, labels = orbits(run.lattice, form.isotropic, reflect=True)
    k = (form.density(run) / run.lattice.eigenvalues(run.mass))[members]
    # T acts on the observable, so the last sweep comes first.
    sweeps = (_deficit(run, zeta, members, labels) for zeta in reversed(run.zetas))
    return DenseLinear(compose(sweeps, run.every), 2 * np.bincount(labels) * k, k)


def cost(run: Run, form: Linear | Quadratic, task: Task) -> tuple[float, float]:
    """Seconds and bytes."""
    lattice, cycle = run.lattice, len(run.zetas)
    column, tables = 2e-7 * cycle * lattice.volume, 200.0 * lattice.d * lattice.volume
    if isinstance(form, Linear):
        return column * (lattice.volume if form.spread(lattice) else 10), tables
    count = orbit_count(lattice, form.isotropic) // 2 + 1
    products = cycle - 0.6 + 2 * np.log2(run.every)
    seconds = count * column + products * 2 * float(count) ** 3 / FLOPS
    seconds += 1e-9 * min(task.lags, 40 * count) * count**2
    if task.spectral:
        seconds += task.spectral_seconds(count)
    return seconds, tables + 8.0 * (3 if run.sweeps == 1 else 5) * count**2
