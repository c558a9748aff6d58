"""The command lhmc-fit: read tables of results, and write the fit to each curve.

The work is done in ``tables/points``, where the options are the fields of a class that
``lhmc_cli.frames`` uses too. This file adds their flags and their help. The docstring of
``command`` is also part of --help.
"""

from typing import Annotated

from typer import Option

from lhmc_cli.commands import inputs, options, vocabulary
from lhmc_cli.commands.help import ToolHelp
from lhmc_cli.streams.write import prepare_destination
from lhmc_cli.tables import sources
from lhmc_cli.tables.points.fit_options import FitOptions

EXAMPLES = [
    "lhmc-exact -L 512:8192:x2 -m 0.25 | lhmc-fit",
    "lhmc-exact -L 16:1024:x2 -m 0.25 | lhmc-fit --exponents",
    "lhmc-exact -L 64:1024:x2 -m 0.25 | lhmc-fit --model 'a/L**2 + b*exp(-L/xi)'",
    "lhmc-exact -s random -m 0.001:0.016:x2 | lhmc-fit --model z",
    "lhmc-simulate -L 32 -m 0.4 -o slices --seed 1 | lhmc-acf --covariance | lhmc-fit --model cosh",
]
HELP = ToolHelp(
    headings={
        "The model": "--model --fix --guess --prior --shared",
        "The points": "--x --y --yerr --xerr --range --where --by",
        "Masses and critical points": "--period --states --with --gevp --size",
        "Other tables, in place of the parameters": "--residuals --curve --scan --effective-mass "
        "--exponents",
    },
    choices={"--with": ("constant", "oscillating", "corrections")},
    terms=lambda: {"Named models": vocabulary.MODELS},
)

# The option for each field of ``fit_options``, in the order of --help.
_OPTIONS = {
    "model": options.value_option(
        "--model",
        metavar="LIST",
        help="A formula, as y0+c*a**2, in which any name that is not a column is a parameter. Or "
        "one of the named models below. Several are compared. Default: 1/L,1/L2.",
    ),
    "x": options.value_option(
        "--x",
        metavar="COLUMN",
        help="The abscissa, by name, number or formula. It and --y may name observables or fitted "
        "parameters, which gives a point for each run. Default: L, but m for the model z "
        "and t for a correlator.",
    ),
    "y": options.value_option(
        "--y",
        metavar="COLUMN",
        help="What to fit, by name, number or formula. Default: the autocorrelation A; but mean or "
        "C for a correlator and for scaling, and value in the table of an earlier fit.",
    ),
    "yerr": options.value_option(
        "--yerr",
        metavar="COLUMN",
        help="The errors of y, or none. Default: the column that goes with y, such as A_err.",
    ),
    "xerr": options.value_option(
        "--xerr",
        metavar="COLUMN",
        help="The errors of the abscissa, or none. With several variables, list each NAME_err.",
    ),
    "by": options.value_option(
        "--by",
        metavar="LIST",
        help="The columns that tell curves apart, or file. Default: those that state "
        "the run, such as scheme and m.",
    ),
    "fix": options.value_option(
        "--fix", metavar="NAME=VALUE", help="Hold a parameter, as in c0=0. May be repeated."
    ),
    "guess": options.value_option(
        "--guess", metavar="NAME=VALUE", help="Start a parameter here. May be repeated."
    ),
    "prior": options.value_option(
        "--prior",
        metavar="NAME=0.5(2)",
        help="Give a parameter a Gaussian prior, here 0.5 +- 0.2. May be repeated.",
    ),
    "shared": options.value_option(
        "--shared", metavar="LIST", help="Fit all curves together, with these parameters in common."
    ),
    "range": options.value_option(
        "--range", metavar="LO:HI", help="Fit only this range of the abscissa, ends included."
    ),
    "where": options.WHERE_OPTION,
    "period": options.value_option(
        "--period",
        metavar="T",
        help="The period T of cosh and sinh, or inf. Default: the last extent of the lattice.",
    ),
    "gevp": options.value_option(
        "--gevp",
        metavar="T0",
        help="Solve the generalised eigenvalue problem of C[t,i,j] between T0 and T0 + 1, and fit "
        "each level. The default model is then cosh.",
    ),
    "states": options.value_option(
        "--states", metavar="N|auto", help="Fit so many states to a correlator, and list them all."
    ),
    "terms": options.value_option(
        "--with",
        metavar="LIST",
        help="Add terms to the model. A correlator takes constant and oscillating, and scaling "
        "takes corrections.",
    ),
    "size": options.value_option(
        "--size",
        metavar="COLUMN",
        help="The column with the lattice size, for the model scaling. Default: L, or a number in "
        "each file's name.",
    ),
    "effective_mass": Option(
        "--effective-mass",
        help="Write the mass between neighbouring points, beside the fitted one.",
    ),
    "residuals": Option("--residuals", help="Write each point with its fit and residual."),
    "curve": options.value_option(
        "--curve", metavar="N", help="Write each fitted curve at N points."
    ),
    "exponents": Option(
        "--exponents", help="Write the local exponent between neighbouring points."
    ),
    "scan": Option(
        "--scan",
        help="Repeat the fit for each start of the range, or for each choice of the smallest "
        "lattice.",
    ),
}


def command(
    *,
    files: options.Files = None,
    fit_options: Annotated[FitOptions, options.FieldOptions(_OPTIONS)],
    output_options: options.OutputOptions,
    input_options: options.DataInputOptions,
) -> None:
    """Fit a formula, a mass, a critical point, or how the autocorrelation depends on L or m.

    The fit is weighted if there are errors. If not, the parameters' errors come from the residuals.
    """
    fit_options.make_plan()  # only for its errors, which should come before any input is read
    target = prepare_destination(output_options.format_name, output_options.path)
    read_options = input_options.parse()
    tables = inputs.read_tables(files, read_options, hint="give a table as FILE or on stdin")
    output = fit_options.fit_tables(sources.drop_duplicate_tables(tables))
    target.write(output)
