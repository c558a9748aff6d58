"""The periodic free field's loop over steps: sweep, then measure.

The type of the plan selects what is compiled.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from lhmc_cli.compiled.cache import INLINE, kernel, piece
from lhmc_cli.compiled.vectors import LANES, first, fma, load, peek, put, shuffle, splat, store
from lhmc_cli.simulate.kernels import rows, sites
from lhmc_cli.simulate.kernels.sums import field_sum, power_sum, probe


class Lex(NamedTuple):
    shape: tuple[int, ...]
    n: int
    across: np.ndarray  # for each row, the positions of the neighbouring rows
    noise: np.ndarray


class EvenOdd(NamedTuple):
    shape: tuple[int, ...]
    n: int
    across: np.ndarray
    noise: np.ndarray
    parity: np.ndarray


class RandomLex(NamedTuple):
    """The field is moved so that the sweep's first site sits at position 0."""

    shape: tuple[int, ...]
    n: int
    across: np.ndarray
    noise: np.ndarray
    origin: np.ndarray  # the site now at position 0
    source: np.ndarray


class Ordered(NamedTuple):
    table: np.ndarray
    noise: np.ndarray


class Lanes(NamedTuple):
    table: np.ndarray
    noise: np.ndarray


class RandomLexLanes(NamedTuple):
    """As ``RandomLex``, with an origin for each lane."""

    table: np.ndarray
    noise: np.ndarray
    shape: tuple[int, ...]
    hops: np.ndarray  # x + 2^k along each axis, for 2^k below its extent, the largest first
    origin: np.ndarray  # (d, 8)


class Random(NamedTuple):
    shape: tuple[int, ...]
    n: int
    across: np.ndarray
    noise: np.ndarray
    picks: np.ndarray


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


def _sweep(plan: Any, field: Any, flat: Any, state: Any, weights: Any) -> None:
    raise NotImplementedError("compiled only")


def _move(plan: Any, field: Any, spare: Any, state: Any, draw: bool) -> Any:
    raise NotImplementedError("compiled only")


@overload(_sweep, jit_options=INLINE)
def _choose_sweep(plan, field, flat, state, weights):  # type: ignore[no-untyped-def]
    kind = plan.instance_class
    if kind in (Ordered, Random):
        by_site = sites.in_order if kind is Ordered else sites.at_random
        return lambda plan, field, flat, state, weights: by_site(plan, flat, state, weights)
    by_row = {Lex: rows.lex, RandomLex: rows.lex, EvenOdd: rows.even_odd}
    sweep = by_row.get(kind, sites.in_order)
    return lambda plan, field, flat, state, weights: sweep(plan, field, state, weights)


@overload(_move, jit_options=INLINE)
def _choose_move(plan, field, spare, state, draw):  # type: ignore[no-untyped-def]
    def move(plan, field, spare, state, draw):  # type: ignore[no-untyped-def]
        rows.move_origin(plan, field, spare, state, draw)
        return spare, field

    if plan.instance_class is RandomLex:
        return move
    if plan.instance_class is RandomLexLanes:
        return lambda plan, field, spare, state, draw: sites.move_origins(
            plan, field, spare, state, draw
        )
    return lambda plan, field, spare, state, draw: (field, spare)


_swap4, _swap2, _swap1 = (shuffle(*(i ^ k for i in range(LANES))) for k in (4, 2, 1))


@piece
def _record(out: np.ndarray, k: int, total: Any) -> None:
    """The lanes are partial sums of one chain, or the sums of eight."""
    if out.ndim == 1:
        total = total + _swap4(total, total)
        total = total + _swap2(total, total)
        out[k] = first(total + _swap1(total, total))
    else:
        put(out, k, total)


@piece
def _bond(field: np.ndarray, meters: Meters, b: int) -> Any:
    count, stride = field.shape
    difference, total = meters.bond_differences[b], splat(0.0)
    how, then = (
        rows.rotation(meters.bond_shifts[b, 0], meters.n),
        rows.rotation(meters.bond_shifts[b, 1], meters.n),
    )
    for row in range(count):
        base = peek(meters.bond_rows, b * count + row)
        for j in range(0, stride, LANES):
            here = load(field, row * stride + j)
            there = rows.rotated(field, base, j, how) if how[0] else load(field, base + j)
            if difference:
                here = there = here - there
            total = fma(here, there, total)
        how, then = then, how
    return total


@kernel
def advance(
    plan: Any,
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

    ``flat`` is the field as one row. ``weights`` has a row (keep, hop, kick) for each sweep.
    """
    home = field.ctypes.data
    bonds, probes = len(meters.bond_shifts), len(meters.probes)
    for step in range(len(out)):
        for _ in range(every):
            for w in range(len(weights)):
                field, spare = _move(plan, field, spare, state, True)
                _sweep(plan, field, flat, state, (weights[w, 0], weights[w, 1], weights[w, 2]))
        _record(out[step], 0, field_sum(field))
        for b in range(bonds):
            _record(out[step], 1 + b, _bond(field, meters, b))
        for k in range(probes + 1):
            last = step == len(out) - 1
            if k == meters.fixed_from and (k < probes or len(snapshots) or last):
                field, spare = _move(plan, field, spare, state, False)
            if k < probes:
                _record(out[step], 1 + bonds + k, probe(field, meters.probes, k))
        if meters.fourth:
            _record(out[step], 1 + bonds + probes, power_sum(field, 4))
        if len(snapshots):
            for i in range(0, field.size, LANES):
                store(snapshots, step * field.size + i, load(field, i))
    return field.ctypes.data != home
