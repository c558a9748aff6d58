"""The options that several tools share, so that they mean the same everywhere.

An option is a type annotation, which a command gives to one of its parameters. Options that always
come together are the fields of a dataclass, which a command takes as a single parameter.
``signatures.py`` expands such groups, and the markers that are defined here, for typer.

Most options arrive as text, which the tool parses itself, since a value may be a list, a range or
a count such as 1e6. The help of each option is also its text in the man page (``make man``).

The dataclasses here get no method but ``__init__``, since making the others would slow every start.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

import typer
from typer import Argument, Option
from typer.models import OptionInfo

from lhmc_cli import __version__
from lhmc_cli.errors import UsageError
from lhmc_cli.model.moves import scheme_parameters, simulation_only_parameters
from lhmc_cli.model.parameters import Parameter
from lhmc_cli.model.theories import theory_parameters
from lhmc_cli.streams.options import ReadOptions
from lhmc_cli.tables import sources

# The headings in --help that list the parameters of theories and of moves.
FIELD_HEADING = "The theory"
UPDATE_HEADING = "The update"


@dataclass(eq=False, repr=False)
class DeclaredOptions:
    """Marks a dict that gathers the options of some declared parameters, by their columns.

    Attributes
    ----------
    parameters
        A function that returns them. It is called when the command is built.
    heading
        Where ``--help`` lists them.
    """

    parameters: Callable[[], Sequence[Parameter]]
    heading: str


@dataclass(eq=False, repr=False)
class FieldOptions:
    """Marks a dataclass from outside this folder, and gives an option to each of its fields.

    The fields keep their types and defaults, so the class need know nothing of typer. A field whose
    default is the empty tuple takes an option that may be repeated.

    Attributes
    ----------
    options
        The flags and the help for every field, keyed by its name, in the order of ``--help``.
    """

    options: Mapping[str, OptionInfo]


def _show_version(is_given: bool) -> None:
    """Print the version and exit, if --version is given."""
    if is_given:
        typer.echo(f"lhmc {__version__}")
        raise typer.Exit


def value_option(*flags: str, metavar: str, help: str, envvar: str | None = None) -> OptionInfo:
    """Declare an option that takes a value.

    Parameters
    ----------
    *flags
        Its spellings, such as "-L" and "--size".
    metavar
        What --help calls the value. An option that takes a comma list has LIST in it.
    help
        Its help. This must state any default, since typer is told not to add one.
    envvar
        An environment variable that gives the value if the option is left out.
    """
    return Option(*flags, metavar=metavar, help=help, envvar=envvar, show_default=False)


Files = Annotated[
    list[str] | None,
    Argument(
        metavar="[FILE]...",
        help="The input files. With none, or with -, stdin is read.",
        show_default=False,
    ),
]
Version = Annotated[
    bool,
    Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
]

Scheme = Annotated[
    str | None,
    value_option(
        "-s",
        "--scheme",
        metavar="LIST",
        help="The order in which a sweep updates the sites. The schemes are defined below. "
        "Default: lex.",
    ),
]
Order = Annotated[
    str | None,
    value_option(
        "--order",
        metavar="FILE",
        help="Sweep in an order of your own. The file lists every site once, by its number from 0 "
        "or by its coordinates.",
    ),
]
Dim = Annotated[
    str | None,
    value_option(
        "-d",
        "--dim",
        metavar="LIST",
        help="The number of dimensions. Default: 1, or that of the shape in -L.",
    ),
]
Size = Annotated[
    str | None,
    value_option(
        "-L",
        "--size",
        metavar="LIST",
        help="The side of the lattice, as 32, or its shape, as 16x16x32.",
    ),
]

Boundary = Annotated[
    str | None,
    value_option(
        "--boundary",
        metavar="LIST",
        help="periodic (the default); open, with no links across the edges; or fixed, with the "
        "field held at 0 outside.",
    ),
]
Graph = Annotated[
    str | None,
    value_option(
        "--graph",
        metavar="FILE",
        help="Put the field on the graph in this file, in place of a lattice.",
    ),
]
GraphFormat = Annotated[
    str | None,
    value_option(
        "--graph-format",
        metavar="NAME",
        help="The format of that file, if its content is ambiguous: edges, adjacency, inla, gal, "
        "gwt, metis, dimacs or matrix.",
    ),
]
GraphWeight = Annotated[
    str | None,
    value_option(
        "--graph-weight",
        metavar="COLUMN",
        help="The column of that file with the weights of the edges, or none.",
    ),
]
Precision = Annotated[
    str | None,
    value_option(
        "--precision",
        metavar="FILE",
        help="Take the action phi.Q.phi/2, where Q is m^2 plus the matrix in this file. It may be "
        "in Matrix Market's format, SciPy's NPZ or an array.",
    ),
]
Source = Annotated[
    str | None,
    value_option(
        "--source",
        metavar="LIST|FILE",
        help="Add the term -h phi to the action. Give one number h for all sites, or a file with "
        "one for each.",
    ),
]

TheoryOptions = Annotated[dict[str, str], DeclaredOptions(theory_parameters, FIELD_HEADING)]
SweepOptions = Annotated[dict[str, str], DeclaredOptions(scheme_parameters, UPDATE_HEADING)]
MoveOptions = Annotated[dict[str, str], DeclaredOptions(simulation_only_parameters, UPDATE_HEADING)]


Observables = Annotated[
    str | None,
    value_option(
        "-o",
        "--observable",
        metavar="LIST",
        help="The observables, which are defined below. For a field on sites, a sum such as "
        "mag2+stag2 is one observable. Default: mag2, or plaquette for a gauge field.",
    ),
]
Every = Annotated[
    str | None,
    value_option(
        "--every",
        metavar="K",
        help="Measure only after every K steps. A then counts measurements, and not steps.",
    ),
]
Jobs = Annotated[
    str | None,
    value_option(
        "-j",
        "--jobs",
        metavar="N",
        help="The number of threads. The output does not depend on it. Default: all cores.",
    ),
]
WHERE_OPTION = value_option(
    "--where",
    metavar="NAME=VALUE",
    help="Keep only the rows in which the column NAME has this value, which may be a list or a "
    "range LO:HI. May be repeated.",
)
Where = Annotated[list[str] | None, WHERE_OPTION]
Scheduler = Annotated[
    str | None,
    value_option("--scheduler", metavar="ADDRESS", help="Send the work to this Dask scheduler."),
]

Format = Annotated[
    str | None,
    value_option(
        "-f",
        "--format",
        metavar="FORMAT",
        help="csv, npz, table or json. By default a terminal gets a table, a pipe gets CSV, and a "
        "file gets what its name says.",
    ),
]
Out = Annotated[
    str | None,
    value_option(
        "--out",
        metavar="FILE",
        help="Write to this file in place of stdout. It is never left half written.",
    ),
]
MaxSize = Annotated[
    str | None,
    value_option(
        "--max-size",
        metavar="SIZE",
        envvar="LHMC_MAX_SIZE",
        help="Refuse input that is larger than this once it is unpacked. Default: 4G.",
    ),
]
Encoding = Annotated[
    str | None,
    value_option(
        "--encoding",
        metavar="NAME",
        help="The encoding of a text file that is not Unicode, such as latin-1.",
    ),
]
Decimal = Annotated[
    str | None,
    value_option(
        "--decimal",
        metavar="MARK",
        help="The decimal mark, point or comma, if the input is ambiguous.",
    ),
]
WhichTable = Annotated[
    str | None,
    value_option(
        "--table",
        metavar="NAME|N",
        help="The table, group or sheet to read, if a file has several.",
    ),
]


@dataclass(eq=False, repr=False)
class RunOptions:
    """The options that state runs, as they were typed. None means that an option is not given.

    Most of them take a list, and the runs are then all combinations of the values.

    Attributes
    ----------
    scheme, d, L, geometry, source, observable
        The options that fill the columns of these names. ``geometry`` is --boundary.
    order
        The file of --order, which gives a further scheme.
    graph, precision
        A file that gives the geometry, in place of a lattice.
    graph_format, graph_weight
        How to read the file of --graph.
    theory, sweep
        The given parameters of the theory, and of the sweep or of HMC, keyed by their columns.
    """

    scheme: Scheme = None
    order: Order = None
    d: Dim = None
    L: Size = None
    geometry: Boundary = None
    graph: Graph = None
    graph_format: GraphFormat = None
    graph_weight: GraphWeight = None
    precision: Precision = None
    theory: TheoryOptions = field(default_factory=dict)
    source: Source = None
    sweep: SweepOptions = field(default_factory=dict)
    observable: Observables = None

    def by_name(self) -> dict[str, Any]:
        """Return the text of each option, or None, as ``requests.expand_run_options`` takes it."""
        texts = dict(vars(self))
        del texts["theory"], texts["sweep"]
        return self.theory | self.sweep | texts


@dataclass(eq=False, repr=False)
class InputOptions:
    """The options that say how to read any input file.

    Attributes
    ----------
    max_size, encoding, decimal, table
        The text of the option of that name, or None if it is not given.
    """

    max_size: MaxSize = None
    encoding: Encoding = None
    decimal: Decimal = None
    table: WhichTable = None

    def parse(self, series: bool = False) -> ReadOptions:
        """Check these options, and convert them for the readers.

        ``series`` says that the input may be a Monte Carlo series, whose last line is dropped if it
        was cut short.
        """
        return sources.make_read_options(**vars(self), series=series)


@dataclass(eq=False, repr=False)
class DataInputOptions(InputOptions):
    """The input options of the tools that read other programs' measurements.

    Attributes
    ----------
    match
        The patterns of --match, which pick lines from a log.
    binary
        The layout of raw records, from --binary.
    """

    match: Annotated[
        list[str] | None,
        value_option(
            "--match",
            metavar="PATTERN",
            help="Read the lines of a log that hold this text, as 'plaq = {plaq}'. {name} takes a "
            "number for the column of that name, and {} skips a word. {name:key} and {name:word} "
            "take a number or a word that tells series apart. May be repeated.",
        ),
    ] = None
    binary: Annotated[
        str | None,
        value_option(
            "--binary",
            metavar="[OFFSET:]TYPES",
            help="Read raw binary records of these NumPy types, after skipping OFFSET bytes, as in "
            "8:i4,f8 or '>f8'.",
        ),
    ] = None


@dataclass(eq=False, repr=False)
class OutputOptions:
    """The options that say where a tool's table goes.

    Attributes
    ----------
    format_name
        The value of --format, or None to choose one from the destination.
    path
        The value of --out, or None for stdout.
    """

    format_name: Format = None
    path: Out = None


def require_at_most_one(**values: object) -> None:
    """Raise a UsageError if more than one of these options is given.

    Each keyword is the name of an option. Its value is None or False if that option is not given.
    """
    flags = [
        f"--{name.replace('_', '-')}"
        for name, value in values.items()
        if value not in (None, False)
    ]
    if len(flags) > 1:
        raise UsageError(f"{' and '.join(flags)} give different tables; ask for one at a time")
