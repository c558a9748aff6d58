"""The indices in names such as C[3], slice:3, C3, t=3 and C[3,0,1]. This alone reads them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.streams.table import Column, Table, coded, listing
from lhmc_cli.tables import stages

INDICES = ("t", "i", "j")
WHOLE = "whole name"  # the column that keeps the names as they were
UNNAMED = "mean"  # the stem of names that are an index alone
_NUMBER = r"-?\d+(?:\.\d+)?"
_PART = r"(?P<part>\.re|\.im)?"
_STATED = [
    re.compile(rf"(?P<stem>.*?) ?[\[(](?P<indices>{_NUMBER}(?:, ?{_NUMBER}){{0,2}})[\])]{_PART}"),
    re.compile(rf"(?P<stem>.+?):(?P<indices>{_NUMBER}(?:/{_NUMBER}){{0,2}}){_PART}"),
    re.compile(rf"(?P<stem>.*?)[ _(]?\bt ?= ?(?P<indices>{_NUMBER})\)?{_PART}"),
]
_COUNTED = re.compile(rf"(?P<stem>col|.+\.)(?P<indices>\d+){_PART}")  # as lhmc names columns
_NUMBERED = re.compile(rf"(?P<stem>.*?)[_ ]?(?P<indices>\d+){_PART}")
_FEWEST = 3  # names with one stem, for a number at their end to be an index


class Indexed(NamedTuple):
    stem: str
    indices: tuple[float, ...]


def _indexed(match: re.Match, less: int = 0) -> Indexed:
    stem = match["stem"].removesuffix(".")
    numbers = (float(own) - less for own in re.split(r"[,/]", match["indices"]))
    return Indexed((UNNAMED if stem in ("", "col") else stem) + (match["part"] or ""), (*numbers,))


def indexed(names: Sequence[str], tell: bool = False) -> dict[str, Indexed]:
    """Those of the names that have indices. A plain count, from 1, stands for t from 0."""
    found: dict[str, Indexed] = {}
    guessed: dict[str, Indexed] = {}
    made = set()
    for name in dict.fromkeys(names):
        if match := next(filter(None, (form.fullmatch(name) for form in _STATED)), None):
            found[name] = _indexed(match)
        elif match := _COUNTED.fullmatch(name) or _NUMBERED.fullmatch(name):
            guessed[name] = _indexed(match)
            made |= {name} if match.re is _COUNTED else set()
    stems: dict[str, list[str]] = {}
    for name, own in guessed.items():
        stems.setdefault(own.stem, []).append(name)
    for stem, members in stems.items():
        numbers = [guessed[name].indices[0] for name in members]
        if len(members) < _FEWEST:
            continue
        first = min(numbers)
        if members[0] in made:
            less = first if stem == UNNAMED else min(first, 1)  # col1 may be a counter or a tag
        else:
            less = int(sorted(numbers) == list(range(1, len(numbers) + 1)))
            if less and tell:
                feedback.note(f"took {members[0]} as t = 0; if it is t = 1, give --x t+1")
        found |= {name: Indexed(stem, (guessed[name].indices[0] - less,)) for name in members}
    return found


def _whole(values: np.ndarray) -> np.ndarray:
    return values.astype(int) if np.array_equal(values, values.round()) else values


def with_indices(table: Table) -> Table:
    """A result with the stem as its observable, and the indices as columns, unless it has those.

    A row with no index keeps its name, and is empty in those columns.
    """
    if stages.stage(table) not in ("acf", "exact") or table.has("t"):
        return table
    column = table.pick("observable")
    names = coded(table.columns[column])
    found = indexed(names.labels)
    rows = [found.get(name, Indexed(name, ())) for name in names.labels]
    places = INDICES[: max(len(own.indices) for own in rows)]
    if not places or any(name in table.columns for name in places):
        return table
    padded = np.array([[*own.indices, *[np.nan] * len(places)][: len(places)] for own in rows])
    added = {name: _whole(padded[names.codes, k]) for k, name in enumerate(places)}
    stems = coded([rows[code].stem for code in names.codes])
    columns: dict[str, Column] = {}
    for name, own in table.columns.items():  # keys stand before the observable
        columns |= added | {name: stems} if name == column else {name: own}
    return replace(table, columns=columns | {WHOLE: names})


def without_indices(table: Table) -> Table:
    """With the names whole again, for a fit or a picture that does not run along an index."""
    if WHOLE not in table.columns:
        return table
    names = list(table.columns)
    added = names[names.index("t") : names.index(table.pick("observable"))]
    columns = {name: own for name, own in table.columns.items() if name not in (*added, WHOLE)}
    return replace(table, columns=columns | {table.pick("observable"): table.columns[WHOLE]})


def _keys(table: Table) -> tuple[list[str], list[str]]:
    """The columns of the run, and the other keys."""
    runs = list(stages.run_columns(table).values()) if table.has("scheme", "zeta") else []
    return runs, [name for name in stages.group_columns(table).values() if name not in runs]


def _key_for_t(table: Table) -> str | None:
    """A key of numbers that has as many values as there are names, as in a long table."""
    names = coded(table.columns[table.pick("observable")]).labels
    if any(form.fullmatch(name) for name in names for form in _STATED):
        return None
    counts = {key: len(table.groups([key])) for key in _keys(table)[1] if table.is_numeric(key)}
    key = max(reversed(counts), key=counts.__getitem__, default=None)
    return key if key and counts[key] >= len(table.groups(["observable"])) else None


def _correlators(table: Table) -> Table:
    """The rows that have a t, and are not nearly alone with their stem."""
    there = np.isfinite(table.floats("t"))
    if WHOLE in table.columns:
        indexed(coded(table.columns[WHOLE]).labels, tell=True)
        long = np.zeros(len(table), bool)
        for rows in table.groups(["observable"]):
            long[rows] = len(set(table.floats("t", rows))) >= _FEWEST
        there &= long if (long & there).any() else True
        if others := dict.fromkeys(
            table.cell(WHOLE, row) for row in np.flatnonzero(~there).tolist()
        ):
            names = listing(list(others), 4)
            feedback.note(f"{table.source}: left out {names}, being no correlator")
    return table.take(np.flatnonzero(there))


def along_t(table: Table) -> tuple[Table, str]:
    """The rows of lhmc-acf that make correlators, and the column of their t.

    That is a key of the table, or the first index of the names, or else the row's place.
    """
    plain = without_indices(table)
    key = None if plain.has("t") else _key_for_t(plain)
    if key == "repeat":
        columns = {"t" if name == key else name: own for name, own in plain.columns.items()}
        return replace(plain, columns=columns | {"t": plain.floats(key) - 1}), "t"
    if key:
        return plain.take(np.flatnonzero(np.isfinite(plain.floats(key)))), key
    if table.has("t"):
        return _correlators(table), table.pick("t")
    runs, keys = _keys(table)
    t = np.zeros(len(table))
    for rows in table.groups([*runs, *keys]):
        t[rows] = np.arange(len(t[rows]))
    added: dict[str, Column] = {table.pick("observable"): coded([UNNAMED] * len(table)), "t": t}
    return replace(table, columns=table.columns | added), "t"
