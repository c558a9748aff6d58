"""How a field lies in memory, and the tables that each scheme's kernel needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lhmc_cli.compiled.vectors import LANES, aligned
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.runs import Run
from lhmc_cli.simulate.kernels import chain
from lhmc_cli.simulate.kernels.rows import BLOCK


@dataclass(frozen=True)
class Layout:
    """Rows of ``n`` numbers: the last axis of one chain, or in ``lanes`` a site of eight."""

    lattice: Lattice
    lanes: bool

    @property
    def n(self) -> int:
        return LANES if self.lanes else self.lattice.shape[-1]

    @property
    def stride(self) -> int:
        return -(-self.n // LANES) * LANES

    @property
    def grid(self) -> Lattice:
        """The lattice of rows."""
        shape = self.lattice.shape if self.lanes else self.lattice.shape[:-1] or (1,)
        return Lattice(len(shape), shape)

    def pack(self, fields: np.ndarray) -> np.ndarray:
        """From (chains, V) to the kernel's array. One field fills all lanes."""
        packed = aligned(self.grid.volume, self.stride)
        packed[:, : self.n] = fields.T if self.lanes else fields.reshape(-1, self.n)
        return packed

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        """From (…, rows, stride) to (…, chains, V)."""
        if self.lanes:
            return packed.swapaxes(-1, -2)
        return packed[..., : self.n].reshape(*packed.shape[:-2], 1, -1)

    def displaced(self, r: Sequence[int]) -> tuple[np.ndarray, int]:
        """Where x + r is: the position of its row for each row, and the shift along the row."""
        steps, shift = (r, 0) if self.lanes else (r[:-1] or (0,), r[-1] % self.n)
        return self.grid.shifted(steps) * np.uint32(self.stride), shift


def _across(layout: Layout) -> np.ndarray:
    if layout.lattice.d == 1:
        return np.zeros((1, 0), np.uint32)
    return layout.grid.neighbours() * np.uint32(layout.stride)


def _site_table(run: Run, layout: Layout) -> np.ndarray:
    order = run.scheme.order(run.lattice)
    table = np.column_stack([order, run.lattice.neighbours()[order]])
    if not layout.lanes:
        table += table // layout.n * (layout.stride - layout.n)
    return table


def sweep_plan(run: Run, layout: Layout) -> Any:
    """The tables and scratch space of the kernel for this scheme."""
    kind, n = run.scheme.kind, layout.n
    if layout.lanes:
        return chain.Lanes(_site_table(run, layout), aligned(BLOCK // LANES, LANES))
    if kind == "random":
        return chain.Random(_site_table(run, layout), aligned(BLOCK), aligned(BLOCK))
    if kind not in ("lex", "even-odd", "random-lex"):
        return chain.Ordered(_site_table(run, layout), aligned(BLOCK))
    rows = (n, _across(layout), aligned(max(n, BLOCK) + 2 * LANES))
    if kind == "lex":
        return chain.Lex(*rows)
    if kind == "even-odd":
        return chain.EvenOdd(*rows, layout.grid.parity().astype(np.uint8))
    shape = np.array(run.lattice.shape)
    return chain.RandomLex(
        *rows, shape, np.zeros_like(shape), np.zeros(layout.grid.volume, np.int32)
    )
