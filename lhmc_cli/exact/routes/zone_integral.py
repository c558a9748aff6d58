"""One zone integral per scheme. Each ends as the finite-volume route, on quadrature nodes."""

from collections.abc import Callable, Sequence

import numpy as np

from lhmc_cli.errors import Refused
from lhmc_cli.exact.covariance import Covariance, Deferred, Exponentials
from lhmc_cli.exact.forms import Quadratic
from lhmc_cli.exact.limits import Task
from lhmc_cli.exact.routes import bloch_integral, rank_one
from lhmc_cli.exact.routes.closed_form import lex_decay
from lhmc_cli.exact.routes.pair_blocks import Blocks, PairQuadratic
from lhmc_cli.exact.zone import panels, slicing
from lhmc_cli.exact.zone.density import density, folded
from lhmc_cli.exact.zone.profile import Profile, opposite, product, profile
from lhmc_cli.exact.zone.refine import FINITE, TOLERANCE, converged
from lhmc_cli.exact.zone.walk import walk
from lhmc_cli.model.runs import Run

MAX_DIM = 6


def part(run: Run, form: Quadratic, task: Task) -> Covariance:
    kind, d = run.scheme.kind, run.lattice.d
    if task.kind == "poles":
        raise Refused("at L = inf this observable has a cut, not poles; use a finite L or --lags")
    if d > MAX_DIM:
        raise Refused(f"zone integrals go up to d = {MAX_DIM}; use a finite L")
    K = profile(run, form)
    if kind == "local-lex" and not (task.kind == "sum" and slicing.applies(run, K)):
        return bloch_integral.part(run, K, form.isotropic, task)
    terms = 2 * len(folded(product(K.T, K.T))) + 1
    task.allow(0.05 * terms * (d - 1) ** 2 * (1 + K.reach / 16) ** 2, 0, FINITE)
    if kind == "local-lex":
        B = run.scheme.block
        task.allow(slicing.seconds(run, K, B), 0, "try a smaller B, or lex, which is its limit")
        return Deferred("zone-integral", lambda: sliced(run, K, [B] * d, task))
    if kind == "random":
        task.allow(*rank_one.cost(run, task), FINITE)
        return Deferred("zone-integral", lambda: _random(run, K))
    task.allow(task.lags * (2e-3 + 1e-6 * task.lags * (kind == "even-odd")), 0, "try fewer lags")
    if task.kind == "rate":
        return Deferred("zone-integral", lambda: Exponentials(1.0, 2 * _slowest(run)))
    integral = _even_odd if kind == "even-odd" else _lex
    return Deferred("zone-integral", lambda: integral(run, K, task))


def sliced(run: Run, K: Profile, sides: Sequence[int], task: Task) -> Covariance:
    if K.half_energy:
        return slicing.energy(run, K, sides, _lex(run, K, task))
    return slicing.bonds(run, K, sides)


def _lex(run: Run, K: Profile, task: Task) -> Covariance:
    d, e, square = run.lattice.d, K.half_energy, product(K.T, K.T)

    def level(split: int) -> Covariance:
        rule = walk(d, run.mass, K.reach, split)
        lam = rule.lam
        k2 = (
            rule.weight({(0,) * d: e * e})
            + (2 * e * rule.weight(K.T) + rule.weight(square) / lam) / lam
        )
        return Exponentials(2 * k2.ravel(), 2 * lex_decay(run, lam, rule.sines).ravel())

    splits = (1, 2, 4) if d > 1 else (1, 2, 4, 16, 64, 256)
    return converged(((level(split), TOLERANCE) for split in splits), task)


def _even_odd(run: Run, K: Profile, task: Task) -> Covariance:
    d, e = run.lattice.d, K.half_energy
    states, T = density(d, run.mass, K.reach), (K.T, opposite(K.T))
    products = {(i, j): folded(product(T[i], T[j])) for i in (0, 1) for j in (0, 1)}
    checked = sorted({task.lags >> shift for shift in range(task.lags.bit_length() + 1)})

    def moments(k: int, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues, and the density of k_i k_j with k = e + T/λ."""
        lam = states.eigenvalues(k, z)
        plain = states.weight({(0,) * d: e * e}, k, z)
        single = [e * states.weight(T[i], k, z) / lam[:, i] for i in (0, 1)]
        weights = np.empty((len(z), 2, 2))
        for (i, j), series in products.items():
            double = states.weight(series, k, z) / (lam[:, i] * lam[:, j])
            weights[:, i, j] = plain + single[i] + single[j] + double
        return lam, weights

    def integrand(k: int) -> Callable[[np.ndarray], np.ndarray]:
        def f(z: np.ndarray) -> np.ndarray:
            lam, weights = moments(k, z)
            blocks = Blocks(run, lam)
            squares = [np.linalg.matrix_power(blocks.M, t) ** 2 for t in checked]
            if task.kind == "sum":
                squares.append(blocks.summed_squares())
            return np.stack([np.sum(weights * s, axis=(1, 2)) for s in squares], axis=1)

        return f

    # As ζ → 2 the sum has a narrow peak in the middle of the band, which for odd d is at z = 0.
    middle = 0.25 ** np.arange(1, 20)
    edges = np.unique(np.r_[states.edges, middle, -middle])
    nodes, weights = panels.flat_rule(edges, 12)
    rough = np.abs(sum(weights @ integrand(k)(nodes) for k in range(d)))
    tolerance = 1e-12 * np.maximum(rough, rough[0] * (1e-3 if task.kind == "sum" else 1))
    pieces = []
    for k in range(d):
        nodes, weights = panels.adapt(integrand(k), edges, tolerance)
        lam, pair_weights = moments(k, nodes)
        pieces.append((lam, pair_weights * weights[:, None, None]))
    return PairQuadratic(run, *map(np.concatenate, zip(*pieces, strict=True)))


def _random(run: Run, K: Profile) -> Covariance:
    states = density(run.lattice.d, run.mass, K.reach)
    lam, share = states.rule()
    T, T2 = states.rule(K.T)[1], states.rule(product(K.T, K.T))[1]
    used = share > 0
    lam, share, T, T2 = lam[used, 0], share[used], T[used], T2[used]
    x = np.sqrt(share) * (K.half_energy + T / share / lam)
    spread = (T2 - T * T / share) / lam**2 if K.reach else np.zeros(len(lam))
    return rank_one.from_classes(run, lam, share, x, spread)


def _slowest(run: Run) -> float:
    """The least −ln|b| in the zone. For lex it lies on the diagonal, where |Z| = d."""
    d, m2 = run.lattice.d, run.mass**2

    def rates(p: np.ndarray) -> np.ndarray:
        lam = m2 + 4 * d * np.stack([np.sin(p / 2), np.cos(p / 2)], axis=1) ** 2
        if run.scheme.kind == "even-odd":
            return Blocks(run, lam).rates()
        return lex_decay(run, lam[:, 0], d * np.sin(p))

    p = np.unique(np.r_[np.linspace(0, np.pi, 20001), np.geomspace(1e-3 * min(m2, 1), 1, 4000)])
    for _ in range(4):
        i = int(np.argmin(rates(p)))
        p = np.linspace(p[max(i - 1, 0)], p[min(i + 1, len(p) - 1)], 201)
    return float(rates(p).min())
