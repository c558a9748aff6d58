"""Observables: sums of named terms, each a function of the field."""

import re
from dataclasses import dataclass, field

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.model.geometry import Geometry
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.ranges import whole
from lhmc_cli.model.schemes import Loader

NAMES = ("mag", "stag", "mag2", "stag2", "energy", "phi2", "mag4", "abs-mag", "phi4", "accept")


@dataclass(frozen=True)
class Term:
    """``vector`` is the p of ``mode``, the r of ``corr``, the I of ``site``, the t of
    ``slice``, or the grid shape of ``spectrum``.
    """

    kind: str
    vector: tuple[int, ...] = ()
    table: bytes = field(default=b"", repr=False)
    time: float = 0.0  # of a flow

    @property
    def spectrum(self) -> np.ndarray:
        """K_q of eq:d81 on its grid."""
        return np.frombuffer(self.table, "<f8").reshape(self.vector)


@dataclass(frozen=True)
class Observable:
    name: str
    terms: tuple[Term, ...]


def no_files(path: str) -> np.ndarray:
    raise LhmcError(f"'{path}' is a file; pass its numbers as an array instead")


def parse_observable(text: str, lattice: Lattice, load: Loader = no_files) -> Observable:
    pieces = re.split(r"(?<![:/])\+", text)
    names, terms = zip(*(_term(piece.strip(), lattice, load) for piece in pieces), strict=True)
    return Observable("+".join(names), terms)


def _slices(lattice: Lattice) -> int:
    if not lattice.finite:
        raise LhmcError("slices need a finite lattice; give -L")
    return lattice.shape[-1]


def spelled_out(text: str, lattice: Lattice) -> list[str]:
    """The observables that a name stands for."""
    if text.strip().lower() != "slices":
        return [text]
    return [f"slice:{t}" for t in range(_slices(lattice) // 2 + 1)]


def as_observable(observable: Observable | str | np.ndarray, lattice: Lattice) -> Observable:
    """An observable from its name, or from its spectral density K_q."""
    if isinstance(observable, str):
        return parse_observable(observable, lattice)
    if isinstance(observable, Observable):
        return observable
    return Observable("spectrum", (_spectrum(np.asarray(observable, float), lattice, "K"),))


def check_meaning(observable: Observable, geometry: Geometry) -> None:
    for kind in (term.kind for term in observable.terms):
        if kind in ("mode", "corr", "spectrum", "slice") and not geometry.periodic:
            raise LhmcError(f"{kind} needs translations, so a periodic lattice; try site:I or phi2")
        if kind in ("stag", "stag2") and not geometry.gridded:
            raise LhmcError(f"{kind} needs a grid, which {geometry.name} is not; try mag or site:I")


def _term(text: str, lattice: Lattice, load: Loader) -> tuple[str, Term]:
    kind, colon, argument = text.partition(":")
    kind = kind.lower()
    if kind in NAMES and not colon:
        return kind, Term(kind)
    if kind in ("mode", "corr") and argument:
        vector = tuple(whole(part, f"each component of {kind}") for part in argument.split("/"))
        if len(vector) != lattice.d:
            example = "/".join(["1"] + ["0"] * (lattice.d - 1))
            raise LhmcError(f"'{text}' does not fit d = {lattice.d}; write it as {kind}:{example}")
        return f"{kind}:{'/'.join(map(str, vector))}", Term(kind, vector)
    if kind == "site" and argument:
        site = whole(argument, "the I of site:I")
        if not lattice.finite:
            raise LhmcError("site:I needs a finite lattice; give -L")
        if not 0 <= site < lattice.volume:
            raise LhmcError(f"there is no site {site}; they count from 0 to {lattice.volume - 1}")
        return f"site:{site}", Term(kind, (site,))
    if kind == "slice" and argument:
        t = whole(argument, "the t of slice:t")
        return f"slice:{t}", Term(kind, (t % _slices(lattice),))
    if kind == "spectrum" and argument:
        return f"{kind}:{argument}", _spectrum(load(argument), lattice, argument)
    raise LhmcError(
        f"unknown observable '{text}'; use {', '.join(NAMES)}, site:I, mode:P, corr:R, "
        "slice:T, slices or spectrum:FILE"
    )


def _spectrum(values: np.ndarray, lattice: Lattice, source: str) -> Term:
    """K_q on the lattice's momenta, or at L = inf on any grid. Only its even part matters."""
    shape = lattice.shape
    if not lattice.finite:
        side = round(values.size ** (1 / lattice.d))
        shape = values.shape if values.ndim == lattice.d else (side,) * lattice.d
    if values.size != np.prod(shape, dtype=float) or (values.ndim > 1 and values.shape != shape):
        found, wanted = ("x".join(map(str, s)) for s in (values.shape, shape))
        raise LhmcError(f"{source} holds {found} values of K but the lattice needs {wanted}")
    if not np.all(np.abs(values) < 1e50):
        raise LhmcError(f"{source} must hold finite values of K, below 1e50")
    grid = values.reshape(shape)
    even = (grid + np.roll(np.flip(grid), 1, range(lattice.d))) / 2
    if np.abs(even).max() < 1e-50:
        raise LhmcError(f"K in {source} sums to a constant; give one with K(q) + K(-q) not all 0")
    return Term("spectrum", shape, even.astype("<f8").tobytes())
