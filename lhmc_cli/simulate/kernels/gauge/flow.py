"""The Wilson flow dU/dT = −P(Ω) U, and the clover field G (Lüscher, arXiv:1006.4518)."""

import numpy as np

from lhmc_cli.compiled.cache import kernel, piece
from lhmc_cli.compiled.team import TILES, Member, meet, share
from lhmc_cli.compiled.vectors import lane_sum, splat
from lhmc_cli.simulate.kernels.gauge.algebra import (
    added,
    ending,
    exponential,
    generator,
    loops,
    overlap,
    plus,
    scaled,
    times,
    unitary,
)
from lhmc_cli.simulate.kernels.gauge.links import (
    Torus,
    behind,
    here,
    lower,
    of_sites,
    put,
    staples,
    tile,
    upper,
)

# His third-order Runge–Kutta rule, eq. (C.2), with one field X: X ← kept X + new ε Z, U ← exp(X) U.
_KEPT, _NEW = (0.0, -17 / 9, -1.0), (1 / 4, 8 / 9, 3 / 4)
_HERE, _BEHIND, _EARLIER = range(3)  # directions of the spare field


@kernel
def flow(member: Member, torus: Torus, field: np.ndarray, X: np.ndarray, steps: np.ndarray) -> None:
    """By each of these steps in turn."""
    packs = len(torus.last)
    for step in steps:
        for stage in range(len(_NEW)):
            for pack in share(member, packs):
                for mu in range(torus.d):
                    U, total = here(torus, field, pack, mu), staples(torus, field, pack, mu, pack)
                    force = generator(loops(U, total, 2.0 * (torus.d - 1)))
                    kept = scaled(here(torus, X, pack, mu), _KEPT[stage])
                    put(torus, X, pack, mu, added(kept, -step * _NEW[stage], force))
            meet(member)
            for pack in share(member, packs):
                for mu in range(torus.d):
                    moved = times(
                        exponential(here(torus, X, pack, mu)), here(torus, field, pack, mu)
                    )
                    put(torus, field, pack, mu, unitary(moved))
            meet(member)


@piece
def _leaves(
    member: Member, torus: Torus, field: np.ndarray, spare: np.ndarray, mu: int, nu: int
) -> None:
    """The two plaquettes beside each link along μ, as seen from its start and from its end."""
    for pack in share(member, len(torus.last)):
        U = here(torus, field, pack, mu)
        both = added(upper(torus, field, pack, mu, nu), -1.0, lower(torus, field, pack, mu, nu))
        put(torus, spare, pack, _HERE, loops(U, both, 0.0))
        put(torus, spare, pack, _BEHIND, ending(both, U))
    meet(member)


@kernel
def clover(
    member: Member,
    torus: Torus,
    field: np.ndarray,
    spare: np.ndarray,
    planes: np.ndarray,
    out: np.ndarray,
) -> None:
    """For each plane and tile, Σ overlap(G, G); and in d = 4, that of G with the plane before."""
    for k in range(len(planes)):
        mu = planes[k, 0]
        _leaves(member, torus, field, spare, mu, planes[k, 1])
        for number in share(member, TILES):
            square = mixed = splat(0.0)
            for pack in tile(torus, number):
                four = plus(
                    here(torus, spare, pack, _HERE), behind(torus, spare, pack, mu, _BEHIND)
                )
                G = scaled(generator(four), 0.25)
                square = square + of_sites(torus, pack, overlap(G, G))
                if torus.d == 4:
                    mixed = mixed + of_sites(
                        torus, pack, overlap(G, here(torus, spare, pack, _EARLIER))
                    )
                    put(torus, spare, pack, _EARLIER, G)
            out[0, k, number], out[1, k, number] = lane_sum(square), lane_sum(mixed)
        meet(member)
