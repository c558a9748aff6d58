"""lhmc-acf."""

from typing import Annotated

from typer import Option

from lhmc_cli.commands import inputs
from lhmc_cli.commands import options as o
from lhmc_cli.streams.write import destination
from lhmc_cli.tables import sources
from lhmc_cli.tables.series.asking import Asked

EXAMPLES = [
    "lhmc-simulate -L 32 -m 0.25 -n 1e5 --seed 1 --out series.csv",
    "lhmc-acf series.csv --discard auto",
    "lhmc-acf series.csv --columns mag2 --lags 20",
    "lhmc-acf series.csv --derive 'xi=sqrt(mag2)' --diagnose",
]


def command(
    *,
    files: o.Files = None,
    columns: Annotated[
        o.Text,
        o.text(
            "-c",
            "--columns",
            metavar="LIST",
            help="Analyse these, by name or by number from 1. Default: all data.",
        ),
    ] = None,
    method: Annotated[
        o.Text,
        o.text(
            "--method",
            metavar="METHOD",
            help="ar (default), gamma (Wolff's) or binning (sqrt(n) bins).",
        ),
    ] = None,
    lags: Annotated[
        o.Text,
        o.text(
            "--lags",
            metavar="N",
            help="Write C(t) and its cumulative sum, with errors, for t = 0 to N.",
        ),
    ] = None,
    discard: Annotated[
        o.Text,
        o.text(
            "--discard",
            metavar="N|P%|auto",
            help="Drop this many points, or this share, from the start of each chain.",
        ),
    ] = None,
    derive: Annotated[
        list[str] | None,
        o.text(
            "--derive",
            metavar="NAME=EXPR",
            help="Add a row for a function of the columns' means, as "
            "U=1-mag4/(3*mag2**2), chi=var(abs(M)) or m[t]=log(C[t]/C[t+1]). May be repeated.",
        ),
    ] = None,
    diagnose: Annotated[
        bool, Option("--diagnose", help="Add A_upper, which allows for an unseen tail, and rhat.")
    ] = False,
    tau_exp: Annotated[
        float | None,
        o.text(
            "--tau-exp",
            metavar="T",
            help="The slowest time scale, in rows, for A_upper to allow for.",
        ),
    ] = None,
    quantiles: Annotated[
        o.Text,
        o.text(
            "--quantiles",
            metavar="LIST",
            help="Add sd and these quantiles, in per cent, with errors.",
        ),
    ] = None,
    covariance: Annotated[
        bool, Option("--covariance", help="Add the covariance of the means, for lhmc-fit.")
    ] = False,
    thin: Annotated[
        o.Text,
        o.text(
            "--thin",
            metavar="K|auto",
            help="Write every Kth row of each chain; auto takes 2A + 1 of the slowest column.",
        ),
    ] = None,
    where: o.Where = None,
    by: Annotated[
        o.Text,
        o.text(
            "--by",
            metavar="LIST",
            help="Columns whose values tell different quantities apart, or file, or none.",
        ),
    ] = None,
    chain: Annotated[
        o.Text,
        o.text(
            "--chain",
            metavar="COLUMN",
            help="The column that tells chains apart, or none.",
        ),
    ] = None,
    weights: Annotated[
        o.Text,
        o.text(
            "--weights",
            metavar="COLUMN",
            help="A column, a formula or none. Whole numbers repeat a row, and others reweight it.",
        ),
    ] = None,
    log_weights: Annotated[
        o.Text,
        o.text(
            "--log-weights",
            metavar="COLUMN",
            help="Reweight by the exponential of this column or formula; or none.",
        ),
    ] = None,
    circular: Annotated[
        list[str] | None,
        o.text(
            "--circular",
            metavar="LIST",
            help="These columns are angles, as phi (period 2 pi) or phi:360.",
        ),
    ] = None,
    samples: Annotated[
        o.Text,
        o.text(
            "--samples",
            metavar="KIND",
            help="jackknife or bootstrap, if the rows are such estimates and not measurements; "
            "or none.",
        ),
    ] = None,
    axes: Annotated[
        o.Text,
        o.text(
            "--axes",
            metavar="LIST",
            help="The axes of arrays in a file, in order: draw, and any of chain and column.",
        ),
    ] = None,
    explain: Annotated[
        bool, Option("--explain", help="Write each column's role, why, and what would change it.")
    ] = False,
    writing: o.Writing,
    reading: o.ReadingData,
) -> None:
    """Measure the integrated autocorrelation A of each column of a series, with its error.

    Several files, or the values of a column called chain, are chains of one run and are pooled.
    """
    asked = Asked(
        columns=columns,
        method=method,
        lags=lags,
        discard=discard,
        derive=derive or (),
        diagnose=diagnose,
        tau_exp=tau_exp,
        quantiles=quantiles,
        covariance=covariance,
        thin=thin,
        where=where or (),
        by=by,
        chain=chain,
        weights=weights,
        log_weights=log_weights,
        circular=circular or (),
        axes=axes,
        explain=explain,
        samples=samples,
    )
    asked.check()
    target = destination(writing.form, writing.out)
    options = sources.read_options(**vars(reading), series=True)
    tables = inputs.read_tables(files, options, "give a series as FILE or on stdin")
    target.write(asked.answer(sources.once_each(tables)))
