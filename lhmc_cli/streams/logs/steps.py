"""Records that come in step: which of them counts the steps, and which share one table."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.streams.logs.records import is_measured, phrases
from lhmc_cli.streams.table import Table
from lhmc_cli.streams.text.names import means_count

_FEW = 4  # times in a step; a pattern that comes more often must come as one block to be split
_REGULAR = 0.9  # the share of steps in which it must come equally often
_STEP = "record"  # the name of the counter, if the log has none


@dataclass(frozen=True)
class Lines:
    """The table of one record, with the line of each row and the words of its pattern."""

    table: Table
    rows: np.ndarray
    title: str
    tabular: bool = False  # if so its names are its own, and a constant is a measurement too

    @cached_property
    def measured(self) -> list[str]:
        numeric = filter(self.table.is_numeric, self.table.columns)
        return [name for name in numeric if is_measured(self.table.floats(name))]

    @property
    def constants(self) -> list[str]:
        names = self.table.columns if self.tabular else ()
        return [name for name in names if len(self.table.groups([name])) == 1]

    @cached_property
    def counter(self) -> str | None:
        """A whole number that rises, by preference one whose name says that it counts."""
        found = []
        for name in filter(self.table.is_numeric, self.table.columns):
            values = self.table.floats(name)
            rising = np.sum(np.diff(values) > 0) >= 2 and not is_measured(values)
            if rising and (means_count(name) or np.array_equal(values, values.round())):
                found.append(name)
        return max(found, key=means_count, default=None)


def in_step(chosen: list[Lines], anchors: list[Lines]) -> list[Table]:
    """A table for each set of the chosen records that come equally often and in turn."""
    groups: list[list[Lines]] = []
    for own in _named_apart([_counted(own, anchors) for own in chosen]):
        for group in groups:
            if _in_turn(group[0].rows, own.rows):
                group.append(own)
                break
        else:
            groups.append([own])
    return list(map(_joined, groups))


def _in_turn(first: np.ndarray, second: np.ndarray) -> bool:
    if len(first) != len(second):
        return False
    first, second = (first, second) if first[0] < second[0] else (second, first)
    return bool(np.all(first < second) and np.all(second[:-1] < first[1:]))


def _steps(rows: np.ndarray, anchor: np.ndarray) -> np.ndarray:
    """For each row, which line of the anchor heads its step, or ends it if the rows come first."""
    leading = rows[0] < anchor[0] and rows[-1] < anchor[-1]
    return np.searchsorted(anchor, rows) - (not leading)


def _times(own: Lines, anchor: Lines) -> int:
    """How often the record comes in each step of the anchor, or 0 if that is not fixed."""
    counts = np.bincount(_steps(own.rows, anchor.rows) + 1)
    counts = counts[counts > 0]
    times = int(np.median(counts))
    if np.mean(counts == times) < _REGULAR or times > len(counts):
        return 0
    block = np.mean(np.diff(own.rows) == 1) >= _REGULAR * (1 - 1 / times)
    return times if times <= _FEW or (block and anchor.measured) else 0


def _counted(own: Lines, anchors: list[Lines]) -> Lines:
    """With a counter: its own, or that of the record with which it is in step.

    If it comes k times in each step, the count does too, and that makes it k series.
    """
    table, counter = own.table, own.counter
    ranked = sorted(anchors, key=lambda other: (other.counter is None, -len(other.rows)))
    for anchor in ranked if counter is None else []:
        times = 0 if anchor.rows is own.rows else _times(own, anchor)
        if times and anchor.counter:
            counter, counts = anchor.counter, anchor.table.floats(anchor.counter)
            before = 2 * counts[0] - counts[1]
            values = np.r_[counts, before][_steps(own.rows, anchor.rows)]
        elif times > 1:
            counter, values = _STEP, _steps(own.rows, anchor.rows)
        else:
            continue
        counter = _STEP if counter in table.columns else counter
        table = replace(table, columns=table.columns | {counter: values})
        break
    return replace(own, table=replace(table, hints=replace(table.hints, counter=counter)))


def _named_apart(records: list[Lines]) -> list[Lines]:
    """A name that two records give to their measurements gets a word that tells them apart."""
    measured = [own.measured for own in records]
    taken = {name for names in measured for name in names}
    found, given = [], set()
    for own, names in zip(records, measured, strict=True):
        renamed = {}
        for name in own.table.columns:
            rivals = [
                other.title
                for other, theirs in zip(records, measured, strict=True)
                if other is not own and name in theirs and not other.tabular
            ]
            words = [w for w in phrases(own.title) if not any(w in title for title in rivals)]
            new = f"{words[0]} {name}" if rivals and words else name
            new = name if own.tabular else new
            while new in given or (name not in names and new in taken):
                new += "'"
            renamed[name] = new
        given |= {renamed[name] for name in names}
        found.append(replace(own, table=own.table.renamed(renamed)))
    return found


def _joined(group: list[Lines]) -> Table:
    first = group[0].table
    columns, lines = dict(first.columns), {}
    for own in group[1:]:
        for name, column in own.table.columns.items():
            if name not in columns:
                columns[name], lines[name] = column, own.table.where
    counter = next(filter(None, (own.table.hints.counter for own in group)), None)
    hints = replace(
        first.hints,
        counter=counter,
        measured=tuple(name for own in group for name in own.constants),
        record=group[0].title,
    )
    flags = tuple(flag for own in group for flag in own.table.flags)
    aliases = first.aliases if len(group) == 1 else {}
    table = replace(first, columns=columns, hints=hints, flags=flags, aliases=aliases)
    return _without_summaries(replace(table, where_column=lines))


def _without_summaries(table: Table) -> Table:
    """Programs print averages in the pattern of the records, under the count of the last one."""
    if table.hints.counter is None:
        return table
    again = np.diff(table.floats(table.hints.counter), prepend=np.nan) == 0
    if not 0 < 4 * again.sum() < len(table):
        return table
    feedback.note(
        f"{table.where(int(np.argmax(again)))}: this record repeats the {table.hints.counter} "
        f"before it, as a summary does; left out {again.sum()} such"
    )
    return table.take(np.flatnonzero(~again))
