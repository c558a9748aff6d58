"""An input as a format sees it: its first bytes, and then all of it, as bytes or as text."""

import codecs
import importlib
import io
import os
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import chain, islice
from typing import IO, Any

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError, UsageError
from lhmc_cli.streams.options import ReadOptions, empty

CHUNK = 2**23  # characters; also the longest line
_PEEK = 4096
_HELD = 4  # chunks that are read before the layout is judged
_STRIDE, _STRETCH = 2**19, 2**12  # characters
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class Source:
    """``stream`` reads it from the start, and stops at the size limit. It can be read once."""

    def __init__(self, name: str, raw: IO[bytes], options: ReadOptions, rewinds: bool) -> None:
        self.name, self.options, self._raw, self._rewinds = name, options, raw, rewinds
        self.offered = False  # whether its format has offered a choice of tables
        self.head = raw.read(_PEEK)
        if not self.head:
            raise empty(name)
        self.stream = io.BufferedReader(
            _Replayed(self.head, raw, partial(options.check_size, name)), 2**20
        )

    def __str__(self) -> str:
        return self.name

    def check_size(self, size: float) -> None:
        """Before this many bytes are taken in memory."""
        self.options.check_held(self.name, size)

    def damaged(self, kind: str) -> LhmcError:
        return LhmcError(f"{self.name} is a truncated or damaged {kind} file; write it again")

    def seekable(self) -> IO[bytes]:
        """All of it, from the start. What comes through a pipe is held in memory."""
        if not self._rewinds:
            self._raw, self._rewinds = io.BytesIO(), True
            while piece := self.stream.read(2**22):
                self.check_size(self._raw.tell() / 2)
                self._raw.write(piece)
        self._raw.seek(0)
        return self._raw

    def peek(self, place: int, size: int) -> bytes:
        """Past the head, only a file can be looked into."""
        if place + size <= len(self.head) or not self._rewinds:
            return self.head[place : place + size]
        return os.pread(self._raw.fileno(), size, place) if hasattr(os, "pread") else b""

    def library(self, module: str, kind: str) -> Any:
        """An optional library, which reads files of this kind."""
        try:
            return importlib.import_module(module)
        except ModuleNotFoundError:
            package = module.partition(".")[0]
            raise LhmcError(
                f"{self.name} is {kind}, which needs {package}; install that, or lhmc with the "
                "extra [formats]"
            ) from None

    def choose(self, tables: Sequence[tuple[str, str]], usual: int | None = None) -> int:
        """Which of these tables, each a name and a description, is wanted."""
        wanted, self.offered = self.options.table, True
        listed = "; ".join(f"{i} {name} ({what})" for i, (name, what) in enumerate(tables[:12], 1))
        if not tables:
            raise LhmcError(f"{self.name} holds no table of numbers; check the file")
        if wanted is None and (len(tables) == 1 or usual is not None):
            if len(tables) > 1:
                feedback.note(f"{self.name}: read table {(usual or 0) + 1}; --table takes {listed}")
            return usual or 0
        names = [name.casefold().strip("/:") for name, _ in tables]
        if wanted is not None:
            if names.count(key := wanted.casefold().strip("/:")) == 1:
                return names.index(key)
            if wanted.isdecimal() and 1 <= int(wanted) <= len(tables):
                return int(wanted) - 1
        has = f"has {len(tables)} tables" if wanted is None else f"has no one table '{wanted}'"
        raise LhmcError(f"{self.name} {has}; pick with --table from {listed}")

    @property
    def start(self) -> str:
        """The head as text."""
        encoding = _encoding(self.head, self.name, self.options)
        return self.head.decode(encoding, "ignore").lstrip("\ufeff")

    def _pieces(self) -> Iterator[str]:
        encoding = _encoding(self.head, self.name, self.options)
        errors = "surrogateescape" if encoding == "utf-8" else "strict"
        try:
            with io.TextIOWrapper(self.stream, encoding, errors) as decoded:
                while piece := decoded.read(CHUNK):
                    yield piece.replace("\ufeff", "")
        except UnicodeError:
            raise LhmcError(f"{self.name} is not valid {encoding}; name its --encoding") from None

    @cached_property
    def _decoded(self) -> tuple[list[str], Iterator[str]]:
        rest = _whole_lines(self._pieces(), self.name)
        first = list(islice(rest, _HELD))
        if not any(chunk.strip() for chunk in chain(first, rest)):
            raise empty(self.name)
        return first, rest

    @cached_property
    def opening(self) -> str:
        """The start of the text, by which to tell its format: a megabyte, or more if that holds
        few lines. Its last line may be cut short.
        """
        first = self._decoded[0]
        return first[0][: 2**20] if first[0].count("\n", 0, 2**20) > 50 else "".join(first[:2])

    def later_lines(self) -> list[str]:
        """A few stretches from beyond the opening, as far as the text is held."""
        lines = []
        for number, chunk in enumerate(self._decoded[0]):
            start = len(self.opening) if number == 0 else 0
            for place in range(start, len(chunk), _STRIDE):
                lines += chunk[place : place + _STRETCH].split("\n")[1:-1]
        return lines

    def chunks(self) -> Iterator[str]:
        """The text in whole lines. Only the last chunk may lack a final newline, and it is then a
        single line.
        """
        first, rest = self._decoded
        while first:
            yield first.pop(0)
        yield from rest

    def text(self, growth: float, lines: bool = False) -> str:
        """All of the text, for a format that needs ``growth`` times its size to parse it.

        If it has ``lines``, the limit on their length holds.
        """
        pieces, size = [], 0
        for piece in self.chunks() if "_decoded" in vars(self) or lines else self._pieces():
            pieces.append(piece)
            self.check_size(growth * (size := size + len(piece)))
        return "".join(pieces)


class _Replayed(io.RawIOBase):
    """A stream with its first bytes put back, which reports how much has been read."""

    def __init__(self, head: bytes, rest: IO[bytes], check: Callable[[int], None]) -> None:
        self.head, self.rest, self.check, self.count = head, rest, check, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.head[: len(buffer)] or self.rest.read(min(len(buffer), 2**22))
        self.head = self.head[len(data) :]
        self.count += len(data)
        self.check(self.count)
        buffer[: len(data)] = data
        return len(data)


def _encoding(head: bytes, source: str, options: ReadOptions) -> str:
    if options.encoding:
        try:
            "".encode(options.encoding)
        except LookupError:
            raise UsageError(f"unknown --encoding '{options.encoding}'; try cp1252") from None
        return options.encoding
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) < 0.05 * len(head):
        return "utf-16-be" if even > odd else "utf-16-le"
    if b"\0" in head or head.startswith((b"\x80", b"\x89", b"%PDF")):
        raise LhmcError(
            f"{source} is a binary file of unknown kind; "
            "give --binary for raw records, or see man lhmc-formats"
        )
    return "utf-8"


def _whole_lines(pieces: Iterator[str], source: str) -> Iterator[str]:
    rest = ""
    for piece in pieces:
        lines, newline, rest = (rest + piece).rpartition("\n")
        if max(len(rest), (lines + newline).find("\n")) > CHUNK:
            raise LhmcError(f"{source} has a line of over {CHUNK} characters; give a row a line")
        if newline:
            yield lines + newline
    if rest:
        yield rest
