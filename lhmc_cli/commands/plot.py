"""The command lhmc-plot: read tables, build their picture, and draw it.

The docstring of ``command`` and the help of its options are the text of --help.
"""

import os
import shutil
import sys
from dataclasses import replace
from itertools import zip_longest
from typing import Annotated

import numpy as np
from typer import Option

from lhmc_cli import feedback
from lhmc_cli.commands import inputs, options
from lhmc_cli.commands.help import ToolHelp
from lhmc_cli.errors import LhmcError, UsageError
from lhmc_cli.feedback import escape_unprintable
from lhmc_cli.model.ranges import parse_interval
from lhmc_cli.plot import figure_files, from_tables
from lhmc_cli.plot.data_curves import CurveGrouping
from lhmc_cli.plot.distributions import histogram_panels, scatter_panels
from lhmc_cli.plot.elements import Limits, Panel, Trace, unescape_dollars
from lhmc_cli.streams.files import open_output, reserve_output
from lhmc_cli.streams.table import Table
from lhmc_cli.tables.arrays import arrays_to_columns
from lhmc_cli.tables.filenames import apply_by_file
from lhmc_cli.tables.indices import with_indices
from lhmc_cli.tables.table_kinds import has_matrices
from lhmc_cli.tables.where import apply_where

EXAMPLES = [
    "lhmc-exact -s even-odd -d 2 -m 0.2 -o mag --lags 60 | lhmc-plot",
    "lhmc-exact -L 16:1024:x2 -m 0.25,0.5 | lhmc-plot --logx --logy --out A.pdf",
    "lhmc-matrix -L 16 -m 0.5 | lhmc-plot",
    "lhmc-simulate -L 16 -m 0.5 -o mag -n 1e4 --seed 1 | lhmc-plot --histogram",
]
HELP = ToolHelp(
    headings={
        "What to draw": "--x --y --by --where --histogram --scatter",
        "The axes and the text": "--logx --logy --xlim --ylim --label --title --xlabel --ylabel",
    }
)


def command(
    *,
    files: options.Files = None,
    x: Annotated[
        str | None,
        options.value_option(
            "--x",
            metavar="COLUMN",
            help="The column or formula on the abscissa. 1/L2 stands for 1/L^2, and B for the "
            "block side of local-lex.",
        ),
    ] = None,
    y: Annotated[
        str | None,
        options.value_option(
            "--y",
            metavar="LIST",
            help="The columns, formulas or matrices to draw, each in a panel of its own. It and "
            "--x may name observables or fitted parameters, which gives a point for each run.",
        ),
    ] = None,
    by: Annotated[
        str | None,
        options.value_option(
            "--by",
            metavar="LIST",
            help="Draw a curve for each value of these columns, or with file for each file. "
            "Default: the columns that state the run, such as scheme and m.",
        ),
    ] = None,
    where: options.Where = None,
    histogram: Annotated[
        bool, Option("--histogram", help="Draw the distribution of each column of a series.")
    ] = False,
    scatter: Annotated[
        bool, Option("--scatter", help="Draw a dot for each row of a series, at its --x and --y.")
    ] = False,
    logx: Annotated[bool, Option("--logx", help="Make the abscissa logarithmic.")] = False,
    logy: Annotated[bool, Option("--logy", help="Make the ordinate logarithmic.")] = False,
    xlim: Annotated[
        str | None,
        options.value_option("--xlim", metavar="LO:HI", help="The range of the abscissa as drawn."),
    ] = None,
    ylim: Annotated[
        str | None,
        options.value_option("--ylim", metavar="LO:HI", help="The range of the ordinate."),
    ] = None,
    label: Annotated[
        list[str] | None,
        options.value_option(
            "--label",
            metavar="TEXT",
            help="The legend's name for an input. Repeat it, in the inputs' order.",
        ),
    ] = None,
    title: Annotated[
        str | None,
        options.value_option(
            "--title", metavar="TEXT", help="The title. Default: what all the curves share."
        ),
    ] = None,
    xlabel: Annotated[
        str | None,
        options.value_option("--xlabel", metavar="TEXT", help="The text on the abscissa."),
    ] = None,
    ylabel: Annotated[
        list[str] | None,
        options.value_option(
            "--ylabel", metavar="TEXT", help="The text on the ordinate. Repeat it for each panel."
        ),
    ] = None,
    out: Annotated[
        str | None,
        options.value_option(
            "--out",
            metavar="FILE",
            help="Write a .png, .svg or .pdf instead of drawing in the terminal.",
        ),
    ] = None,
    input_options: options.DataInputOptions,
) -> None:
    """Draw the table of any tool, in the terminal or to a file.

    The table decides the picture: a series, its autocorrelation C(t), a correlator, data with a
    fit, a matrix, or the integrated autocorrelation A against L, m or zeta. Several inputs are
    drawn over each other.
    """
    file_format = _file_format(out)
    reserve_output(out, "stdout" if out is None else "--out")
    x_limits = parse_interval(xlim, "--xlim")
    y_limits = parse_interval(ylim, "--ylim")
    labels = label or []
    if histogram:
        _check_histogram_options(scatter, x, y)

    read_options = input_options.parse(series=True)
    tables = inputs.read_tables(files, read_options, hint="give a table as FILE or on stdin")
    if len(labels) > len(tables):
        raise UsageError(f"there are more --label than the {len(tables)} inputs; give one for each")
    if any(map(has_matrices, tables)):
        _check_matrix_options(
            tables,
            where,
            x=x,
            by=by,
            logx=logx,
            logy=logy,
            xlim=xlim,
            ylim=ylim,
            label=label,
            histogram=histogram,
            scatter=scatter,
        )
    elif where:  # --where picks rows, so any bare arrays must become columns first
        tables = [arrays_to_columns(table, "draw,column") for table in tables]

    tables, file_columns, by = apply_by_file(tables, by)
    tables = apply_where([with_indices(table) for table in tables], where or [])
    grouping = CurveGrouping(_grouping_columns(tables, by), file_columns)
    if histogram:
        panels, default_title = histogram_panels(tables, x or y, grouping, labels, x_limits, logx)
    elif scatter:
        panels, default_title = scatter_panels(tables, x, y, grouping, labels)
    else:
        panels, default_title = from_tables.build_panels(
            tables, x, y, grouping.by, labels, x_limits, file_columns
        )

    panels = _with_axis_labels(panels, xlabel, ylabel or [])
    panels = [_with_axes(panel, logx, logy, x_limits, y_limits) for panel in panels]
    panels = [_without_nonpositive_points(panel) for panel in panels]
    panels = [_with_printable_text(panel) for panel in panels]
    heading = escape_unprintable(default_title if title is None else title)
    with open_output(out) as stream:
        if out is None:
            stream.write(_terminal_text(panels, heading).encode())
        else:
            figure_files.save(stream, panels, heading, file_format)


def _file_format(out: str | None) -> str:
    """Return the format that the extension of --out names, or an empty string without --out."""
    if out is None:
        return ""
    extension = os.path.splitext(out)[1].lower().lstrip(".")
    if extension not in figure_files.FORMATS:
        raise UsageError(f"cannot tell a picture format from '{out}'; end it in .png, .svg or .pdf")
    return extension


def _check_histogram_options(scatter: bool, x: str | None, y: str | None) -> None:
    """Raise a UsageError if these options do not go with --histogram."""
    if scatter:
        raise UsageError("--histogram and --scatter give different pictures; ask for one at a time")
    if x and y:
        raise UsageError("a histogram has one column; name it with --x or with --y, not both")


def _check_matrix_options(
    tables: list[Table], where: list[str] | None, **curve_options: object
) -> None:
    """Raise a UsageError if the user gave an option that cannot apply to these matrices.

    ``curve_options`` are the options that only curves can use, keyed by the names of their flags.
    """
    for name, value in curve_options.items():
        if value:
            raise UsageError(f"a matrix is drawn whole, so --{name} has no use; leave it out")
    if where and any(table.arrays for table in tables):
        raise UsageError("--where cannot pick among the arrays of an NPZ; use --y")


def _grouping_columns(tables: list[Table], by: str | None) -> list[str] | None:
    """Split --by into the names of columns, and check that some table has each of them."""
    if by is None:
        return None
    names = by.split(",")
    for name in names:
        if not any(table.has_columns(name) for table in tables):
            tables[0].resolve_column(
                name
            )  # raises the usual error, which lists the columns that there are
    return names


def _with_axis_labels(panels: list[Panel], xlabel: str | None, ylabels: list[str]) -> list[Panel]:
    """Return the panels with the user's text on their axes. ``ylabels`` start at the top."""
    if len(ylabels) > len(panels):
        raise UsageError(
            f"there are more --ylabel than the {len(panels)} panels; give one for each"
        )
    if xlabel is not None and len(panels) > 1 and panels[0].has_own_abscissa:
        raise UsageError("--xlabel would name several different columns; pick one with --y")
    labelled = []
    for panel, ylabel in zip_longest(panels, ylabels):
        if xlabel is not None:
            panel = replace(panel, xlabel=unescape_dollars(xlabel), typeset_xlabel=xlabel)
        if ylabel is not None:
            panel = replace(panel, ylabel=unescape_dollars(ylabel), typeset_ylabel=ylabel)
        labelled.append(panel)
    return labelled


def _with_axes(panel: Panel, logx: bool, logy: bool, xlim: Limits, ylim: Limits) -> Panel:
    """Return the panel with the user's scales and limits. A diagnostic keeps its own ordinate."""
    panel = replace(panel, logx=logx, xlim=xlim)
    if panel.is_diagnostic:
        return panel
    return replace(panel, logy=logy, ylim=ylim)


def _without_nonpositive_points(panel: Panel) -> Panel:
    """Return the panel without the points that its logarithmic axes cannot show.

    A warning counts the points that are left out. If none remains, an LhmcError is raised.
    """
    traces: list[Trace] = []
    dropped_count = 0
    for trace in panel.traces:
        keep = np.ones(len(trace.x), bool)
        if panel.logx:
            keep &= trace.x > 0
        if panel.logy:
            keep &= trace.y > 0
        if trace.style == "outline":  # an empty bin is no lost point, but a gap in the outline
            traces.append(replace(trace, y=np.where(keep, trace.y, np.nan)))
            continue
        dropped_count += int(np.sum(~keep))
        if keep.any():
            traces.append(trace.select(keep))
    if panel.traces and not traces:
        raise LhmcError(f"no point of {panel.ylabel} is above 0; leave out --logx or --logy")
    if dropped_count:
        feedback.warn(
            f"{dropped_count} points are not above 0, and are left off the logarithmic axis"
        )
    return replace(panel, traces=traces)


def _with_printable_text(panel: Panel) -> Panel:
    """Return the panel with any control characters in its text made visible, and so harmless."""
    return replace(
        panel,
        xlabel=escape_unprintable(panel.xlabel),
        ylabel=escape_unprintable(panel.ylabel),
        title=escape_unprintable(panel.title),
        typeset_xlabel=escape_unprintable(panel.typeset_xlabel or ""),
        typeset_ylabel=escape_unprintable(panel.typeset_ylabel or ""),
        categories=[escape_unprintable(category) for category in panel.categories],
        traces=[replace(trace, label=escape_unprintable(trace.label)) for trace in panel.traces],
    )


def _terminal_text(panels: list[Panel], title: str) -> str:
    """Return the picture as text of the terminal's size, in colour if stdout is a terminal.

    The environment variable NO_COLOR turns the colours off.
    """
    from lhmc_cli.plot.terminal import render  # plotille is imported only when it is needed

    width, height = shutil.get_terminal_size()
    use_colour = sys.stdout.isatty() and not os.environ.get("NO_COLOR")
    return render(panels, title, width, height, use_colour)
