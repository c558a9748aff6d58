"""The options that several tools share, so that they mean the same everywhere."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from typing import Annotated, Any

import typer
from typer import Argument, Option

from lhmc_cli import __version__
from lhmc_cli.errors import UsageError

Text = str | None


def _version(asked: bool) -> None:
    if asked:
        typer.echo(f"lhmc {__version__}")
        raise typer.Exit


def text(
    *flags: str, metavar: str, help: str, envvar: str | None = None
) -> typer.models.OptionInfo:
    """An option whose value the tool parses itself; the help states any default."""
    return Option(*flags, metavar=metavar, help=help, envvar=envvar, show_default=False)


Files = Annotated[
    list[str] | None,
    Argument(metavar="[FILE]...", help="Input; stdin if none, or for -.", show_default=False),
]
Version = Annotated[
    bool, Option("--version", callback=_version, is_eager=True, help="Show the version and exit.")
]

Scheme = Annotated[
    Text,
    text(
        "-s",
        "--scheme",
        metavar="LIST",
        help="lex (default), even-odd, random-lex, random, local-lex:B, symmetric or colour. "
        "Links take lex, even-odd or parity-first.",
    ),
]
Order = Annotated[
    Text,
    text(
        "--order",
        metavar="FILE",
        help="Sweep in this order: the site numbers from 0, or their coordinates.",
    ),
]
Dim = Annotated[
    Text,
    text("-d", "--dim", metavar="LIST", help="Dimensions. Default: 1, or what the shape implies."),
]
Size = Annotated[
    Text,
    text(
        "-L",
        "--size",
        metavar="LIST",
        help="Extents: 32, a shape 16x16x32, or a range 16:64:8 or 16:1024:x2. Only "
        "lhmc-exact takes inf, its default.",
    ),
]
Mass = Annotated[
    Text,
    text(
        "-m",
        "--mass",
        metavar="LIST",
        help="Masses. With a mass, --graph or --precision the runs come from the options; "
        "otherwise from FILE or stdin.",
    ),
]
ZetaList = Annotated[
    Text,
    text(
        "-z",
        "--zeta",
        metavar="LIST",
        help="Overrelaxation: a number in (0, 2], c, c-stag, exp or best. 9x2/1 is nine sweeps "
        "at 2, then one at 1. Default: auto, which is c unless that is unsound.",
    ),
]
Observables = Annotated[
    Text,
    text(
        "-o",
        "--observable",
        metavar="LIST",
        help="mag, stag, mag2 (default), stag2, energy, phi2, mag4, abs-mag, phi4, "
        "accept, site:7, mode:1/0, corr:3/0, slice:3, slices, spectrum:FILE, "
        "or a sum such as mag2+stag2. For a gauge field: plaquette (default), energy, accept, "
        "polyakov, abs-polyakov, wilson:R/T, flow:T or charge:T.",
    ),
]
Every = Annotated[
    Text,
    text("--every", metavar="K", help="Measure after every K steps; A then counts measurements."),
]
Jobs = Annotated[
    Text,
    text(
        "-j",
        "--jobs",
        metavar="N",
        help="Threads; the output does not depend on it. Default: all cores.",
    ),
]
Where = Annotated[
    list[str] | None,
    text(
        "--where",
        metavar="NAME=VALUE",
        help="Keep only these rows. VALUE may be a list, or a range LO:HI. May be repeated.",
    ),
]
Scheduler = Annotated[
    Text, text("--scheduler", metavar="ADDRESS", help="Send the work to this Dask scheduler.")
]

Format = Annotated[
    Text,
    text(
        "-f",
        "--format",
        metavar="FORMAT",
        help="csv, npz, table or json, in place of the default for a terminal, a pipe or the "
        "extension.",
    ),
]
Out = Annotated[
    Text, text("--out", metavar="FILE", help="Write to this file, whole or not at all.")
]
MaxSize = Annotated[
    Text,
    text(
        "--max-size",
        metavar="SIZE",
        envvar="LHMC_MAX_SIZE",
        help="Refuse input that unpacks to more than this. Default: 4G.",
    ),
]
Encoding = Annotated[
    Text, text("--encoding", metavar="NAME", help="The input's code page, if it is not Unicode.")
]
Decimal = Annotated[
    Text, text("--decimal", metavar="MARK", help="point or comma, where the input leaves it open.")
]
WhichTable = Annotated[
    Text,
    text("--table", metavar="NAME|N", help="Which table, group or sheet, if there are several."),
]


@dataclass(frozen=True)
class Runs:
    """The options that ask for runs. Most have the name of their column."""

    scheme: Scheme = None
    order: Order = None
    d: Dim = None
    L: Size = None
    geometry: Annotated[
        Text, text("--boundary", metavar="LIST", help="periodic (default), open or fixed.")
    ] = None
    graph: Annotated[
        Text,
        text(
            "--graph",
            metavar="FILE",
            help="Q is m^2 plus this graph's Laplacian.",
        ),
    ] = None
    graph_format: Annotated[
        Text,
        text(
            "--graph-format",
            metavar="NAME",
            help="edges, adjacency, inla, gal, gwt, metis, dimacs or matrix, where the content "
            "leaves it open.",
        ),
    ] = None
    graph_weight: Annotated[
        Text,
        text(
            "--graph-weight", metavar="COLUMN", help="The column that weights the edges, or none."
        ),
    ] = None
    precision: Annotated[
        Text,
        text(
            "--precision",
            metavar="FILE",
            help="Q is m^2 plus this matrix: Matrix Market, SciPy's NPZ or an array.",
        ),
    ] = None
    m: Mass = None
    m2: Annotated[
        Text,
        text(
            "--m2",
            metavar="LIST",
            help="The bare m^2, in place of -m; of either sign with --lambda.",
        ),
    ] = None
    mu: Annotated[
        Text, text("--mu", metavar="LIST", help="The Hartree mass, in place of -m or --beta.")
    ] = None
    coupling: Annotated[
        Text,
        text(
            "--lambda",
            metavar="LIST",
            help="Add lambda phi^4/4 to the action, for lhmc-simulate. Default: 0.",
        ),
    ] = None
    spins: Annotated[
        Text,
        text(
            "--spins", metavar="LIST", help="Unit vectors of so many components, for lhmc-simulate."
        ),
    ] = None
    gauge: Annotated[
        Text, text("--gauge", metavar="LIST", help="A gauge field: u1, su2, su3 or free.")
    ] = None
    beta: Annotated[
        Text, text("--beta", metavar="LIST", help="The coupling of spins, or of a gauge field.")
    ] = None
    source: Annotated[
        Text,
        text(
            "--source",
            metavar="LIST|FILE",
            help="Add -h phi to the action: one h for all sites, or a file with one for each.",
        ),
    ] = None
    zeta: ZetaList = None
    observable: Observables = None


@dataclass(frozen=True)
class Reading:
    max_size: MaxSize = None
    encoding: Encoding = None
    decimal: Decimal = None
    table: WhichTable = None


@dataclass(frozen=True)
class ReadingData(Reading):
    """For the tools that read other programs' measurements."""

    match: Annotated[
        list[str] | None,
        text(
            "--match",
            metavar="PATTERN",
            help="Read the lines that hold this text, as 'plaq = {plaq}'. {} passes over a word; "
            "{t:key} and {kind:word} tell series apart. May be repeated.",
        ),
    ] = None
    binary: Annotated[
        Text,
        text(
            "--binary",
            metavar="[OFFSET:]TYPES",
            help="Read raw records after OFFSET bytes, in NumPy's types, as 8:i4,f8 or >f8.",
        ),
    ] = None


@dataclass(frozen=True)
class Writing:
    form: Format = None
    out: Out = None


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """For typer: the command with each group of options spelled out, and with --version."""
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for own in inspect.signature(command).parameters.values():
        if is_dataclass(own.annotation):
            groups[own.name] = own.annotation
            parameters += inspect.signature(groups[own.name]).parameters.values()
        else:
            parameters.append(own)
    kind = inspect.Parameter.KEYWORD_ONLY
    parameters.append(inspect.Parameter("version", kind, default=False, annotation=Version))

    def flat(version: bool, **values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(*(values.pop(member.name) for member in fields(group)))
        command(**values)

    flat.__doc__, flat.__annotations__ = command.__doc__, {p.name: p.annotation for p in parameters}
    vars(flat)["__signature__"] = inspect.Signature([p.replace(kind=kind) for p in parameters])
    return flat


def at_most_one(**flags: object) -> None:
    given = [
        f"--{name.replace('_', '-')}" for name, value in flags.items() if value not in (None, False)
    ]
    if len(given) > 1:
        raise UsageError(f"{' and '.join(given)} give different tables; ask for one at a time")
