"""Tables inside a program's log.

Rows are told by their shape: a tag or none, and so many cells, most of them numbers. A stretch of
rows joins the last table of its shape if it continues that table. The lines of one table then go to
the ordinary parser, with any damaged rows beside them, and all else is blanked.
"""

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby, pairwise

from lhmc_cli import feedback
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Table, loose, to_number
from lhmc_cli.streams.text.lines import (
    is_blank,
    is_comment,
    is_message,
    number_like,
    split,
    with_point,
)
from lhmc_cli.streams.text.names import means_count, means_time, names_over, names_something
from lhmc_cli.streams.text.parser import HEADER, misfit, parse_lines

_FEWEST = 8  # rows; fewer numbers in a block are part of the messages
_ZEROS = str.maketrans("123456789", "0" * 9)
_LABEL = "*"  # in place of a tag, for rows that begin with any word
Shape = tuple[str, int]


@dataclass(eq=False)
class _Section:
    shape: Shape
    names: list[str]
    rows: list[int]
    headers: list[int]  # the lines where its names stand


class Log:
    def __init__(self, lines: list[str], separator: str | None) -> None:
        self.lines, self.separator = lines, separator
        shape_of = lru_cache(4096)(self._shape)
        self.used = [i for i, line in enumerate(lines) if not is_blank(line)]
        self.shapes = {i: shape_of(lines[i].translate(_ZEROS)) for i in self.used}
        self.sections: list[_Section] = []
        latest: dict[Shape, _Section] = {}
        place = 0
        for shape, members in groupby(self.used, self.shapes.get):
            rows = list(members)
            if shape is not None:
                new = self._section(shape, rows, self.used[max(place - 3, 0) : place])
                old = latest.get(shape)
                if old is None or not self._joined(old, new):
                    latest[shape] = new
                    self.sections.append(new)
            place += len(rows)
        self.tables = [own for own in self.sections if len(own.rows) >= _FEWEST]

    def _shape(self, line: str) -> Shape | None:
        if is_comment(line):
            return None
        cells = split(line, self.separator)
        numbers = list(map(number_like, cells))
        if self.separator:
            return ("", len(cells)) if any(numbers) else None
        if cells[0].endswith((":", "|", ">")) and not numbers[0]:
            return (cells[0], len(cells) - 1) if len(cells) > 1 and all(numbers[1:]) else None
        if 2 * sum(numbers) <= len(cells):
            return None
        return "" if numbers[0] else _LABEL, len(cells)

    def _untagged(self, i: int, shape: Shape) -> str:
        line = self.lines[i]
        if shape[0] in ("", _LABEL):
            return line
        return re.sub(r"^\s*\S+[:|>]", lambda match: " " * len(match[0]), line)

    def _section(self, shape: Shape, rows: list[int], above: list[int]) -> _Section:
        """With names from the nearest line above, or from just above a line that interrupts."""
        row = self._untagged(rows[0], shape)
        interrupted = False
        for i in (i for i in above[::-1] if names_something(self.lines[i])):
            if self.shapes[i] == shape:
                break
            if self.shapes[i]:
                continue
            names = names_over(self._untagged(i, shape), row, self.separator)
            if (
                names
                and not _is_sentence(names)
                and (not interrupted or any(map(means_count, names)))
            ):
                return _Section(shape, names, rows, [i])
            cells = split(self.lines[i], self.separator)
            interrupted |= is_message(cells, shape[1], (), self.separator is None)
        return _Section(shape, [], rows, [])

    def _first(self, section: _Section, i: int) -> float:
        cells = split(self._untagged(i, section.shape), self.separator)
        value = to_number(with_point(cells[section.shape[0] == _LABEL]))
        return math.nan if value is None else value

    def _joined(self, old: _Section, new: _Section) -> bool:
        """Add the new rows to the old table, if they belong to it."""
        counts = [self._first(old, i) for i in old.rows[:20]]
        counted = all(a < b for a, b in pairwise(counts)) and (
            len(counts) >= _FEWEST or bool(old.names and means_count(old.names[0]))
        )
        continues = counted and self._first(new, new.rows[0]) > counts[0]
        between = [
            self.lines[i]
            for i in range(old.rows[-1] + 1, new.rows[0])
            if i in self.shapes and i not in new.headers and not is_comment(self.lines[i])
        ]
        if new.names and list(map(loose, new.names)) != list(map(loose, old.names)):
            remark = is_comment(self.lines[new.headers[0]]) and not counted
            if set(new.names) & set(old.names) or not (
                continues or (remark and len(counts) >= _FEWEST)
            ):
                return False
            new.headers.clear()
        elif counted and not continues:
            # Files joined by cat have nothing new between them; they are told apart as chains.
            if not set(between) <= set(self.lines[: old.rows[0]]):
                return False
        elif between and not (
            old.names or old.shape[0] or len(counts) >= _FEWEST or len(between) < 3
        ):
            return False
        old.rows += new.rows
        old.headers += new.headers
        return True

    def _damage(self, table: _Section) -> list[int]:
        """Lines beside the table's rows that are no messages, and stray numbers among them."""
        tag, width = table.shape
        others = [own for own in self.sections if set(own.headers) - set(table.headers)]
        taken = {i for own in [*self.tables, *others] for i in own.rows}
        taken |= {i for own in self.sections for i in own.headers}
        rows, found = set(table.rows), []
        for before, i, after in zip(
            [-1, *self.used], self.used, [*self.used[1:], -1], strict=False
        ):
            if i in taken or is_comment(self.lines[i]):
                continue
            cells, shape = split(self.lines[i], self.separator), self.shapes[i]
            inside, beside = table.rows[0] < i < table.rows[-1], before in rows or after in rows
            if tag not in ("", _LABEL):
                untagged = shape is not None and shape[0] in ("", _LABEL) and shape[1] >= width
                damaged = cells[0].startswith(tag) or (inside and untagged)
            elif beside and not cells[0].endswith(":"):
                labels = [split(self.lines[table.rows[0]], None)[0]] * (tag == _LABEL)
                damaged = not is_message(cells, width, labels, self.separator is None)
                damaged &= inside or before in rows or bool(table.headers) and table.headers[0] < i
            else:
                damaged = inside and all(map(number_like, cells))
            if damaged:
                found.append(i)
        return found

    def read(self, source: Source) -> Table:
        described = [self._described(table) for table in self.tables]
        timed = [i for i, own in enumerate(self.tables) if own.names and means_time(own.names[0])]
        table = self.tables[source.choose(described, timed[0] if len(timed) == 1 else None)]
        kept, lines = [*table.rows, *self._damage(table)], [""] * len(self.lines)
        for i in self.used:
            if is_comment(self.lines[i]):
                lines[i] = self.lines[i]
        for i in kept:
            lines[i] = self._untagged(i, table.shape).strip() or self.lines[i]
        above = max((i for i in self.used if i < min(kept)), default=None)
        if above is not None and not (table.names or table.shape[0]):
            cells = split(self.lines[above], self.separator)  # perhaps a header of a rarer kind
            if table.shape[1] - len(cells) in (0, 1) and not _is_sentence(cells):
                lines[above] = self.lines[above]
        for i in table.headers:
            lines[i] = HEADER
        for i in kept[len(table.rows) :]:
            cells = split(lines[i], self.separator)
            if len(cells) != table.shape[1] and i < len(lines) - 1:
                raise misfit(source.name, i + 1, len(cells), table.shape[1])
        if skipped := sum(not lines[i] for i in self.used):
            feedback.note(
                f"{source}: skipped {skipped} line{'s' * (skipped > 1)} of text around the table"
            )
        return parse_lines(source, lines, table.names or None)

    def _described(self, table: _Section) -> tuple[str, str]:
        name = table.shape[0].strip(":|>*") or " ".join(table.names[:6]) or "unnamed"
        return name, f"{len(table.rows)} rows from line {table.rows[0] + 1}"

    @property
    def plain(self) -> bool:
        """Whether the ordinary parser can do without us: it knows one table, without tags."""
        if len(self.tables) != 1:
            return not self.tables
        [table] = self.tables
        if table.shape[0] not in ("", _LABEL):
            return False
        above = (i for i in self.used if i < table.rows[0] and i not in table.headers)
        prose = any(not is_comment(self.lines[i]) for i in above)
        return bool(self.separator) or not prose or table.shape[0] == _LABEL


def _is_sentence(words: list[str]) -> bool:
    shouted = words[0].endswith(":") or words[-1].endswith((":", "!", "..."))
    wordy = all(word.rstrip(".").isalpha() and word.islower() for word in words[1:])
    return shouted or (
        len(words) > 1
        and wordy
        and words[0].istitle()
        and not means_count(words[0])
        and len(words[0]) > 4
    )
