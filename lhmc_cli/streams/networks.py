"""A square matrix from a file: Matrix Market, SciPy's NPZ, a dense array, or a graph."""

import codecs
import io
from collections.abc import Sequence
from functools import partial
from typing import Any

from lhmc_cli.errors import LhmcError, UsageError
from lhmc_cli.streams.formats import graphs, npy, npz
from lhmc_cli.streams.options import ReadOptions
from lhmc_cli.streams.read import any_format, numbers_of, read_with
from lhmc_cli.streams.source import Source

Read = tuple[Any, Sequence[object]]  # the matrix, and the file's names of its rows if it has any


def read_network(path: str, options: ReadOptions, graph: bool) -> Read:
    if path == "-":
        raise UsageError("a graph or a matrix must be a file, since later stages read it again")
    return read_with(path, options, partial(_read, graph))


def _read(graph: bool, source: Source) -> Read:
    if source.head.lstrip(codecs.BOM_UTF8).lower().startswith(b"%%matrixmarket"):
        matrix = _matrix_market(source)
        return matrix, range(1, matrix.shape[0] + 1)
    if graph and not (npy.matches(source) or npz.matches(source)):
        return graphs.read(source)
    table = any_format(source)
    if {"format", "shape", "data"} <= set(table.arrays):
        return _sparse(source), ()
    return numbers_of(table)[1], ()


def _matrix_market(source: Source) -> Any:
    from scipy.io import mminfo, mmread

    # SciPy's reader needs a stream of its own, and a last newline.
    data = source.seekable().read().removeprefix(codecs.BOM_UTF8) + b"\n"
    try:
        rows, columns, entries, *_ = mminfo(io.BytesIO(data))
        source.check_size(16.0 * entries + 32.0 * max(rows, columns))
        return mmread(io.BytesIO(data))
    except LhmcError:
        raise
    except (ValueError, OverflowError, RuntimeError, IndexError) as error:
        raise LhmcError(
            f"{source} is not sound Matrix Market ({str(error).rstrip('.')}); mend it"
        ) from None


def _sparse(source: Source) -> Any:
    from scipy.sparse import load_npz

    with npy.explained(source, "sparse NPZ"):
        matrix = load_npz(source.seekable())
        source.check_size(32.0 * max(matrix.shape))
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    return matrix
