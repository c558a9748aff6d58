"""Rows that several files repeat, as when a run was restarted from an earlier checkpoint.

Each row must count once, or every error would be too small. Where one file takes over from another,
the two become one chain.

Each file is given as its ``Roles``: its table, and what each column is. Key columns, such as a time
slice or a chain's number, divide its rows into series. Only series with equal keys are compared.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.analysis.copies import Copy, copies, equal, extended
from lhmc_cli.streams.logs.records import is_measured
from lhmc_cli.streams.table import Rows, listing, typed
from lhmc_cli.tables.series.decisions import Roles
from lhmc_cli.tables.series.files import joined_tables

_SEARCHED_COLUMNS = 3  # copies are searched for in this many columns, and then checked in all
_SHORT_OVERLAP = 64  # rows; a longer one is found by its values alone
_OPENING = 1000  # rows that show whether a column varies


@dataclass(frozen=True)
class _Series:
    """The rows of one file that share all their keys. ``file`` is its place among the files."""

    file: int
    roles: Roles
    rows: Rows

    def values(self, column: str, start: int = 0, length: int | None = None) -> np.ndarray:
        stop = None if length is None else start + length
        return self.roles.table.floats(column, self.rows)[start:stop]

    @cached_property
    def row_numbers(self) -> np.ndarray:
        if isinstance(self.rows, slice):
            return np.arange(self.rows.start, self.rows.stop)
        return self.rows


class _Repeats:
    """What is known so far of the rows that the files repeat."""

    def __init__(self, files: list[Roles]) -> None:
        self.files = files
        self.dropped: dict[int, np.ndarray] = {}  # for a file, which of its rows are copies
        self.originals: dict[int, set[int]] = {}  # for a file, the files that keep those rows
        # For a file whose rows match another's in some columns only: those columns and that file.
        self.shared: dict[int, dict[str, int]] = {}
        # For an earlier and a later file: the keys of the series that the later one continues.
        self.continued: dict[tuple[int, int], set[tuple]] = {}

    def add(self, key: tuple, first: _Series, second: _Series, copy: Copy) -> None:
        """Record a stretch that two series share in one column, after comparing the others."""
        sides = [(first, copy.first_start), (second, copy.second_start)]
        agreeing = []
        for column in (decision.column for decision in first.roles.data):
            left, right = (series.values(column, start, copy.length) for series, start in sides)
            if equal(left, right).all():
                agreeing.append(column)
        if len(agreeing) < len(first.roles.data):
            for column in agreeing:
                if is_measured(first.values(column, copy.first_start, copy.length)):
                    self.shared.setdefault(second.file, {})[column] = first.file
            return
        for (earlier, start), (later, later_start) in (sides, sides[::-1]):
            to_its_end = start + copy.length == len(earlier.row_numbers)
            if start > 0 and later_start == 0 and to_its_end and _counts_on(earlier, start, later):
                self.continued.setdefault((earlier.file, later.file), set()).add(key)
        # The longer series keeps the rows. The longest of all loses none, so one copy always stays.
        sides.sort(key=lambda side: (-len(side[0].row_numbers), side[0].file))
        (keeper, _), (loser, start) = sides
        dropped = self.dropped.setdefault(loser.file, np.zeros(len(loser.roles.table), bool))
        dropped[loser.row_numbers[start : start + copy.length]] = True
        self.originals.setdefault(loser.file, set()).add(keeper.file)

    def trimmed(self, file: int) -> Roles:
        """Return a file without its copies, and with a flag on columns that still repeat."""
        roles = self.files[file]
        source = roles.table.source
        if file in self.dropped:
            others = listing([self.files[i].table.source for i in sorted(self.originals[file])], 3)
            feedback.note(
                f"{source} has {feedback.counted(int(self.dropped[file].sum()), 'row')} in common "
                f"with {others}; they count once"
            )
            roles = Roles(roles.table.take(np.flatnonzero(~self.dropped[file])), roles.decisions)
        if columns := self.shared.get(file):
            other = self.files[next(iter(columns.values()))].table.source
            names = ",".join(columns)
            feedback.warn(
                f"{source}: {listing(list(columns), 4)}: duplicates: some rows repeat those of "
                f"{other} but differ in other columns, so they count twice; with --columns "
                f"{names} they count once"
            )
            decisions = [
                replace(decision, flag="duplicates") if decision.column in columns else decision
                for decision in roles.decisions
            ]
            roles = Roles(roles.table, tuple(decisions))
        return roles


def _counts_on(earlier: _Series, start: int, later: _Series) -> bool:
    """Return whether ``later`` begins at the count that ``earlier`` has at ``start``.

    Series without a counter pass this test.
    """
    counters = earlier.roles.one("counter"), later.roles.one("counter")
    if counters[0] is None or counters[1] is None:
        return True
    return bool(earlier.values(counters[0])[start] == later.values(counters[1])[0])


def counted_once(files: list[Roles]) -> list[Roles]:
    """Return the files without the rows that others repeat, and joined where one continues another.

    Series are compared only if they have the same columns of data and the same keys.
    """
    if len({roles.table.source for roles in files}) < 2:
        return files
    alike: dict[tuple, list[_Series]] = {}
    for file, roles in enumerate(files):
        for key, rows in _keyed_rows(roles):
            alike.setdefault(key, []).append(_Series(file, roles, rows))
    repeats = _Repeats(files)
    for key, members in alike.items():
        for copy in sorted(_stretches(members)) if len(members) > 1 else ():
            repeats.add(key, members[copy.first], members[copy.second], copy)
    trimmed = {file: repeats.trimmed(file) for file in range(len(files))}
    trimmed = {file: roles for file, roles in trimmed.items() if len(roles.table)}
    for sequence in _sequences(trimmed, repeats.continued):
        parts = [trimmed.pop(file) for file in sequence]
        sources = listing([part.table.source for part in parts], 4)
        feedback.note(f"{sources} continue one another, so they are one chain")
        table = joined_tables([part.table for part in parts])
        trimmed[min(sequence)] = Roles(table, parts[0].decisions)
    return [trimmed[file] for file in sorted(trimmed)]


def _keyed_rows(roles: Roles) -> Iterator[tuple[tuple, Rows]]:
    """Yield the rows of each series of a file, with what a copy in another file must share."""
    table, columns = roles.table, frozenset(decision.column for decision in roles.data)
    for rows in roles.groups:
        first_row = table.row(rows, 0)
        cells = frozenset((key, typed(table.cell(key, first_row))) for key in roles.keys)
        yield (columns, cells), rows


def _stretches(members: list[_Series]) -> set[Copy]:
    """Return the stretches in which two of these series agree in some column."""
    stretches: set[Copy] = set()
    searched = 0
    for decision in members[0].roles.data:
        opening = members[0].values(decision.column, 0, _OPENING)
        if np.all(opening == opening[0]):
            continue
        values = [series.values(decision.column) for series in members]
        stretches |= copies(values)
        if not searched:
            stretches |= set(_short_overlaps(members, values))
        searched += 1
        if searched == _SEARCHED_COLUMNS:
            break
    return stretches


def _short_overlaps(members: list[_Series], values: list[np.ndarray]) -> Iterator[Copy]:
    """Yield the stretches in which a series begins with the last counts and values of another.

    The counter makes even one row certain, which its values alone cannot do.
    """
    counters = [series.roles.one("counter") for series in members]
    counts = {i: members[i].values(name) for i, name in enumerate(counters) if name}
    beginning: dict[float, list[int]] = {}
    for i in counts:
        beginning.setdefault(float(counts[i][0]), []).append(i)
    for i, earlier in counts.items():
        for start in range(max(1, len(earlier) - _SHORT_OVERLAP), len(earlier)):
            for j in (
                beginning.get(float(earlier[start]), []) if earlier[start] > earlier[0] else []
            ):
                copy = extended(values, i, start, j, 0)
                if copy.length == len(earlier) - start:
                    yield copy


def _sequences(
    files: dict[int, Roles], continued: dict[tuple[int, int], set[tuple]]
) -> Iterator[list[int]]:
    """Yield each list of files in which each file continues every series of the one before."""
    links = {
        (earlier, later)
        for (earlier, later), keys in continued.items()
        if {earlier, later} <= files.keys() and _can_join(files[earlier], files[later], len(keys))
    }
    families: dict[int, set[int]] = {}
    for earlier, later in sorted(links):
        family = families.get(earlier, {earlier}) | families.get(later, {later})
        families |= dict.fromkeys(family, family)
    for members in dict.fromkeys(map(frozenset, families.values())):
        before = {file: [link[0] for link in links if link[1] == file] for file in members}
        try:
            order = list(TopologicalSorter(before).static_order())
        except CycleError:
            continue
        if set(pairwise(order)) <= links:  # otherwise two files continue one, in different ways
            yield order


def _can_join(earlier: Roles, later: Roles, continued_series: int) -> bool:
    """Return whether two files are laid out alike, and the later continues every series."""
    layouts = [
        {decision.column: decision.role for decision in roles.decisions}
        for roles in (earlier, later)
    ]
    unbroken = not (earlier.table.breaks or later.table.breaks)
    all_go_on = continued_series >= max(len(earlier.groups), len(later.groups))
    return layouts[0] == layouts[1] and unbroken and all_go_on
