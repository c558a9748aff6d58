"""NPZ: our own tables in the layout of lhmc-formats(5), and anyone's arrays."""

import zipfile
from collections.abc import Callable, Iterable, Mapping
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.formats.npy import array_size, explained, read_array
from lhmc_cli.streams.output import Output, Streamed, size
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Coded, Table, as_column, coded, to_text

FORMAT_VERSION = 1


def matches(source: Source) -> bool:
    return source.head.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def read(source: Source, skipped: Callable[[str], bool] | None = None) -> Table:
    """Read the table and the arrays, except for those whose key ``skipped`` is true for."""
    with explained(source, "NPZ"):
        arrays = _unzipped(source, skipped)
        if "format_version" in arrays and "columns" in arrays:
            return _own_table(arrays, source.name)
    return Table(source.name, {}, arrays=arrays)


def _unzipped(source: Source, skipped: Callable[[str], bool] | None) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(source.seekable()) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise LhmcError(f"{source} is a zip file with no arrays; unpack it first")
        if skipped:
            names = [name for name in names if not skipped(name.removesuffix(".npy"))]
        total, arrays = 0, {}
        for name in names:
            with archive.open(name) as member:
                total += array_size(member, source.name)
        source.check_size(total)
        for name in names:
            with archive.open(name) as member:
                arrays[name.removesuffix(".npy")] = read_array(member)
    return arrays


def _own_table(arrays: dict[str, np.ndarray], source: str) -> Table:
    """The layout of lhmc-formats(5)."""
    if int(arrays.pop("format_version")) > FORMAT_VERSION:
        raise LhmcError(f"{source} was written by a later lhmc; upgrade to read it")
    names, repeats = arrays.pop("columns").tolist(), arrays.pop("repeats", None)
    repeated = arrays.pop("repeated", np.array([])).tolist()
    columns = {name: as_column(arrays.pop(stored_name(name)), name, source) for name in names}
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


def _array(cells: list[Any]) -> np.ndarray:
    """Numbers if all cells are, with nan for a missing one; else text."""
    if any(isinstance(cell, str) for cell in cells):
        return np.array([to_text(cell) for cell in cells])
    return np.array([np.nan if cell is None else cell for cell in cells])


def write(stream: IO[bytes], output: Output) -> None:
    names = output.names
    pieces: dict[str, list[np.ndarray]] = {}
    shared: list[list[Any]] = []
    repeats: list[int] = []
    for block in output.blocks:
        cells = []
        for name in names:
            if isinstance(value := block.get(name), np.ndarray):
                pieces.setdefault(name, []).append(value)
            cells.append(None if isinstance(value, np.ndarray) else value)
        if pieces and shared and repr(cells) == repr(shared[-1]):
            repeats[-1] += size(block)
        else:
            shared.append(cells)
            repeats.append(size(block))
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION, "columns": names}
    for i, name in enumerate(names):
        arrays[stored_name(name)] = pieces.get(name) or _array([cells[i] for cells in shared])
    if pieces and len(pieces) < len(names):
        arrays |= {"repeated": [name for name in names if name not in pieces], "repeats": repeats}
    write_arrays(stream, {**arrays, **output.arrays})


class _Forward:
    """Hides ``seek``, so that the bytes are the same in a file, a pipe and under ``>>``."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.write, self.flush = stream.write, stream.flush


def write_arrays(stream: IO[bytes], arrays: Mapping[str, Any]) -> None:
    """Like ``numpy.savez``, without a time stamp. A list of arrays is written as one, uncopied."""
    forward: Any = _Forward(stream)
    with zipfile.ZipFile(forward, "w") as archive:
        for name, value in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                parts = isinstance(value, list) and value and isinstance(value[0], np.ndarray)
                if parts and len({piece.dtype for piece in value}) == 1:
                    _write_pieces(member, value[0].dtype.str, (sum(map(len, value)),), value)
                elif isinstance(value, Streamed):
                    _write_pieces(member, value.dtype, value.shape, value.pieces)
                else:
                    array = np.concatenate(value) if parts else np.asarray(value)
                    npy.write_array(member, array, allow_pickle=False)


def _write_pieces(
    member: IO[bytes], dtype: str, shape: tuple[int, ...], pieces: Iterable[np.ndarray]
) -> None:
    npy.write_array_header_1_0(member, {"descr": dtype, "fortran_order": False, "shape": shape})
    for piece in pieces:
        member.write(np.ascontiguousarray(piece).reshape(-1).view(np.uint8).data)
