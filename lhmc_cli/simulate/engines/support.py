"""Which runs each engine supports, which terms it measures on the fly, and what it costs.

The engines themselves import numba. These declarations do not, so a run can be checked and
scheduled where no work is done, as on the client of a cluster.

A compiled engine recognises a theory, a group or an observable by its exact class. Anything else
goes to ``NUMPY``, which needs only the definitions in ``model``.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

from lhmc_cli.errors import Refused
from lhmc_cli.machine import require_memory
from lhmc_cli.model.geometry import check_edges
from lhmc_cli.model.groups import FREE, LARGE_GROUPS, SU2, SU3, U1
from lhmc_cli.model.moves.sweep import Sweep
from lhmc_cli.model.observables import Term, common, gauge
from lhmc_cli.model.runs import Run
from lhmc_cli.model.schemes import FOURIER_HMC, LEX
from lhmc_cli.model.theories.free import Free
from lhmc_cli.model.theories.gauge import CompactGauge, FreeGauge, GaugeTheory
from lhmc_cli.model.theories.quartic import Quartic
from lhmc_cli.model.theories.spins import Spins
from lhmc_cli.model.tunings import Zeta
from lhmc_cli.simulate import sums

# The fewest sites for which threads share one chain: with a stencil, with a list of edges, and in
# an average wavefront of lex.
_THREADED_STENCIL_SITES = 2**17
THREADED_LIST_SITES = 2**16
_THREADED_WAVEFRONT_SITES = 4096

_RECORDED_FIELD_BYTES = 2**22  # in all the fields that one call of a kernel records

# Roughly, the nanoseconds for a reflection and for a noisy update of a link. These are the groups
# that have a kernel.
LINK_NANOSECONDS = {FREE: (1, 3), U1: (3, 20), SU2: (10, 30), SU3: (80, 140)}
LINK_NANOSECONDS |= {group: (4 * group.N**3, 6 * group.N**3) for group in LARGE_GROUPS}

# The noise and the two values of H in a trajectory cost about so many evaluations of the force.
TRAJECTORY_OVERHEAD = 4


class EngineSupport(ABC):
    """The declaration of one engine.

    Attributes
    ----------
    name
        What a message calls the engine.
    """

    name: str

    @abstractmethod
    def supports(self, run: Run) -> bool:
        """Return whether the engine can take the steps of this run."""

    @abstractmethod
    def measures(self, run: Run, term: Term) -> bool:
        """Return whether the engine measures this term itself, in a run that it supports."""

    @abstractmethod
    def update_seconds(self, run: Run) -> float:
        """Return roughly the time for one site or link in a sweep, on one core."""

    @abstractmethod
    def check_size(self, run: Run, terms: Sequence[Term]) -> None:
        """Raise ``Refused`` if a chain that measures these terms would not fit in memory."""

    def shares_threads(self, run: Run) -> bool:
        """Return whether several threads can work on one chain."""
        return False

    def numbers_per_step(self, run: Run, terms: Sequence[Term]) -> int:
        """Return roughly how many numbers one chain records in a step."""
        return run.components * (5 + len(terms))

    def require(self, run: Run) -> None:
        """Raise ``Refused`` unless the engine supports this run."""
        if not self.supports(run):
            raise Refused(f"{self.name} does not support the run {run}")


def _only_built_in_moves(run: Run) -> bool:
    """Return whether a step has sweeps, and at most a cluster update beside them."""
    return run.scheme.has_sweeps and not run.extra_moves


def _allow_sites(run: Run, bytes_per_site: float) -> None:
    """Refuse a run that needs too much memory."""
    volume = run.lattice.volume
    require_memory(f"{volume} sites", volume * bytes_per_site, "use a smaller L")


class _SiteEngineSupport(EngineSupport):
    """What the two engines for a field on sites have in common."""

    def measures(self, run: Run, term: Term) -> bool:
        return type(term.definition) in sums.FORMULAS

    def update_seconds(self, run: Run) -> float:
        is_regular = run.geometry.is_grid and run.scheme.kind != "random"
        seconds = 1e-9 * (2.5 if is_regular else 9) * (1 if run.linear else 3)
        return seconds * run.components / 2 if run.spins else seconds

    def numbers_per_step(self, run: Run, terms: Sequence[Term]) -> int:
        names = sums.sum_names(run, [term for term in terms if self.measures(run, term)])
        numbers = super().numbers_per_step(run, terms)
        if "fields" in names:
            numbers += run.size // 2
        if "slices" in names:
            numbers += run.components * run.lattice.shape[-1]
        return numbers


class _StencilSupport(_SiteEngineSupport):
    name = "the engine for the periodic free field"

    def supports(self, run: Run) -> bool:
        return type(run.theory) is Free and run.stencilled and _only_built_in_moves(run)

    def update_seconds(self, run: Run) -> float:
        if run.scheme.kind in ("lex", "even-odd"):
            return 1.4e-9  # by whole rows, between the speeds of AVX-512 and AVX2
        return super().update_seconds(run)

    def check_size(self, run: Run, terms: Sequence[Term]) -> None:
        _allow_sites(run, 48.0)

    def shares_threads(self, run: Run) -> bool:
        is_large = run.lattice.d > 1 and run.lattice.volume >= _THREADED_STENCIL_SITES
        return is_large and run.scheme.kind in ("lex", "even-odd")


class _EdgeListSupport(_SiteEngineSupport):
    name = "the engine for lists of edges"

    def supports(self, run: Run) -> bool:
        return type(run.theory) in (Free, Quartic, Spins) and _only_built_in_moves(run)

    def check_size(self, run: Run, terms: Sequence[Term]) -> None:
        """Check the peak, which comes while the tables of edges are made."""
        if run.geometry.is_grid:
            check_edges(run.lattice)
        d = run.lattice.d
        is_packed = run.linear and run.geometry.is_grid and not run.scheme.randomised
        _allow_sites(run, 60.0 + (20 * d if is_packed else 80 * d + 40 * run.components))

    def shares_threads(self, run: Run) -> bool:
        lattice = run.lattice
        if run.clusters or lattice.volume < THREADED_LIST_SITES:  # one thread finds the clusters
            return False
        if run.scheme.kind == "lex":
            return lattice.volume / sum(lattice.shape) >= _THREADED_WAVEFRONT_SITES
        return run.scheme.kind in ("even-odd", "colour")


class _GaugeSupport(EngineSupport):
    name = "the engine for gauge fields"

    # The terms that it measures, with the spare copies of the field that each needs.
    _SPARE_FIELDS = {
        common.Energy: 0,
        common.Acceptance: 0,
        gauge.Plaquette: 0,
        gauge.Polyakov: 1,
        gauge.ImPolyakov: 1,
        gauge.AbsPolyakov: 1,
        gauge.PolyakovCorrelator: 1,
        gauge.Wilson: 1,
        gauge.Glueball: 1,
        gauge.Torelon: 1,
        gauge.Flow: 2,
        gauge.Charge: 2,
    }
    _FIELDS_AT_PEAK = 2.7  # without those

    def supports(self, run: Run) -> bool:
        if type(run.theory) not in (CompactGauge, FreeGauge) or run.clusters:
            return False
        return gauge.group_of(run) in LINK_NANOSECONDS and _only_built_in_moves(run)

    def measures(self, run: Run, term: Term) -> bool:
        return type(term.definition) in self._SPARE_FIELDS

    def update_seconds(self, run: Run) -> float:
        reflection, noisy = LINK_NANOSECONDS[gauge.group_of(run)]
        costs = [noisy if zeta.gap > 0 else reflection for zeta in run.zetas]
        return 1e-9 * sum(costs) / len(costs)

    def _spare_fields(self, run: Run, term: Term) -> int:
        """Return how many more copies of the field are needed to measure a term."""
        definition = term.definition
        fields = self._SPARE_FIELDS.get(type(definition), _NUMPY_FIELDS)
        if isinstance(definition, gauge.SmearedObservable) and definition.smearing_steps(term):
            fields += 1
        if isinstance(definition, gauge.Wilson) and run.lattice.d < 4:
            fields += 1  # for the rest of its four layers of scratch
        return fields

    def check_size(self, run: Run, terms: Sequence[Term]) -> None:
        needs = (self._spare_fields(run, term) for term in terms)
        size = (self._FIELDS_AT_PEAK + max(needs, default=0)) * run.theory.packed_bytes(run)
        require_memory(f"{run.lattice.volume} sites", size, "use a smaller L", math.inf)

    def shares_threads(self, run: Run) -> bool:
        return True


_NUMPY_FIELDS = 8  # a guess at the copies of the field that a definition in NumPy holds at once


class _HmcSupport(EngineSupport):
    """Here a "sweep" is a trajectory."""

    name = "the engine for global HMC"

    # Roughly, the seconds for one evaluation of the force with its update: for each number of a
    # field on a grid, for each edge of a graph, and for each site in two Fourier transforms.
    _GRID_SECONDS, _EDGE_SECONDS, _TRANSFORM_SECONDS = 0.8e-9, 1e-9, 10e-9
    _TRANSFORM_CALL_SECONDS = 3e-5
    _REFLECTIONS_PER_LINK = 2.4
    _NUMPY_SECONDS, _NUMPY_CALL_SECONDS = 5e-8, 5e-5  # for each number, and for each evaluation
    _LEAST_THREAD_SECONDS = 15e-6  # of work for a thread in each evaluation, to repay its wait
    _FIELDS_AT_PEAK = 9

    def supports(self, run: Run) -> bool:
        return run.moves == (run.hmc,)

    def is_compiled(self, run: Run) -> bool:
        """Return whether the run's theory has kernels. Any other follows its ``force`` in NumPy."""
        return type(run.theory) in (Free, Quartic, Spins) or GAUGE.supports(without_moves(run))

    def measures(self, run: Run, term: Term) -> bool:
        if type(term.definition) in (common.Acceptance, common.EnergyChange, common.Energy):
            return True
        if not (self.is_compiled(run) and term.definition.is_function_of_field):
            return False
        return support_for(without_moves(run)).measures(run, term)

    def _force_seconds(self, run: Run) -> float:
        """Return roughly the time for one evaluation of the force on the whole field."""
        if not self.is_compiled(run):
            return self._NUMPY_CALL_SECONDS + self._NUMPY_SECONDS * run.size
        if isinstance(run.theory, GaugeTheory):
            reflection = 1e-9 * LINK_NANOSECONDS[run.theory.group][0]
            return self._REFLECTIONS_PER_LINK * reflection * run.updates
        if run.scheme == FOURIER_HMC and run.quartic:
            return self._TRANSFORM_CALL_SECONDS + self._TRANSFORM_SECONDS * run.size
        if run.geometry.is_grid:
            return self._GRID_SECONDS * run.size * (2 if run.spins else 1)
        edge_count = len(run.geometry.edges(run.lattice).neighbour)
        return self._GRID_SECONDS * run.size + self._EDGE_SECONDS * edge_count * run.components

    def update_seconds(self, run: Run) -> float:
        assert run.hmc
        seconds = (run.hmc.force_evaluations + TRAJECTORY_OVERHEAD) * self._force_seconds(run)
        if run.scheme == FOURIER_HMC:
            seconds += 2 * (self._TRANSFORM_CALL_SECONDS + self._TRANSFORM_SECONDS * run.size)
        return seconds / run.updates

    def most_threads(self, run: Run) -> int:
        """Return how many threads can usefully share one chain."""
        if run.scheme == FOURIER_HMC or not self.is_compiled(run):
            return 1
        return max(1, int(self._force_seconds(run) / self._LEAST_THREAD_SECONDS))

    def shares_threads(self, run: Run) -> bool:
        return self.most_threads(run) > 1

    def check_size(self, run: Run, terms: Sequence[Term]) -> None:
        copies = self._FIELDS_AT_PEAK if self.is_compiled(run) else 2 * _NUMPY_FIELDS
        if run.scheme == FOURIER_HMC:
            copies *= 2
        tables = 0 if isinstance(run.theory, GaugeTheory) else 8 * run.lattice.d
        _allow_sites(run, tables + copies * run.theory.packed_bytes(run) / run.lattice.volume)

    def numbers_per_step(self, run: Run, terms: Sequence[Term]) -> int:
        return 5 + len(terms)


class _NumpySupport(EngineSupport):
    name = "the NumPy engine"

    # Rough seconds: for any move, for each site of a vectorised one, and for each site of a sweep.
    _CALL_SECONDS, _VECTORISED_SECONDS, _LOOP_SECONDS = 1e-4, 5e-8, 1e-3

    def supports(self, run: Run) -> bool:
        return all(move.applies_to(run.theory) for move in run.moves)

    def measures(self, run: Run, term: Term) -> bool:
        """Return whether it is counted in compiled sweeps, or is a gauge kernel's to measure.

        On a small lattice the other kernels would be no quicker than NumPy.
        """
        if type(term.definition) is common.Acceptance:
            return compiled_part(run) is not None
        if type(term.definition) is common.EnergyChange:
            return bool(run.hmc)
        return GAUGE.supports(without_moves(run)) and GAUGE.measures(run, term)

    def update_seconds(self, run: Run) -> float:
        seconds = self._VECTORISED_SECONDS + self._CALL_SECONDS / run.updates
        if run.hmc:
            return seconds + HMC.update_seconds(run)
        has_numpy_sweeps = run.scheme.has_sweeps and compiled_part(run) is None
        return seconds + self._LOOP_SECONDS if has_numpy_sweeps else seconds

    def shares_threads(self, run: Run) -> bool:
        part = compiled_part(run)
        return bool(part and shares_threads(part))

    def check_size(self, run: Run, terms: Sequence[Term]) -> None:
        if part := compiled_part(run):
            support_for(part).check_size(part, ())
        _allow_sites(run, _NUMPY_FIELDS * run.theory.packed_bytes(run) / run.lattice.volume)


STENCIL = _StencilSupport()
EDGE_LIST = _EdgeListSupport()
GAUGE = _GaugeSupport()
HMC = _HmcSupport()
NUMPY = _NumpySupport()
COMPILED = (STENCIL, EDGE_LIST, GAUGE, HMC)


def support_for(run: Run) -> EngineSupport:
    """Return the fastest engine that supports a run, or raise ``Refused`` if none does."""
    for engine in (*COMPILED, NUMPY):
        if engine.supports(run):
            return engine
    raise Refused(f"no engine supports the run {run}")


def compiled_part(run: Run) -> Run | None:
    """Return the run with only the first moves of its step, if a compiled engine supports that."""
    if run.hmc:
        return replace(run, clusters=False, extra_moves=(run.hmc,))
    part = replace(run, extra_moves=())
    return part if any(engine.supports(part) for engine in COMPILED) else None


def without_moves(run: Run) -> Run:
    """Return a run whose step changes nothing, so that its engine only measures the field."""
    if not Sweep.applies_to(run.theory):
        return replace(run, every=0, extra_moves=())
    scheme = run.scheme if run.scheme.has_sweeps and not run.scheme.randomised else LEX
    zetas = run.zetas or (Zeta.of(1),)  # a kernel takes its table of sweeps even if it makes none
    return replace(run, scheme=scheme, zetas=zetas, every=0, clusters=False, extra_moves=())


def recorded_field_count(run: Run, chains: int) -> int:
    """Return for how many steps a kernel may record the ``WHOLE_FIELD`` in one call.

    They are as many as stay in the processor's cache. The result is 1 if the engine cannot record
    fields, or gains nothing by it, and must then stop after each step whose field is needed.
    """
    engine = support_for(run)
    if engine is NUMPY or run.lattice.volume >= THREADED_LIST_SITES:
        return 1
    return max(1, int(_RECORDED_FIELD_BYTES / (chains * run.theory.packed_bytes(run))))


def update_seconds(run: Run) -> float:
    """Return roughly the time for one site or link in a sweep of this run, on one core."""
    return support_for(run).update_seconds(run)


def shares_threads(run: Run) -> bool:
    """Return whether several threads can work on one chain of this run."""
    return support_for(run).shares_threads(run)
