"""local-lex at L = inf, by integrating its Bloch blocks over the twist."""

import math
from collections.abc import Iterator
from itertools import chain, combinations_with_replacement, count

import numpy as np

from lhmc_cli.errors import Refused
from lhmc_cli.exact.covariance import Covariance, Deferred
from lhmc_cli.exact.limits import Task, require_precise
from lhmc_cli.exact.routes import bloch
from lhmc_cli.exact.zone import panels
from lhmc_cli.exact.zone.profile import Profile
from lhmc_cli.exact.zone.refine import TOLERANCE, converged
from lhmc_cli.machine import MAX_BYTES
from lhmc_cli.model.runs import Run


def _twists(width: float, n: int) -> tuple[np.ndarray, np.ndarray]:
    """n points on (−π, π), denser near 0 if the integrand's peak there is narrow."""
    if width > 0.4:
        return 2 * np.pi * ((np.arange(n) + 0.5) / n - 0.5), np.full(n, 1 / n)
    top = math.asinh(np.pi / width)
    pieces = 1 + n // 200
    z, weights = panels.flat_rule(np.linspace(-top, top, pieces + 1), n // pieces)
    return width * np.sinh(z), weights * width * np.cosh(z) / (2 * np.pi)


def part(run: Run, K: Profile, isotropic: bool, task: Task) -> Covariance:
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
            yield level(n), TOLERANCE * min(1, damping * n / 4)

    resolved = 20 / (damping * B * math.sqrt(d)) if d > 1 else 0
    seconds, size = cost(math.ceil(max(1.4 * first, resolved)))
    task.allow(2 * seconds, size, "try a finite L, a larger m or a smaller zeta")
    return Deferred("bloch-integral", lambda: converged(levels(), task))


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
