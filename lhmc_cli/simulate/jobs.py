"""A simulation cut into independent jobs, and the seeding that makes each one reproducible."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lhmc_cli.errors import LhmcError, Refused
from lhmc_cli.machine import allow_memory
from lhmc_cli.model.observables import Observable
from lhmc_cli.model.runs import Run

STARTS = ("equilibrium", "cold", "hot")
MAX_SITES = 2**26
MAX_LINKS = 2**28  # sites × dimensions, for the tables of neighbours
MAX_CHAINS = 10**6  # over all runs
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
        identity = np.frombuffer(hashlib.sha256(text.encode() + scheme.sites).digest()[:16], "<u4")
        key = (*identity.tolist(), chain)
        return np.random.SeedSequence(self.seed, spawn_key=key).spawn(1 + LANES)


@dataclass(frozen=True)
class State:
    """All that a job needs to go on: the steps done, fields (chains, V) and generators (4, 8)."""

    done: int
    fields: np.ndarray
    generators: np.ndarray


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
        _check(run, n + discard)
        together = chains // LANES * LANES if _shares_lanes(run, chains) else 0
        groups = [range(i, i + LANES) for i in range(0, together, LANES)]
        groups += [range(i, i + 1) for i in range(together, chains)]
        jobs += [Job(run, measured, group, seed, start, discard, n) for group in groups]
    return jobs


def _check(run: Run, steps: int) -> None:
    lattice = run.lattice
    if not lattice.finite:
        raise LhmcError("L = inf cannot be simulated; give a finite -L")
    if lattice.volume > (limit := min(MAX_SITES, MAX_LINKS // lattice.d)):
        raise Refused(
            f"{lattice.volume} sites are past the limit of {limit}; use a smaller L, or lhmc-exact"
        )
    allow_memory(f"{lattice.volume} sites", 48.0 * lattice.volume, "use a smaller L")
    if steps * run.sweeps > 2**53:
        raise Refused("over 2^53 sweeps cannot be counted; use a smaller -n or --every")


def _shares_lanes(run: Run, chains: int) -> bool:
    """Where that is faster. Under random-lex each lane must be moved to its own origin, which pays
    only if rows are too short to fill vectors. Under random the lanes would not move together.
    """
    lattice, kind = run.lattice, run.scheme.kind
    if chains < 2 * LANES or kind == "random":
        return False
    if kind == "random-lex":
        return lattice.volume <= _MOVED_LANE_SITES and lattice.shape[-1] < 2 * LANES
    return lattice.volume <= _LANE_SITES


def first_state(job: Job) -> State:
    streams = [job.streams(chain) for chain in job.chains]
    fields = np.array([_first_field(job, np.random.default_rng(s[0])) for s in streams])
    lanes = [s[1] for s in streams] if len(streams) > 1 else streams[0][1:]
    return State(0, fields, np.stack([s.generate_state(4, np.uint64) for s in lanes], axis=1))


def _first_field(job: Job, rng: np.random.Generator) -> np.ndarray:
    lattice, mass = job.run.lattice, job.run.mass
    if job.start == "cold":
        return np.zeros(lattice.volume)
    white = rng.standard_normal(lattice.shape)
    if job.start == "hot":  # every mode as large as the zero mode is in equilibrium
        return white.ravel() / mass
    lam = lattice.eigenvalues(mass).reshape(lattice.shape)[..., : lattice.shape[-1] // 2 + 1]
    return np.fft.irfftn(
        np.fft.rfftn(white) / np.sqrt(lam), lattice.shape, range(lattice.d)
    ).ravel()


def block_steps(job: Job, updates: float) -> int:
    """The steps in a block of about this many site updates, within a bound on its memory."""
    sites = job.run.lattice.volume * len(job.chains)
    terms = [term for observable in job.observables for term in observable.terms]
    per_step = len(job.chains) * (1 + len(terms))
    if any(term.kind == "spectrum" for term in terms):
        per_step += sites // 2
    return max(1, min(math.ceil(updates / (sites * job.run.sweeps)), 2**18 // per_step))
