"""Files of one SU(3) configuration in d = 4.

Links have the axes (x, y, z, t, direction, row, column). A file has t slowest, and may lack the
third row. Its header is a mapping of texts under NERSC's keys, such as PLAQUETTE, whatever the
format. Each format is a module with four functions:

- ``matches(source)`` tells whether a file is in that format;
- ``read(source)`` returns its links and its header;
- ``read_header(source)`` returns the header alone, without reading the links;
- ``write(stream, links, header, name)`` writes a file that is to be called ``name``.
"""

import math
from collections.abc import Iterator, Sequence
from typing import IO

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.source import Source

LONGEST_HEADER = 2**16  # bytes
Configuration = tuple[np.ndarray, dict[str, str]]


def parse_header(text: bytes) -> dict[str, str]:
    """Return the values of the lines KEY = VALUE, under their keys."""
    lines = (line.partition("=") for line in text.decode("latin-1").split("\n"))
    return {key.strip(): value.strip() for key, equals, value in lines if equals}


def header_text(header: dict[str, str]) -> bytes:
    """Return a line KEY = VALUE for each item of a header."""
    return "".join(f"{key} = {value}\n" for key, value in header.items()).encode()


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
