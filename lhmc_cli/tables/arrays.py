"""Someone else's arrays as a table: which axis is the chain, the draw and the column."""

from dataclasses import replace

import numpy as np

from lhmc_cli.errors import LhmcError, UsageError
from lhmc_cli.streams.options import check_width
from lhmc_cli.streams.table import Column, Table, as_real_columns, listing

AXES = ("chain", "draw", "column")


def as_columns(table: Table, axes: str | None) -> Table:
    """Someone else's arrays as a table. Single numbers among them are left out."""
    if table.columns:
        return table
    source, extents = table.source, {}
    columns: dict[str, Column] = {}
    named = {name: array for name, array in table.arrays.items() if array.ndim}
    for name, array in list(named.items()):
        if array.dtype.names:
            del named[name]
            named |= {part: array[part] for part in array.dtype.names}
    for name, array in named.items():
        cube = _oriented(array, axes or table.hints.axes, f"{source}: '{name}'" if name else source)
        check_width(source, len(columns) + cube.shape[2])
        extents[name] = cube.shape[:2]
        for i in range(cube.shape[2]):
            label = f"col{i + 1}" if not name else name if cube.shape[2] == 1 else f"{name}.{i + 1}"
            columns |= as_real_columns(cube[:, :, i].ravel(), label, source)
    if not any(map(len, columns.values())):
        raise LhmcError(f"{source} holds no series; check the file")
    if len(set(extents.values())) > 1:
        shapes = listing([f"{name} {array.shape}" for name, array in named.items()])
        raise LhmcError(f"{source} has arrays of unequal length: {shapes}; pick with --columns")
    chains, draws = next(iter(extents.values()))
    if chains > 1:
        columns["chain"] = np.repeat(np.arange(chains, dtype=np.min_scalar_type(chains)), draws)
    return replace(table, columns=columns, arrays={})


def _oriented(array: np.ndarray, axes: str | None, what: str) -> np.ndarray:
    """The array with axes (chain, draw, column)."""
    given = [axis.strip().lower() for axis in (axes or "draw").split(",")]
    if "draw" not in given or len(set(given)) < len(given) or not set(given) <= set(AXES):
        raise UsageError(f"--axes takes draw and any of chain and column, in order, not '{axes}'")
    if array.ndim != len(given):
        if sum(n > 1 for n in array.shape) > 1:
            options = "chain,draw or draw,column" if array.ndim == 2 else "chain,draw,column"
            raise LhmcError(
                f"{what} has shape {array.shape}, so its axes are ambiguous; "
                f"name them in order, as in --axes {options}"
            )
        array, given = array.reshape(-1), ["draw"]
    missing = [axis for axis in AXES if axis not in given]
    full = array.reshape(*array.shape, *[1] * len(missing))
    return full.transpose([[*given, *missing].index(axis) for axis in AXES])
