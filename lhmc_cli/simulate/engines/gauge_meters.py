"""The observables of a gauge field: from its action, along paths, and after the Wilson flow."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations

import numpy as np

from lhmc_cli.compiled.team import TILES, together
from lhmc_cli.compiled.vectors import LANES, aligned
from lhmc_cli.model.groups import U1
from lhmc_cli.model.observables import Observable, Term
from lhmc_cli.model.runs import Run
from lhmc_cli.model.theories.gauge import FLOWED, Gauge
from lhmc_cli.simulate.kernels.gauge.links import Torus

_OF_ACTION = ("plaquette", "energy")
_DUAL_PLANES = [(0, 1), (2, 3), (0, 2), (3, 1), (0, 3), (1, 2)]  # in pairs, of even order
# A step of the flow grows with the time, as the field gets smoother; but it must stay stable.
_FIRST_STEP, _GROWTH, _LONGEST_STEP = 0.015, 0.04, 0.06


def flow_grid(end: float) -> Iterator[float]:
    """The times between 0 and the end at which steps meet."""
    time = 0.0
    while (time := time + min(_FIRST_STEP + _GROWTH * time, _LONGEST_STEP)) < end:
        yield time


class GaugeMeters:
    """``terms`` are those that need more than the action."""

    def __init__(self, run: Run, torus: Torus, observables: Sequence[Observable]) -> None:
        assert isinstance(run.theory, Gauge)
        self.run, self.theory, self.torus = run, run.theory, torus
        terms = dict.fromkeys(term for own in observables for term in own.terms)
        self.needs_action = any(term.kind in _OF_ACTION for term in terms)
        self.terms = [term for term in terms if term.kind not in (*_OF_ACTION, "accept")]
        self.size = len(torus.last) * torus.d * len(torus.unit) * LANES

    @cached_property
    def _spare(self) -> np.ndarray:
        return aligned(self.size)

    @cached_property
    def _flowed(self) -> np.ndarray:
        return aligned(self.size)

    def of_action(self, deficits: np.ndarray) -> dict[object, np.ndarray]:
        lattice = self.run.lattice
        plaquettes = lattice.volume * math.comb(lattice.d, 2)
        return {
            Term("energy"): self.theory.beta * deficits,
            Term("plaquette"): 1 - deficits / plaquettes,
        }

    def _loop(self, field: np.ndarray, path: list[int], threads: int) -> complex:
        from lhmc_cli.simulate.kernels.gauge.loops import trace_path

        out = np.zeros((2, TILES))
        together(threads, trace_path, self.torus, field, np.array(path), self._spare, out)
        deficit, imaginary = out.sum(axis=1) / self.run.lattice.volume
        return complex(1 - deficit, imaginary)

    def _loops(self, field: np.ndarray, threads: int) -> Iterator[tuple[Term, float]]:
        d, polyakov = self.torus.d, None
        for term in self.terms:
            if term.kind == "wilson":
                R, T = term.vector
                paths = (
                    [mu] * R + [d - 1] * T + [d + mu] * R + [2 * d - 1] * T for mu in range(d - 1)
                )
                yield term, sum(self._loop(field, path, threads).real for path in paths) / (d - 1)
            elif "polyakov" in term.kind:
                if polyakov is None:
                    polyakov = self._loop(field, [d - 1] * self.run.lattice.shape[-1], threads)
                yield term, polyakov.real if term.kind == "polyakov" else abs(polyakov)

    def _winding(self, field: np.ndarray) -> float:
        """Σ arg U_p/2π, in d = 2."""
        first, second = np.moveaxis(self.theory.stored(self.run, field), -1, 0)
        turns = (first + np.roll(second, -1, 0) - np.roll(first, -1, 1) - second) / (2 * math.pi)
        return 0.0 - float(turns.round().sum())

    def _clover(self, field: np.ndarray, threads: int) -> tuple[float, float]:
        """The mean energy, and the charge in d = 4."""
        from lhmc_cli.simulate.kernels.gauge.flow import clover

        d = self.torus.d
        planes = np.array(_DUAL_PLANES if d == 4 else list(combinations(range(d), 2)))
        out = np.zeros((2, len(planes), TILES))
        together(threads, clover, self.torus, field, self._spare, planes, out)
        whole = 2 if self.theory.group is U1 else 1  # its energy is half of the trace
        return out[0].sum() / self.run.lattice.volume, whole * out[1, 1::2].sum() / (4 * math.pi**2)

    def _flows(self, field: np.ndarray, threads: int) -> Iterator[tuple[Term, float]]:
        from lhmc_cli.simulate.kernels.gauge.flow import flow

        terms, now = [term for term in self.terms if term.kind in FLOWED], 0.0
        for time in sorted({term.time for term in terms}):
            if time > 0:
                if now == 0:
                    self._flowed[:], field = field, self._flowed
                stops = [now, *(own for own in flow_grid(time) if own > now), time]
                together(threads, flow, self.torus, field, self._spare, np.diff(stops))
            now, wanted = time, [term for term in terms if term.time == time]
            for term in (own for own in wanted if own.kind == "charge" and self.torus.d == 2):
                yield term, self._winding(field)
            if wanted := [own for own in wanted if own.kind == "flow" or self.torus.d == 4]:
                energy, charge = self._clover(field, threads)
                yield from ((own, energy if own.kind == "flow" else charge) for own in wanted)

    def measured(self, field: np.ndarray, threads: int) -> dict[Term, float]:
        flowed = any(term.kind in FLOWED for term in self.terms)
        return dict(
            [*self._loops(field, threads), *(self._flows(field, threads) if flowed else ())]
        )
