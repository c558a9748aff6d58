"""A NumPy array. Its header is checked against the size limit before the array is read."""

import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from numpy.lib import format as npy

from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Table

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, KeyError, TypeError, RuntimeError)


def matches(source: Source) -> bool:
    return source.head.startswith(b"\x93NUMPY")


def read(source: Source) -> Table:
    stream = source.seekable()
    with explained(source, "NPY"):
        source.check_size(array_size(stream, source.name))
        return Table(source.name, {}, arrays={"": npy.read_array(stream, allow_pickle=False)})


@contextmanager
def explained(source: Source, kind: str) -> Iterator[None]:
    try:
        yield
    except LhmcError:
        raise
    except (*_DAMAGE, tokenize.TokenError):
        raise source.damaged(kind) from None


def array_size(stream: IO[bytes], source: str) -> int:
    """The bytes that an array will take, as floats at least."""
    old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise LhmcError(f"{source} holds pickled objects, which could run code; save plain arrays")
    stream.seek(0)
    return math.prod(shape) * max(dtype.itemsize, 8)
