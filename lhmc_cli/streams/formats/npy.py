"""A NumPy array. Its header is checked against the size limit before the array is read."""

import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np
from numpy.lib import format as npy

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Table, unique_names

_MAX_HEADER = 2**20  # NumPy stops at 10000 bytes, which is some 500 named fields
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, KeyError, TypeError, RuntimeError)


def matches(source: Source) -> bool:
    return source.head.startswith(b"\x93NUMPY")


def read(source: Source) -> Table:
    stream, total = source.seekable(), 0
    arrays: list[np.ndarray] = []
    with explained(source, "NPY"):
        while stream.read(1):  # numpy.save may have been called on the file many times
            stream.seek(-1, os.SEEK_CUR)
            source.check_size(total := total + array_size(stream, source.name))
            arrays.append(read_array(stream))
    return Table(source.name, {}, arrays={"": _joined(source, arrays)})


def read_array(stream: IO[bytes]) -> np.ndarray:
    return npy.read_array(stream, allow_pickle=False, max_header_size=_MAX_HEADER)


def _joined(source: Source, arrays: list[np.ndarray]) -> np.ndarray:
    """Many short lists of one length are rows. Anything else is pieces of one array."""
    first = arrays[0]
    if len(arrays) == 1:
        return first
    if (
        len({(array.shape[1:], array.dtype.names, array.dtype.kind in "fiub") for array in arrays})
        > 1
    ):
        raise LhmcError(f"{source} holds {len(arrays)} arrays of unlike shapes; save them as NPZ")
    alike = all(array.shape == first.shape for array in arrays) and not first.dtype.names
    if alike and first.ndim == 1 and 1 < len(first) < len(arrays):
        feedback.note(f"{source}: each of its {len(arrays)} arrays is taken as a row")
        return np.array(arrays, float).view(
            [(name, float) for name in unique_names([""] * len(first))]
        )[:, 0]
    feedback.note(f"{source}: its {len(arrays)} arrays are joined end to end")
    return np.concatenate([np.atleast_1d(array) for array in arrays])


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
    start = stream.tell()
    old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
        stream, max_header_size=_MAX_HEADER
    )
    if dtype.hasobject:
        raise LhmcError(f"{source} holds pickled objects, which could run code; save plain arrays")
    stream.seek(start)
    return math.prod(shape) * max(dtype.itemsize, 8)
