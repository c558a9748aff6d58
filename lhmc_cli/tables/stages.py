"""Which stage of the pipeline wrote a table, and the cells that name its runs."""

from collections.abc import Iterable

from lhmc_cli.errors import LhmcError
from lhmc_cli.model.runs import COLUMNS
from lhmc_cli.streams.table import Rows, Table, typed

# Each kind of table: the columns that tell it, and the command that writes it.
_STAGES = {
    "fit": (("model", "parameter", "value"), "lhmc-fit"),
    "fitted": (("observable", "model", "fit"), "lhmc-fit"),
    "scan": (("observable", "model", "chi2", "p_value"), "lhmc-fit --scan"),
    "exponents": (("observable", "exponent"), "lhmc-fit --exponents"),
    "masses": (("observable", "t", "mass", "mass_err"), "lhmc-fit --effective-mass"),
    "matrix": (("scheme", "basis", "averaged"), "lhmc-matrix"),
    "lags": (("observable", "t", "C", "cumulative"), "--lags"),
    "poles": (("observable", "b_re", "b_im"), "lhmc-exact --poles"),
    "acf": (("observable", "A", "A_err", "n_eff"), "lhmc-acf"),
    "exact": (("observable", "A", "tau_int"), "lhmc-exact"),
    "series": (("scheme", "zeta", "chain", "sweep"), "lhmc-simulate"),
    "fields": (("d", "L", "gauge", "file"), "lhmc-measure"),
}
_REAL = ("m", "m2", "lambda", "mu", "zeta")
OPTIONAL = ("d", "tuning", "sweeps")  # run columns that may be empty
_WITH_BETA = ("spins", "gauge", "beta")
_ONLY_OURS = ("source", "clusters", *_WITH_BETA)  # in anyone's table these are words like any other
KNOWN = [
    *(name for name in COLUMNS if name not in ("m2", "lambda", "mu", "geometry", *_ONLY_OURS)),
    "observable",
    "A",
    "A_err",
    "chain",
    "sweep",
    "method",
]


def stage(table: Table) -> str | None:
    return next((name for name, (columns, _) in _STAGES.items() if table.has(*columns)), None)


def reject(table: Table, stages: list[str], remedy: str) -> None:
    if (found := stage(table)) in stages:
        raise LhmcError(f"{table.source} is the output of {_STAGES[str(found)][1]}; {remedy}")


def run_columns(table: Table) -> dict[str, str]:
    """From our name for each run column that the table has, to the table's own spelling.

    In a table with ``m``, and in anyone's table without ``lambda``, a column mu or m2 is data.
    So is beta, in a table without ``spins`` or ``gauge``.
    """
    found = {name: own for name in COLUMNS if (own := table.find(name)) is not None}
    with_beta = {"spins", "gauge"} & set(found) if "m" not in found else set()
    if with_beta and ({"beta", "mu"} & set(found) or table.has("gauge", "L")):
        data = [name for name in ("spins", "gauge") if name not in with_beta]
    elif "m" in found or "lambda" not in found:
        data = [*_WITH_BETA, "m2", "mu"]
    else:
        data = list(_WITH_BETA)
    data += [] if table.has("scheme", "zeta") else ["source", "clusters"]
    return {name: own for name, own in found.items() if name not in data}


def in_order(names: Iterable[str]) -> list[str]:
    """The run columns in their usual order, and then the others as they come."""
    names = list(names)
    ours = COLUMNS if "scheme" in names else [n for n in COLUMNS if n not in _ONLY_OURS]
    ours = [name for name in ours if name != "beta" or {"spins", "gauge"} & set(names)]
    return list(dict.fromkeys([*(name for name in ours if name in names), *names]))


def run_cells(table: Table, rows: Rows, columns: dict[str, str]) -> dict[str, str | int | float]:
    """The cells of the first of these rows, to pass on."""
    row = table.row(rows, 0)
    cells = {name: typed(table.cell(own, row)) for name, own in columns.items()}
    for name, cell in cells.items():
        if (name, cell) in [("d", ""), ("mu", "inf")]:  # the run is on a graph, or at β = 0
            continue
        if name in ("d", "sweeps", *_REAL[:-1]) and isinstance(cell, str) and table.has("scheme"):
            raise table.fault(columns[name], row, "is not a finite number")
        real = name in _REAL or (name == "beta" and ("spins" in cells or "gauge" in cells))
        if real and isinstance(cell, int):
            cells[name] = float(cell)
        elif (
            name in ("d", "L", "sweeps", "spins") and isinstance(cell, float) and cell.is_integer()
        ):
            cells[name] = int(cell)
        elif (
            name in ("geometry", "scheme", "tuning", "gauge", "L")
            and isinstance(cell, str)
            and ":" not in cell
        ):
            cells[name] = cell.lower()
    return cells


def group_columns(table: Table) -> dict[str, str]:
    """The run columns, and in one of our results whatever else was passed on before observable."""
    columns, names = run_columns(table), list(table.columns)
    if stage(table) in (
        "acf",
        "lags",
        "fit",
        "fitted",
        "scan",
        "exponents",
        "masses",
    ) and table.has("observable"):
        passed = names[: names.index(table.pick("observable"))]
        columns |= {name: name for name in passed if name not in columns.values()}
    return columns


def describe(cells: dict) -> str:
    return " ".join(f"{k}={v:g}" if isinstance(v, float) else f"{k}={v}" for k, v in cells.items())


def has_matrices(table: Table) -> bool:
    return stage(table) == "matrix" or "M" in table.arrays


def array_key(name: str, index: int, runs: int) -> str:
    """Where a run's array is in an NPZ."""
    return name if runs == 1 else f"run{index}.{name}"
