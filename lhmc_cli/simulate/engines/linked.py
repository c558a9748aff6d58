"""Any action on any geometry, from its list of links."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from lhmc_cli.compiled.vectors import LANES, aligned
from lhmc_cli.model.geometry import Links
from lhmc_cli.model.runs import Run
from lhmc_cli.simulate.jobs import State
from lhmc_cli.simulate.kernels.linked import Packs, Picks, Shifted, Sites
from lhmc_cli.simulate.kernels.packing import find_levels, find_packs
from lhmc_cli.simulate.kernels.rows import BLOCK
from lhmc_cli.simulate.kernels.steps import KEYS, Gauges, take_steps
from lhmc_cli.simulate.kernels.updates import Gaussian
from lhmc_cli.simulate.measure import Recorded, Sums


def _permuted(links: Links, order: np.ndarray, place: np.ndarray) -> Links:
    degree = np.diff(links.start)[order]
    start = np.concatenate([[0], np.cumsum(degree)], dtype=np.int32)
    entries = np.repeat(links.start[order] - start[:-1], degree) + np.arange(
        start[-1], dtype=np.int32
    )
    return Links(
        start, place[links.neighbour[entries]], links.weight[entries], links.diagonal[order]
    )


class Linked:
    """Site ``order[p]`` lies at position p, and site i at ``place[i]``."""

    def __init__(self, run: Run, chains: int, sums: Sums) -> None:
        self.sums, self.chains = sums, chains
        links, volume = run.geometry.links(run.lattice), run.lattice.volume
        self.rule: Any = Gaussian()
        if run.quartic:
            from lhmc_cli.simulate.engines.maps import fitted

            self.rule, kind, scale = fitted(run.quartic, links)
        else:
            kind, scale = np.zeros(volume, np.int32), 1 / np.sqrt(run.m2 + links.diagonal)
        self.order = order = _storage_order(run, links, kind)
        self.place = np.argsort(order).astype(np.int32)
        links, kind, scale = _permuted(links, order, self.place), kind[order], scale[order]
        lanes = (LANES,) * (chains > 1)
        own = (
            aligned(volume),
            run.m2 + links.diagonal,
            kind,
            *(aligned(BLOCK // chains, *lanes) for _ in range(2)),
        )
        own[0][:] = scale
        self.plan: Any = Sites(*links[:3], *own)
        if run.scheme.kind == "random":
            self.plan = Picks(self.plan, aligned(BLOCK))
        elif chains == 1 and np.all(links.weight == 1) and not (run.quartic and np.any(scale != 1)):
            packs = _packs(links, kind, (np.uint32, np.uint16) if run.quartic else (np.uint8,))
            self.plan = self.plan if packs is None else Packs(*packs, *own)
        if run.scheme.kind == "random-lex":
            grid = (
                np.array(run.lattice.shape),
                run.lattice.coordinates()[order].astype(np.int32, "C"),
            )
            scratch = (
                np.empty(volume, np.int32),
                self._laid_out(np.zeros((1, volume))),
                aligned(4 * LANES),
            )
            self.plan = Shifted(self.plan, *grid, self.place, *scratch)
        self.gauges = self._gauges(run, links)

    def _laid_out(self, fields: np.ndarray) -> np.ndarray:
        """From (chains, V), or from (1, V) for all chains, to the kernel's array."""
        volume = fields.shape[1]
        field = aligned(volume, LANES) if self.chains > 1 else aligned(-(-volume // LANES) * LANES)
        field.reshape(len(field), -1)[:volume] = fields.T[self.order]
        return field

    def _natural(self, fields: np.ndarray) -> np.ndarray:
        """From a stack of the kernel's arrays to (…, chains, V)."""
        return fields.reshape(*fields.shape[:2], -1).take(self.place, 1).swapaxes(1, 2)

    def _gauges(self, run: Run, links: Links) -> Gauges:
        sums, excess = self.sums, (links.diagonal - links.matrix().sum(axis=1))[self.place]
        shifts = [self.place[run.lattice.shifted(r)[self.order]] for r in sums.shifts]
        laid = [self._laid_out(w[None]).ravel() for w in [excess, *sums.probes.values()]]
        return Gauges(
            "square" in sums.names,
            "fourth" in sums.names,
            laid[0] if "links" in sums.names else np.zeros(0),
            np.array(shifts, np.int32).reshape(-1, len(excess)),
            np.array(laid[1:]).reshape(-1, len(laid[0])),
        )

    def advance(self, run: Run, state: State, steps: int) -> tuple[State, Recorded]:
        field, generators = self._laid_out(state.fields), state.generators.copy()
        weights = [
            (1 - zeta.value, zeta.value, math.sqrt(zeta.value * zeta.gap), direction)
            for zeta in run.zetas
            for direction in run.scheme.directions
        ]
        keys = [*KEYS, *self.sums.shifts, *self.sums.probes]
        out = np.zeros((steps, len(keys), self.chains))
        snapshots = np.empty((steps * ("fields" in self.sums.names), *field.shape))
        take_steps(
            self.plan,
            self.rule,
            field,
            generators,
            np.array(weights),
            run.every,
            self.gauges,
            out if self.chains > 1 else out.reshape(steps, -1),
            snapshots,
        )
        recorded = {key: out[:, i] for i, key in enumerate(keys)}
        if len(snapshots):
            recorded["fields"] = self._natural(snapshots)
        fields = np.ascontiguousarray(self._natural(field[None])[0])
        return State(state.done + steps, fields, generators), recorded


def _storage_order(run: Run, links: Links, kind: np.ndarray) -> np.ndarray:
    """Any order that leaves the sweep the same. It decides which noise goes to which site."""
    order = run.order()
    if run.scheme.kind == "random" or (run.scheme.kind == "local-lex" and not run.quartic):
        return order
    level = np.zeros(len(order), np.int32)
    find_levels(links.start, links.neighbour, order, level)
    # Off a grid, sites of equal degree go together, so that the processor foresees their loops.
    degree = np.diff(links.start) * (not run.geometry.gridded)
    return order[np.lexsort((degree[order], kind[order], level[order]))]


def _packs(links: Links, kind: np.ndarray, masks: Sequence[type]) -> tuple[np.ndarray, ...] | None:
    """The tables of ``Packs``, unless they would be slower than single sites.

    They have the first of these types of mask that they nearly fill, or else the last.
    """
    volume, entries = len(kind), len(links.neighbour)
    for dtype in masks:
        first, slots = np.zeros(volume, np.int32), np.zeros(volume + 1, np.int32)
        position = np.zeros(entries, np.int32)
        mask: np.ndarray = np.zeros(entries, dtype)
        width = 8 * mask.itemsize
        packs = find_packs(links.start, links.neighbour, kind, width, first, slots, position, mask)
        if packs * width < 1.3 * volume:
            break
    first, used = first[:packs].copy(), slots[packs]
    if 3 * packs > volume or (width == LANES and 2 * used > entries):
        return None
    lanes: np.ndarray = ((1 << np.diff(first, append=volume).astype(np.int64)) - 1).astype(dtype)
    block = np.searchsorted(first, np.arange(0, volume + BLOCK, BLOCK))
    tables = slots[: packs + 1], position[:used], mask[:used]
    return block, first, lanes, *(table.copy() for table in tables)
