"""A simulation cut into independent jobs, and the seeding that makes each one reproducible."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lhmc_cli.errors import LhmcError, Refused
from lhmc_cli.machine import allow_memory
from lhmc_cli.model.geometry import check_links
from lhmc_cli.model.observables import Observable, check_meaning
from lhmc_cli.model.runs import Run
from lhmc_cli.model.tunings import Zeta

STARTS = ("equilibrium", "cold", "hot")
MAX_SITES = 2**26
MAX_LINKS = 2**28  # sites × dimensions, for the tables of neighbours
MAX_CHAINS = 10**6  # over all runs
WARM_ZETA = Zeta.of(1.9)
LANES = 8
_LANE_SITES = 4096
_MOVED_LANE_SITES = 256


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
    warm_up: int = 0  # sweeps at WARM_ZETA, which are counted as the steps before 0

    @property
    def steps(self) -> int:
        return self.discard + self.n

    def streams(self, chain: int) -> list[np.random.SeedSequence]:
        """Independent streams for a chain's first field and for its eight generators.

        They depend on the seed, the run's own parameters and the chain's number, and nothing else.
        """
        run, scheme = self.run, self.run.scheme
        text = repr(
            (scheme.kind, scheme.block, run.lattice.shape, run.mass, [z[0] for z in run.zetas])
        )
        if run.quartic or not run.geometry.periodic:
            action = run.quartic and (run.quartic.m2, run.quartic.coupling)
            text += repr((run.geometry.identity, action))
        identity = np.frombuffer(hashlib.sha256(text.encode() + scheme.sites).digest()[:16], "<u4")
        key = (*identity.tolist(), chain)
        return np.random.SeedSequence(self.seed, spawn_key=key).spawn(1 + LANES)


@dataclass(frozen=True)
class State:
    """All that a job needs to go on: the steps done, fields (chains, V) and generators (4, 8).

    ``accepted`` is the share of the updates in the block that led here, and is not stored.
    """

    done: int
    fields: np.ndarray
    generators: np.ndarray
    accepted: float = 1.0


def make_jobs(
    runs: Sequence[Run],
    observables: Sequence[tuple[Observable, ...]],
    *,
    n: int,
    chains: int,
    seed: int,
    start: str,
    discard: int,
) -> list[Job]:
    """The jobs in the order of their output. ``observables`` has an entry for each run."""
    if start not in STARTS:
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
        together = chains // LANES * LANES if _shares_lanes(run, chains) else 0
        groups = [range(i, i + LANES) for i in range(0, together, LANES)]
        groups += [range(i, i + 1) for i in range(together, chains)]
        jobs += [Job(run, measured, group, seed, start, discard, n) for group in groups]
    return jobs


def check_run(run: Run, measured: Sequence[Observable], steps: int) -> None:
    lattice = run.lattice
    for observable in measured:
        check_meaning(observable, run.geometry)
    if not lattice.finite:
        raise LhmcError("L = inf cannot be simulated; give a finite -L")
    if lattice.volume > (limit := min(MAX_SITES, MAX_LINKS // lattice.d)):
        raise Refused(
            f"{lattice.volume} sites are past the limit of {limit}; use a smaller L, or lhmc-exact"
        )
    if not run.stencilled and run.geometry.gridded:
        check_links(lattice)
    allow_memory(
        f"{lattice.volume} sites",
        lattice.volume * (48.0 if run.stencilled else 100.0 + 80 * lattice.d),
        "use a smaller L",
    )
    if steps * run.sweeps > 2**53:
        raise Refused("over 2^53 sweeps cannot be counted; use a smaller -n or --every")


def _shares_lanes(run: Run, chains: int) -> bool:
    """Where that is faster. Under random-lex each lane must be moved to its own origin, which pays
    only if rows are too short to fill vectors. Under random the lanes would not move together.
    """
    lattice, kind = run.lattice, run.scheme.kind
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


def block_steps(job: Job, updates: float) -> int:
    """The steps in a block of about this many site updates, within a bound on its memory."""
    sites = job.run.lattice.volume * len(job.chains)
    terms = [term for observable in job.observables for term in observable.terms]
    per_step = len(job.chains) * (5 + len(terms))
    if any(term.kind == "spectrum" for term in terms):
        per_step += sites // 2
    return max(1, min(math.ceil(updates / (sites * job.run.sweeps)), 2**18 // per_step))
