"""Compute the curves that a table of fitted parameters stands for.

By default ``lhmc-fit`` writes a row for each parameter, and no points. The curve is rebuilt here
from the model and the values of its parameters, over the range of the data that are drawn with it.
"""

import math
from collections.abc import Iterator

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.analysis.fits.models import ABSCISSA_NAMES, DECAY_MODELS, Model, parse_model
from lhmc_cli.errors import LhmcError
from lhmc_cli.plot.elements import Limits, Style
from lhmc_cli.plot.legends import UnlabelledTrace
from lhmc_cli.streams.cells import to_number
from lhmc_cli.streams.columns import as_categorical
from lhmc_cli.streams.table import Table
from lhmc_cli.tables.points.curves import group_into_curves

_POINTS_PER_CURVE = 200  # a model is evaluated at this many values of the abscissa

# The range over which a model is drawn if there are neither data nor --xlim, by abscissa. Any
# abscissa that is not listed is taken to be a lattice size.
_DEFAULT_SPANS = {"m": (0.01, 1.0), "t": (0, 50)}
_DEFAULT_SIZE_SPAN = (16, 64)
_OPEN_END_FACTOR = 64  # if --xlim gives only one end, the other differs from it by this factor


def line_style_of(model_name: str) -> Style:
    """Return the style of a fitted curve. The two default models, 1/L and 1/L2, differ in it."""
    return "dotted" if model_name == "1/L2" else "dashed"


def formula_variable(table: Table) -> str:
    """Return the variable of the formula that a table of parameters gives as its model.

    That is the first name in the formula that is neither a parameter nor a constant, or else x.
    """
    parameters = as_categorical(table.columns[table.resolve_column("parameter")]).labels
    formula = parse_model(table.cell_text("model", 0)).formula
    not_variables = (*parameters, *formula.constants)
    return next((name for name in formula.names if name not in not_variables), "x")


def default_span(x: str, power: int, xlim: Limits) -> np.ndarray:
    """Return the two ends of the range of x, for fits that come without their data.

    Parameters
    ----------
    x : str
        The column on the abscissa.
    power : int
        The power of that column that is drawn.
    xlim : Limits
        The user's limits, which apply to that power of x. If they fix neither end, a typical
        range is taken, and a note says so.

    Returns
    -------
    ndarray, shape (2,)
        Values of x itself, in either order.
    """
    ends = [end ** (1 / power) for end in xlim if math.isfinite(end) and (end > 0 or power > 0)]
    if not ends:
        typical_span = _DEFAULT_SPANS.get(x, _DEFAULT_SIZE_SPAN)
        feedback.note(
            f"a table of parameters has no data, so {x} goes from {typical_span[0]} to "
            f"{typical_span[1]}; give --xlim, or draw lhmc-fit --residuals"
        )
        return np.array(typical_span, float)
    if len(ends) == 1:
        extends_upward = power < 0 or math.isinf(xlim[1])
        ends.append(_OPEN_END_FACTOR * ends[0] if extends_upward else ends[0] / _OPEN_END_FACTOR)
    return np.array(ends, float)


def model_traces(
    input_index: int, table: Table, x: str, span: np.ndarray, power: int
) -> Iterator[UnlabelledTrace]:
    """Yield the curve of each fit in a table of parameters.

    Parameters
    ----------
    input_index : int
        The place of the table among the inputs.
    table : Table
        The output of ``lhmc-fit``, with a row for each parameter.
    x : str
        The column on the abscissa.
    span : ndarray
        Values of x. The curves run from the least to the greatest, except that the fit of a
        correlator is drawn over the range that was fitted.
    power : int
        The power of x that will be drawn. The traces hold x itself.

    Raises
    ------
    LhmcError
        If the model is a scaling collapse, whose parameters do not give its curve, or if the
        table lacks one of a model's parameters.
    """
    low, high = span.min(), span.max()
    spacing = np.geomspace if low > 0 else np.linspace
    grid = spacing(low, high, _POINTS_PER_CURVE)
    for fit in group_into_curves([table], [x], ["model"]):
        rows = np.concatenate([part_rows for _, part_rows in fit.parts])
        cells = dict(fit.cells)
        model_name = str(cells.pop("model"))
        if model_name == "scaling":
            raise LhmcError(
                f"{table.source} has no curve of the collapse; draw lhmc-fit --residuals"
            )

        x_values = grid
        period = math.inf
        if power < 0 and model_name.startswith("1/"):
            x_values = np.r_[grid, math.inf]  # continue the curve to its intercept at 1/L = 0
        if table.has_columns("t_min", "t_max", "period"):
            t_min = table.floats("t_min", rows)[0]
            t_max = table.floats("t_max", rows)[0]
            period = table.floats("period", rows)[0]
            x_values = np.linspace(t_min, t_max, _POINTS_PER_CURVE)

        parameters = _parameter_values(table, rows)
        variables = [] if x in parameters or x in ABSCISSA_NAMES else [x]
        model = parse_model(model_name, variables, period)
        if missing := [name for name in model.parameters if name not in parameters]:
            raise LhmcError(
                f"{table.source} lacks parameters of the model {model_name}, as {missing[0]}; "
                "run lhmc-fit again, or draw its --residuals"
            )
        y_values = model.evaluate({x: x_values, **parameters}, x_values)[0]
        if model_name in DECAY_MODELS:
            y_values = y_values + _extra_correlator_terms(model, parameters, x_values)
        yield UnlabelledTrace(
            input_index=input_index,
            cells=cells,
            role=f"fit {model_name}",
            x=x_values,
            y=y_values,
            error=None,
            style=line_style_of(model_name),
        )


def _parameter_values(table: Table, rows: np.ndarray) -> dict[str, float]:
    """Return the parameters in these rows by name, leaving out any whose value is no number."""
    values = {
        table.cell_text("parameter", row): to_number(table.cell_text("value", row)) for row in rows
    }
    return {name: value for name, value in values.items() if value is not None}


def _extra_correlator_terms(
    model: Model, parameters: dict[str, float], t: np.ndarray
) -> np.ndarray:
    """Return the sum at times t of what a fitted correlator has beside its lowest state.

    That may be a constant, higher states (``amplitude1`` and ``mass1``, and so on), and a partner
    that oscillates as cos(πt) (``amplitude_osc`` and ``mass_osc``).
    """
    total = np.full(len(t), parameters.get("constant", 0.0))
    # The model exp has the parameters c and tau. With no period, cosh is the same decay, written
    # with the amplitude and the mass that the other states have.
    state_model = parse_model("cosh") if model.name == "exp" else model
    suffixes = [name.removeprefix("mass") for name in parameters if name.startswith("mass")]
    for suffix in suffixes:
        if not suffix or f"amplitude{suffix}" not in parameters:
            continue
        state = {name: parameters[name + suffix] for name in ("amplitude", "mass")}
        term = state_model.evaluate(state, t)[0]
        if "osc" in suffix:
            term = term * np.cos(math.pi * t)
        total += term
    return total
