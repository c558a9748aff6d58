"""The first field of a chain, and its first generators."""

import math
from dataclasses import replace

import numpy as np

from lhmc_cli.model.action import mode_of, width_of
from lhmc_cli.model.precision import Precision, solved
from lhmc_cli.model.runs import Run
from lhmc_cli.simulate.jobs import Job, State

_ERROR = 1e-10  # of a field that is burnt in, relative and in every mode


def first_state(job: Job) -> State:
    streams = [job.streams(chain) for chain in job.chains]
    fields = np.array(
        [_first_field(job.run, job.start, np.random.default_rng(s[0])) for s in streams]
    )
    lanes = [s[1] for s in streams] if len(streams) > 1 else streams[0][1:]
    generators = np.stack([s.generate_state(4, np.uint64) for s in lanes], axis=1)
    return State(job.first, fields, generators)


def _first_field(run: Run, start: str, rng: np.random.Generator) -> np.ndarray:
    lattice, geometry = run.lattice, run.geometry
    if run.spins:
        return _first_spins(run, start, rng)
    if start == "cold":
        return np.zeros(lattice.volume)
    if run.quartic:
        if start == "hot":  # bounded, since the maps are poor very far out
            width = width_of(run.m2 + geometry.edges(lattice).diagonal, run.quartic.coupling)
            return width * rng.uniform(-2, 2, lattice.volume)
        h = float(run.source.values(lattice.volume).mean()) if run.source else 0.0
        well = mode_of(run.softest_m2(), run.quartic.coupling, abs(h))
        side = math.copysign(well, h) if h else rng.choice([-well, well])
        return np.full(lattice.volume, side)  # so that no domain wall must die
    if run.source:
        mean = solved(geometry, lattice, run.m2, np.array(run.source.values(lattice.volume)))
        return mean + _first_field(replace(run, source=None), start, rng)
    white = rng.standard_normal(lattice.shape)
    if start == "hot":  # every mode as large as the slowest is in equilibrium
        if geometry.periodic:
            return white.ravel() / run.mass
        return white.ravel() / np.sqrt(run.precision().bounds[0] * run.precision().D)
    if geometry.gridded:
        return _from_modes(run, white).ravel()
    Q = run.precision()
    return Q.solve((Q.root @ white)[:, None])[:, 0] if Q.factor_fits else _burnt_in(Q, white)


def _first_spins(run: Run, start: str, rng: np.random.Generator) -> np.ndarray:
    """Hot spins point anywhere. The others are parallel, so that no vortex must die."""
    volume, N = run.lattice.volume, run.components
    spins = rng.standard_normal((volume if start == "hot" else 1, N))
    h = float(run.source.values(volume).mean()) if run.source else 0.0
    if start == "cold" or (h and start != "hot"):
        spins = math.copysign(1, h) * np.eye(1, N)
    spins /= np.sqrt(np.sum(spins**2, axis=1, keepdims=True))
    return np.broadcast_to(spins, (volume, N)).ravel()


def _from_modes(run: Run, white: np.ndarray) -> np.ndarray:
    lattice = run.lattice
    if run.geometry.periodic:
        lam = lattice.eigenvalues(run.mass).reshape(lattice.shape)[
            ..., : lattice.shape[-1] // 2 + 1
        ]
        return np.fft.irfftn(np.fft.rfftn(white) / np.sqrt(lam), lattice.shape, range(lattice.d))
    modes = white.ravel() / np.sqrt(run.m2 + run.geometry.eigenvalues(lattice))
    return run.geometry.in_modes(lattice, modes, inverse=True)


def burn_in_steps(Q: Precision) -> int:
    """How many of Chebyshev's terms leave x^-½ within _ERROR on the spectrum of D⁻¹Q.

    The branch point at 0 lies on Bernstein's ellipse 1/r. The k-th coefficient is at most 2rᵏ of
    the largest value, which is √κ of the least.
    """
    low, high = Q.bounds
    root = math.sqrt(high / low) + 1e-6
    r = (root - 1) / (root + 1)
    return 2 + math.ceil(math.log(_ERROR * (1 - r) / (2 * root)) / math.log(r))


def _burnt_in(Q: Precision, white: np.ndarray) -> np.ndarray:
    """D^-½ p(D^-½ Q D^-½) π with p near x^-½, by Chebyshev's recursion: a product with Q a step."""
    from scipy.fft import dct

    (low, high), steps = Q.bounds, burn_in_steps(Q)
    middle, half = (high + low) / 2, (high - low) / 2 + 1e-12
    nodes = middle + half * np.cos(np.pi * (np.arange(2 * steps) + 0.5) / (2 * steps))
    coefficients = dct(nodes**-0.5)[:steps] / (2 * steps)
    before, term = white, (Q.scaled @ white - middle * white) / half
    field = coefficients[0] / 2 * white
    for coefficient in coefficients[1:]:
        field += coefficient * term
        before, term = term, 2 / half * (Q.scaled @ term - middle * term) - before
    return field / np.sqrt(Q.D)
