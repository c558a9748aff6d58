"""Output: choosing a format, and writing a file whole or not at all."""

import math
import os
import stat
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import chain
from typing import IO, Any

import numpy as np

from lhmc_cli.errors import LhmcError, ReaderGone, UsageError
from lhmc_cli.streams.table import to_text

FORMATS = ("csv", "npz", "table", "json")
_EXTENSIONS = {".csv": "csv", ".npz": "npz", ".json": "json", ".txt": "table"}
_BULK = 2000  # rows from which orjson repays its import
_SLICE = 2**15

# Rows that share some cells: a value is either one cell for all of them or an array with one each.
Block = Mapping[str, Any]

unfinished: set[str] = set()  # temporary files, for a signal handler to remove


@dataclass(frozen=True)
class Output:
    """``rows`` is the total if it is known, and ``arrays`` go into an NPZ beside the table."""

    names: list[str]
    blocks: Iterable[Block]
    rows: int | None = None
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)


def size(block: Block) -> int:
    return next((len(value) for value in block.values() if isinstance(value, np.ndarray)), 1)


def records(names: list[str], block: Block) -> Iterator[tuple]:
    """Each row of a block as Python values."""
    for start in range(0, count := size(block), _SLICE):
        stop = min(start + _SLICE, count)
        values = (block.get(name) for name in names)
        yield from zip(*(_cells(value, start, stop) for value in values), strict=True)


def _cells(value: Any, start: int, stop: int) -> list:
    if isinstance(value, np.ndarray):
        return value[start:stop].tolist()
    return [value.item() if isinstance(value, np.generic) else value] * (stop - start)


@dataclass(frozen=True)
class Destination:
    path: str | None
    format: str

    def write(self, output: Output) -> None:
        with opened(self.path) as stream:
            if self.format == "npz":
                from lhmc_cli.streams.npz import write_npz

                write_npz(stream, output)
            elif self.format == "table":
                from lhmc_cli.streams.show import show

                show(stream, output)
            else:
                (_csv if self.format == "csv" else _json)(stream, output)


def destination(form: str | None, path: str | None, piped: str = "csv") -> Destination:
    """Checked before any work is done. ``piped`` is the format for a pipe."""
    path = None if path == "-" else path
    if form is not None and form.lower() not in FORMATS:
        raise UsageError(f"unknown --format '{form}'; use {', '.join(FORMATS)}")
    terminal = path is None and sys.stdout is not None and sys.stdout.isatty()
    extension = os.path.splitext(path or "")[1].lower()
    if form is None and extension and extension not in _EXTENSIONS:
        known = ", ".join(_EXTENSIONS)
        raise UsageError(f"cannot tell a format from '{path}'; end it in {known}, or give --format")
    form = (form or _EXTENSIONS.get(extension) or ("table" if terminal else piped)).lower()
    if form == "npz" and terminal:
        raise UsageError("NPZ is binary, so it is not sent to a terminal; use a pipe or --out")
    if path is not None:
        check_writable(path)
    return Destination(path, form)


def check_writable(path: str) -> None:
    folder = os.path.dirname(os.path.realpath(path))
    if not path or os.path.isdir(path):
        raise LhmcError(f"cannot write '{path}': it is a folder; name a file")
    if not _special(path) and not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise LhmcError(f"cannot write {path}: its folder is missing or read-only")


def _special(path: str) -> bool:
    """A device or a pipe, which cannot be replaced."""
    return os.path.exists(path) and (not os.path.isfile(path) or path.startswith("/dev/std"))


@contextmanager
def opened(path: str | None) -> Iterator[IO[bytes]]:
    """stdout, or a temporary file that takes the place of ``path`` once it is complete."""
    try:
        if path is None:
            if sys.stdout is None:
                raise BrokenPipeError
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        elif _special(path):
            with open(path, "wb") as stream:
                yield stream
        else:
            with _replacing(os.path.realpath(path)) as replacement:
                yield replacement
    except BrokenPipeError:
        raise ReaderGone from None
    except OSError as error:
        raise LhmcError(f"cannot write {path or 'to stdout'}: {error.strerror or error}") from None


def _nameless(folder: str) -> IO[bytes] | None:
    """Where Linux allows it, a file that not even SIGKILL can leave behind."""
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with suppress(OSError):
            return open(os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb")
    return None


@contextmanager
def _replacing(path: str) -> Iterator[IO[bytes]]:
    folder, name = os.path.split(path)
    temporary = os.path.join(folder, f".{name[:200]}.{os.urandom(4).hex()}.part")
    unfinished.add(temporary)
    try:
        with _nameless(folder) or open(temporary, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(descriptor := stream.fileno())
            if not os.path.exists(temporary):  # Python follows the link only if given a dir_fd
                os.link(f"/proc/self/fd/{descriptor}", temporary, src_dir_fd=descriptor)
        with suppress(FileNotFoundError):
            os.chmod(temporary, stat.S_IMODE(os.stat(path).st_mode))
        os.replace(temporary, path)
    finally:
        with suppress(FileNotFoundError):
            os.remove(temporary)
        unfinished.discard(temporary)


def _line(cells: Iterable[Any]) -> str:
    texts = map(to_text, cells)
    return ",".join(
        '"' + t.replace('"', '""') + '"' if set(t) & set(',"\r\n') else t for t in texts
    )


def _started(blocks: Iterable[Block]) -> Iterator[Block]:
    """The blocks with the first one computed, so that an early failure writes nothing."""
    rest = iter(blocks)
    return chain([block for _, block in zip(range(1), rest, strict=False)], rest)


def _csv(stream: IO[bytes], output: Output) -> None:
    names, blocks = output.names, _started(output.blocks)
    stream.write((_line(names) + "\n").encode(errors="replace"))
    for block in blocks:
        bulk = (output.rows or size(block)) >= _BULK
        if not (bulk and _bulk_csv(stream, names, block)):
            for row in records(names, block):
                stream.write((_line(row) + "\n").encode(errors="replace"))
        stream.flush()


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
        stream.writelines([before, lines.replace(b"\n", after + before), after])
    return True


def _plain_numbers(array: np.ndarray) -> bool:
    """Finite floats, or integers that a float holds and prints without an exponent."""
    if array.dtype.kind in "iu":
        return bool(((array > -1e15) & (array < 1e15)).all())
    return array.dtype.kind == "f" and bool(np.isfinite(array).all())


def _number_lines(columns: list[np.ndarray]) -> bytearray:
    """CSV with no final newline, made from one flat JSON list by changing single bytes.

    orjson prints the shortest digits that read back, some twenty times faster than ``repr``.
    """
    import orjson

    flat = np.column_stack(columns).astype(float, copy=False).ravel()
    text = bytearray(orjson.dumps(flat, option=orjson.OPT_SERIALIZE_NUMPY))
    text[-1] = ord(",")
    view = np.frombuffer(text, np.uint8)
    ends = np.flatnonzero(view == ord(",")).reshape(-1, len(columns))
    view[ends[:, -1]] = ord("\n")
    whole = ends[:, [column.dtype.kind != "f" for column in columns]]
    view[whole - 1] = view[whole - 2] = view[0] = view[-1] = 0  # each ".0", and the brackets
    return text.replace(b"\0", b"")


def _json(stream: IO[bytes], output: Output) -> None:
    """An array of objects. JSON has no nan or inf, so they become null and "inf"."""
    import json

    def plain(value: Any) -> Any:
        special = isinstance(value, float) and not math.isfinite(value)
        return (to_text(value) or None) if special else value

    blocks, opening = _started(output.blocks), "\n"
    stream.write(b"[")
    for block in blocks:
        for row in records(output.names, block):
            record = dict(zip(output.names, map(plain, row), strict=True))
            stream.write(
                (opening + json.dumps(record, ensure_ascii=False)).encode(errors="replace")
            )
            opening = ",\n"
    stream.write(b"\n]\n")
