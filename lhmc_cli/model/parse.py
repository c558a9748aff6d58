"""A run from the text of its columns, or from Python values."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError, public
from lhmc_cli.model import tunings
from lhmc_cli.model.action import LIMIT, MASSES, Source
from lhmc_cli.model.geometry import FILES, Geometry, Network, network, no_networks, parse_geometry
from lhmc_cli.model.lattice import Lattice, parse_lattice
from lhmc_cli.model.observables import no_files
from lhmc_cli.model.ranges import number, whole
from lhmc_cli.model.runs import WOLFF, Run
from lhmc_cli.model.schemes import Loader
from lhmc_cli.model.theories import THEORIES

MAX_EVERY = 10**6


def parse_run(
    cells: Mapping[str, str],
    load: Loader = no_files,
    networks: Callable[[str, str], Network] = no_networks,
) -> Run:
    """A grid needs ``L`` and one of MASSES. ``every`` is an extra."""
    geometry = parse_geometry(cells.get("geometry", "periodic"), networks)
    lattice = _lattice(cells, geometry)
    claimed = next(own for own in THEORIES if own.claims(cells))
    mass, theory = claimed.parse(cells, geometry, lattice)
    scheme = theory.scheme(cells.get("scheme", "lex"), lattice, load, geometry)
    flips = cells.get("clusters", "false").strip().lower()
    clusters = WOLFF if flips == WOLFF else flips in ("true", "1", "yes")
    source = _source(cells.get("source", "0"), lattice, load)
    run = Run(scheme, lattice, mass, (), "best", 1, geometry, theory, source, clusters)
    theory.check(run)
    named = cells.get("tuning", "fixed").strip().lower()
    text = cells.get("zeta", named if "tuning" in cells else "auto").strip().lower()
    if text == "auto":
        run = run.automatic()
    elif text != "best":
        zetas, tuning = tunings.parse_zetas(text, run.tuned)
        run = replace(run, zetas=zetas, tuning=tuning)
        if tuning == "fixed" and named != "fixed":
            run = _relabel(run, named)
    return replace(run, every=_every(cells, (len(run.zetas) or 1) * len(scheme.directions)))


def _source(text: str, lattice: Lattice, load: Loader) -> Source | None:
    name: str | float
    try:
        name = number(text, "source")
        values = np.array([name])
    except LhmcError:
        name, values = text, np.asarray(load(text), float)
        if not lattice.finite or values.size != lattice.volume:
            raise LhmcError(
                f"{text} has {values.size} numbers but L is {lattice.label}; give one for each site"
            ) from None
        extents = [tuple(n for n in own if n > 1) for own in (values.shape, lattice.shape)]
        if len(extents[0]) > 1 and extents[0] != extents[1]:
            raise LhmcError(
                f"{text} has the shape {values.shape} but L is {lattice.label}; "
                "give it that shape, or one column in the order of the sites"
            ) from None
    if not np.all(np.abs(values) <= LIMIT):
        raise LhmcError(f"the source must lie within {LIMIT:g} of 0 at every site")
    return Source(name, values.astype("<f8").tobytes()) if values.any() else None


def _lattice(cells: Mapping[str, str], geometry: Geometry) -> Lattice:
    if isinstance(geometry, Network):
        nodes = len(geometry.given.diagonal)
        if cells.get("L", "inf") != "inf" and number(cells["L"], "L") != nodes:
            raise LhmcError(
                f"{geometry.name} has {nodes} nodes but L is {cells['L']}; has the file changed?"
            )
        return Lattice(1, (nodes,))
    lattice = parse_lattice(cells["L"], cells.get("d"))
    if not (lattice.finite or geometry.periodic):
        raise LhmcError(f"a box with {geometry.name} boundaries needs a finite size; give -L")
    return lattice


def _every(cells: Mapping[str, str], cycle: int) -> int:
    if "every" in cells:
        every, rest = whole(cells["every"], "--every"), 0
    else:
        every, rest = divmod(whole(cells.get("sweeps", str(cycle)), "sweeps"), cycle)
    if rest:
        raise LhmcError(f"sweeps = {cells['sweeps']} is not a multiple of the {cycle} in a step")
    if not 1 <= every <= MAX_EVERY:
        raise LhmcError(f"the spacing (--every) must lie between 1 and {MAX_EVERY}, not {every}")
    return every


def _relabel(run: Run, named: str) -> Run:
    """Restore a named tuning, and with it the digits of 2 − ζ, if the numbers bear it out."""
    names = named.split("/")
    if named == "auto" or (named == "best" and (len(run.zetas) == 1 or not run.linear)):
        return replace(run, tuning=named)
    if len(names) == len(run.zetas) and set(names) <= {*tunings.NAMES, "fixed"}:
        pairs = [
            (zeta if name == "fixed" else run.tuned(name), zeta)
            for name, zeta in zip(names, run.zetas, strict=True)
        ]
        if all(
            math.isclose(ours.value, given.value, rel_tol=1e-9)
            or float(f"{ours.value:.7g}") == given.value
            for ours, given in pairs
        ):  # as a .txt table has it
            return replace(run, zetas=tuple(ours for ours, _ in pairs), tuning=named)
    feedback.warn(f"{run}: zeta is not the tuning '{named}'; using the number, as tuning 'fixed'")
    return run


@public
def make_run(
    *,
    m: float | None = None,
    L: int | float | str | Sequence[int] = "inf",
    d: int | None = None,
    zeta: float | str = "auto",
    scheme: str = "lex",
    order: Sequence[int] | np.ndarray | None = None,
    every: int = 1,
    lam: float = 0,
    m2: float | None = None,
    mu: float | None = None,
    boundary: str = "periodic",
    graph: Any = None,
    precision: Any = None,
    source: float | Sequence[float] | np.ndarray = 0,
    clusters: bool | str = False,
    spins: int | None = None,
    beta: float | None = None,
    gauge: str | None = None,
) -> Run:
    """A run from the values the options take; ``lam`` is ``--lambda``.

    ``order`` lists the sites and replaces ``scheme``. ``graph`` holds the weights of the edges, and
    like ``precision`` is a matrix, dense or sparse.
    """
    size = str(L) if np.ndim(L) == 0 else "x".join(map(str, np.asarray(L)))
    values: dict[str, Any] = {
        "m": m,
        "m2": m2,
        "mu": mu,
        "lambda": lam,
        "L": size,
        "d": d,
        "zeta": zeta,
    }
    values |= {"scheme": scheme if order is None else "order:custom", "every": every}
    values |= {"spins": spins, "beta": beta, "gauge": gauge}
    values |= {
        "source": "array" if np.ndim(source) else source,
    }
    values["clusters"] = clusters if isinstance(clusters, str) else bool(clusters)
    cells = {name: str(value) for name, value in values.items() if value is not None}
    matrices = {kind: A for kind, A in zip(FILES, (graph, precision), strict=True) if A is not None}
    if len({*MASSES, "beta"} & set(cells)) > 1 or len(matrices) + (boundary != "periodic") > 1:
        raise LhmcError(
            "give only one of m, m2, mu and beta, and one of boundary, graph and precision"
        )
    cells["geometry"] = f"{min(matrices)}:matrix" if matrices else boundary
    arrays = {name: own for name, own in [("custom", order), ("array", source)] if np.ndim(own)}  # type: ignore[arg-type]
    run = parse_run(
        cells,
        lambda name: np.asarray(arrays[name]) if name in arrays else no_files(name),
        (lambda kind, name: network(kind, name, matrices[kind])) if matrices else no_networks,
    )
    if not run.zetas:
        finder = "simulate.pilot_best" if not run.linear else "exact.best"
        raise LhmcError(f"best depends on the observable; call lhmc_cli.{finder}(run, observable)")
    return run
