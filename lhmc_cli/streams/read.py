"""The one reader. It tells the format from the content, so it works on pipes too."""

import io
import os
import stat
import sys
from contextlib import ExitStack
from typing import IO, Any

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.options import ReadOptions, empty
from lhmc_cli.streams.table import Table

_COMPRESSED = {b"\x1f\x8b": "gzip", b"BZh91AY": "bz2", b"\xfd7zXZ\x00": "lzma"}
_PEEK = 4096


class _Replayed(io.RawIOBase):
    """A stream with its first bytes put back, which stops at the size limit."""

    def __init__(self, head: bytes, rest: IO[bytes], source: str, options: ReadOptions) -> None:
        self.head, self.rest, self.source, self.options, self.count = head, rest, source, options, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.head[: len(buffer)] or self.rest.read(min(len(buffer), 2**22))
        self.head = self.head[len(data) :]
        self.count += len(data)
        self.options.check_size(self.source, self.count)
        buffer[: len(data)] = data
        return len(data)


def read_table(path: str, options: ReadOptions) -> Table:
    """The table in a file, or on stdin if ``path`` is ``-``."""
    source = "stdin" if path == "-" else path
    try:
        with ExitStack() as stack:
            if path == "-" and sys.stdin is None:
                raise empty(source)
            stream = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
            status = os.fstat(stream.fileno())
            regular = stat.S_ISREG(status.st_mode)
            options.check_size(source, status.st_size if regular else 0)
            table = _read(stream, source, options, regular and stream.tell() == 0)
    except OSError as error:
        raise LhmcError(f"cannot read {source}: {error.strerror or error}") from None
    if not len(table) and not table.arrays:
        raise LhmcError(f"{source} has no rows of data; check the file, or the command before")
    return table


def _read(
    stream: IO[bytes], source: str, options: ReadOptions, seekable: bool, depth: int = 0
) -> Table:
    head = stream.read(_PEEK)
    if not head:
        raise empty(source)
    whole = io.BufferedReader(_Replayed(head, stream, source, options), 2**20)
    for magic, module in _COMPRESSED.items():
        if head.startswith(magic):
            return _decompressed(whole, module, source, options, depth)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06", b"\x93NUMPY")):
        from lhmc_cli.streams import arrays

        if seekable:
            stream.seek(0)
        else:
            stream = io.BytesIO()
            while piece := whole.read(2**22):
                stream.write(piece)
            stream.seek(0)
        return arrays.read(stream, source, options, zipped=head.startswith(b"PK"))
    from lhmc_cli.streams import text

    return text.read(whole, head, source, options)


def _decompressed(
    stream: IO[bytes], kind: str, source: str, options: ReadOptions, depth: int
) -> Table:
    import importlib
    import zlib

    if depth > 1:
        raise LhmcError(f"{source} is compressed over and over; unpack it first")
    module = importlib.import_module(kind)
    try:
        with module.open(stream) as inner:
            return _read(inner, source, options, False, depth + 1)
    except (EOFError, OSError, zlib.error, getattr(module, "LZMAError", EOFError)):
        raise LhmcError(f"{source} is a truncated or damaged {kind} file; write it again") from None


def read_numbers(path: str, options: ReadOptions) -> tuple[list[str], np.ndarray]:
    """A file that is all numbers, as its column names and one array."""
    table = read_table(path, options)
    if not table.columns:
        if len(table.arrays) != 1:
            raise LhmcError(f"{path} must hold one array, not {len(table.arrays)}")
        [array] = table.arrays.values()
        if array.dtype.kind not in "fiub":
            raise LhmcError(f"{path} must hold real numbers")
        return [], array.astype(float)
    values = np.column_stack([table.numbers(name) for name in table.columns])
    return list(table.columns), values.ravel() if 1 in values.shape else values
