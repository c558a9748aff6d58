"""Build the natural picture of a list of tables.

The first table that holds points chooses the picture, and the others are laid over it. There is a
panel for each column that is drawn, and all panels share their abscissa.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from lhmc_cli.errors import LhmcError, UsageError
from lhmc_cli.plot.columns import (
    PlotAbscissa,
    axis_categories,
    choose_abscissa,
    choose_ordinates,
    count_values,
    diagnostic_columns,
    is_drawn_along_index,
    is_drawn_as_model,
    with_derived_columns,
)
from lhmc_cli.plot.data_curves import CurveGrouping, collapse_columns, data_traces
from lhmc_cli.plot.elements import NO_LIMITS, Limits, Panel, escape_dollars
from lhmc_cli.plot.heat_maps import heat_maps
from lhmc_cli.plot.legends import UnlabelledTrace, label_traces
from lhmc_cli.plot.model_curves import default_span, model_traces
from lhmc_cli.streams.table import Table
from lhmc_cli.tables import table_kinds
from lhmc_cli.tables.arrays import arrays_to_columns
from lhmc_cli.tables.formulas import names_in, parse_formula, with_formula_column
from lhmc_cli.tables.indices import without_indices
from lhmc_cli.tables.points.axes import parameters_as_observables
from lhmc_cli.tables.points.error_columns import with_formula_and_errors
from lhmc_cli.tables.points.observable_axes import RunPoints, observables_on_axes, points_of_runs
from lhmc_cli.tables.where import split_list

MAX_TRACES = 200  # a panel with more traces than this is refused

# An --x such as 1/L or 1/L^2 is drawn as a power of the column, and not evaluated as a formula.
_INVERSE_OF_NAME = re.compile(r"1/\w+(\^2|²)?")


def _require_each_to_appear(tables: list[Table], columns: list[str]) -> None:
    """Raise ``LhmcError``, which names a missing column, if no panel would show some input."""
    for table in tables:
        if not any(_appears_in_panel(table, column) for column in columns):
            table.resolve_column(columns[0])


def build_panels(
    tables: list[Table],
    x: str | None,
    y: str | None,
    by: list[str] | None,
    labels: list[str],
    xlim: Limits = NO_LIMITS,
    file_columns: Sequence[str] = (),
) -> tuple[list[Panel], str]:
    """Build the panels that show these tables, and a title.

    Parameters
    ----------
    tables : list of Table
        The inputs, of which there must be at least one. If any holds matrices, the picture is of
        heat maps, and of the other arguments only ``y`` is used.
    x : str or None
        The abscissa: a column, a formula of columns, or an inverse power such as 1/L2. None
        chooses the natural one.
    y : str or None
        The columns, formulas or matrices to draw, with commas between them. None chooses the
        natural ones, and for a fit adds a small panel that shows how good it is. If x or y names an
        observable or a fitted parameter, there is a point for each run.
    by : list of str, or None
        The columns that tell curves apart. None chooses the usual ones, such as those of the run.
    labels : list of str
        The legend's names for the inputs, in order. There may be fewer than there are inputs.
    xlim : Limits
        The range of the abscissa as drawn. It is used only for fits that come without their data,
        and is not stored in the panels.
    file_columns : sequence of str
        The columns that ``--by file`` has added. They too tell curves apart.

    Returns
    -------
    list of Panel
        The panels from top to bottom, with linear axes and no limits.
    str
        A title that describes what the curves share. It is empty for heat maps.

    Raises
    ------
    LhmcError
        If a column is missing or unusable, or a panel would have no curves or too many.
    """
    if any(map(table_kinds.has_matrices, tables)):
        return heat_maps(tables, y), ""

    if observables_on_axes(tables, x, _ordinate_texts(tables, y)):
        points = _points_of_runs(tables, x, y, [*file_columns[:1], *(by or ())], labels)
        tables, by, file_columns = [points.table], points.curve_keys, ()
    tables = [with_derived_columns(arrays_to_columns(table, "draw,column")) for table in tables]
    tables = _adapt_to_axes(tables, x, y)
    data_tables, model_tables = _separate_models(tables, y)
    lead = next(iter(data_tables.values()), tables[0])

    diagnostics = [] if y else diagnostic_columns(lead)
    if lead.has_columns("x_scaled", "y_scaled") and x is None and y is None:  # a scaling collapse
        x, y = "x_scaled", "y_scaled"
    abscissa = choose_abscissa(lead, x)
    data_tables = _without_peaks_along(abscissa.column, data_tables)
    categories = axis_categories(tables, abscissa.column)
    columns = [*choose_ordinates(tables, lead, y, abscissa.column), *diagnostics]
    _require_each_to_appear(list(data_tables.values()), columns)

    grouping = CurveGrouping(by, file_columns)
    sources = [table.source for table in tables]
    stacked_panels, title = [], ""
    for column in columns:
        is_diagnostic = column in diagnostics
        unlabelled: list[UnlabelledTrace] = []
        for index, table in data_tables.items():
            if _appears_in_panel(table, column, is_diagnostic):
                unlabelled += data_traces(
                    index, table, abscissa.column, column, grouping, categories
                )
        span = _abscissa_span(unlabelled, abscissa, xlim)
        if not is_diagnostic:
            for index, table in model_tables.items():
                unlabelled += model_traces(index, table, abscissa.column, span, abscissa.power)

        placed = [part for trace in unlabelled for part in _place_on_axis(trace, abscissa.power)]
        check_curve_count(len(placed), column)
        traces, shared_description = label_traces(placed, labels, sources)
        if not is_diagnostic:
            title = shared_description
        panel = Panel(
            xlabel=abscissa.label,
            ylabel=column,
            traces=traces,
            categories=categories,
            is_diagnostic=is_diagnostic,
        )
        stacked_panels.append(_with_collapse_labels(panel, lead))
    return stacked_panels, title


def _points_of_runs(
    tables: list[Table], x: str | None, y: str | None, by: list[str], labels: list[str]
) -> RunPoints:
    """Join the inputs into a point for each run, where an axis names an observable."""
    if labels:
        raise UsageError("the inputs are joined into a point for each run; leave out --label")
    return points_of_runs(tables, x, _ordinate_texts(tables, y), by=by)


def _without_peaks_along(x: str, tables: dict[int, Table]) -> dict[int, Table]:
    """Return the tables without the rows of --peak, where x depends on the reweighted coupling."""
    return {
        index: table_kinds.without_peaks(table)
        if table_kinds.reweighted_coupling(table) in names_in(x)
        else table
        for index, table in tables.items()
    }


def _ordinate_texts(tables: list[Table], y: str | None) -> list[str]:
    """Return the names and formulas that --y lists."""
    if y is None:
        return []
    return [y] if any(table.has_columns(y) for table in tables) else split_list(y)


def _with_collapse_labels(panel: Panel, table: Table) -> Panel:
    """Return the panel with any scaled coordinate of a collapse written in the user's own names."""
    if not (table_kinds.kind_of(table) == "fitted" and table.has_columns("x_scaled", "y_scaled")):
        return panel
    x, y, size = collapse_columns(table)
    if y in ("mean", "value") and count_values(table, "observable") == 1:
        y = table.cell_text("observable", 0)
    x, y = (f"({name})" if parse_formula(name) else name for name in (x, y))
    x_text, y_text, size_text = map(escape_dollars, (x, y, size))
    if panel.xlabel == "x_scaled":
        panel = replace(
            panel,
            xlabel=f"({x} - {x}_c) {size}^(1/nu)",
            typeset_xlabel=rf"({x_text} − {x_text}$_c$) {size_text}$^{{1/\nu}}$",
        )
    if panel.ylabel == "y_scaled":
        panel = replace(
            panel,
            ylabel=f"{y} {size}^(-power)",
            typeset_ylabel=rf"{y_text} {size_text}$^{{-\mathrm{{power}}}}$",
        )
    return panel


def _adapt_to_axes(tables: list[Table], x: str | None, y: str | None) -> list[Table]:
    """Return the tables in the form that the user's --x and --y call for.

    Names such as C[3] are made whole again unless the picture runs along their index. A formula
    becomes a column. With ``--y value``, each fitted parameter becomes an observable.
    """
    tables = [
        table if is_drawn_along_index(table, x) else without_indices(table) for table in tables
    ]
    if x and not _INVERSE_OF_NAME.fullmatch(x):
        tables = [
            table if is_drawn_as_model(table, y) else with_formula_column(table, x)[0]
            for table in tables
        ]
    for text in _ordinate_texts(tables, y):
        has_inputs = [all(map(table.has_columns, names_in(text))) for table in tables]
        tables = [
            with_formula_and_errors(table, text)
            if (can_compute or not any(has_inputs)) and not is_drawn_as_model(table, y)
            else table
            for table, can_compute in zip(tables, has_inputs, strict=True)
        ]
    if y == "value":
        tables = [parameters_as_observables(table) for table in tables]
    return tables


def _separate_models(
    tables: list[Table], y: str | None
) -> tuple[dict[int, Table], dict[int, Table]]:
    """Return the tables of points and the tables drawn as models, keyed by their input's index."""
    data_tables, model_tables = {}, {}
    for index, table in enumerate(tables):
        if is_drawn_as_model(table, y):
            model_tables[index] = table
        else:
            data_tables[index] = table
    return data_tables, model_tables


def _appears_in_panel(table: Table, column: str, is_diagnostic: bool = False) -> bool:
    """Return whether a table of points has something to draw in the panel of this column.

    A table of fitted points that lacks the column still has its fit to draw, except in a
    diagnostic panel.
    """
    return table.has_columns(column) or (
        not is_diagnostic and table_kinds.kind_of(table) == "fitted"
    )


def _abscissa_span(
    traces: list[UnlabelledTrace], abscissa: PlotAbscissa, xlim: Limits
) -> np.ndarray:
    """Return the finite abscissas of the traces, or a default range if there are none."""
    finite_values = [trace.x[np.isfinite(trace.x)] for trace in traces]
    span = np.concatenate([np.zeros(0), *finite_values])
    if not span.size:
        return default_span(abscissa.column, abscissa.power, xlim)
    return span


def _place_on_axis(curve: UnlabelledTrace, power: int) -> Iterator[UnlabelledTrace]:
    """Raise a curve's abscissa to a power, and yield the parts of it that can be drawn.

    Those are its finite points, and a horizontal line for the first point at an infinite abscissa.
    So a row at L = inf is a point at 0 against 1/L, and a line against L.
    """
    with np.errstate(divide="ignore"):
        x = curve.x ** float(power)
    y = curve.y
    is_finite = np.isfinite(x) & np.isfinite(y)
    if is_finite.any():
        error = None if curve.error is None else np.abs(curve.error[is_finite])
        x_error = None
        if curve.x_error is not None:
            x_error = curve.x_error[is_finite] * abs(power * curve.x[is_finite] ** (power - 1.0))
        yield replace(curve, x=x[is_finite], y=y[is_finite], error=error, x_error=x_error)
    y_at_infinity = y[np.isinf(x) & np.isfinite(y)]
    if y_at_infinity.size:
        level = y_at_infinity[:1]
        yield replace(
            curve, role="limit", x=np.ones(1), y=level, error=None, x_error=None, style="level"
        )


def check_curve_count(count: int, column: str) -> None:
    """Raise an LhmcError if the panel of this column would have no curves, or too many."""
    if not 0 < count <= MAX_TRACES:
        raise LhmcError(f"there are {count} curves of {column}; 1 to {MAX_TRACES} can be drawn")
