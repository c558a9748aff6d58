"""The periodic free field's loop over steps: sweep, then measure.

The type of the plan selects what is compiled.
"""

from typing import NamedTuple, get_args

import numpy as np
from numba.extending import overload

from lhmc_cli.compiled.cache import INLINE, by_type, kernel, piece
from lhmc_cli.compiled.vectors import (
    LANES,
    Real,
    first,
    fma,
    load,
    peek,
    put,
    shuffle,
    splat,
    store,
)
from lhmc_cli.simulate.kernels import rows, sites
from lhmc_cli.simulate.kernels.stencils import (
    EvenOdd,
    Hops,
    Lex,
    Ordered,
    Random,
    RandomLex,
    RandomLexLanes,
    Stencil,
)
from lhmc_cli.simulate.kernels.sums import field_sum, power_sum, probe


class Meters(NamedTuple):
    """What to record, in this order: Σφ; Σφφ′, or Σ(φ − φ′)², for each bond; w·φ for each probe;
    Σφ⁴ if ``fourth``.

    Probes from ``fixed_from`` on, and snapshots, depend on where the origin is.
    """

    n: int
    bond_rows: np.ndarray
    bond_shifts: np.ndarray  # along the row, for even and for odd rows
    bond_differences: np.ndarray
    probes: np.ndarray
    fixed_from: int
    fourth: bool


def _sweep(
    plan: Stencil, field: np.ndarray, flat: np.ndarray, state: np.ndarray, weights: Hops
) -> None:
    raise NotImplementedError("compiled only")


@overload(_sweep, jit_options=INLINE)
def _choose_sweep(plan, field, flat, state, weights):  # type: ignore[no-untyped-def]
    kind = plan.instance_class
    if kind in (Ordered, Random):
        by_site = sites.in_order if kind is Ordered else sites.at_random
        return lambda plan, field, flat, state, weights: by_site(plan, flat, state, weights)
    if colours := {Lex: 1, RandomLex: 1, EvenOdd: 2}.get(kind):
        return lambda plan, field, flat, state, weights: rows.sweep(
            plan, field, state, weights, colours
        )
    return lambda plan, field, flat, state, weights: sites.in_order(plan, field, state, weights)


@piece
def _stay(
    plan: Stencil, field: np.ndarray, spare: np.ndarray, state: np.ndarray, draw: bool
) -> tuple[np.ndarray, np.ndarray]:
    return field, spare


@by_type(
    dict.fromkeys(get_args(Stencil), _stay)
    | {RandomLex: rows.move_origin, RandomLexLanes: sites.move_origins}
)
def _move(
    plan: Stencil, field: np.ndarray, spare: np.ndarray, state: np.ndarray, draw: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The array that has the field once its origin is moved, and the other."""
    raise NotImplementedError("compiled only")


_swap4, _swap2, _swap1 = (shuffle(*(i ^ k for i in range(LANES))) for k in (4, 2, 1))


@piece
def _record(out: np.ndarray, k: int, total: Real) -> None:
    """The lanes are partial sums of one chain, or the sums of eight."""
    if out.ndim == 1:
        total = total + _swap4(total, total)
        total = total + _swap2(total, total)
        out[k] = first(total + _swap1(total, total))
    else:
        put(out, k, total)


@piece
def bond(field: np.ndarray, meters: Meters, b: int, start: int, stop: int) -> Real:
    """Over these rows, of which the first is even."""
    count, stride = field.shape
    difference, total = meters.bond_differences[b], splat(0.0)
    how, then = (
        rows.rotation(meters.bond_shifts[b, 0], meters.n),
        rows.rotation(meters.bond_shifts[b, 1], meters.n),
    )
    for row in range(start, stop):
        base = peek(meters.bond_rows, b * count + row)
        for j in range(0, stride, LANES):
            here = load(field, row * stride + j)
            there = rows.rotated(field, base, j, how) if how.shift else load(field, base + j)
            if difference:
                here = there = here - there
            total = fma(here, there, total)
        how, then = then, how
    return total


@piece
def fold(field: np.ndarray, rows: np.ndarray) -> None:
    """Add the field into these rows, over and over. With as many as it has, that is a copy."""
    for start in range(0, field.size, rows.size):
        for i in range(0, rows.size, LANES):
            store(rows, i, load(rows, i) + load(field, start + i))


@kernel
def advance(
    plan: Stencil,
    field: np.ndarray,
    flat: np.ndarray,
    spare: np.ndarray,
    state: np.ndarray,
    weights: np.ndarray,
    every: int,
    meters: Meters,
    out: np.ndarray,
    snapshots: np.ndarray,
) -> bool:
    """Take len(out) steps, and say whether the field has ended up in ``spare``.

    ``flat`` is the field as one row. ``weights`` has a row of ``Hops`` for each sweep.
    """
    home = field.ctypes.data
    bonds, probes = len(meters.bond_shifts), len(meters.probes)
    for step in range(len(out)):
        for _ in range(every):
            for w in range(len(weights)):
                field, spare = _move(plan, field, spare, state, True)
                _sweep(plan, field, flat, state, Hops(weights[w, 0], weights[w, 1], weights[w, 2]))
        _record(out[step], 0, field_sum(field))
        for b in range(bonds):
            _record(out[step], 1 + b, bond(field, meters, b, 0, len(field)))
        for k in range(probes + 1):
            last = step == len(out) - 1
            if k == meters.fixed_from and (k < probes or len(snapshots) or last):
                field, spare = _move(plan, field, spare, state, False)
            if k < probes:
                _record(out[step], 1 + bonds + k, probe(field, meters.probes, k))
        if meters.fourth:
            _record(out[step], 1 + bonds + probes, power_sum(field, 4))
        if len(snapshots):
            fold(field, snapshots[step])
    return field.ctypes.data != home
