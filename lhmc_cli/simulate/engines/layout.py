"""How a field lies in memory, and the tables that each scheme's kernel needs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lhmc_cli.compiled.vectors import LANES, aligned
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.runs import Run
from lhmc_cli.simulate.kernels import stencils
from lhmc_cli.simulate.kernels.noise import PAIR
from lhmc_cli.simulate.kernels.rows import BLOCK


@dataclass(frozen=True)
class Layout:
    """Rows of ``n`` numbers, padded to whole vectors.

    A row is the last axis of one chain; if ``split``, its even or its odd sites; or in ``lanes``,
    one site of eight chains.
    """

    lattice: Lattice
    lanes: bool
    split: bool

    @classmethod
    def of(cls, run: Run, chains: int) -> "Layout":
        return cls(run.lattice, chains > 1, chains == 1 and run.scheme.kind == "even-odd")

    @property
    def parts(self) -> int:
        return 2 if self.split else 1

    @property
    def n(self) -> int:
        return LANES if self.lanes else self.lattice.shape[-1] // self.parts

    @property
    def stride(self) -> int:
        return -(-self.n // LANES) * LANES

    @property
    def grid(self) -> Lattice:
        """The lattice of rows, before any split."""
        shape = self.lattice.shape if self.lanes else self.lattice.shape[:-1] or (1,)
        return Lattice(len(shape), shape)

    @property
    def rows(self) -> int:
        return self.grid.volume * self.parts

    def pack(self, fields: np.ndarray) -> np.ndarray:
        """From (chains, V) to the kernel's array. One field fills all lanes."""
        packed = aligned(self.rows, self.stride)
        if self.lanes:
            packed[:] = fields.T
        else:
            parts = fields.reshape(-1, self.n, self.parts).swapaxes(1, 2)
            packed.reshape(-1, self.parts, self.stride)[..., : self.n] = parts
        return packed

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        """From (…, rows, stride) to (…, chains, V)."""
        if self.lanes:
            return packed.swapaxes(-1, -2)
        parts = packed.reshape(-1, self.parts, self.stride)[..., : self.n]
        return parts.swapaxes(1, 2).reshape(*packed.shape[:-2], 1, -1)

    def displaced(self, r: Sequence[int]) -> tuple[np.ndarray, list[int]]:
        """Where x + r is: for each row the position of its row, and the shift along the row for
        an even and for an odd row.
        """
        steps, along = (r, 0) if self.lanes else (r[:-1] or (0,), r[-1])
        shifts, parts = np.divmod(np.arange(2) % self.parts + along, self.parts)
        rows = self.grid.shifted(steps)[:, None] * self.parts + parts[: self.parts]
        return rows.ravel() * self.stride, (shifts % self.n).tolist()


def _across(layout: Layout) -> np.ndarray:
    if layout.lattice.d == 1:
        return np.zeros((1, 0), np.uint32)
    return layout.grid.neighbours() * np.uint32(layout.parts * layout.stride)


def _site_table(run: Run, layout: Layout) -> np.ndarray:
    order = run.scheme.order(run.lattice)
    table = np.column_stack([order, run.lattice.neighbours()[order]])
    if not layout.lanes:
        table += table // layout.n * (layout.stride - layout.n)
    return table


def _binary_hops(lattice: Lattice) -> np.ndarray:
    steps = [
        axis << k
        for axis, extent in zip(np.eye(lattice.d, dtype=int), lattice.shape, strict=True)
        for k in reversed(range((extent - 1).bit_length()))
    ]
    return np.array([lattice.shifted(step.tolist()) for step in steps], np.uint32)


def sweep_plan(run: Run, layout: Layout) -> stencils.Stencil:
    """The tables and scratch space of the kernel for this scheme."""
    kind, n = run.scheme.kind, layout.n
    if layout.lanes:
        tables = _site_table(run, layout), aligned(BLOCK // LANES, LANES)
        if kind != "random-lex":
            return stencils.Lanes(*tables)
        lattice = run.lattice
        return stencils.RandomLexLanes(
            *tables, lattice.shape, _binary_hops(lattice), aligned(lattice.d, LANES)
        )
    if kind == "random":
        return stencils.Random(
            run.lattice.shape, n, _across(layout), aligned(BLOCK), aligned(BLOCK)
        )
    if kind not in ("lex", "even-odd", "random-lex"):
        return stencils.Ordered(_site_table(run, layout), aligned(BLOCK))
    rows = (run.lattice.shape, n, _across(layout), aligned(max(n, BLOCK) + PAIR))
    if kind == "lex":
        return stencils.Lex(*rows)
    if kind == "even-odd":
        return stencils.EvenOdd(*rows, layout.grid.parity().astype(np.uint8))
    return stencils.RandomLex(*rows, np.zeros(run.lattice.d, int), np.zeros(layout.rows, np.int32))
