"""What each column of a series is: a key, the counter, a weight, an angle or data."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.analysis.expression import identifier
from lhmc_cli.errors import LhmcError, UsageError
from lhmc_cli.streams.table import Rows, Table, listing
from lhmc_cli.tables import stages
from lhmc_cli.tables.series import mixtures
from lhmc_cli.tables.series.counters import REPEAT, is_counter, repeats

_CHAIN = re.compile(r"[._]*(chain|replica|replicate|walker)[ _.]?(id|index|idx|no|nr|number)?_*")
_WEIGHT = re.compile(r"weights?|wts?|w|mult|multiplicity|(sample|importance)[ _]?weights?")
_NAMES = re.compile(r"\.?(parameter|param|variable|var|name|observable|quantity|metric|key|term)s?")


@dataclass(frozen=True)
class Choices:
    """What the user has said about the columns. ``circular`` maps a name to its period."""

    columns: str | None = None
    axes: str | None = None
    by: str | None = None
    chain: str | None = None
    weights: str | None = None
    circular: Mapping[str, float] = field(default_factory=dict)
    needed: frozenset[str] = frozenset()  # by --derive, even if --columns leaves them out


@dataclass
class Roles:
    """``runs`` and ``by`` tell quantities apart, and so does ``names``, which names them too."""

    runs: dict[str, str]
    by: list[str]
    names: str | None
    chain: str | None
    weights: str | None
    counter: str | None = None
    data: list[str] = field(default_factory=list)
    hidden: list[str] = field(default_factory=list)  # the data that get no row of their own
    periods: dict[str, tuple[float, float]] = field(default_factory=dict)
    flags: tuple[str, ...] = ()

    @property
    def keys(self) -> list[str]:
        keys = [*self.runs.values(), *self.by, self.names, self.chain]
        return list(dict.fromkeys(filter(None, keys)))


def _one(table: Table, text: str | None, usual: str | None, flag: str) -> str | None:
    found = table.picked(text)
    if len(found) > 1:
        raise UsageError(f"{flag} takes one column, not {text}")
    return usual if text is None else next(iter(found), None)


def _is_chain(table: Table, name: str) -> bool:
    if not _CHAIN.fullmatch(name.casefold()) or name in table.hints.measured:
        return False
    return "chain" in name.casefold() or 2 * len(table.groups([name])) <= len(table)


def roles(table: Table, choices: Choices) -> Roles:
    """It adds the column ``repeat`` to the table if that is asked for."""
    asked = [text.split(",") for text in (choices.by, choices.chain) if text]
    if any(REPEAT in names for names in asked) and not table.has(REPEAT):
        rest = (",".join(name for name in names if name != REPEAT) for names in asked)
        plain = roles(table, Choices(by=",".join(filter(None, rest)) or "none"))
        if plain.counter is None:
            raise LhmcError(f"{table.source} has no counter, so no row is a {REPEAT}")
        table.columns[REPEAT] = repeats(table, plain.counter, table.groups(plain.keys))
    hints, by = table.hints, table.picked(choices.by)
    usual = next(
        (name for name in table.columns if name not in by and _is_chain(table, name)), None
    )
    chain = _one(table, choices.chain, usual, "--chain")
    found = Roles(
        stages.run_columns(table) if table.has("scheme", "zeta") else {},
        [name for name in dict.fromkeys([*hints.by, *by]) if name != chain],
        None if hints.names == chain else hints.names,
        chain,
        _one(table, choices.weights, hints.weights, "--weights"),
    )
    if usual and chain and usual != chain:  # each pair of the two is a chain
        table.columns[chain] = _paired(table, usual, chain)
    _sort_out(table, found, choices, [usual] if chain else [])
    if choices.weights is None and found.weights is None:
        _point_to_weights(table, found.data)
    found.periods = dict(hints.periods)
    for key, period in choices.circular.items():
        negative = np.any(table.floats(key) < 0)
        found.periods[table.pick(key)] = (-period / 2, period / 2) if negative else (0, period)
    return found


def _paired(table: Table, first: str, second: str) -> np.ndarray:
    codes = np.zeros(len(table), int)
    for i, rows in enumerate(table.groups([first, second])):
        codes[rows] = i
    return codes


def _sort_out(table: Table, found: Roles, choices: Choices, taken: list[str | None]) -> None:
    """Find the counter, any keys that the user did not name, and the data."""
    taken = [*taken, *found.keys, found.weights]
    others = [n for n in table.columns if n not in taken and not n.casefold().startswith("exact.")]
    numeric = [name for name in others if table.is_numeric(name)]
    wanted = table.picked(choices.columns)
    if stages.stage(table) == "series":
        counters, sure = [table.pick("sweep")], True
    else:
        rows, sure = (
            table.groups(found.keys)[0],
            choices.by == "none" or bool(table.hints.measured and found.chain),
        )
        counters = _counters(table, numeric, rows)
    found.counter = next((name for name in counters if name not in wanted), None)
    found.hidden = [
        n for n in numeric if wanted and n not in wanted and identifier(n) in choices.needed
    ]
    found.data = wanted + found.hidden or [name for name in numeric if name not in counters]
    if not sure:
        free = [name for name in others if name not in (*counters, *wanted)]
        keys = mixtures.candidates(table, free, rows)
        data = [name for name in numeric if name not in counters]
        split = mixtures.separating(table, keys, rows, found.counter, data)
        if split and set(data) - set(split):
            _split_by(table, found, split, [name for name in data if name not in split])
            return _sort_out(table, found, choices, taken)
        if key := mixtures.suspect(table, keys, rows, data):
            found.flags = ("mixed",)
            feedback.warn(
                f"{table.source}: mixed: the values jump where {key} changes; give --by {key} for "
                f"different quantities, --chain {key} for chains of one run, or --by none to pool"
            )
    if not found.data:
        raise LhmcError(f"{table.source} has no column of measurements; give a series of numbers")
    if not wanted and (words := [name for name in others if name not in numeric]):
        feedback.note(f"{table.source}: left out {listing(words)}, which hold no numbers")
    if not wanted and len(counters) > 1:
        feedback.note(f"{table.source}: left out {listing(counters[1:])}, which count rows too")
    return None


def _counters(table: Table, numeric: list[str], rows: Rows) -> list[str]:
    if table.hints.counter:
        return [table.hints.counter]
    measured = set(table.hints.measured)
    found = [
        n for n in numeric if n not in measured and is_counter(table, n, rows, n == numeric[0])
    ]
    return found if len(found) < len(numeric) else found[:-1]


def _split_by(table: Table, found: Roles, keys: list[str], data: list[str]) -> None:
    found.by += keys
    for key in keys:
        if found.names is None and len(data) == 1 and _NAMES.fullmatch(key.casefold()):
            found.names = key
        else:
            feedback.note(
                f"{table.source}: {key} tells several series apart, so each has its rows, as with "
                f"--by {key}; if they are chains of one run, give --chain {key}"
            )


def _point_to_weights(table: Table, data: list[str]) -> None:
    for name in data if len(table.columns) > 1 else []:
        if _WEIGHT.fullmatch(name.casefold()) and np.all(table.floats(name) >= 0):
            feedback.note(
                f"{table.source}: {name} is taken as data; if it weights the rows, "
                f"give --weights {name}"
            )
