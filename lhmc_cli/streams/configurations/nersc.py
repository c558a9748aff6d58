"""NERSC: lines KEY = VALUE, and then the links."""

import re
from typing import IO

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.configurations import Configuration, extents, links_in, reversed_axes, slices
from lhmc_cli.streams.source import Source

_LONGEST_HEADER = 2**16
_ROWS = {"4D_SU3_GAUGE": 2, "4D_SU3_GAUGE_3x3": 3}
_TYPES = {"IEEE32": ">c8", "IEEE32BIG": ">c8", "IEEE32LITTLE": "<c8"}
_TYPES |= {"IEEE64": ">c16", "IEEE64BIG": ">c16", "IEEE64LITTLE": "<c16"}


def matches(source: Source) -> bool:
    return source.head.lstrip().startswith(b"BEGIN_HEADER")


def _checksum(data: np.ndarray) -> int:
    return int(data.view(f"{data.dtype.str[0]}u4").sum(dtype=np.uint32))


def read(source: Source) -> Configuration:
    stream = source.seekable()
    if not (end := re.search(rb"END_HEADER[ \r]*\n", stream.read(_LONGEST_HEADER))):
        raise source.damaged("NERSC")
    lines = (own.partition("=") for own in end.string[: end.start()].decode("latin-1").split("\n"))
    header = {"FLOATING_POINT": "IEEE32"} | {key.strip(): own.strip() for key, _, own in lines}
    for key, known in [("DATATYPE", [*_ROWS]), ("FLOATING_POINT", [*_TYPES])]:
        if header.get(key) not in known:
            raise LhmcError(f"{source} has {key} {header.get(key)}; lhmc reads {', '.join(known)}")
    shape = extents(source, [header.get(f"DIMENSION_{axis}", "") for axis in range(1, 5)])
    size = stream.seek(0, 2) - stream.seek(end.end())
    kind = _ROWS[header["DATATYPE"]], _TYPES[header["FLOATING_POINT"]]
    links = links_in(source, stream, size, shape, *kind)
    found = f"{_checksum(links):08x}"
    if (stated := header.get("CHECKSUM", found)).lower().removeprefix("0x").zfill(8) != found:
        raise LhmcError(f"{source} has the checksum {found}, not {stated} as stated; copy it again")
    return reversed_axes(links), header


def write(stream: IO[bytes], links: np.ndarray, facts: dict[str, str]) -> None:
    header = {"HDR_VERSION": "1.0", "DATATYPE": "4D_SU3_GAUGE_3x3", "STORAGE_FORMAT": "1.0"}
    header |= {f"DIMENSION_{axis + 1}": str(links.shape[axis]) for axis in range(4)}
    header |= {f"BOUNDARY_{axis + 1}": "PERIODIC" for axis in range(4)}
    checksum = sum(map(_checksum, slices(links))) % 2**32
    header |= facts | {"CHECKSUM": f"{checksum:08x}", "FLOATING_POINT": "IEEE64BIG"}
    lines = ["BEGIN_HEADER", *(f"{key} = {own}" for key, own in header.items()), "END_HEADER\n"]
    stream.write("\n".join(lines).encode())
    for own in slices(links):
        stream.write(own.tobytes())
