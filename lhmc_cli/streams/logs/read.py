"""Whether a text is one plain table, and if it is a log, which of its records to read."""

import re
from dataclasses import replace
from functools import cached_property

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.streams.logs import records
from lhmc_cli.streams.logs.patterns import NUMBER, Text
from lhmc_cli.streams.logs.records import Record
from lhmc_cli.streams.logs.sections import Section, Sections
from lhmc_cli.streams.logs.steps import Lines, in_step
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Table, listing
from lhmc_cli.streams.text.lines import is_comment, is_message, number_like, split
from lhmc_cli.streams.text.names import means_time
from lhmc_cli.streams.text.parser import drop_cut_line

_TITLE = 44  # characters


class Log:
    """``found`` are its tables, and then the records that hold measurements."""

    def __init__(self, text: str, separator: str | None) -> None:
        self.text, self.separator = Text(text), separator
        self.sections = Sections(self.text, separator)
        self.taken = np.zeros(len(self.text), bool)
        for table in self.sections.tables:
            self.taken[table.rows] = self.taken[table.headers] = True
        self.records = records.records(
            self.text, self.taken, [own.rows for own in self.sections.tables]
        )
        for record in self.records:
            self.taken[record.rows] = True
        self.found: list[Section | Record] = [*self.sections.tables]
        self.found += [record for record in self.records if record.measured]

    @cached_property
    def uniform(self) -> bool:
        """Whether all its measurements stand alone in the same cells of lines of one width."""
        tables, layouts = self.sections.tables, set()
        if len({table.tag for table in tables}) < len(tables):
            return False
        for own in self.found:
            cells = split(self.text.mask(own.rows[0]), self.separator)
            layouts.add(tuple(map(number_like, cells)))
            if isinstance(own, Section):
                if own.kind[1] < len(cells):
                    return False
                continue
            holders = [cell for cell in cells for _ in range(cell.count(NUMBER))]
            if not all(_alone(holders[place]) for place in own.measured):
                return False
        return len(layouts) <= 1

    @property
    def bare(self) -> bool:
        """Whether it has no text but comments and a header, or text that does a table no harm."""
        untagged = [table for table in self.sections.tables if not table.tag]
        if not self.found or (self.separator and untagged):
            return True
        lines = self.sections.filled
        lines = lines[~self.taken[lines] & ~self.text.each(is_comment)[lines]]
        return not np.any(lines < untagged[0].rows[0] if untagged else lines < len(self.text) - 1)

    def read(self, source: Source) -> Table:
        chosen = self._chosen(source)
        if len(chosen) > 1:  # a table that never changes is a part of the messages
            parts = [self._lines(source, own, self._numbered(own)) for own in chosen]
            kept = [i for i, own in enumerate(parts) if own.measured] or [0]
            chosen, parts = [chosen[i] for i in kept], [parts[i] for i in kept]
        else:
            parts = [self._lines(source, chosen[0], True)]
        used = sum(len(own.rows) + len(getattr(own, "headers", ())) for own in chosen)
        lines = self.sections.filled
        if (skipped := int(np.sum(~self.text.each(is_comment)[lines])) - used) > 0:
            feedback.note(f"{source}: skipped {skipped} line{'s' * (skipped > 1)} of other text")
        if idle := [f"'{_short(own.title)}'" for own in self.records if not own.measured]:
            feedback.note(
                f"{source}: the numbers in {listing(idle, 3)} only count, or never change"
            )
        if len(chosen) == 1 and isinstance(chosen[0], Section):
            return parts[0].table
        if source.options.table is None:
            titles = listing([f"'{_short(own.title)}'" for own in parts], 6)
            feedback.note(f"{source} is a log; read {titles}; --table picks by any of the words")
        others = (own for own in self.records if not any(own is other for other in chosen))
        anchors = [
            Lines(records.as_table(source.name, self.text, own), own.rows, own.title)
            for own in others
        ]
        first, *rest = in_step(parts, parts + anchors)
        return replace(first, siblings=rest)

    def _chosen(self, source: Source) -> list[Section | Record]:
        """Those asked for; else the one table that is headed by a time; else all of one run."""
        tables, wanted = self.sections.tables, source.options.table
        described = [
            (self._title(own), f"{len(own.rows)} rows from line {own.rows[0] + 1}")
            for own in self.found
        ]
        if wanted is not None:
            source.offered = True
            word = re.compile(rf"(?<![^\W_]){re.escape(wanted.strip('/:'))}(?![^\W_])", re.I)
            names = [name.casefold() for name, _ in described]
            matching = [own for own in self.found if word.search(self._words(own))]
            exact = wanted.isdecimal() or wanted.casefold().strip("/:") in names
            if exact or not matching or not _one_run(matching):
                return [self.found[source.choose(described)]]
            return matching
        timed = [i for i, own in enumerate(tables) if own.names and means_time(own.names[0])]
        if len(timed) == 1 or not _one_run(self.found):
            return [self.found[source.choose(described, timed[0] if len(timed) == 1 else None)]]
        return self.found

    def _words(self, own: Section | Record) -> str:
        if isinstance(own, Record):
            return own.title
        return " ".join([*self.text.line(own.rows[0]).split()[: bool(own.tag)], *own.names])

    def _title(self, own: Section | Record) -> str:
        if isinstance(own, Record):
            return _short(own.title)
        tag = self._words(own).split()[0].strip(":|>*") if own.tag else ""
        return tag or " ".join(own.names[:6]) or "unnamed"

    def _numbered(self, own: Section | Record) -> bool:
        """A log's only table keeps the names col1, col2 and so on, if the rest are messages."""
        if self.sections.tables != [own] or isinstance(own, Record):
            return False
        cells = split(self.text.mask(own.rows[0]), None)
        if not own.tag or own.kind[1] < len(cells):
            return True
        return all(is_message(r.mask.split(), len(cells), [own.tag], True) for r in self.records)

    def _lines(self, source: Source, own: Section | Record, numbered: bool) -> Lines:
        if isinstance(own, Record):
            records.check_whole(source.name, self.text, own, self.taken)
            return self._whole_records(source, own)
        table = self.sections.read(source, own, self.sections.damage(own, self.taken))
        title = self._title(own)
        if not (numbered or own.names):
            stem = (records.phrases(title) or ["col"])[-1] if own.tag else self._above(own)
            numeric = list(filter(table.is_numeric, table.columns))
            table.columns = {name: table.columns[name] for name in numeric}
            names = {
                name: f"{stem}.{j}" if numeric[1:] else stem for j, name in enumerate(numeric, 1)
            }
            table = table.renamed(names)
        rows = own.rows if len(own.rows) == len(table) else own.rows[: len(table)]
        return Lines(table, rows, title, numbered or bool(own.names))

    def _above(self, own: Section) -> str:
        """The last words before the first of its rows."""
        start = own.stretches[0][0]
        words = records.phrases(self.text.line(self.sections.filled[start - 1])) if start else []
        return words[0] if words else "col"

    def _whole_records(self, source: Source, record: Record) -> Lines:
        """Without a last line that has no newline and may have lost digits."""
        last = len(self.text) - 1
        flags: tuple[str, ...] = ()
        if record.rows[-1] == last and record.mask.endswith(NUMBER):
            sizes = np.char.str_len(self.text.spelled(record.rows, record.mask.count(NUMBER) - 1))
            if sizes[-1] < sizes[:-1].min():
                flags = drop_cut_line(source.name, last + 1, source.options)
                record = replace(record, rows=record.rows[:-1])
        table = replace(records.as_table(source.name, self.text, record), flags=flags)
        return Lines(table, record.rows, record.title)


def _short(title: str) -> str:
    """Its end, since a log's lines tend to begin alike."""
    return title if len(title) <= _TITLE else f"…{title[-_TITLE:]}"


def _alone(cell: str) -> bool:
    return number_like(cell) and not cell.startswith("(") and not cell.endswith((",", ":", ";"))


def _one_run(found: list[Section | Record]) -> bool:
    """Tables that follow one another are different runs, unless they are mere lists of numbers."""
    tables = [own for own in found if isinstance(own, Section)]
    if len({(own.kind, *own.names) for own in tables}) < len(tables):
        return False
    if len(tables) < len(found):
        tables = [own for own in tables if own.names]
    return not tables or max(own.rows[0] for own in tables) <= min(own.rows[-1] for own in tables)
