"""NERSC: lines KEY = VALUE, and then the links."""

import re
from typing import IO

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.configurations import (
    LONGEST_HEADER,
    Configuration,
    extents,
    header_text,
    links_in,
    parse_header,
    reversed_axes,
    slices,
)
from lhmc_cli.streams.source import Source

_ROWS = {"4D_SU3_GAUGE": 2, "4D_SU3_GAUGE_3x3": 3}
_TYPES = {"IEEE32": ">c8", "IEEE32BIG": ">c8", "IEEE32LITTLE": "<c8"}
_TYPES |= {"IEEE64": ">c16", "IEEE64BIG": ">c16", "IEEE64LITTLE": "<c16"}


def matches(source: Source) -> bool:
    return source.head.lstrip().startswith(b"BEGIN_HEADER")


def _checksum(data: np.ndarray) -> int:
    return int(data.view(f"{data.dtype.str[0]}u4").sum(dtype=np.uint32))


def _header(source: Source, stream: IO[bytes]) -> tuple[dict[str, str], int]:
    """Return the header at the start of a stream, and its length in bytes."""
    if not (end := re.search(rb"END_HEADER[ \r]*\n", stream.read(LONGEST_HEADER))):
        raise source.damaged("NERSC")
    return {"FLOATING_POINT": "IEEE32"} | parse_header(end.string[: end.start()]), end.end()


def read_header(source: Source) -> dict[str, str]:
    return _header(source, source.stream)[0]


def read(source: Source) -> Configuration:
    stream = source.seekable()
    header, header_size = _header(source, stream)
    for key, known in [("DATATYPE", [*_ROWS]), ("FLOATING_POINT", [*_TYPES])]:
        if header.get(key) not in known:
            raise LhmcError(f"{source} has {key} {header.get(key)}; lhmc reads {', '.join(known)}")
    shape = extents(source, [header.get(f"DIMENSION_{axis}", "") for axis in range(1, 5)])
    size = stream.seek(0, 2) - stream.seek(header_size)
    kind = _ROWS[header["DATATYPE"]], _TYPES[header["FLOATING_POINT"]]
    links = links_in(source, stream, size, shape, *kind)
    found = f"{_checksum(links):08x}"
    if (stated := header.get("CHECKSUM", found)).lower().removeprefix("0x").zfill(8) != found:
        raise LhmcError(f"{source} has the checksum {found}, not {stated} as stated; copy it again")
    return reversed_axes(links), header


def write(stream: IO[bytes], links: np.ndarray, header: dict[str, str], name: str) -> None:
    layout = {"HDR_VERSION": "1.0", "DATATYPE": "4D_SU3_GAUGE_3x3", "STORAGE_FORMAT": "1.0"}
    layout |= {f"DIMENSION_{axis + 1}": str(links.shape[axis]) for axis in range(4)}
    layout |= {f"BOUNDARY_{axis + 1}": "PERIODIC" for axis in range(4)}
    checksum = sum(map(_checksum, slices(links))) % 2**32
    encoding = {"CHECKSUM": f"{checksum:08x}", "FLOATING_POINT": "IEEE64BIG"}
    stream.write(b"BEGIN_HEADER\n" + header_text(layout | header | encoding) + b"END_HEADER\n")
    for time_slice in slices(links):
        stream.write(time_slice.tobytes())
