"""One zone integral per scheme. Each ends as the finite-volume route, on quadrature nodes."""

import math
from collections.abc import Callable, Iterator
from itertools import chain, combinations_with_replacement, count

import numpy as np

from lhmc_cli.errors import Refused
from lhmc_cli.exact import bloch, hits
from lhmc_cli.exact.covariance import Covariance, Deferred, Exponentials
from lhmc_cli.exact.diagonal import lex_decay
from lhmc_cli.exact.forms import Quadratic
from lhmc_cli.exact.limits import MAX_BYTES, Task, require_precise
from lhmc_cli.exact.pairs import Blocks, PairQuadratic
from lhmc_cli.exact.zone import panels, slicing
from lhmc_cli.exact.zone.density import density, folded
from lhmc_cli.exact.zone.profile import Profile, opposite, product, profile
from lhmc_cli.exact.zone.walk import walk
from lhmc_cli.model.runs import Run

MAX_DIM = 6
_TOLERANCE = 2e-9
_FINITE = "try a finite L, or a larger m"


def part(run: Run, form: Quadratic, task: Task) -> Covariance:
    kind, d = run.scheme.kind, run.lattice.d
    if task.kind == "poles":
        raise Refused("at L = inf this observable has a cut, not poles; use a finite L or --lags")
    if d > MAX_DIM:
        raise Refused(f"zone integrals go up to d = {MAX_DIM}; use a finite L")
    K = profile(run, form)
    if kind == "local-lex" and not (task.kind == "sum" and slicing.applies(run, K)):
        return _local_lex(run, K, form.isotropic, task)
    terms = 2 * len(folded(product(K.T, K.T))) + 1
    task.allow(0.05 * terms * (d - 1) ** 2 * (1 + K.reach / 16) ** 2, 0, _FINITE)
    if kind == "local-lex":
        task.allow(slicing.seconds(run, K), 0, "try a smaller B, or lex, which is its limit")
        if K.half_energy:
            return Deferred("zone-integral", lambda: slicing.Energy(run, K, _lex(run, K, task)))
        return Deferred("zone-integral", lambda: slicing.Bonds(run, K))
    if kind == "random":
        task.allow(*hits.cost(run, task), _FINITE)
        return Deferred("zone-integral", lambda: _random(run, K))
    task.allow(task.lags * (2e-3 + 1e-6 * task.lags * (kind == "even-odd")), 0, "try fewer lags")
    if task.kind == "rate":
        return Deferred("zone-integral", lambda: Exponentials(1.0, 2 * _slowest(run)))
    integral = _even_odd if kind == "even-odd" else _lex
    return Deferred("zone-integral", lambda: integral(run, K, task))


def _converged(levels: Iterator[tuple[Covariance, float]], task: Task) -> Covariance:
    """The first of ever finer rules that agrees with the one before, to its own tolerance."""
    previous = None
    for level, tolerance in levels:
        values = level.lags(task.lags)
        scale = np.full(len(values), values[0])
        if task.kind == "sum":
            total = level.total()
            values, scale = np.r_[values, total], np.r_[scale, max(abs(total), 1e-3 * values[0])]
        if previous is not None and np.all(np.abs(values - previous) <= tolerance * scale):
            return _Known(values[: task.lags + 1], values[-1])
        previous = values
    raise Refused(f"the integral over the zone did not converge to 8 digits; {_FINITE}")


class _Known(Covariance):
    def __init__(self, lags: np.ndarray, total: float) -> None:
        self._lags, self._total = lags, total

    def lags(self, n: int) -> np.ndarray:
        return self._lags[: n + 1]

    def total(self) -> float:
        return self._total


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
    return _converged(((level(split), _TOLERANCE) for split in splits), task)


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
    return hits.from_classes(run, lam, share, x, spread)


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


def _twists(width: float, n: int) -> tuple[np.ndarray, np.ndarray]:
    """n points on (−π, π), denser near 0 if the integrand's peak there is narrow."""
    if width > 0.4:
        return 2 * np.pi * ((np.arange(n) + 0.5) / n - 0.5), np.full(n, 1 / n)
    top = math.asinh(np.pi / width)
    pieces = 1 + n // 200
    z, weights = panels.flat_rule(np.linspace(-top, top, pieces + 1), n // pieces)
    return width * np.sinh(z), weights * width * np.cosh(z) / (2 * np.pi)


def _local_lex(run: Run, K: Profile, isotropic: bool, task: Task) -> Covariance:
    if task.kind == "rate":
        raise Refused("local-lex has no exponential time for this at L = inf; use a finite L")
    require_precise(run, task)
    d, B = run.lattice.d, run.scheme.block
    width = B * math.acosh(1 + run.mass**2 / 2) if run.mass > 1e-3 else B * run.mass
    first = K.reach / B + (3 + 22 / width if width > 0.4 else 14 * math.asinh(np.pi / width))

    # Where two eigenvalues cross, the sum over time has a peak about as wide as the damping.
    damping = sum(zeta.gap for zeta in run.zetas) if task.kind == "sum" else 1

    def cost(n: int) -> tuple[float, float]:
        return bloch.cost(run, task, math.comb(n + d - 1, d) / 2 if isotropic else n**d / 2)

    def level(n: int) -> Covariance:
        points, weights = _twists(width, n)
        index, copies = _distinct_twists(len(points), d, isotropic)
        share = copies * weights[index].prod(axis=1)
        return bloch.Bloch(run, points[index] / B, share, lambda _, p: K.at(p, run.mass))

    def levels() -> Iterator[tuple[Covariance, float]]:
        for step in count():
            n = math.ceil(first * 1.4**step)
            if step > 1 and (cost(n)[0] > task.max_seconds / 2 or cost(n)[1] > MAX_BYTES):
                return
            # A rule too coarse for a peak sees only its tails, which are smaller by this much.
            yield level(n), _TOLERANCE * min(1, damping * n / 4)

    resolved = 20 / (damping * B * math.sqrt(d)) if d > 1 else 0
    seconds, size = cost(math.ceil(max(1.4 * first, resolved)))
    task.allow(2 * seconds, size, "try a finite L, a larger m or a smaller zeta")
    return Deferred("bloch-integral", lambda: _converged(levels(), task))


def _distinct_twists(n: int, d: int, isotropic: bool) -> tuple[np.ndarray, np.ndarray]:
    """Points of an n^d grid, with how many each stands for under k → −k and exchange of axes."""
    if isotropic:
        tuples = combinations_with_replacement(range(n), d)
        index = np.fromiter(chain.from_iterable(tuples), int).reshape(-1, d)
        repeats = np.tril(index[:, :, None] == index[:, None, :]).sum(axis=2)
        copies, mirror = math.factorial(d) / repeats.prod(axis=1), n - 1 - index[:, ::-1]
    else:
        index = np.indices((n,) * d).reshape(d, -1).T
        copies, mirror = np.ones(len(index)), n - 1 - index
    own, other = (np.ravel_multi_index(tuple(x.T), (n,) * d) for x in (index, mirror))
    return index[own <= other], (copies * np.where(own < other, 2, 1))[own <= other]
