"""NPZ and NPY input. Headers are checked against the size limit before any array is read."""

import math
import tokenize
import zipfile
import zlib
from typing import IO

import numpy as np
from numpy.lib import format as npy

from lhmc_cli.errors import LhmcError, UsageError
from lhmc_cli.streams.options import ReadOptions
from lhmc_cli.streams.table import Coded, Column, Table, coded, listing

FORMAT_VERSION = 1
AXES = ("chain", "draw", "column")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, KeyError, TypeError, RuntimeError)


def _size(stream: IO[bytes], source: str) -> int:
    """The bytes that an array will take, as floats at least."""
    old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise LhmcError(f"{source} holds pickled objects, which could run code; save plain arrays")
    stream.seek(0)
    return math.prod(shape) * max(dtype.itemsize, 8)


def read(stream: IO[bytes], source: str, options: ReadOptions, zipped: bool) -> Table:
    try:
        arrays = _unzipped(stream, source, options) if zipped else _single(stream, source, options)
        if "format_version" in arrays and "columns" in arrays:
            return _own_table(arrays, source)
    except LhmcError:
        raise
    except (*_DAMAGE, tokenize.TokenError):
        kind = "NPZ" if zipped else "NPY"
        raise LhmcError(f"{source} is a truncated or damaged {kind} file; write it again") from None
    return Table(source, {}, arrays=arrays)


def _single(stream: IO[bytes], source: str, options: ReadOptions) -> dict[str, np.ndarray]:
    options.check_size(source, _size(stream, source))
    return {"": npy.read_array(stream, allow_pickle=False)}


def _unzipped(stream: IO[bytes], source: str, options: ReadOptions) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(stream) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise LhmcError(f"{source} is a zip file with no arrays; save a spreadsheet as CSV")
        total, arrays = 0, {}
        for name in names:
            with archive.open(name) as member:
                total += _size(member, source)
        options.check_size(source, total)
        for name in names:
            with archive.open(name) as member:
                arrays[name.removesuffix(".npy")] = npy.read_array(member, allow_pickle=False)
    return arrays


def _column(array: np.ndarray, name: str, source: str) -> Column:
    if array.dtype.kind in "US":
        return coded(array.astype(str))
    if array.dtype.kind not in "fiub":
        raise LhmcError(f"{source}: '{name}' is of type {array.dtype}; save real numbers")
    return array


def _own_table(arrays: dict[str, np.ndarray], source: str) -> Table:
    """The layout of lhmc-formats(5)."""
    if int(arrays.pop("format_version")) > FORMAT_VERSION:
        raise LhmcError(f"{source} was written by a later lhmc; upgrade to read it")
    names, repeats = arrays.pop("columns").tolist(), arrays.pop("repeats", None)
    repeated = arrays.pop("repeated", np.array([])).tolist()
    columns = {name: _column(arrays.pop(stored_name(name)), name, source) for name in names}
    if repeats is not None:
        lengths = {len(columns[name]) for name in names if name not in repeated}
        if lengths != {int(repeats.sum())} or {len(columns[n]) for n in repeated} != {len(repeats)}:
            raise ValueError
        codes = np.repeat(np.arange(len(repeats), dtype=np.min_scalar_type(len(repeats))), repeats)
        for name in repeated:
            own = coded(columns[name])
            columns[name] = Coded([own.labels[code] for code in own.codes], codes)
    if len({len(column) for column in columns.values()}) > 1:
        raise ValueError
    return Table(source, columns, arrays=arrays)


def stored_name(name: str) -> str:
    """A column's key, kept clear of the keys that describe the file."""
    return (
        f"column.{name}" if name in ("format_version", "columns", "repeats", "repeated") else name
    )


def as_columns(table: Table, axes: str | None) -> Table:
    """Someone else's arrays as a table. Single numbers among them are left out."""
    if table.columns:
        return table
    source, columns, extents = table.source, {}, {}
    named = {name: array for name, array in table.arrays.items() if array.ndim}
    for name, array in list(named.items()):
        if array.dtype.names:
            del named[name]
            named |= {part: array[part] for part in array.dtype.names}
    for name, array in named.items():
        cube = _oriented(array, axes, f"{source}: '{name}'" if name else source)
        extents[name] = cube.shape[:2]
        for i in range(cube.shape[2]):
            label = f"col{i + 1}" if not name else name if cube.shape[2] == 1 else f"{name}.{i + 1}"
            columns[label] = _column(cube[:, :, i].ravel(), label, source)
    if not any(map(len, columns.values())):
        raise LhmcError(f"{source} holds no series; check the file")
    if len(set(extents.values())) > 1:
        shapes = listing([f"{name} {array.shape}" for name, array in named.items()])
        raise LhmcError(f"{source} has arrays of unequal length: {shapes}; pick with --columns")
    chains, draws = next(iter(extents.values()))
    if chains > 1:
        columns["chain"] = np.repeat(np.arange(chains, dtype=np.min_scalar_type(chains)), draws)
    return Table(source, columns)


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
