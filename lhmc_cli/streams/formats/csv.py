"""CSV output. Its input is that of any delimited text."""

import re
from collections.abc import Iterable
from itertools import chain, islice
from typing import IO, Any

import numpy as np

from lhmc_cli.feedback import printable
from lhmc_cli.streams.output import Block, Output, records, size, started
from lhmc_cli.streams.table import guarded, to_text

_BULK = 2000  # rows from which orjson repays its import
_SLICE = 2**15
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def _cell(value: Any) -> str:
    text = to_text(value)
    if not isinstance(value, str):
        return text
    text = _CONTROL.sub(lambda match: printable(match[0]), guarded(text))
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',;"') else text


def _line(cells: Iterable[Any]) -> str:
    return ",".join(map(_cell, cells))


def write(stream: IO[bytes], output: Output) -> None:
    names, blocks = output.names, started(output.blocks)
    stream.write((_line(names) + "\n").encode(errors="replace"))
    for block in blocks:
        bulk = (output.rows or size(block)) >= _BULK
        if not (bulk and _bulk_csv(stream, names, block)):
            rows = records(names, block)
            while text := "".join(_line(row) + "\n" for row in islice(rows, _BULK)):
                stream.write(text.encode(errors="replace"))


def _bulk_csv(stream: IO[bytes], names: list[str], block: Block) -> bool:
    """Write rows of shared cells, then numbers, then shared cells; False for any other block."""
    varying = [i for i, name in enumerate(names) if isinstance(block.get(name), np.ndarray)]
    arrays = [block[names[i]] for i in varying]
    adjacent = bool(varying) and varying[-1] - varying[0] == len(varying) - 1
    if not (adjacent and all(map(_plain_numbers, arrays))):
        return False
    before = _line([*map(block.get, names[: varying[0]]), ""]).encode(errors="replace")
    after = _line(["", *map(block.get, names[varying[-1] + 1 :])]).encode(errors="replace") + b"\n"
    for start in range(0, len(arrays[0]), _SLICE):
        lines = _number_lines([a[start : start + _SLICE] for a in arrays])
        stream.write(b"".join([before, lines.replace(b"\n", after + before), after]))
    return True


def _plain_numbers(array: np.ndarray) -> bool:
    """Finite floats, or integers that a float holds and prints without an exponent."""
    if array.dtype.kind in "iu":
        return bool(((array > -1e15) & (array < 1e15)).all())
    return array.dtype.kind == "f" and bool(np.isfinite(array).all())


def _number_lines(columns: list[np.ndarray]) -> bytes:
    """CSV with no final newline, made from one flat JSON list by changing single bytes.

    orjson prints the shortest digits that read back, some twenty times faster than ``repr``. It
    spells very small and very large numbers another way, so those are left to ``repr``.
    """
    import orjson

    flat = np.column_stack(columns).astype(float, copy=False).ravel()
    sizes = np.abs(flat)
    odd = np.flatnonzero((sizes < 1e-4) & (sizes > 0) | (sizes >= 1e16))
    spelled, flat[odd] = [repr(x).encode() for x in flat[odd].tolist()], np.nan
    text = bytearray(orjson.dumps(flat, option=orjson.OPT_SERIALIZE_NUMPY))
    text[-1] = ord(",")
    view = np.frombuffer(text, np.uint8)
    ends = np.flatnonzero(view == ord(",")).reshape(-1, len(columns))
    view[ends[:, -1]] = ord("\n")
    whole = ends[:, [column.dtype.kind != "f" for column in columns]]
    view[whole - 1] = view[whole - 2] = view[0] = view[-1] = 0  # each ".0", and the brackets
    pieces = text.replace(b"\0", b"").split(b"null")
    return b"".join(chain.from_iterable(zip(pieces, [*spelled, b""], strict=True)))
