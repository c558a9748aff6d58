"""The command lhmc-matrix: find the runs, choose which of their matrices to build, and write them.

A *piece* is a value of --piece, which stands for one dense matrix or a few, as "update" does for M
and P. An NPZ also gets the sparse factors of each sweep. Other formats get those only for a run
that has no piece. The docstring of ``command`` and the help of its options are the text of --help.
"""

from typing import Annotated

from typer import Option

from lhmc_cli import feedback
from lhmc_cli.commands import inputs, options, vocabulary
from lhmc_cli.commands.help import ToolHelp
from lhmc_cli.errors import Refused, UsageError
from lhmc_cli.exact.limits import MAX_SECONDS, require_matrices
from lhmc_cli.exact.matrices import pieces
from lhmc_cli.machine import require_memory
from lhmc_cli.model.runs import Run, column_names
from lhmc_cli.model.theories.gauge import FreeGauge
from lhmc_cli.streams.output import Output
from lhmc_cli.streams.write import prepare_destination
from lhmc_cli.tables.runs import requests
from lhmc_cli.tables.runs.matrices import (
    build_npz_arrays,
    entry_rows,
    fits_a_grid,
    grid_rows,
)
from lhmc_cli.tables.runs.requests import Request

EXAMPLES = [
    "lhmc-matrix -L 4 -m 0.5 -z 1.5 -f table",
    "lhmc-matrix -L 16,32 -m 0.25 | lhmc-exact -o mag2",
    "lhmc-matrix -L 32 -m 0.5 --piece expansion --basis momentum --out G.npz",
]
_PIECES = {
    "update": "M and P.",
    "Q": "The precision matrix, for which the action is phi.Q.phi/2.",
    "O": "The part of a sweep that acts on the old values of the field.",
    "N": "The part that acts on the values which the sweep has already updated.",
    "R": "The boundary term of lex, in eq. (15) of the paper.",
    "blocks": "The 2 x 2 blocks of even-odd, one for each pair of momenta.",
    "quadratic": "The matrix that updates the products of two field values.",
    "hadamard": "The squared sizes of the entries of M, in momentum space.",
    "expansion": "The expansion of the M of lex in 1/L, from Appendix A of the paper.",
}
HELP = ToolHelp(
    headings={"Which matrices": "--piece --basis --dense"},
    hidden=("--lambda", "--mu", "--spins", "--trajectory", "--steps"),
    texts=vocabulary.FREE_FIELD_TEXTS
    | {
        "--observable": "The observable for which -z best is sought, and which later tools get. "
        "Default: mag2, or plaquette for the gauge field.",
        "--format": "csv, npz, table or json. By default a terminal gets a table, a pipe gets NPZ, "
        "and a file gets what its name says.",
    },
    choices={"--basis": ("position", "momentum"), "--gauge": ("free",), "--piece": tuple(_PIECES)},
    terms=lambda: {
        "Pieces": _PIECES,
        "Lists": vocabulary.LIST_SYNTAX,
        "Schemes": vocabulary.without(vocabulary.SCHEMES, "hmc", "fourier-hmc", "none"),
        "Names for zeta": vocabulary.FREE_FIELD_TUNINGS,
        **vocabulary.observable_terms(vocabulary.has_exact_form, takes_functions=False),
    },
)

# For the estimate of memory: the entries that the sparse factors of one sweep are allowed for each
# link of the lattice, and the bytes of an entry, which may be complex.
_SPARSE_ENTRIES_PER_LINK = 9
_BYTES_PER_ENTRY = 16
# The pieces that are a mean over the random choices of a randomised scheme.
_AVERAGED_PIECES = {"update", "quadratic", "hadamard"}


def command(
    *,
    files: options.Files = None,
    run_options: options.RunOptions,
    basis: Annotated[
        str,
        options.value_option(
            "--basis",
            metavar="BASIS",
            help="The basis of the matrices: position (the default) or momentum.",
        ),
    ] = "position",
    piece: Annotated[
        str | None,
        options.value_option(
            "--piece",
            metavar="LIST",
            help="The matrices to write, which are defined below. Default: update.",
        ),
    ] = None,
    dense: Annotated[
        bool,
        Option(
            "--dense",
            help="Write M and P in full even for over 1024 sites, in place of their sparse "
            "factors.",
        ),
    ] = False,
    output_options: options.OutputOptions,
    input_options: options.InputOptions,
) -> None:
    """Write the matrices M and P of one step of a free field.

    The step takes the field phi to M phi + P pi, where pi is unit Gaussian noise. For a scheme with
    a random order, M is the mean over all orders, and there is no P.

    With a mass, --gauge, --graph or --precision, the options state the runs. Otherwise the runs are
    the rows of the input, and the options change them.
    """
    if basis not in ("position", "momentum"):
        raise UsageError(f"--basis takes position or momentum, not '{basis}'")
    target = prepare_destination(
        output_options.format_name, output_options.path, default_format="npz"
    )
    read_options = input_options.parse()
    given = requests.expand_run_options(**run_options.by_name())

    tables = inputs.read_run_tables(given, files, read_options)
    all_requests = requests.build_requests(given, tables, read_options, None)
    for request in all_requests:
        require_matrices(request.run)
    all_requests = [requests.with_best_zeta(request, MAX_SECONDS) for request in all_requests]

    pieces_by_run = {
        request.run: _choose_pieces(request.run, piece=piece, dense=dense, basis=basis)
        for request in all_requests
    }
    _check_size(pieces_by_run, basis)
    _note_what_is_left_out(pieces_by_run)
    target.write(_build_output(all_requests, pieces_by_run, basis=basis, format_name=target.format))


def _choose_pieces(run: Run, piece: str | None, dense: bool, basis: str) -> list[str]:
    """Return the pieces to build for a run, given the values of --piece, --dense and --basis."""
    if piece is None:
        return _default_pieces(run, dense, basis)
    chosen = _parse_pieces(piece)
    if dense and "update" not in chosen:
        return ["update", *chosen]
    return chosen


def _default_pieces(run: Run, dense: bool, basis: str) -> list[str]:
    """Return "update", or no piece for a lattice so large that its sparse factors must do."""
    has_sparse_factors = not isinstance(run.theory, FreeGauge)
    if not has_sparse_factors or dense or run.lattice.volume <= pieces.DEFAULT_DENSE:
        return ["update"]
    if basis == "momentum":
        raise Refused("past 1024 sites the momentum basis needs --dense, as it is not sparse")
    return []


def _parse_pieces(text: str) -> list[str]:
    """Return the distinct pieces that --piece lists, in any letter case. M and P mean "update"."""
    piece_by_spelling = {name.lower(): name for name in pieces.PIECES}
    piece_by_spelling |= {"m": "update", "p": "update"}
    spellings = text.lower().split(",")
    for spelling in spellings:
        if spelling not in piece_by_spelling:
            raise UsageError(f"unknown --piece '{spelling}'; use {', '.join(pieces.PIECES)}")
    return list(dict.fromkeys(piece_by_spelling[spelling] for spelling in spellings))


def _check_size(pieces_by_run: dict[Run, list[str]], basis: str) -> None:
    """Refuse a piece that its run does not have, and matrices that are too large."""
    entry_count = 0.0
    for run, run_pieces in pieces_by_run.items():
        links = run.lattice.volume * run.lattice.d
        if not run.geometry.is_grid:
            links += len(run.geometry.edges(run.lattice).weight) // 2
        if links > pieces.MAX_SPARSE:
            raise Refused(
                f"{links} links are past the limit of {pieces.MAX_SPARSE} for matrices; "
                "give the options straight to lhmc-exact, which needs none"
            )
        sparse_entries = _SPARSE_ENTRIES_PER_LINK * links * run.sweeps
        dense_entries = sum(pieces.check(run, piece, basis) for piece in run_pieces)
        entry_count += sparse_entries + dense_entries
    require_memory(
        "these matrices", _BYTES_PER_ENTRY * entry_count, "ask for fewer or smaller ones"
    )


def _note_what_is_left_out(pieces_by_run: dict[Run, list[str]]) -> None:
    """Tell the user of each run that gets no P, or no dense matrix at all."""
    for run, run_pieces in pieces_by_run.items():
        if _is_averaged(run, run_pieces):
            feedback.note(
                f"{run.scheme.name} is randomised: M is the mean update, and there is no P"
            )
        if not run_pieces:
            feedback.note("past 1024 sites only the sparse factors are written; see --dense")


def _is_averaged(run: Run, run_pieces: list[str]) -> bool:
    """Return whether any of a run's matrices is a mean over the random choices of its scheme.

    For random-lex only the ``_AVERAGED_PIECES`` are. Its other pieces belong to the sweep that
    starts at site 0.
    """
    if run.scheme.kind == "random":
        return True
    return run.scheme.randomised and not _AVERAGED_PIECES.isdisjoint(run_pieces)


def _build_output(
    all_requests: list[Request], pieces_by_run: dict[Run, list[str]], basis: str, format_name: str
) -> Output:
    """Return the matrices in the layout that suits the format.

    An NPZ has a row for each request, and the matrices as arrays. A table for reading shows small
    matrices as grids. Otherwise each entry of a matrix has a row.
    """
    columns = column_names(pieces_by_run)
    if any(request.observable_was_given for request in all_requests):
        columns.append("observable")
    columns += ["basis", "averaged"]
    runs = [request.run for request in all_requests]
    run_rows = [_run_row(request, pieces_by_run[request.run], basis) for request in all_requests]

    if format_name == "npz":
        return Output(columns, run_rows, arrays=build_npz_arrays(pieces_by_run, basis))
    if format_name == "table" and all(
        fits_a_grid(run, run_pieces) for run, run_pieces in pieces_by_run.items()
    ):
        rows = list(grid_rows(run_rows, runs, pieces_by_run, basis))
        widest_columns = max((list(row) for row in rows), key=len)
        grid_columns = widest_columns[widest_columns.index("matrix") :]
        return Output([*columns, *grid_columns], rows)
    columns += ["matrix", "row", "col", "value"]
    if basis == "momentum":
        columns.append("imag")
    return Output(columns, entry_rows(run_rows, runs, pieces_by_run, basis))


def _run_row(request: Request, run_pieces: list[str], basis: str) -> dict:
    """Return the cells that say which run a request's matrices belong to, and what they are."""
    return request.run.cells() | {
        "observable": request.observable.name,
        "basis": basis,
        "averaged": _is_averaged(request.run, run_pieces),
    }
