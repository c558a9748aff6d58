"""NPZ output, in the layout of lhmc-formats(5)."""

import zipfile
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from lhmc_cli.streams.arrays import FORMAT_VERSION, stored_name
from lhmc_cli.streams.table import to_text
from lhmc_cli.streams.write import Output, size


def _array(cells: list[Any]) -> np.ndarray:
    """Numbers if all cells are, with nan for a missing one; else text."""
    if any(isinstance(cell, str) for cell in cells):
        return np.array([to_text(cell) for cell in cells])
    return np.array([np.nan if cell is None else cell for cell in cells])


def write_npz(stream: IO[bytes], output: Output) -> None:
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
                    header = {"descr": value[0].dtype.str, "fortran_order": False}
                    npy.write_array_header_1_0(member, {**header, "shape": (sum(map(len, value)),)})
                    for piece in value:
                        member.write(piece.tobytes())
                else:
                    array = np.concatenate(value) if parts else np.asarray(value)
                    npy.write_array(member, array, allow_pickle=False)
