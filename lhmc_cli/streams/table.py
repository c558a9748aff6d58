"""A table in memory: named columns of equal length, and where each row came from."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from lhmc_cli.errors import LhmcError

Rows = slice | np.ndarray
_RISING = 0.9  # the share of its steps in which a count must rise
_FORMULA = re.compile(r"'*\s*[-=+@]")
_BARE_EXPONENT = re.compile(r"([-+]?\d*\.\d*)([-+]\d{3})")


def to_number(text: str) -> float | None:
    """Also reads Fortran's 1.5D-03 and 3.14-114, and a typeset minus. None if it is no number."""
    if "_" in text:
        return None
    try:
        return float(text)
    except ValueError:
        text = unicodedata.normalize("NFKC", text).strip().replace("\u2212", "-")
    if match := _BARE_EXPONENT.fullmatch(text):
        text = "e".join(match.groups())
    try:
        return float(re.sub("[dDqQ]", "e", text))
    except ValueError:
        return None


@lru_cache(2**16)
def loose(name: str) -> str:
    """A name without what people vary in typing it."""
    return re.sub(r"(?<=[^\W_])[ _-](?=[^\W_])", "", unicodedata.normalize("NFC", name).casefold())


def to_text(value: Any) -> str:
    """A cell as CSV has it: floats read back to the same bits, and nan is empty."""
    if isinstance(value, bool):
        return "true" if value else "false"
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return str(value)


def guarded(text: str) -> str:
    """With an apostrophe before what a spreadsheet would run as a formula."""
    return f"'{text}" if _FORMULA.match(text) and to_number(text) is None else text


def unguarded(text: str) -> str:
    return text[1:] if text.startswith("'") and guarded(text[1:]) == text else text


@dataclass(frozen=True)
class Coded:
    """A column with few distinct cells, or with text: row i holds ``labels[codes[i]]``."""

    labels: list[str]
    codes: np.ndarray

    def __len__(self) -> int:
        return len(self.codes)


Column = np.ndarray | Coded


def coded(column: Column | Sequence[str]) -> Coded:
    if isinstance(column, Coded):
        return column
    if isinstance(column, np.ndarray):
        values, codes = np.unique(column, return_inverse=True)
        labels = [to_text(value) for value in values.tolist()]
        if column.dtype.kind == "f":
            labels = [label.removesuffix(".0") for label in labels]
        return Coded(labels, codes)
    index: dict[str, int] = {}
    codes = np.array([index.setdefault(cell, len(index)) for cell in column], np.int32)
    return Coded(list(index), codes)


def concatenate(pieces: Sequence[Column]) -> Column:
    if all(isinstance(piece, np.ndarray) for piece in pieces):
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)  # type: ignore[arg-type]
    index: dict[str, int] = {}
    parts = []
    for piece in map(coded, pieces):
        mapping = [index.setdefault(label, len(index)) for label in piece.labels]
        parts.append(np.array(mapping, np.min_scalar_type(len(index)))[piece.codes])
    return Coded(list(index), np.concatenate(parts))


@dataclass(frozen=True)
class Hints:
    """What a format says about its columns, beyond their names."""

    counter: str | None = None
    measured: tuple[str, ...] = ()  # these are no counters, whatever they look like
    by: tuple[str, ...] = ()  # their values tell quantities apart
    names: str | None = None  # its values are the names of the quantities
    weights: str | None = None
    periods: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # the ends of angles
    restarts: bool = False  # each repeated header begins a new chain
    nonfinite: bool = False  # nan and inf are legal cells
    missing: bool = False  # nan marks a value that was not measured
    no_chain: str | None = None  # why the rows are no Markov chain
    record: str | None = None  # the pattern of a log's lines, whose words may hold numbers too
    patterns: tuple[str, ...] = ()  # for --match, which read its log the same way
    axes: str | None = None  # of its arrays, unless the user names them
    unnamed: tuple[str, ...] = ()  # names that only give a quantity's place in its file
    partial: tuple[str, ...] = ()  # quantities whose error is shared out over several rows
    # How far a named quantity moves with one deviation of each input from outside the chain.
    external: Mapping[str, np.ndarray] = field(default_factory=dict)


class Reprint(NamedTuple):
    """A place at which a file prints its settings again: before this row, from this line.

    ``change`` is a line that reads differently than before, or is empty if none does.
    """

    row: int
    line: int
    change: str


@dataclass
class Table:
    """``breaks`` are the rows before which the header came again. ``arrays`` are what a file held
    beside its table, or in place of one, and ``siblings`` its tables of other quantities.
    """

    source: str
    columns: dict[str, Column]
    line_of: Callable[[int], int] | None = None
    breaks: list[int] = field(default_factory=list)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    hints: Hints = Hints()
    flags: tuple[str, ...] = ()  # doubts that hold for every result from it
    comments: list[tuple[int, str]] = field(default_factory=list)  # each with the row after it
    siblings: list["Table"] = field(default_factory=list)
    aliases: Mapping[str, str] = field(default_factory=dict)  # other names of its columns
    # Where a row is, for the columns that do not come from the lines of ``line_of``.
    where_column: Mapping[str, Callable[[int], str]] = field(default_factory=dict)
    reprints: list[Reprint] = field(default_factory=list)
    # The columns as they were when their loose names were listed, their number, and that list.
    _spellings: tuple = field(default=(None, 0, None), init=False, repr=False, compare=False)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def take(self, rows: np.ndarray) -> "Table":
        """These rows alone, which must be in order."""
        columns: dict[str, Column] = {
            name: Coded(own.labels, own.codes[rows]) if isinstance(own, Coded) else own[rows]
            for name, own in self.columns.items()
        }
        lines = self.line_of

        def moved(where: Callable[[int], str]) -> Callable[[int], str]:
            return lambda row: where(int(rows[row]))

        return replace(
            self,
            columns=columns,
            line_of=None if lines is None else lambda row: lines(int(rows[row])),
            breaks=np.searchsorted(rows, self.breaks).tolist(),
            comments=[],
            reprints=moved_reprints(self.reprints, rows),
            where_column={name: moved(own) for name, own in self.where_column.items()},
        )

    def renamed(self, names: Mapping[str, str]) -> "Table":
        """With a new name for every column. The old names still find them."""
        columns = {names[name]: column for name, column in self.columns.items()}
        aliases = {old: names[name] for old, name in self.aliases.items() if name in names}
        hints = replace(self.hints, counter=names.get(self.hints.counter or ""))
        return replace(self, columns=columns, aliases={**names, **aliases}, hints=hints)

    def digest(self) -> str:
        """A hash of its cells."""
        import hashlib

        total = hashlib.sha1(usedforsecurity=False)
        for name, own in [*self.columns.items(), *self.arrays.items()]:
            labels, values = (own.labels, own.codes) if isinstance(own, Coded) else ([], own)
            total.update(repr((name, labels)).encode() + values.tobytes())
        return total.hexdigest()

    def find(self, name: str) -> str | None:
        """The column with this name, else in any letter case and with any spacing: A_err, a err."""
        if name in self.columns:
            return name
        if self._spellings[0] is not self.columns or self._spellings[1] != len(self.columns):
            spelled = {loose(own): own for own in reversed(self.columns)}
            self._spellings = self.columns, len(self.columns), spelled
        return self._spellings[2].get(loose(name))

    def has(self, *names: str) -> bool:
        return all(self.find(name) is not None for name in names)

    def pick(self, key: str) -> str:
        """The column that a user means by a name, or by a number counted from 1."""
        if key in self.columns:
            return key
        found = self.find(key) or self.find(key := key.strip())
        place = key.removeprefix("col")
        found = found or self.aliases.get(f"col{place}")
        if found is None and place.isdecimal() and 1 <= int(place) <= len(self.columns):
            found = list(self.columns)[int(place) - 1]
        if found is None:
            raise LhmcError(
                f"{self.source} has no column '{key}'; it has {listing(list(self.columns))}"
            )
        return found

    def picked(self, text: str | None) -> list[str]:
        """The columns in a comma list. A name may hold commas itself, within brackets."""
        if text is None or (text == "none" and not self.find(text)):
            return []
        keys = [text] if self.find(text) else re.split(r",(?![^\[(]*[\])])", text)
        return list(dict.fromkeys(map(self.pick, keys)))

    def where(self, row: int, column: str = "") -> str:
        if elsewhere := self.where_column.get(column) or self.where_column.get(""):
            return elsewhere(row)
        place = f"line {self.line_of(row)}" if self.line_of else f"row {row + 1}"
        return f"{self.source}, {place}"

    def cell(self, name: str, row: int) -> str:
        column = self.columns[self.pick(name)]
        if isinstance(column, Coded):
            return column.labels[column.codes[row]]
        return to_text(column[row].item())

    def is_numeric(self, name: str) -> bool:
        """Whether enough of the filled cells are numbers for the others to be damage."""
        column = self.columns[name]
        if not isinstance(column, Coded):
            return True
        sample = [column.labels[code] for code in column.codes[:: 1 + len(column) // 1000]]
        numbers = sum(to_number(cell) is not None for cell in sample)
        return numbers > 0 and 5 * numbers >= sum(map(bool, sample))

    def is_text(self, name: str) -> bool:
        """Whether a key would lose something as numbers: a word, or the zeros of 007."""
        column = self.columns[name]
        labels = filter(None, column.labels) if isinstance(column, Coded) else ()
        return any(to_number(label) is None or is_padded(label) for label in labels)

    def floats(self, name: str, rows: Rows = slice(None)) -> np.ndarray:
        """The column as floats, with nan for any cell that is not a number."""
        column = self.columns[self.pick(name)]
        if isinstance(column, Coded):
            return np.array([to_number(label) for label in column.labels], float)[
                column.codes[rows]
            ]
        return column[rows].astype(float, copy=False)

    def numbers(self, name: str, rows: Rows = slice(None)) -> np.ndarray:
        """The column as finite floats, or an error that names the first cell that is not."""
        values = self.floats(name, rows)
        finite = np.isfinite(values)
        if not finite.all():
            raise self.fault(name, self.row(rows, int(np.argmin(finite))), "is not a finite number")
        return values

    def row(self, rows: Rows, i: int) -> int:
        """The number in the whole table of the i-th of ``rows``."""
        return range(len(self))[rows][i] if isinstance(rows, slice) else int(rows[i])

    def fault(self, name: str, row: int, complaint: str) -> LhmcError:
        name = self.pick(name)
        text = self.cell(name, row)
        what = f"'{text[:40]}'" if text else "an empty cell or nan"
        number = list(self.columns).index(name) + 1
        column = name if self.hints.record else f"column {number} ({name})"
        return LhmcError(
            f"{self.where(row, name)}, {column}: {what} {complaint}; mend or remove that row"
        )

    def groups(self, names: Iterable[str]) -> list[Rows]:
        """The rows that agree in these columns, in order of first appearance."""
        columns = [self.columns[self.pick(name)] for name in names]
        if not columns:
            return [slice(0, len(self))]
        if not len(self):
            return []
        keys = [column.codes if isinstance(column, Coded) else column for column in columns]
        changes = np.zeros(max(len(self) - 1, 0), bool)
        for key in {id(key): key for key in keys}.values():
            changes |= key[1:] != key[:-1]
        starts = np.r_[0, np.flatnonzero(changes) + 1]
        stops = np.r_[starts[1:], len(self)]
        labels = np.zeros(len(starts), int)
        for column in columns:
            labels = np.unique(
                labels * len(starts) + _identities(column, starts), return_inverse=True
            )[1]
        order = np.argsort(labels, kind="stable")
        found = sorted(
            np.split(order, np.flatnonzero(np.diff(labels[order])) + 1), key=lambda s: s[0]
        )
        return [_union(starts[stretches], stops[stretches]) for stretches in found]


def moved_reprints(reprints: Iterable[Reprint], kept_rows: np.ndarray) -> list[Reprint]:
    """Return where the reprints stand in a table that keeps only these of its rows."""
    return [place._replace(row=int(np.searchsorted(kept_rows, place.row))) for place in reprints]


def _identities(column: Column, rows: np.ndarray) -> np.ndarray:
    """Small integers that are equal where the cells are, taking 16.0 as 16 and LEX as lex."""
    if isinstance(column, Coded):
        numbers = map(to_number, column.labels)
        same = [
            loose(label) if x is None or is_padded(label) else repr(x)
            for label, x in zip(column.labels, numbers, strict=True)
        ]
        values = coded(same).codes[column.codes[rows]]
    else:
        values = column[rows]
    return np.unique(values, return_inverse=True)[1]


def _union(starts: np.ndarray, stops: np.ndarray) -> Rows:
    if np.array_equal(starts[1:], stops[:-1]):
        return slice(int(starts[0]), int(stops[-1]))
    return spans(starts, stops)


def spans(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The ranges from each start to its stop, end to end."""
    sizes = stops - starts
    return np.arange(sizes.sum()) + np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)


def listing(items: Sequence[object], most: int = 12) -> str:
    shown = ", ".join(map(str, items[:most]))
    return shown + (f" and {len(items) - most} more" if len(items) > most else "")


def keeps_rising(values: np.ndarray) -> bool:
    """Return whether numbers rise in nearly every step, as a count with a few restarts does."""
    return len(values) > 1 and bool(np.mean(np.diff(values) > 0) > _RISING)


def is_padded(cell: str) -> bool:
    """007 is a name, though it spells a number."""
    return len(cell) > 1 and cell[0] == "0" and cell.isdecimal()


def typed(text: str) -> str | int | float:
    """A cell that is passed on, as the number it spells if it spells one."""
    value = to_number(text)
    if value is None or not math.isfinite(value):
        return text
    if not (digits := text.strip().lstrip("+-")).isdecimal():
        return value
    return text if is_padded(digits) else int(text)


def unique_names(names: Sequence[str]) -> list[str]:
    """Unnamed columns get their number, and a repeated name its column's."""
    found: dict[str, None] = {}
    for i, given in enumerate(names, 1):
        name = given or f"col{i}"
        while name in found:
            name = f"{name}.{i}"
        found[name] = None
    return list(found)


def from_records(source: str, records: Sequence[Mapping[str, Any]]) -> Table:
    names = dict.fromkeys(name for record in records for name in record)
    return Table(source, {n: coded([to_text(record.get(n)) for record in records]) for n in names})


def as_column(array: np.ndarray, name: str, source: str) -> Column:
    if isinstance(array, np.ma.MaskedArray):
        array = (
            np.ma.filled(array.astype(float), np.nan)
            if array.dtype.kind in "fiub"
            else array.filled("")
        )
    if array.dtype.kind in "OSU":
        cells = array.tolist()
        return coded(
            [c.decode(errors="replace") if isinstance(c, bytes) else to_text(c) for c in cells]
        )
    if array.dtype.kind in "mM":
        return coded(array.astype(str).tolist())
    if array.dtype.kind not in "fiub":
        raise LhmcError(f"{source}: '{name}' is of type {array.dtype}; save real numbers")
    return array


def as_real_columns(array: np.ndarray, name: str, source: str) -> dict[str, Column]:
    """One column, or two for complex numbers."""
    if array.dtype.kind == "c":
        return {f"{name}.re": array.real, f"{name}.im": array.imag}
    return {name: as_column(array, name, source)}


def stacked(source: str, parts: Sequence[Mapping[str, Column | str]], hints: Hints) -> Table:
    """One table from parts with the same columns. A text stands for a column that is all that."""
    pieces: dict[str, list[Column]] = {name: [] for name in parts[0]}
    for part in parts:
        size = next(len(column) for column in part.values() if not isinstance(column, str))
        for name, own in part.items():
            pieces[name].append(
                Coded([own], np.zeros(size, np.uint8)) if isinstance(own, str) else own
            )
    return Table(source, {name: concatenate(own) for name, own in pieces.items()}, hints=hints)
