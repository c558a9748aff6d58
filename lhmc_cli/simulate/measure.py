"""Observables from the few sums that an engine records."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lhmc_cli.model.observables import Observable, Term
from lhmc_cli.model.runs import Run

# Each sum has the shape (steps, chains), "slices" (steps, chains, T) and "fields" (…, V).
# Spins come one chain at a time. For all but "rejected", that axis then holds their components.
Recorded = Mapping[object, np.ndarray]


@dataclass(frozen=True)
class Sums:
    """What to record beside "sum", which is Σφ, and the updates "rejected".

    ``names`` may hold "square" for Σφ², "fourth" for Σφ⁴, "edges" for φᵀ(Q − m²)φ or of spins
    −φᵀWφ, "slices" for Σφ over each slice, and "fields" for φ itself. Each of ``shifts`` is the r
    of a Σ φ_x φ_(x+r). Each of ``probes`` is the w of a w·φ, under its key.
    """

    names: frozenset[str]
    shifts: list[tuple[int, ...]]
    probes: dict[object, np.ndarray]


_NEEDS = {
    "phi2": ["square"],
    "phi4": ["fourth"],
    "spectrum": ["fields"],
    "slice": ["slices"],
}


def sums_for(run: Run, observables: Sequence[Observable]) -> Sums:
    terms = [term for observable in observables for term in observable.terms]
    probes: dict[object, np.ndarray] = {}
    for term in terms:
        if term.kind == "mode":
            phase = run.lattice.phase(term.vector)
            probes["cos", term.vector], probes["sin", term.vector] = np.cos(phase), np.sin(phase)
        elif term.kind in ("stag", "stag2"):
            probes["stag"] = run.lattice.stagger()
        elif term.kind == "site":
            probes["site", term.vector] = 1.0 * (np.arange(run.lattice.volume) == term.vector[0])
    names = frozenset(name for term in terms for name in _NEEDS.get(term.kind, []))
    if any(term.kind == "energy" for term in terms):
        names |= set(run.theory.energy_sums)
    if run.source and "edges" in names:
        probes["source"] = run.source.values(run.lattice.volume)
    return Sums(names, list(dict.fromkeys(t.vector for t in terms if t.kind == "corr")), probes)


def values(run: Run, observables: Sequence[Observable], recorded: Recorded) -> np.ndarray:
    """Of shape (chains, steps, observables)."""
    if "slices" in recorded:  # Σ_s Φ(s) Φ(s + t) for every t at once
        sums = recorded["slices"]
        waves = np.fft.rfft(sums)
        products = np.fft.irfft(waves.real**2 + waves.imag**2, sums.shape[-1])
        recorded = {**recorded, "slice": products}
    found = np.zeros((*recorded["rejected"].shape[::-1], len(observables)))
    for i, observable in enumerate(observables):
        for term in observable.terms:
            found[:, :, i] += _term(run, term, recorded).T
    return found


def _term(run: Run, term: Term, recorded: Recorded) -> np.ndarray:
    kind = term.kind
    if kind == "accept":
        return 1 - recorded["rejected"] / (run.sweeps * run.updates)
    if term in recorded:  # an engine that measures for itself
        return recorded[term]
    parts = run.theory.of_components(kind, _of_components(run, term, recorded))
    return np.square(parts) if kind == "mag4" else np.sqrt(parts) if kind == "abs-mag" else parts


def _of_components(run: Run, term: Term, recorded: Recorded) -> np.ndarray:
    """For mag4 and abs-mag, that of mag2."""
    lattice, kind = run.lattice, term.kind
    if kind in ("mag", "mag2", "mag4", "abs-mag", "stag", "stag2"):
        x = recorded["stag"] if "stag" in kind else recorded["sum"] / math.sqrt(lattice.volume)
        return x if kind in ("mag", "stag") else np.square(x)
    if kind == "mode":
        cos, sin = recorded["cos", term.vector], recorded["sin", term.vector]
        return (cos**2 + sin**2) / lattice.volume
    if kind == "spectrum":
        fields = recorded["fields"]
        grids = fields.reshape(*fields.shape[:2], *lattice.shape)
        modes = np.fft.fftn(grids, axes=range(2, grids.ndim), norm="ortho")
        return ((modes.real**2 + modes.imag**2) * term.spectrum).reshape(fields.shape).sum(axis=2)
    if kind == "energy":
        return run.theory.energy(run, recorded)
    if kind == "slice":
        return recorded["slice"][..., term.vector[0]] / lattice.volume
    if kind == "site":
        return recorded["site", term.vector]
    return recorded[term.vector if kind == "corr" else _NEEDS[kind][0]] / lattice.volume
