"""The command lhmc-acf: read series, and write the autocorrelation of each column.

The work is done in ``tables/series``, where the options are the fields of a class that
``lhmc_cli.frames`` uses too. This file adds their flags and their help. The docstring of
``command`` is also part of --help.
"""

from typing import Annotated

from typer import Option

from lhmc_cli.commands import inputs, options
from lhmc_cli.commands.help import ToolHelp
from lhmc_cli.streams.write import prepare_destination
from lhmc_cli.tables import sources
from lhmc_cli.tables.series.acf_options import AcfOptions

EXAMPLES = [
    "lhmc-simulate -L 32 -m 0.25 -n 1e5 --seed 1 --out series.csv",
    "lhmc-acf series.csv --discard auto",
    "lhmc-acf series.csv --columns mag2 --lags 20",
    "lhmc-acf series.csv --derive 'xi=sqrt(mag2)' --diagnose",
]
HELP = ToolHelp(
    headings={
        "What to analyse": "--columns --where --discard",
        "The estimate of A": "--method --diagnose --tau-exp",
        "Further results": "--derive --quantiles --covariance --correlate",
        "Reweighting": "--reweight --action --peak",
        "Other tables, in place of the means": "--lags --thin --explain",
        "What the columns mean, if the guess is wrong": "--by --chain --weights --log-weights "
        "--circular --samples --axes",
    },
    choices={
        "--method": ("ar", "gamma", "binning"),
        "--samples": ("jackknife", "bootstrap", "none"),
    },
)

# The option for each field of ``acf_options``, in the order of --help.
_OPTIONS = {
    "columns": options.value_option(
        "-c",
        "-o",
        "--columns",
        metavar="LIST",
        help="The columns to analyse, by name or by number from 1. Default: all that hold "
        "measurements.",
    ),
    "method": options.value_option(
        "--method",
        metavar="METHOD",
        help="ar (the default) fits autoregressive models, and is right on oscillating chains too. "
        "gamma is Wolff's method, and binning cuts the n points into sqrt(n) bins.",
    ),
    "lags": options.value_option(
        "--lags",
        metavar="N",
        help="Write C(t) and its cumulative sum, with errors, for t = 0 to N.",
    ),
    "discard": options.value_option(
        "--discard",
        metavar="N|P%|auto",
        help="Drop this many points, or this share, from the start of each chain. auto finds where "
        "each chain has settled.",
    ),
    "derive": options.value_option(
        "--derive",
        metavar="NAME=EXPR",
        help="Add a row for a function of the columns' means, as "
        "U=1-mag4/(3*mag2**2), chi=var(abs(M)), m[t]=log(C[t]/C[t+1]) or "
        "t0=root(t**2*flow[t]-0.3, t). May be repeated, and may use earlier results.",
    ),
    "correlate": options.value_option(
        "--correlate",
        metavar="LIST",
        help="From the columns O[t] of an operator O on periodic time slices, give the connected "
        "correlator C[t]. Several operators give the matrix C[t,i,j].",
    ),
    "reweight": options.value_option(
        "--reweight",
        metavar="NAME=LIST",
        help="Combine the runs that differ only in this coupling, by the multi-histogram method, "
        "and write the rows at each of these values, as beta=5.66:5.72:0.002.",
    ),
    "action": options.value_option(
        "--action",
        metavar="FORMULA",
        help="For --reweight on another program's data: the action of a row, as beta*E or E/T.",
    ),
    "peak": options.value_option(
        "--peak",
        metavar="NAME",
        help="With --reweight, add the rows NAME:at and NAME:height for the maximum of this "
        "column or result. May be repeated.",
    ),
    "diagnose": Option(
        "--diagnose",
        help="Add A_upper, a bound on A that allows for a slow mode too weak to see, and rhat, the "
        "split R-hat of Stan.",
    ),
    "tau_exp": options.value_option(
        "--tau-exp",
        metavar="T",
        help="The slowest time scale of the chain, in rows, for A_upper to allow for.",
    ),
    "quantiles": options.value_option(
        "--quantiles",
        metavar="LIST",
        help="Add the standard deviation and these quantiles, in per cent, with errors.",
    ),
    "covariance": Option("--covariance", help="Add the covariance of the means, for lhmc-fit."),
    "thin": options.value_option(
        "--thin",
        metavar="K|auto",
        help="Write every Kth row of each chain. With auto, K is 2A + 1 of the slowest column.",
    ),
    "where": options.WHERE_OPTION,
    "by": options.value_option(
        "--by",
        metavar="LIST",
        help="The columns whose values tell different quantities apart, each of which gets its own "
        "row. file keeps the files apart, and none pools everything.",
    ),
    "chain": options.value_option(
        "--chain", metavar="COLUMN", help="The column that tells chains apart, or none."
    ),
    "weights": options.value_option(
        "--weights",
        metavar="COLUMN",
        help="The weight of each row: a column, a formula or none. Whole numbers repeat a row, and "
        "others reweight it.",
    ),
    "log_weights": options.value_option(
        "--log-weights",
        metavar="COLUMN",
        help="Reweight by the exponential of this column or formula; or none.",
    ),
    "circular": options.value_option(
        "--circular",
        metavar="LIST",
        help="These columns are angles, as phi (period 2 pi) or phi:360.",
    ),
    "samples": options.value_option(
        "--samples",
        metavar="KIND",
        help="jackknife or bootstrap, if the rows are such estimates and not measurements; "
        "or none.",
    ),
    "axes": options.value_option(
        "--axes",
        metavar="LIST",
        help="The axes of arrays in a file, in order: draw, and any of chain and column.",
    ),
    "explain": Option(
        "--explain",
        help="Write what each column was taken for, why, and which option changes that.",
    ),
}


def command(
    *,
    files: options.Files = None,
    acf_options: Annotated[AcfOptions, options.FieldOptions(_OPTIONS)],
    output_options: options.OutputOptions,
    input_options: options.DataInputOptions,
) -> None:
    """Find the mean of each column of a series, with an error that allows for autocorrelation.

    A is the sum of the normalised autocorrelation C(t) from t = 1, so 2A + 1 rows are worth one
    independent sample. The input may be CSV, a log, or the output of many other programs.

    Several files, or the values of a column called chain, are chains of one run and are pooled.
    """
    acf_options.check()
    target = prepare_destination(output_options.format_name, output_options.path)
    read_options = input_options.parse(series=True)
    tables = inputs.read_tables(files, read_options, hint="give a series as FILE or on stdin")
    output = acf_options.analyse_tables(sources.drop_duplicate_tables(tables))
    target.write(output)
