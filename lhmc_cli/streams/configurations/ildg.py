"""ILDG: LIME records, of which one describes the links, one holds them and one may check them.

The format has no place for a header, so ours is a record of its own, which other programs skip.
"""

import os
import re
import struct
import zlib
from collections.abc import Iterable
from typing import IO
from urllib.parse import quote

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

_RECORD = struct.Struct(">IHHQ128s")  # the magic, version, flags, length and type
_MAGIC, _BEGINS, _ENDS, _PADDING = 0x456789AB, 0x8000, 0x4000, 8
_FORMAT, _DATA, _CHECKSUM = b"ildg-format", b"ildg-binary-data", b"scidac-checksum"
_FILE_NAME, _HEADER = b"ildg-data-lfn", b"lhmc-header"
_EXTENTS = ("lx", "ly", "lz", "lt")
_TYPES = {"32": ">c8", "64": ">c16"}


def matches(source: Source) -> bool:
    return source.head.startswith(_MAGIC.to_bytes(4))


def _checksums(times: Iterable[np.ndarray]) -> dict[str, str]:
    sites = (site for time in times for site in time.reshape(-1, 4 * 3 * 3))
    crc = np.fromiter(map(zlib.crc32, sites), np.uint64)
    found = {}
    for name, period in [("suma", 29), ("sumb", 31)]:
        shifted = int(np.bitwise_xor.reduce(crc << np.arange(len(crc), dtype=np.uint64) % period))
        found[name] = f"{(shifted >> 32) ^ (shifted % 2**32):08x}"
    return found


def _records(source: Source, stream: IO[bytes]) -> dict[bytes, tuple[int, int]]:
    """Where each type's data start, and their length."""
    end, place, found = stream.seek(0, 2), 0, {}
    while place < end:
        stream.seek(place)
        magic, _, _, size, padded = _RECORD.unpack(stream.read(_RECORD.size).ljust(_RECORD.size))
        place += _RECORD.size
        if magic != _MAGIC or place + size > end:
            raise source.damaged("ILDG")
        if (kind := padded.partition(b"\0")[0]) == _DATA and kind in found:
            raise LhmcError(f"{source} holds several configurations; give each a file")
        found[kind] = place, size
        place += size + -size % _PADDING
    return found


def _elements(stream: IO[bytes], place: int, size: int) -> dict[str, str]:
    stream.seek(place)
    xml = stream.read(min(size, LONGEST_HEADER)).decode("latin-1")
    return {name: text.strip() for name, text in re.findall(r"<(?:\w+:)?(\w+)>([^<>]*)</", xml)}


def _header(stream: IO[bytes]) -> dict[str, str]:
    """Return our header, if it is among the records before the links. This never seeks."""
    while len(record := stream.read(_RECORD.size)) == _RECORD.size:
        magic, _, _, size, padded_kind = _RECORD.unpack(record)
        if magic != _MAGIC or size > LONGEST_HEADER:
            break
        content = stream.read(size + -size % _PADDING)[:size]
        if padded_kind.rstrip(b"\0") == _HEADER:
            return parse_header(content)
    return {}


def read_header(source: Source) -> dict[str, str]:
    return _header(source.stream)


def read(source: Source) -> Configuration:
    stream = source.seekable()
    header = _header(stream)
    records = _records(source, stream)
    if not {_FORMAT, _DATA} <= set(records):
        raise LhmcError(f"{source} is a LIME file with no ILDG configuration; check the file")
    form = _elements(stream, *records[_FORMAT])
    if form.get("field") != "su3gauge" or form.get("precision") not in _TYPES:
        raise LhmcError(f"{source} holds no su3gauge field of precision 32 or 64; check the file")
    shape = extents(source, [form.get(name, "") for name in _EXTENTS])
    place, size = records[_DATA]
    stream.seek(place)
    links = links_in(source, stream, size, shape, 3, _TYPES[form["precision"]])
    if _CHECKSUM in records:
        stated = _elements(stream, *records[_CHECKSUM])
        if any(
            stated.get(key, "").lower().zfill(8) != own for key, own in _checksums(links).items()
        ):
            raise LhmcError(f"{source} does not match its checksum; copy it again")
    return reversed_axes(links), header


def _xml(root: str, attributes: str, elements: dict) -> bytes:
    inner = "".join(f"<{k}>{text}</{k}>" for k, text in ({"version": "1.0"} | elements).items())
    return f'<?xml version="1.0" encoding="UTF-8"?><{root}{attributes}>{inner}</{root}>'.encode()


def write(stream: IO[bytes], links: np.ndarray, header: dict[str, str], name: str) -> None:
    form = {"field": "su3gauge", "precision": 64} | dict(zip(_EXTENTS, links.shape, strict=False))
    described = _xml("ildgFormat", ' xmlns="http://www.lqcd.org/ildg"', form)
    checked = _xml("scidacChecksum", "", _checksums(slices(links)))
    header_lines = header_text(header)
    logical_name = f"lfn://{quote(os.fsencode(name))}".encode()  # Grid refuses a file without one
    for kind, flags, size, pieces in [
        (_FORMAT, _BEGINS, len(described), [described]),
        (_HEADER, 0, len(header_lines), [header_lines]),
        (_FILE_NAME, 0, len(logical_name), [logical_name]),
        (_DATA, 0, links.nbytes, (time_slice.tobytes() for time_slice in slices(links))),
        (_CHECKSUM, _ENDS, len(checked), [checked]),
    ]:
        stream.write(_RECORD.pack(_MAGIC, 1, flags, size, kind))
        for piece in pieces:
            stream.write(piece)
        stream.write(bytes(-size % _PADDING))
