"""Wilson's and Polyakov's loops: the product of the links along a path, from every site."""

import numpy as np

from lhmc_cli.compiled.cache import kernel
from lhmc_cli.compiled.team import TILES, Member, meet, share
from lhmc_cli.compiled.vectors import lane_sum, splat
from lhmc_cli.simulate.kernels.gauge.algebra import dagger, deficit, imaginary, scaled, times
from lhmc_cli.simulate.kernels.gauge.links import (
    Torus,
    ahead,
    behind,
    here,
    of_sites,
    put,
    tile,
)


@kernel
def trace_path(
    member: Member,
    torus: Torus,
    field: np.ndarray,
    path: np.ndarray,
    spare: np.ndarray,
    out: np.ndarray,
) -> None:
    """Σ (1 − Re tr/N) and Σ Im tr/N for each tile. In ``path``, d + μ is a step back along μ.

    The product grows from the path's end, in two directions of ``spare`` by turns.
    """
    for done in range(len(path)):
        way, old, new = path[len(path) - 1 - done] % torus.d, done % 2, 1 - done % 2
        forward = path[len(path) - 1 - done] < torus.d
        for number in share(member, TILES):
            real = imag = splat(0.0)
            for pack in tile(torus, number):
                if forward:
                    link, rest = here(torus, field, pack, way), ahead(torus, spare, pack, way, old)
                else:
                    link = dagger(behind(torus, field, pack, way, way))
                    rest = behind(torus, spare, pack, way, old)
                loop = times(link, rest if done else scaled(torus.unit, 1.0))
                put(torus, spare, pack, new, loop)
                real = real + of_sites(torus, pack, deficit(loop))
                imag = imag + of_sites(torus, pack, imaginary(loop))
            out[0, number], out[1, number] = lane_sum(real), lane_sum(imag)
        meet(member)
