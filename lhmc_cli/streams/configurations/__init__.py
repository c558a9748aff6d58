"""Files of one SU(3) configuration in d = 4. Each format has ``matches``, ``read`` and ``write``.

Links have the axes (x, y, z, t, direction, row, column). A file has t slowest, and may lack the
third row. What its header says of them comes by the names PLAQUETTE and LINK_TRACE.
"""

import math
from collections.abc import Iterator, Sequence
from typing import IO

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.source import Source

FORMATS = ("nersc", "ildg")
Configuration = tuple[np.ndarray, dict[str, str]]


def extents(source: Source, texts: Sequence[str]) -> list[int]:
    if not all(own.strip().isdecimal() and len(own) < 10 and int(own) for own in texts):
        raise LhmcError(f"{source}: its header gives no four extents, but {' '.join(texts)[:40]!r}")
    return list(map(int, texts))


def links_in(
    source: Source, stream: IO[bytes], size: int, shape: list[int], rows: int, dtype: str
) -> np.ndarray:
    """From the next so many bytes, with the axes of the file."""
    axes = (*shape[::-1], 4, rows, 3)
    if size != (wanted := math.prod(axes) * np.dtype(dtype).itemsize):
        raise LhmcError(
            f"{source} has {size} bytes of links, where its header needs {wanted}; copy it again"
        )
    source.check_size(size)
    return np.frombuffer(stream.read(size), dtype).reshape(axes)


def reversed_axes(links: np.ndarray) -> np.ndarray:
    return links.transpose(3, 2, 1, 0, 4, 5, 6)


def slices(links: np.ndarray) -> Iterator[np.ndarray]:
    """The data of a file, one time after another."""
    return (np.ascontiguousarray(own, ">c16") for own in reversed_axes(links))
