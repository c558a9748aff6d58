"""lhmc-fit."""

from typing import Annotated

from typer import Option

from lhmc_cli.commands import inputs
from lhmc_cli.commands import options as o
from lhmc_cli.streams.write import destination
from lhmc_cli.tables import sources
from lhmc_cli.tables.points.asking import Asked

EXAMPLES = [
    "lhmc-exact -L 512:8192:x2 -m 0.25 | lhmc-fit",
    "lhmc-exact -L 16:1024:x2 -m 0.25 | lhmc-fit --exponents",
    "lhmc-exact -L 64:1024:x2 -m 0.25 | lhmc-fit --model 'a/L**2 + b*exp(-L/xi)'",
    "lhmc-exact -s random -m 0.001:0.016:x2 | lhmc-fit --model z",
    "lhmc-simulate -L 32 -m 0.4 -o slices --seed 1 | lhmc-acf --covariance | lhmc-fit --model cosh",
]


def command(
    *,
    files: o.Files = None,
    model: Annotated[
        o.Text,
        o.text(
            "--model",
            metavar="LIST",
            help="A formula of columns and parameters, as y0+c*a**2; or 1/L, 1/L2, 1/L+1/L2, "
            "power, z, linear, exp, cosh, sinh or scaling. Default: 1/L,1/L2.",
        ),
    ] = None,
    x: Annotated[
        o.Text,
        o.text(
            "--x",
            metavar="COLUMN",
            help="The abscissa, by name, number or formula. Default: L; m for z; t for a mass.",
        ),
    ] = None,
    y: Annotated[
        o.Text,
        o.text(
            "--y",
            metavar="COLUMN",
            help="What to fit, by name, number or formula. Default: A; mean or C for a mass or a "
            "collapse; value for a fit.",
        ),
    ] = None,
    yerr: Annotated[
        o.Text,
        o.text(
            "--yerr", metavar="COLUMN", help="Its errors, or none. Default: A_err, if there is one."
        ),
    ] = None,
    xerr: Annotated[
        o.Text,
        o.text(
            "--xerr",
            metavar="COLUMN",
            help="The errors of the abscissa, or none. With several variables, list each NAME_err.",
        ),
    ] = None,
    by: Annotated[
        o.Text,
        o.text(
            "--by",
            metavar="LIST",
            help="The columns that tell curves apart, or file. Default: the run columns.",
        ),
    ] = None,
    fix: Annotated[
        list[str] | None,
        o.text(
            "--fix", metavar="NAME=VALUE", help="Hold a parameter, as in c0=0. May be repeated."
        ),
    ] = None,
    guess: Annotated[
        list[str] | None,
        o.text("--guess", metavar="NAME=VALUE", help="Start a parameter here. May be repeated."),
    ] = None,
    prior: Annotated[
        list[str] | None,
        o.text("--prior", metavar="NAME=0.5(2)", help="A Gaussian prior. May be repeated."),
    ] = None,
    shared: Annotated[
        o.Text,
        o.text(
            "--shared",
            metavar="LIST",
            help="Fit all curves together, with these parameters in common.",
        ),
    ] = None,
    limits: Annotated[
        o.Text,
        o.text(
            "--range", metavar="LO:HI", help="Fit only this range of the abscissa, ends included."
        ),
    ] = None,
    where: o.Where = None,
    period: Annotated[
        float | None,
        o.text(
            "--period",
            metavar="T",
            help="The T of cosh and sinh, or inf. Default: that of the run.",
        ),
    ] = None,
    states: Annotated[
        o.Text,
        o.text(
            "--states",
            metavar="N|auto",
            help="Fit so many states to a correlator, and list them all.",
        ),
    ] = None,
    terms: Annotated[
        o.Text,
        o.text(
            "--with",
            metavar="LIST",
            help="Further terms: constant or oscillating; for scaling, corrections.",
        ),
    ] = None,
    size: Annotated[
        o.Text,
        o.text(
            "--size",
            metavar="COLUMN",
            help="The L of the model scaling. Default: L, or a number in each file's name.",
        ),
    ] = None,
    effective_mass: Annotated[
        bool,
        Option(
            "--effective-mass",
            help="Write the mass between neighbouring points, beside the fitted one.",
        ),
    ] = False,
    residuals: Annotated[
        bool, Option("--residuals", help="Write each point with its fit and residual.")
    ] = False,
    curve: Annotated[
        o.Text, o.text("--curve", metavar="N", help="Write each fitted curve at N points.")
    ] = None,
    exponents: Annotated[
        bool, Option("--exponents", help="Write the local exponent between neighbouring points.")
    ] = False,
    scan: Annotated[
        bool,
        Option("--scan", help="Write a row for each start of the range, or each smallest size."),
    ] = False,
    writing: o.Writing,
    reading: o.ReadingData,
) -> None:
    """Fit a formula, a mass, a critical point, or how A depends on L or m, for each run.

    The fit is weighted if there are errors. If not, the parameters' errors come from the residuals.
    """
    asked = Asked(
        model=model,
        x=x,
        y=y,
        xerr=xerr,
        yerr=yerr,
        by=by,
        fix=fix or (),
        guess=guess or (),
        prior=prior or (),
        shared=shared,
        range=limits,
        where=where or (),
        period=period,
        states=states,
        terms=terms,
        size=size,
        effective_mass=effective_mass,
        residuals=residuals,
        curve=curve,
        exponents=exponents,
        scan=scan,
    )
    asked.task()
    target = destination(writing.form, writing.out)
    options = sources.read_options(**vars(reading))
    tables = inputs.read_tables(files, options, "give a table as FILE or on stdin")
    target.write(asked.answer(sources.once_each(tables)))
