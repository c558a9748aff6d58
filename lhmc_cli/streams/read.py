"""The one reader. It tells the format from the content, so it works on pipes too."""

import importlib
import os
import re
import stat
import sys
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import IO, TypeVar

import numpy as np

from lhmc_cli.errors import LhmcError, UsageError
from lhmc_cli.streams.files import check_input
from lhmc_cli.streams.options import ReadOptions, empty
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Table

# The first that matches reads.
_FORMATS = ["binary", "npy", "xlsx", "npz", "hdf5", "netcdf", "parquet", "json"]
_FORMATS += ["aligned", "stan", "xvg", "plumed", "cobaya", "blocks", "delimited"]
_T = TypeVar("_T")
_SWELLING = 30  # numbers that vary do not pack nearly so well
_COMPRESSED = {b"\x1f\x8b": "gzip", rb"BZh\d1AY": "bz2", b"\xfd7zXZ\x00": "lzma"}


def read_all(paths: list[str], options: ReadOptions) -> list[Table]:
    """The tables of each file, but for one that is the index of the others."""
    from lhmc_cli.streams.formats import coda

    read = partial(read_table, options=options)
    tables = coda.with_index(list(map(read, paths)), read)
    return [own for table in tables for own in (table, *table.siblings)]


def read_table(path: str, options: ReadOptions) -> Table:
    table = read_with(path, options, any_format)
    if not len(table) and not table.arrays:
        raise LhmcError(
            f"{table.source} has no rows of data; check the file, or the command before"
        )
    return table


def any_format(source: Source) -> Table:
    formats = (importlib.import_module(f"lhmc_cli.streams.formats.{name}") for name in _FORMATS)
    if source.options.match:
        table = importlib.import_module("lhmc_cli.streams.formats.delimited").stated(source)
    else:
        table = next(own for own in formats if own.matches(source)).read(source)
    if source.options.table not in (None, "1") and not source.offered:
        raise UsageError(f"{source} has only one table; leave out --table")
    return table


def read_with(
    path: str, options: ReadOptions, reader: Callable[[Source], _T], output_of: str | None = None
) -> _T:
    """Return what ``reader`` makes of a file, or of stdin for ``-``, once it is unpacked.

    A file that this command will write is refused, unless it belongs to the option ``output_of``.
    """
    source = "stdin" if path == "-" else path
    try:
        with ExitStack() as stack:
            if path == "-" and sys.stdin is None:
                raise empty(source)
            stream = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
            status = os.fstat(stream.fileno())
            check_input(status, source, output_of)
            regular = stat.S_ISREG(status.st_mode)
            options.check_size(source, status.st_size if regular else 0)
            return _read(Source(source, stream, options, regular and stream.tell() == 0), reader)
    except OSError as error:
        raise LhmcError(f"cannot read {source}: {error.strerror or error}") from None


def _read(source: Source, reader: Callable[[Source], _T], depth: int = 0) -> _T:
    for magic, kind in _COMPRESSED.items():
        if re.match(magic, source.head):
            return _decompressed(source, kind, reader, depth)
    return reader(source)


def _decompressed(source: Source, kind: str, reader: Callable[[Source], _T], depth: int) -> _T:
    if depth > 1:
        raise LhmcError(f"{source} is compressed over and over; unpack it first")
    module = importlib.import_module(kind)
    try:
        packed = source.seekable()
        with module.open(packed) as inner:
            _check_swelling(source, packed, inner)
            inner.seek(0)
            return _read(Source(source.name, inner, source.options, False), reader, depth + 1)
    except (EOFError, OSError, zlib.error, getattr(module, "LZMAError", EOFError)):
        raise source.damaged(kind) from None


def _check_swelling(source: Source, packed: IO[bytes], inner: IO[bytes]) -> None:
    """While a file unpacks to many times its size, only count: that is far faster than parsing."""
    size = rows = 0
    while size >= _SWELLING * (packed.tell() - 2**18) and (piece := inner.read(2**22)):
        size, rows = size + len(piece), rows + piece.count(b"\n")
        source.options.check_size(source.name, size)
        source.check_size(8 * rows)


def read_numbers(path: str, options: ReadOptions) -> tuple[list[str], np.ndarray]:
    return numbers_of(read_table(path, options))


def numbers_of(table: Table) -> tuple[list[str], np.ndarray]:
    """A table that is all numbers, as its column names and one array."""
    if not table.columns:
        if len(table.arrays) != 1:
            raise LhmcError(f"{table.source} must hold one array, not {len(table.arrays)}")
        [array] = table.arrays.values()
        if array.dtype.kind not in "fiub":
            raise LhmcError(f"{table.source} must hold real numbers")
        return [], array.astype(float)
    values = np.column_stack([table.numbers(name) for name in table.columns])
    return list(table.columns), values.ravel() if 1 in values.shape else values
