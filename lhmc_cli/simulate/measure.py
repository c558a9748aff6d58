"""Observables from the few sums that the kernel records."""

import math
from collections.abc import Sequence

import numpy as np

from lhmc_cli.model.observables import Observable, Term
from lhmc_cli.model.runs import Run
from lhmc_cli.simulate.kernels.chain import Meters
from lhmc_cli.simulate.layout import Layout


class Measurer:
    def __init__(self, run: Run, layout: Layout, observables: Sequence[Observable]) -> None:
        self.run, self.layout, self.observables = run, layout, observables
        lattice = run.lattice
        terms = [term for observable in observables for term in observable.terms]
        self.needs_fields = any(term.kind == "spectrum" for term in terms)
        bonds = list(dict.fromkeys(bond for term in terms for bond in self._bonds(term)))
        probes: dict[object, np.ndarray] = {}
        for p in (term.vector for term in terms if term.kind == "mode"):
            phase = lattice.phase(p)
            probes["cos", p], probes["sin", p] = np.cos(phase), np.sin(phase)
        fixed_from = len(probes)
        if any(term.kind in ("stag", "stag2") for term in terms):
            probes["stag"] = lattice.stagger()
        self.slots = {key: i for i, key in enumerate(["sum", *bonds, *probes])}
        places = [layout.displaced(r) for r, _ in bonds]
        rows = layout.rows
        self.meters = Meters(
            layout.n,
            np.array([row for row, _ in places], np.uint32).reshape(-1, rows),
            np.array([shift for _, shift in places], np.int64).reshape(-1, 2),
            np.array([difference for _, difference in bonds], bool),
            np.array([layout.pack(w[None]) for w in probes.values()]).reshape(
                -1, rows, layout.stride
            ),
            fixed_from,
        )

    def _bonds(self, term: Term) -> list[tuple[tuple[int, ...], bool]]:
        """Each displacement that the term needs, and whether as a squared difference."""
        d = self.run.lattice.d
        if term.kind == "corr":
            return [(term.vector, False)]
        links = [(tuple(int(mu == nu) for nu in range(d)), True) for mu in range(d)]
        return {"phi2": [((0,) * d, False)], "energy": [((0,) * d, False), *links]}.get(
            term.kind, []
        )

    def values(self, sums: np.ndarray, snapshots: np.ndarray) -> np.ndarray:
        """(chains, steps, observables), from sums of shape (steps, slots, chains)."""
        values = np.zeros((sums.shape[2], len(sums), len(self.observables)))
        for i, observable in enumerate(self.observables):
            for term in observable.terms:
                values[:, :, i] += self._term(term, sums, snapshots).T
        return values

    def _term(self, term: Term, sums: np.ndarray, snapshots: np.ndarray) -> np.ndarray:
        lattice, kind = self.run.lattice, term.kind

        def recorded(key: object) -> np.ndarray:
            return sums[:, self.slots[key]]

        if kind in ("mag", "mag2", "mag4", "abs-mag", "stag", "stag2"):
            x = recorded("stag") if "stag" in kind else recorded("sum") / math.sqrt(lattice.volume)
            if kind == "mag4":
                return np.square(np.square(x))
            return np.square(x) if kind.endswith("2") else np.abs(x) if kind == "abs-mag" else x
        if kind == "mode":
            cos, sin = recorded(("cos", term.vector)), recorded(("sin", term.vector))
            return (cos**2 + sin**2) / lattice.volume
        if kind == "spectrum":
            fields = self.layout.unpack(snapshots)
            grids = fields.reshape(*fields.shape[:2], *lattice.shape)
            modes = np.fft.fftn(grids, axes=range(2, grids.ndim), norm="ortho")
            return (
                ((modes.real**2 + modes.imag**2) * term.spectrum).reshape(fields.shape).sum(axis=2)
            )
        product, *gradients = map(recorded, self._bonds(term))
        if kind == "energy":
            return (self.run.mass**2 * product + sum(gradients)) / 2
        return product / lattice.volume
