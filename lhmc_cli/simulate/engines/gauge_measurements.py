"""The compiled observables of a gauge field: from its action, its loops, and its flow."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from lhmc_cli.compiled.threads import TILES, run_parallel
from lhmc_cli.compiled.vectors import LANES, aligned_zeros
from lhmc_cli.model import links
from lhmc_cli.model.observables import Term
from lhmc_cli.model.observables.common import Energy
from lhmc_cli.model.observables.gauge import (
    AbsPolyakov,
    Charge,
    Flow,
    Glueball,
    ImPolyakov,
    Plaquette,
    Polyakov,
    PolyakovCorrelator,
    PolyakovObservable,
    SmearedObservable,
    Torelon,
    Wilson,
)
from lhmc_cli.model.runs import Run
from lhmc_cli.model.theories.gauge import GaugeTheory
from lhmc_cli.simulate.kernels.gauge.links import Torus

# The planes in d = 4, each followed by its dual, with the axes of a pair in even order.
_DUAL_PLANES = [(0, 1), (2, 3), (0, 2), (3, 1), (0, 3), (1, 2)]
_WILSON_LAYERS = 4  # the matrices for each site that a table of Wilson loops needs as scratch
_SMEARED_PER_CALL = 2**23  # numbers of the field, after which Python can notice Ctrl-C


def _select(terms: Sequence[Term], *classes: type) -> list[Term]:
    """Return the terms whose definition has one of these classes."""
    return [term for term in terms if type(term.definition) in classes]


class GaugeMeasurements:
    """The measurements of a gauge engine.

    Attributes
    ----------
    action_terms
        The terms that follow from the action, which the sweep's kernel sums on the fly.
    link_terms
        The others, which take kernels of their own.
    """

    def __init__(self, run: Run, torus: Torus, terms: Sequence[Term]) -> None:
        """Sort the terms by the kernel that measures them."""
        assert isinstance(run.theory, GaugeTheory)
        self.run, self.theory, self.torus = run, run.theory, torus
        self.action_terms = _select(terms, Energy, Plaquette)
        self.smeared_terms = _select(terms, Wilson, Glueball, Torelon)
        self.polyakov_terms = _select(terms, Polyakov, ImPolyakov, AbsPolyakov, PolyakovCorrelator)
        self.flow_terms = _select(terms, Flow, Charge)
        self.link_terms = self.smeared_terms + self.polyakov_terms + self.flow_terms
        for term in set(terms).difference(self.action_terms, self.link_terms):
            raise NotImplementedError(f"no gauge kernel measures {term.kind}")
        self._terms_by_smearing: dict[int, list[Term]] = {}
        for term in self.smeared_terms:
            steps = cast(SmearedObservable, term.definition).smearing_steps(term)
            self._terms_by_smearing.setdefault(steps, []).append(term)
        n_lanes = len(torus.last_lane) * len(torus.lane_numbers)
        self.field_size = n_lanes * torus.d * len(torus.identity)
        self._lanes_in_vectors = LANES * math.ceil(n_lanes / LANES)

    @cached_property
    def _scratch_field(self) -> np.ndarray:
        has_wilson_loops = bool(_select(self.smeared_terms, Wilson))
        fields = math.ceil(_WILSON_LAYERS / self.torus.d) if has_wilson_loops else 1
        return aligned_zeros(fields * self.field_size)

    @cached_property
    def _smoothed_field(self) -> np.ndarray:
        """Room for a copy of the field, which is flowed or smeared."""
        return aligned_zeros(self.field_size)

    @cached_property
    def _lane_of_site(self) -> np.ndarray:
        """The flat position of each site among the lanes of all packs, in the lattice's shape."""
        layout = self.theory.layout(self.run)
        positions = np.empty(self.run.lattice.volume, np.intp)
        positions[layout.sites[layout.filled]] = np.flatnonzero(layout.filled)
        return positions.reshape(self.run.lattice.shape)

    def from_action(self, totals: np.ndarray) -> dict[Term, np.ndarray]:
        """Return the ``action_terms``, from an array of sums Σ (1 − Re tr U_p/N)."""
        lattice = self.run.lattice
        plaquettes = lattice.volume * math.comb(lattice.d, 2)
        values = {
            Term(Energy()): self.theory.beta * totals,
            Term(Plaquette()): 1 - totals / plaquettes,
        }
        return {term: values[term] for term in self.action_terms}

    def measure_links(self, field: np.ndarray, threads: int) -> dict[Term, float]:
        """Return the ``link_terms`` of a packed field."""
        values = dict(self._while_smearing(field, threads))
        if self.polyakov_terms:
            deficits, imaginary = self._winding_traces(field, self.torus.d - 1, threads)
            first_slice = self._lane_of_site[..., 0]
            loops = 1 - deficits[first_slice] + 1j * imaginary[first_slice]
            for term in self.polyakov_terms:
                values[term] = cast(PolyakovObservable, term.definition).from_loops(term, loops)
        values.update(self._along_the_flow(field, threads))
        return values

    def _winding_traces(self, field: np.ndarray, mu: int, threads: int) -> np.ndarray:
        """Return 1 − Re tr W/N and Im tr W/N of the loops W around an axis, as (2, all lanes)."""
        from lhmc_cli.simulate.kernels.gauge.loops import trace_winding_loops

        traces = np.empty((2, self._lanes_in_vectors))
        arguments = self.torus, field, mu, self.run.lattice.shape[mu], self._scratch_field
        run_parallel(threads, trace_winding_loops, *arguments, *traces)
        return traces

    def _while_smearing(self, field: np.ndarray, threads: int) -> Iterator[tuple[Term, float]]:
        """Smear a copy of the field once, and yield each term's value as its level is reached."""
        steps_done = 0
        for steps, terms in sorted(self._terms_by_smearing.items()):
            if steps and not steps_done:
                self._smoothed_field[:] = field
                field = self._smoothed_field
            self.smear_in_place(field, steps - steps_done, threads)
            steps_done = steps
            if wilson_terms := _select(terms, Wilson):
                yield from self._wilson_loops(field, wilson_terms, threads)
            if glueballs := _select(terms, Glueball):
                yield from self._by_slice(glueballs, self._spatial_deficits(field, threads))
            if torelons := _select(terms, Torelon):
                yield from self._by_slice(torelons, self._winding_traces(field, 0, threads)[0])

    def _spatial_deficits(self, field: np.ndarray, threads: int) -> np.ndarray:
        """Return for each lane the mean of 1 − Re tr U/N over its site's spatial plaquettes."""
        from lhmc_cli.simulate.kernels.gauge.loops import trace_spatial_plaquettes

        totals = np.empty(self._lanes_in_vectors)
        run_parallel(threads, trace_spatial_plaquettes, self.torus, field, totals)
        return totals / math.comb(self.torus.d - 1, 2)

    def _by_slice(self, terms: list[Term], deficits: np.ndarray) -> Iterator[tuple[Term, float]]:
        """Yield for each term 1 less the mean of the deficits in its time slice."""
        by_time = deficits[self._lane_of_site].reshape(-1, self.run.lattice.shape[-1])
        means = (1 - by_time.mean(axis=0)).tolist()
        return ((term, means[term.vector[1]]) for term in terms)

    def _wilson_loops(
        self, field: np.ndarray, terms: list[Term], threads: int
    ) -> Iterator[tuple[Term, float]]:
        """Yield each term's R × T loop, averaged over the spatial axes."""
        from lhmc_cli.simulate.kernels.gauge.loops import sum_wilson_loops

        widths, heights = np.array([term.vector[:2] for term in terms]).T
        tallest = np.zeros(widths.max(), int)
        np.maximum.at(tallest, widths - 1, heights)
        tiles = np.zeros((self.torus.d - 1, len(tallest), heights.max(), TILES))
        for mu, out in enumerate(tiles):
            arguments = self.torus, field, mu, tallest, self._scratch_field, out
            run_parallel(threads, sum_wilson_loops, *arguments)
        means = 1 - tiles.sum(axis=-1).mean(axis=0) / self.run.lattice.volume
        return zip(terms, means[widths - 1, heights - 1].tolist(), strict=True)

    def _integrate(self, field: np.ndarray, stages: list, axes: int, threads: int) -> None:
        """Take some stages of the flow along the first ``axes`` axes, in place."""
        from lhmc_cli.simulate.kernels.gauge.flow import integrate_flow

        arguments = self.torus, field, self._scratch_field, np.array(stages), axes
        run_parallel(threads, integrate_flow, *arguments)

    def smear_in_place(self, field: np.ndarray, steps: int, threads: int) -> None:
        """Smear an aligned, packed field so many times."""
        steps_per_call = max(1, _SMEARED_PER_CALL // self.field_size)
        for first in range(0, steps, steps_per_call):
            stages = [(0.0, links.SMEARING_WEIGHT)] * min(steps_per_call, steps - first)
            self._integrate(field, stages, self.torus.d - 1, threads)

    def flow_in_place(self, field: np.ndarray, start: float, end: float, threads: int) -> None:
        """Take an aligned, packed field from one time of the Wilson flow to a later one."""
        stops = [start, *(stop for stop in links.flow_grid(end) if stop > start), end]
        for step_size in np.diff(stops):  # one at a time, so that Ctrl-C is noticed
            self._integrate(field, links.flow_stages(step_size), self.torus.d, threads)

    def _along_the_flow(self, field: np.ndarray, threads: int) -> Iterator[tuple[Term, float]]:
        """Flow a copy of the field once, and yield each term's value as its time is reached."""
        reached = 0.0
        for time in sorted({term.time for term in self.flow_terms}):
            if time > 0:
                if reached == 0:
                    self._smoothed_field[:] = field
                    field = self._smoothed_field
                self.flow_in_place(field, reached, time, threads)
            reached = time
            terms = [term for term in self.flow_terms if term.time == time]
            yield from self._at_one_time(field, terms, threads)

    def _at_one_time(
        self, field: np.ndarray, terms: list[Term], threads: int
    ) -> Iterator[tuple[Term, float]]:
        """Yield the energy or the charge of a flowed field, for each of these terms."""
        windings = _select(terms, Charge) if self.torus.d == 2 else []
        for term in windings:
            yield term, links.winding_number(self.theory.unpack(self.run, field))
        if of_clover := [term for term in terms if term not in windings]:
            energy, charge = self._clover(field, threads)
            for term in of_clover:
                yield term, energy if isinstance(term.definition, Flow) else charge

    def _clover(self, field: np.ndarray, threads: int) -> tuple[float, float]:
        """Return the clover's mean energy, and its charge, which has a meaning only in d = 4."""
        from lhmc_cli.simulate.kernels.gauge.flow import measure_clover

        planes = np.array(_DUAL_PLANES if self.torus.d == 4 else links.planes(self.torus.d))
        tiles = np.zeros((2, len(planes), TILES))
        run_parallel(threads, measure_clover, self.torus, field, self._scratch_field, planes, tiles)
        energy = tiles[0].sum() / self.run.lattice.volume
        to_trace = 2 if self.theory.group.N == 1 else 1  # the kernel has halved −tr GH there
        return energy, to_trace * tiles[1, 1::2].sum() / (4 * math.pi**2)
