"""The random scheme on any geometry, by Gauss quadrature on the operator of one hit.

With S = D^-½ Q D^-½ and the field at unit covariance, a hit at site i is I − ζ q qᵀ, where q is
column i of √S. Its mean is I − ζS/V. On a quadratic form K its mean is I − B/V, with
B K = ζ(SK + KS) − ζ² Σ_i q qᵀ (qᵀKq). Both are symmetric, and a sweep is the V-th power.
"""

import math

import numpy as np

from lhmc_cli.errors import Refused
from lhmc_cli.exact.algebra.sparse_forms import SparseForm
from lhmc_cli.exact.covariance import Covariance, Exponentials, from_deficit
from lhmc_cli.exact.limits import FLOPS, Task
from lhmc_cli.model.krylov import Operator, dot, gauss_rule, lanczos
from lhmc_cli.model.runs import Run

_TOLERANCE = 1e-11


def cost(run: Run, quadratic: bool) -> tuple[float, float]:
    """Seconds and bytes."""
    Q, volume = run.precision(), float(run.lattice.volume)
    steps = 20 + 25 * math.sqrt(Q.bounds[1] / Q.bounds[0])
    if quadratic:
        steps *= 1 + math.sqrt(0.1 / max(run.zetas[0].gap, 1e-9))
        return (10 + steps) * (4 * volume**3 / FLOPS + 2e-8 * volume**2), 100 * volume**2
    return steps * 4e-9 * Q.Q.nnz, 100 * volume + 8 * min(steps, 2 * volume) ** 2


def _quadrature(
    run: Run,
    task: Task,
    apply: Operator,
    start: np.ndarray,
    factors: list[float],
    inverse: bool = False,
) -> Exponentials:
    """Of start·Π(I − f·apply/V)^(Vt) start, over the factors f of the sweeps in a step."""
    volume, size, before = run.lattice.volume, dot(start, start), None
    for matrix in lanczos(apply, start, 20_000):
        nodes, weights = gauss_rule(*matrix)
        nodes, weights = nodes[weights > 1e-18], weights[weights > 1e-18]
        weights = weights / nodes if inverse else weights
        rates, signs = from_deficit(np.outer(factors, nodes) / volume)
        sign = signs.prod(axis=0) ** (volume * run.every % 2)
        found = Exponentials(size * weights, volume * run.every * rates.sum(axis=0), sign)
        values = found.lags(min(task.lags, 200)) / found.variance()
        asked = {"sum": found.total() / found.variance(), "rate": 1 / found.rate()}.get(
            task.kind, values
        )
        if before is not None and np.all(
            np.abs(asked - before) <= _TOLERANCE * (1 + np.abs(asked))
        ):
            return found
        before = asked
    raise Refused("the quadrature for the random scheme did not converge; try a larger m")


def linear(run: Run, a: np.ndarray, task: Task) -> Covariance:
    """Cov(t) = b·f(S)S⁻¹b with b = D^-½ a, so the weights of the rule for b are divided by S."""
    Q, zetas = run.precision(), [zeta.value for zeta in run.zetas]
    return _quadrature(run, task, Q.scaled.dot, a / np.sqrt(Q.D), zetas, inverse=True)


def quadratic(run: Run, form: SparseForm, task: Task) -> Covariance:
    """In the basis of the modes of S."""
    Q, zeta = run.precision(), run.zetas[0].value
    values, modes = np.linalg.eigh(Q.scaled.toarray())
    q, basis = modes * np.sqrt(values), modes / np.sqrt(np.outer(Q.D, values))
    sums = zeta * np.add.outer(values, values)

    def apply(K: np.ndarray) -> np.ndarray:
        return sums * K - (q.T * (zeta**2 * np.einsum("ij,ij->i", q @ K, q))) @ q

    K = basis.T @ form.dense(Q.Q.toarray()) @ basis
    return _quadrature(run, task, apply, math.sqrt(2) * K, [1.0] * len(run.zetas))
