"""lhmc-matrix."""

from collections.abc import Iterator
from typing import Annotated

import numpy as np
from typer import Option

from lhmc_cli import feedback
from lhmc_cli.commands import inputs, requests
from lhmc_cli.commands import options as o
from lhmc_cli.commands.matrix_files import as_matrix, entries, flat_arrays
from lhmc_cli.errors import Refused, UsageError
from lhmc_cli.exact import pieces
from lhmc_cli.exact.limits import MAX_BYTES, MAX_SECONDS
from lhmc_cli.model.runs import Run
from lhmc_cli.streams.write import Block, Output, destination

EXAMPLES = [
    "lhmc-matrix -L 4 -m 0.5 -z 1.5 -f table",
    "lhmc-matrix -L 16,32 -m 0.25 | lhmc-exact -o mag2",
    "lhmc-matrix -L 32 -m 0.5 --piece expansion --basis momentum --out G.npz",
]
_GRID_COLUMNS = 16  # a person sees a matrix up to this wide as a grid


def command(
    files: o.Files = None,
    scheme: o.Scheme = None,
    order: o.Order = None,
    dim: o.Dim = None,
    size: o.Size = None,
    mass: o.Mass = None,
    zeta: o.ZetaList = None,
    observable: o.Observables = None,
    basis: Annotated[
        str, o.text("--basis", metavar="BASIS", help="position (default) or momentum.")
    ] = "position",
    piece: Annotated[
        o.Text,
        o.text(
            "--piece",
            metavar="LIST",
            help="update (M and P, the default), O, N, R, blocks, quadratic, hadamard or "
            "expansion.",
        ),
    ] = None,
    dense: Annotated[
        bool, Option("--dense", help="Write dense M and P past 1024 sites too.")
    ] = False,
    form: o.Format = None,
    out: o.Out = None,
    max_size: o.MaxSize = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    version: o.Version = False,
) -> None:
    """Write the matrices of the update phi' = M phi + P pi.

    A pipe or a file gets NPZ. For a randomised scheme M is the mean over the random choices,
    and there is no P.
    """
    if basis not in ("position", "momentum"):
        raise UsageError(f"--basis takes position or momentum, not '{basis}'")
    target = destination(form, out, piped="npz")
    reading = inputs.read_options(max_size, encoding, decimal)
    given = requests.given_lists(
        order, scheme=scheme, d=dim, L=size, m=mass, zeta=zeta, observable=observable
    )
    asked = requests.gather(given, requests.source_tables(given, files, reading), reading, None)
    asked = [requests.with_best(request, MAX_SECONDS) for request in asked]
    chosen = {request.run: _pieces(request.run, piece, dense, basis) for request in asked}
    _check(chosen)
    names = requests.column_names(chosen)
    if any(request.named for request in asked):
        names.append("observable")
    names += ["basis", "averaged"]
    rows = [
        request.run.columns()
        | {"observable": request.observable.name, "basis": basis}
        | {"averaged": _averaged(request.run, chosen[request.run])}
        for request in asked
    ]
    runs = [request.run for request in asked]
    if target.format == "npz":
        target.write(Output(names, rows, arrays=_arrays(chosen, basis)))
    elif target.format == "table" and all(_narrow(run, own) for run, own in chosen.items()):
        blocks = list(_grids(rows, runs, chosen, basis))
        widest = max((list(block) for block in blocks), key=len)
        target.write(Output([*names, *widest[widest.index("matrix") :]], blocks))
    else:
        names += ["matrix", "row", "col", "value", *["imag"] * (basis == "momentum")]
        target.write(Output(names, _entries(rows, runs, chosen, basis)))


def _pieces(run: Run, piece: str | None, dense: bool, basis: str) -> list[str]:
    if piece is None:
        wanted = dense or basis == "momentum" or run.lattice.volume <= pieces.DEFAULT_DENSE
        if wanted and not dense and run.lattice.volume > pieces.DEFAULT_DENSE:
            raise Refused("past 1024 sites the momentum basis needs --dense, as it is not sparse")
        return ["update"] * wanted
    known = {name.lower(): name for name in pieces.PIECES} | {"m": "update", "p": "update"}
    for name in piece.lower().split(","):
        if name not in known:
            raise UsageError(f"unknown --piece '{name}'; use {', '.join(pieces.PIECES)}")
    return list(dict.fromkeys(known[name] for name in piece.lower().split(",")))


def _check(chosen: dict[Run, list[str]]) -> None:
    count = 0.0
    for run, own in chosen.items():
        links = run.lattice.volume * run.lattice.d
        if links > pieces.MAX_SPARSE:
            raise Refused(
                f"{links} links are past the limit of {pieces.MAX_SPARSE} for matrices; "
                "give the options straight to lhmc-exact, which needs none"
            )
        count += 9 * links * len(run.zetas) + sum(pieces.check(run, piece) for piece in own)
    if 16 * count > MAX_BYTES:
        raise Refused(
            f"these matrices would take up to {16e-9 * count:.3g} GB, past the limit of "
            f"{MAX_BYTES / 1e9:g} GB; ask for fewer or smaller ones"
        )
    for run, own in chosen.items():
        if _averaged(run, own):
            feedback.note(
                f"{run.scheme.name} is randomised: M is the mean update, and there is no P"
            )
        if not own:
            feedback.note("past 1024 sites only the sparse factors are written; see --dense")


def _averaged(run: Run, own: list[str]) -> bool:
    """The other pieces of random-lex belong to the sweep that starts at site 0."""
    means = {"update", "quadratic", "hadamard"}
    return run.scheme.kind == "random" or (run.scheme.randomised and bool(means & set(own)))


def _dense(run: Run, own: list[str], basis: str) -> dict[str, np.ndarray]:
    return {name: array for piece in own for name, array in pieces.build(run, piece, basis).items()}


def _arrays(chosen: dict[Run, list[str]], basis: str) -> dict[str, np.ndarray]:
    arrays = {}
    with feedback.progress("matrices", len(chosen)) as advance:
        for index, (run, own) in enumerate(chosen.items()):
            for name, array in (_dense(run, own, basis) | flat_arrays(pieces.sparse(run))).items():
                arrays[requests.array_key(name, index, len(chosen))] = array
            advance(1)
    return arrays


def _entries(
    rows: list[dict], runs: list[Run], chosen: dict[Run, list[str]], basis: str
) -> Iterator[Block]:
    for cells, run in zip(rows, runs, strict=True):
        for name, matrix in (_dense(run, chosen[run], basis) or pieces.sparse(run)).items():
            row, col, data = entries(matrix)
            yield cells | {
                "matrix": name,
                "row": row,
                "col": col,
                "value": data.real,
                "imag": data.imag,
            }


def _narrow(run: Run, own: list[str]) -> bool:
    return run.lattice.volume ** (2 if "quadratic" in own else 1) * run.sweeps <= _GRID_COLUMNS


def _grids(
    rows: list[dict], runs: list[Run], chosen: dict[Run, list[str]], basis: str
) -> Iterator[dict]:
    def shown(x: complex) -> str:
        x = np.round(x, 4) + 0
        return f"{x.real: .4f}{x.imag:+.4f}i" if basis == "momentum" else f"{x.real: .4f}"

    for cells, run in zip(rows, runs, strict=True):
        for name, array in _dense(run, chosen[run], basis).items():
            for i, row in enumerate(as_matrix(array)):
                yield (
                    cells
                    | {"matrix": name, "row": i}
                    | {str(j): shown(x) for j, x in enumerate(row)}
                )
