"""A run from the text of its columns, or from Python values."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError, Refused, public
from lhmc_cli.model import tunings
from lhmc_cli.model.action import (
    DEEPEST,
    LIMIT,
    Quartic,
    Source,
    Spins,
    bare_beta,
    bare_mass_squared,
    hartree_mass,
    is_estimated,
    spherical_mass,
)
from lhmc_cli.model.geometry import FILES, Geometry, Network, network, no_networks, parse_geometry
from lhmc_cli.model.lattice import Lattice, parse_lattice
from lhmc_cli.model.observables import no_files
from lhmc_cli.model.precision import check_definite
from lhmc_cli.model.ranges import number, whole
from lhmc_cli.model.runs import Run
from lhmc_cli.model.schemes import Loader, parse_scheme

MASS_RANGE = (1e-15, 1e15)
MAX_EVERY = 10**6
MAX_COMPONENTS = 1024
MASSES = ("m", "m2", "mu")


def parse_run(
    cells: Mapping[str, str],
    load: Loader = no_files,
    networks: Callable[[str, str], Network] = no_networks,
) -> Run:
    """A grid needs ``L`` and one of MASSES. ``every`` is an extra."""
    geometry = parse_geometry(cells.get("geometry", "periodic"), networks)
    lattice = _lattice(cells, geometry)
    quartic = spins = None
    if "spins" in cells or "beta" in cells:
        mass, spins = _spins(cells, geometry, lattice)
    else:
        mass, quartic = _action(cells, geometry, lattice)
    scheme = parse_scheme(cells.get("scheme", "lex"), lattice, load, geometry)
    clusters = cells.get("clusters", "false").strip().lower() in ("true", "1", "yes")
    source = _source(cells.get("source", "0"), lattice, load)
    run = Run(scheme, lattice, mass, (), "best", 1, geometry, quartic, source, clusters, spins)
    if not (geometry.periodic or run.interacting):
        check_definite(geometry, lattice, run.m2)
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


def _action(
    cells: Mapping[str, str], geometry: Geometry, lattice: Lattice
) -> tuple[float, Quartic | None]:
    """The mass for the tunings, and the quartic term. In a table m2 decides, and mu follows."""
    given = {name: number(cells[name], name) for name in MASSES if name in cells}
    given = given or ({"m": 0.0} if geometry.kind in FILES else {})
    coupling = number(cells.get("lambda", "0"), "lambda")
    if not given:
        raise LhmcError("the mass is missing; give -m, --m2 or --mu")
    if not 0 <= coupling <= LIMIT:
        raise LhmcError(f"lambda must lie between 0 and {LIMIT:g}, not {cells['lambda']}")
    if not coupling:
        return _free_mass(given, geometry), None
    if not lattice.finite:
        raise Refused(
            "lambda > 0 has no exact route; measure it with lhmc-simulate and a finite -L"
        )
    if not all(abs(value) <= LIMIT for value in given.values()) or given.get("m", 0) < 0:
        raise LhmcError(f"with lambda > 0, m2 and mu must lie within {LIMIT:g} of 0, and m from 0")
    if set(given) == {"mu"}:
        return given["mu"], Quartic(
            bare_mass_squared(geometry, lattice, given["mu"], coupling), coupling
        )
    quartic = Quartic(given.get("m2", given.get("m", 0) ** 2) + 0.0, coupling)
    if quartic.m2 < -math.sqrt(DEEPEST * coupling):
        raise Refused(
            f"at m2 = {quartic.m2:g} lambda must be at least m2^2/{DEEPEST:g} = "
            f"{quartic.m2**2 / DEEPEST:.3g}, or the wells are too narrow to resolve; raise it"
        )
    mu = hartree_mass(geometry, lattice, quartic)
    if is_estimated(geometry, lattice) and given.get("mu", mu) != mu:
        return given["mu"], quartic  # it was asked for, which is better than the estimate
    if is_estimated(geometry, lattice):
        feedback.note(
            "on so large a graph the column mu is an estimate; it only guides the tunings"
        )
    return given["mu"] if math.isclose(given.get("mu", math.nan), mu, rel_tol=1e-6) else mu, quartic


def _spins(cells: Mapping[str, str], geometry: Geometry, lattice: Lattice) -> tuple[float, Spins]:
    """With their mass at N = ∞. In a table beta decides, and mu follows."""
    if "spins" not in cells or not {"beta", "mu"} & set(cells):
        raise LhmcError("spins need both --spins N, and --beta or --mu")
    if {"m", "m2"} & set(cells) or number(cells.get("lambda", "0"), "lambda"):
        raise LhmcError("spins have a fixed length; leave out -m, --m2 and --lambda")
    if not 2 <= (N := whole(cells["spins"], "--spins")) <= MAX_COMPONENTS:
        raise LhmcError(f"--spins must lie between 2 and {MAX_COMPONENTS}, not {N}")
    if not lattice.finite:
        raise Refused("spins have no exact route; measure them with lhmc-simulate and a finite -L")
    mu = number(cells.get("mu", "nan"), "mu")
    beta = number(cells["beta"], "beta") if "beta" in cells else bare_beta(geometry, lattice, mu, N)
    if not 0 <= beta <= LIMIT:
        raise LhmcError(f"beta must lie between 0 and {LIMIT:g}, not {beta:g}")
    if geometry.kind == "fixed":
        feedback.note("a wall holds no spin, so fixed boundaries differ from open ones only in mu")
    spins = Spins(N, beta + 0.0)
    own = spherical_mass(geometry, lattice, spins)
    asked = "mu" in cells and ("beta" not in cells or is_estimated(geometry, lattice))
    return mu if asked or math.isclose(mu, own, rel_tol=1e-6) else own, spins


def _free_mass(given: dict[str, float], geometry: Geometry) -> float:
    if "m" not in given and given.get("m2", 0) < 0 and geometry.kind not in ("periodic", "open"):
        return -math.sqrt(-given["m2"])  # walls or a matrix may hold it; if not, Q says so
    if "m" not in given and not given.get("m2", 0) >= 0:
        raise LhmcError(f"m2 = {given['m2']:g} needs --lambda above 0, or the field has no bottom")
    mass = given["m"] if "m" in given else math.sqrt(given["m2"]) if "m2" in given else given["mu"]
    if "m" not in given and math.isclose(given.get("mu", math.nan), mass, rel_tol=1e-6):
        mass = given["mu"]
    if mass == 0 and not geometry.periodic:
        return 0.0
    if not 0 < mass < math.inf:
        raise LhmcError(f"m must be a finite number above 0, not {mass:g}")
    if not MASS_RANGE[0] <= mass <= MASS_RANGE[1]:
        raise LhmcError(f"m must lie between {MASS_RANGE[0]:g} and {MASS_RANGE[1]:g}, not {mass}")
    return mass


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
    clusters: bool = False,
    spins: int | None = None,
    beta: float | None = None,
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
    values |= {"spins": spins, "beta": beta}
    values |= {"source": "array" if np.ndim(source) else source, "clusters": bool(clusters)}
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
