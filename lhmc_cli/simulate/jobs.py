"""A simulation cut into independent jobs, and the seeding that makes each one reproducible."""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from lhmc_cli.errors import LhmcError, Refused
from lhmc_cli.model.diagonals import LANES
from lhmc_cli.model.geometry import check_edges
from lhmc_cli.model.observables import Observable
from lhmc_cli.model.runs import WOLFF, Run
from lhmc_cli.model.tunings import Zeta

STARTS = ("equilibrium", "cold", "hot")
MAX_SITES = 2**26
MAX_EDGES = 2**28  # sites × dimensions, for the tables of neighbours
MAX_CHAINS = 10**6  # over all runs
WARM_ZETA = Zeta.of(1.9)
CLUSTER_ZETAS = (Zeta.of(1.7),) * 2  # before each cluster update of a warm-up
_SNAPSHOT_NUMBERS = 2**22  # in the fields that one block may keep
_THREADED_SITES, _THREADED_LISTED_SITES = 2**17, 2**16
_THREADED_WAVEFRONT = 4096  # sites, on average
_LEAST_SWEEPS = 200  # for each thread, in a block of a lattice that is shared so
_MOST_SECONDS = 2.5  # of such a block, were one thread to take it
_LANE_SITES = 4096
_MOVED_LANE_SITES = 256


class Origin(NamedTuple):
    """The stored field from which a chain starts, and the sweeps that it counts as done."""

    chain: int
    field: np.ndarray
    sweeps_done: int = 0


@dataclass(frozen=True)
class Job:
    """One chain of a run, or eight that share the vector lanes."""

    run: Run
    observables: tuple[Observable, ...]
    chains: range
    seed: int
    start: str
    discard: int
    n: int
    warm_up: int = 0  # steps of ``warming``, which are counted as those before 0
    settling: int = 0  # steps with clusters, which come before those
    save_every: int = 0  # measurements, after which the field is kept
    # The stored field from which each chain starts. Then ``start`` is a digest of the run's first.
    origin: tuple[np.ndarray, ...] = field(default=(), compare=False, repr=False)
    sweeps_before: tuple[int, ...] = ()  # of each chain, if the job appends to a stored ensemble

    @property
    def first(self) -> int:
        return -self.warm_up - self.settling

    def phase(self, done: int) -> tuple[Run, int]:
        """The run that takes the next step, and the step up to which it goes on."""
        if done >= 0:
            return self.run, self.steps
        if done >= -self.warm_up:
            return warming(self.run, False), 0
        return warming(self.run, True), -self.warm_up

    @property
    def steps(self) -> int:
        return self.discard + self.n

    def sweep_of(self, chain: int, measurement: Any) -> Any:
        """Return the sweeps that a chain has done at a measurement, or at an array of them.

        Measurements are counted from 1, and those that are discarded come before the first.
        """
        before = self.sweeps_before[chain - self.chains.start] if self.sweeps_before else 0
        return before + (self.discard + measurement) * self.run.sweeps

    def saved_between(self, done: int, last: int) -> range:
        """The steps after ``done``, up to ``last``, at which the field is kept."""
        if not (every := self.save_every):
            return range(0)
        following = self.discard + every * (max(done - self.discard, 0) // every + 1)
        return range(following, last + 1, every)

    def streams(self, chain: int) -> list[np.random.SeedSequence]:
        """Independent streams for a chain's first field and for its eight generators.

        They depend on the seed, the run's own parameters and the chain's number, and nothing else.
        """
        run, scheme = self.run, self.run.scheme
        text = repr(
            (scheme.kind, scheme.block, run.lattice.shape, run.mass, [z[0] for z in run.zetas])
        )
        action, last = run.theory.seed_parts()
        if action or not run.geometry.periodic:
            text += repr((run.geometry.identity, action))
        if run.source or run.clusters:
            text += repr((run.source and run.source.identity, run.clusters))
        if last:
            text += repr(last)
        if self.origin:  # lest a run that goes on with the same seed get the same noise again
            text += self.start
        identity = np.frombuffer(hashlib.sha256(text.encode() + scheme.sites).digest()[:16], "<u4")
        key = (*identity.tolist(), chain)
        return np.random.SeedSequence(self.seed, spawn_key=key).spawn(1 + LANES)


def warming(run: Run, clusters: bool) -> Run:
    if not run.theory.takes_clusters:
        return replace(run.automatic(), tuning="", every=1)
    zetas = CLUSTER_ZETAS if clusters else (WARM_ZETA,)
    return replace(run, zetas=zetas, tuning="", every=1, clusters=clusters, singles=0)


@dataclass(frozen=True)
class State:
    """All that a job needs to go on: the steps done, fields (chains, V) and generators (4, 8).

    ``accepted`` is the share of the updates in the block that led here, and ``snapshots`` are the
    fields that it kept, by the number of their measurement. A stored state has neither.
    """

    done: int
    fields: np.ndarray
    generators: np.ndarray
    accepted: float = 1.0
    snapshots: tuple[tuple[int, np.ndarray], ...] = ()


def make_jobs(
    runs: Sequence[Run],
    observables: Sequence[tuple[Observable, ...]],
    *,
    n: int,
    chains: int,
    seed: int,
    start: str | Callable[[Run], Sequence[Origin]],
    discard: int,
    save_every: int = 0,
) -> list[Job]:
    """The jobs in the order of their output. ``observables`` has an entry for each run.

    ``start`` is one of STARTS, or a function that gives each chain of a run its first field.
    """
    if isinstance(start, str) and start not in STARTS:
        raise LhmcError(f"unknown start '{start}'; use {', '.join(STARTS)}")
    for name, value, least in [
        ("n", n, 1),
        ("chains", chains, 1),
        ("discard", discard, 0),
        ("seed", seed, 0),
    ]:
        if value < least:
            raise LhmcError(f"{name} must be at least {least}, not {value}")
    if chains * len(runs) > MAX_CHAINS:
        raise Refused(f"{chains * len(runs)} chains are past the limit of {MAX_CHAINS}; use fewer")
    jobs = []
    for run, measured in zip(runs, observables, strict=True):
        check_run(run, measured, n + discard)
        job = Job(run, measured, range(0), seed, "", discard, n, save_every=save_every)
        if isinstance(start, str):
            jobs += [replace(job, chains=group, start=start) for group in _groups(run, chains)]
        else:
            jobs += _from_origins(job, start(run))
    return jobs


def _groups(run: Run, chains: int) -> list[range]:
    """Split the chains of a run into jobs: of eight where they share the lanes, else of one."""
    together = chains // LANES * LANES if _shares_lanes(run, chains) else 0
    groups = [range(first, first + LANES) for first in range(0, together, LANES)]
    return groups + [range(chain, chain + 1) for chain in range(together, chains)]


def _from_origins(template: Job, origins: Sequence[Origin]) -> Iterator[Job]:
    """Yield the jobs of a run whose chains start from stored fields."""
    digest = hashlib.sha256(np.ascontiguousarray(origins[0].field).data)
    if len({origin.sweeps_done for origin in origins}) > 1:
        # The first chain may have stood still while others went on, and they need new noise.
        digest.update(repr([origin.sweeps_done for origin in origins]).encode())
    by_chain = {origin.chain: origin for origin in origins}
    if list(by_chain) == list(range(len(origins))):
        groups = _groups(template.run, len(origins))
    else:
        groups = [range(chain, chain + 1) for chain in by_chain]
    for group in groups:
        yield replace(
            template,
            chains=group,
            start=f"the field #{digest.hexdigest()[:12]}",
            origin=tuple(by_chain[chain].field for chain in group),
            sweeps_before=tuple(by_chain[chain].sweeps_done for chain in group),
        )


def check_run(run: Run, measured: Sequence[Observable], steps: int) -> None:
    lattice = run.lattice
    for observable in measured:
        run.theory.check_observable(run, observable)
    if not lattice.finite:
        raise LhmcError("L = inf cannot be simulated; give a finite -L")
    if lattice.volume > (limit := min(MAX_SITES, MAX_EDGES // lattice.d)):
        raise Refused(
            f"{lattice.volume} sites are past the limit of {limit}; use a smaller L, or lhmc-exact"
        )
    if not (run.stencilled or run.theory.engine) and run.geometry.gridded:
        check_edges(lattice)
    run.theory.allow_memory(run, tuple(measured))
    if steps * run.sweeps > 2**53:
        raise Refused("over 2^53 sweeps cannot be counted; use a smaller -n or --every")


def shares_threads(run: Run) -> bool:
    """Whether one chain can use several."""
    lattice, kind = run.lattice, run.scheme.kind
    if run.theory.engine:
        return True
    if run.stencilled:
        return kind in ("lex", "even-odd") and lattice.d > 1 and lattice.volume >= _THREADED_SITES
    if run.clusters or lattice.volume < _THREADED_LISTED_SITES:  # one thread finds the clusters
        return False
    if kind == "lex":
        return lattice.volume / sum(lattice.shape) >= _THREADED_WAVEFRONT
    return kind in ("even-odd", "colour")


def _shares_lanes(run: Run, chains: int) -> bool:
    """Where that is faster. Under random-lex each lane must be moved to its own origin, which pays
    only if rows are too short to fill vectors. Under random the lanes would not move together.
    """
    lattice, kind = run.lattice, run.scheme.kind
    if run.components > 1 or run.clusters == WOLFF:
        return False
    if not run.stencilled:  # for one chain these have no vectors, or half-empty ones
        narrow = lattice.volume <= _MOVED_LANE_SITES or (
            lattice.d == 1 and (not run.geometry.gridded or kind in ("lex", "symmetric", "order"))
        )
        return chains >= LANES and not run.scheme.randomised and narrow and lattice.volume <= 2**21
    if chains < 2 * LANES or kind == "random":
        return False
    if kind == "random-lex":
        return lattice.volume <= _MOVED_LANE_SITES and lattice.shape[-1] < 2 * LANES
    return lattice.volume <= _LANE_SITES


def block_steps(job: Job, done: int, updates: float, threads: int = 1) -> int:
    """The steps in the next block: about this many site updates, within a bound on its memory."""
    run, end = job.phase(done)
    sites, columns = run.size * len(job.chains), run.components * len(job.chains)
    terms = [term for observable in job.observables for term in observable.terms]
    per_step = columns * (5 + len(terms))
    if any(term.kind == "spectrum" for term in terms):
        per_step += sites // 2
    if any(term.kind == "slice" for term in terms):
        per_step += columns * job.run.lattice.shape[-1]
    if shares_threads(run):  # one thread copies the field for each block, which more steps repay
        seconds = run.theory.update_seconds(run) * run.updates * len(job.chains)
        sweeps = min(_LEAST_SWEEPS * threads, _MOST_SECONDS / seconds) / max(1, len(terms))
        updates = max(updates, sweeps * sites)
    most = min(math.ceil(updates / (sites * run.sweeps)), 2**18 // per_step, end - done)
    kept = job.save_every * max(1, _SNAPSHOT_NUMBERS // sites)
    return max(1, min(most, kept or most))
