"""Text input, a few megabytes at a time.

Clean stretches of a large file go through pandas. All else goes line by line, which is also what
finds the line and column of any damage.
"""

import bisect
import codecs
import io
import math
import re
from collections.abc import Iterator, Sequence
from typing import IO

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError, UsageError
from lhmc_cli.streams.dialect import Dialect, is_blank, is_comment, sniff, split, with_point
from lhmc_cli.streams.options import ReadOptions, empty
from lhmc_cli.streams.table import (
    Coded,
    Column,
    Table,
    coded,
    concatenate,
    from_records,
    loose,
    to_number,
    to_text,
    unique_names,
)

CHUNK = 2**23  # characters; also the longest line
SMALL = 2**18  # below this, pandas takes longer to import than it saves
_RECENT = 2**16  # characters before the last line, to judge its length by
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_UNDECODED = re.compile("[\udc80-\udcff]")
_SETTING = re.compile(r"#\s*(save_warmup|num_warmup|thin|stan_version_major)\s*=\s*(\w+)")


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
        raise LhmcError(f"{source} is a binary file of unknown kind; give text, NPY or NPZ")
    return "utf-8"


def _chunks(stream: IO[str], source: str) -> Iterator[str]:
    """Whole lines. Only the last chunk may lack a final newline, and it is then a single line."""
    rest = ""
    while piece := stream.read(CHUNK):
        lines, newline, rest = (rest + piece.replace("\ufeff", "")).rpartition("\n")
        if len(rest) > CHUNK:
            raise LhmcError(f"{source} has a line of over {CHUNK} characters; give a row a line")
        if newline:
            yield lines + newline
    if rest:
        yield rest


def read(stream: IO[bytes], head: bytes, source: str, options: ReadOptions) -> Table:
    encoding = _encoding(head, source, options)
    errors = "surrogateescape" if encoding == "utf-8" else "strict"
    try:
        with io.TextIOWrapper(stream, encoding, errors) as decoded:
            return _parse(_chunks(decoded, source), source, options)
    except UnicodeError:
        raise LhmcError(f"{source} is not valid {encoding}; name its --encoding") from None


def _parse(chunks: Iterator[str], source: str, options: ReadOptions) -> Table:
    opening = [chunk for _, chunk in zip(range(2), chunks, strict=False)]
    first = "".join(opening)
    if not first.strip() and not any(chunk.strip() for chunk in chunks):
        raise empty(source)
    if re.match(r'\s*(\[\s*)?\{\s*"', first):
        return _json(first + "".join(chunks), source, options)
    lines = (
        first[: 4 * SMALL].split("\n")
        if first.count("\n", 0, 4 * SMALL) > 2000
        else first.split("\n")
    )
    if len(lines) > 20:  # the last may be cut short, and there are enough without it
        lines.pop()
    dialect = sniff(lines, source, options)
    parser = _Parser(dialect, source, options)
    parser.by_line(lines[: dialect.start], preamble=True)
    offset = sum(len(line) + 1 for line in lines[: dialect.start])
    del first, lines
    while opening:
        chunk = opening.pop(0)
        parser.add(chunk[offset:])
        offset = max(0, offset - len(chunk))
    for chunk in chunks:
        parser.add(chunk)
    return parser.table()


def _json(text: str, source: str, options: ReadOptions) -> Table:
    """An array of objects, or one object on each line."""
    import json

    options.check_size(source, 8 * len(text))
    try:
        lines = (line for line in text.splitlines() if line.strip())
        records = json.loads(text) if text.lstrip()[0] == "[" else list(map(json.loads, lines))
    except (ValueError, RecursionError) as error:
        raise LhmcError(
            f"{source} is truncated or damaged JSON ({error}); write it again"
        ) from None
    if not all(isinstance(record, dict) for record in records):
        raise LhmcError(f"{source} must be a JSON array with an object for each row")
    return from_records(source, records)


class _Parser:
    def __init__(self, dialect: Dialect, source: str, options: ReadOptions) -> None:
        self.dialect, self.source, self.options = dialect, source, options
        self.width = len(dialect.names)
        self.pieces: list[list[Column]] = [[] for _ in dialect.names]
        self.line = self.rows = 0
        self.first_rows: list[int] = []
        self.line_numbers: list[Sequence[int] | np.ndarray] = []
        self.breaks: list[int] = []
        self.recent: list[str] = []
        self.stan: dict[str, str] = {}
        self.warm_ups: dict[int, int] = {}  # from the first row of a Stan chain to its first draw

    def add(self, chunk: str) -> None:
        if not chunk.endswith("\n"):
            if chunk and not self._cut_off(chunk):
                self.by_line([chunk])
            return
        self.recent = (self.recent + chunk[-_RECENT:].split("\n")[len(chunk) > _RECENT : -1])[-200:]
        if len(chunk) > SMALL and self._in_bulk(chunk):
            return
        if len(chunk) > 4 * SMALL and (cut := chunk.find("\n", len(chunk) // 2) + 1) < len(chunk):
            self.add(chunk[:cut])  # so that one comment does not slow a whole chunk
            self.add(chunk[cut:])
        else:
            self.by_line(chunk.split("\n")[:-1])

    def _cut_off(self, line: str) -> bool:
        """Whether a last line without a newline is shorter than the lines before it allow."""
        cells = split(line, self.dialect.separator)
        if is_blank(line) or is_comment(line) or len(cells) > self.width:
            return False
        earlier = [
            split(text, self.dialect.separator) for text in self.recent if not is_comment(text)
        ]
        ends = [row[-1] for row in earlier if len(row) == self.width and row != self.dialect.names]
        numbers = [end for end in ends if to_number(with_point(end)) is not None]
        cut = len(cells) < self.width
        if numbers and len(numbers) == len(ends):
            shortest = min(len(end.lstrip("+-")) for end in ends)
            # Rounding drops trailing zeros, so among varied lengths a little shorter is normal.
            slack = 0 if len({len(end.lstrip("+-")) for end in ends}) == 1 else 1
            cut |= to_number(with_point(cells[-1])) is None
            cut |= len(ends) >= 20 and len(cells[-1].lstrip("+-")) < shortest - slack
        if cut:
            place = f"{self.source}, line {self.line + 1}"
            if not self.options.drop_cut_line:
                raise LhmcError(f"{place} is cut off, so the input is truncated; write it again")
            feedback.warn(f"{place} is cut off, as by a killed job; dropped it")
        return cut

    def _keep(self, columns: Sequence[Column], lines: Sequence[int] | np.ndarray) -> None:
        for pieces, column in zip(self.pieces, columns, strict=True):
            pieces.append(column)
        self.first_rows.append(self.rows)
        self.line_numbers.append(lines)
        self.rows += len(lines)
        self.options.check_size(
            self.source, self.rows * (self.width + 7 * sum(self.dialect.varying))
        )

    def _in_bulk(self, chunk: str) -> bool:
        """Read the chunk with pandas if every line of it is a plain row."""
        import warnings

        import pandas as pd

        dialect, count = self.dialect, chunk.count("\n")
        if not chunk.isascii() or "\0" in chunk or "#" in chunk:
            return False
        if dialect.separator and chunk.count(dialect.separator) != count * (self.width - 1):
            return False
        try:
            with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
                frame = pd.read_csv(
                    io.BytesIO(chunk.encode()),
                    sep=dialect.separator or r"\s+",
                    decimal="," if dialect.decimal_comma and dialect.separator != "," else ".",
                    header=None,
                    names=range(self.width),
                    index_col=False,
                    dtype={j: float if v else "category" for j, v in enumerate(dialect.varying)},
                    na_filter=False,
                    skipinitialspace=True,
                    low_memory=False,
                )
        except (ValueError, pd.errors.ParserWarning):
            return False
        if len(frame) != count:
            return False
        columns: list[Column] = []
        for j, varying in enumerate(dialect.varying):
            if varying:
                columns.append(frame[j].to_numpy(copy=True))
                continue
            labels = [self._cell(to_text(x).strip()) for x in frame[j].cat.categories.tolist()]
            codes = frame[j].cat.codes.to_numpy()
            odd = dialect.names[j].casefold() in map(str.casefold, labels) and dialect.names[j]
            if (
                odd
                or codes.min() < 0
                or any(map(is_comment, labels))
                or (not dialect.separator and "" in labels)
            ):
                return False
            columns.append(self._compact(Coded(labels, codes)))
        self._keep(columns, range(self.line + 1, self.line + count + 1))
        self.line += count
        return True

    def _cell(self, cell: str) -> str:
        return with_point(cell) if self.dialect.decimal_comma else cell

    def _compact(self, column: Coded) -> Column:
        """Many distinct cells that are all numbers are better held as floats."""
        if len(column.labels) > 1000:
            numbers = [to_number(label) for label in column.labels]
            if None not in numbers:
                return np.array(numbers)[column.codes]
        return column

    def by_line(self, lines: list[str], preamble: bool = False) -> None:
        dialect, numbers = self.dialect, []
        rows: list[list[str]] = []
        for line in lines:
            self.line += 1
            if is_comment(line):
                self._comment(line, self.rows + len(rows))
            elif not (preamble or is_blank(line)):
                cells = split(line, dialect.separator)
                if dialect.header and [cell.casefold() for cell in cells] == dialect.header:
                    self.breaks.append(self.rows + len(rows))
                elif line.strip() not in dialect.preamble:
                    rows.append(cells if len(cells) == self.width else self._refit(cells))
                    numbers.append(self.line)
        if rows:
            columns = (
                coded([self._cell(cell) for cell in cells]) for cells in zip(*rows, strict=True)
            )
            self._keep([self._compact(column) for column in columns], np.array(numbers))

    def _refit(self, cells: list[str]) -> list[str]:
        """Empty cells at the end of a line, or of the header, do not count."""
        names = self.dialect.names
        spare = cells[self.width :] if len(cells) > self.width else names[len(cells) :]
        if any(spare) or (len(cells) < self.width and not self.dialect.header):
            raise LhmcError(
                f"{self.source}, line {self.line}, column {min(len(cells), self.width) + 1}: "
                f"{len(cells)} cells where {self.width} are expected; mend or remove that line"
            )
        return (cells + [""] * self.width)[: self.width]

    def _comment(self, line: str, row: int) -> None:
        """Stan says in comments whether its first rows are warm-up, and where they end."""
        if match := _SETTING.match(line):
            if match[1] == "stan_version_major":
                self.stan = {}
            self.stan.setdefault(match[1], match[2].lower())
            if self.stan.get("save_warmup") in ("1", "true"):
                count, thin = (self.stan.get(key, "1") for key in ("num_warmup", "thin"))
                if count.isdecimal() and thin.isdecimal():
                    self.warm_ups[row] = row + math.ceil(int(count) / max(int(thin), 1))
        elif "Adaptation terminated" in line and self.stan.get("save_warmup") in ("1", "true"):
            self.warm_ups[max(self.warm_ups, default=0)] = row

    def table(self) -> Table:
        given = [self._recoded(name) for name in self.dialect.names]
        names = unique_names(given)
        if twice := [name for name, own in zip(given, names, strict=True) if name and name != own]:
            if loose(twice[0]) in self.options.known:
                raise LhmcError(f"{self.source} has two columns '{twice[0]}'; remove one")
            feedback.warn(f"{self.source} repeats the column '{twice[0]}'; copies get their number")
        columns: dict[str, Column] = {}
        for name, heading, pieces in zip(names, given, self.pieces, strict=True):
            column = concatenate(pieces) if pieces else Coded([], np.zeros(0, int))
            pieces.clear()
            if isinstance(column, Coded):
                column = Coded(list(map(self._recoded, column.labels)), column.codes)
            if heading or not isinstance(column, Coded) or any(column.labels):
                columns[name] = column
        first_rows, line_numbers = self.first_rows, self.line_numbers

        def line_of(row: int) -> int:
            piece = bisect.bisect_right(first_rows, row) - 1
            return int(line_numbers[piece][row - first_rows[piece]])

        table = Table(self.source, columns, line_of, self.breaks, restarts=bool(self.stan))
        return _without_warm_up(table, self.warm_ups) if self.warm_ups else table

    def _recoded(self, name: str) -> str:
        """Text that was not UTF-8. A wrong guess cannot change a number, as those are ASCII."""
        if not _UNDECODED.search(name):
            return name
        feedback.note(f"{self.source} is not UTF-8; its text is read as cp1252 (see --encoding)")
        return name.encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _without_warm_up(table: Table, warm_ups: dict[int, int]) -> Table:
    keep = np.ones(len(table), bool)
    for start, stop in warm_ups.items():
        keep[start:stop] = False
    rows, line_of = np.flatnonzero(keep), table.line_of or int
    feedback.note(f"{table.source}: dropped {len(table) - len(rows)} rows of Stan warm-up")
    columns: dict[str, Column] = {
        name: Coded(column.labels, column.codes[rows])
        if isinstance(column, Coded)
        else column[rows]
        for name, column in table.columns.items()
    }
    breaks = np.searchsorted(rows, table.breaks).tolist()
    return Table(table.source, columns, lambda row: line_of(int(rows[row])), breaks, restarts=True)
