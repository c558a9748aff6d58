"""The stages of a run: stretches of rows between the places where its settings are printed."""

from dataclasses import replace

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.streams.logs.settings import SHORTEST_STAGE
from lhmc_cli.streams.table import Reprint, Table
from lhmc_cli.tables.series.decisions import Choices, Roles

STAGE = "stage"


def with_stages(tables: list[Table], choices: Choices) -> list[Table]:
    """Return the tables with the column ``stage``, counted from 1, if an option names it."""
    named = [*(choices.by or "").split(","), choices.chain]
    named += [condition.partition("=")[0] for condition in choices.where]
    if choices.by == "none":
        tables = [replace(table, reprints=[]) for table in tables]
    if STAGE not in named or any(table.has(STAGE) for table in tables):
        return tables
    if not any(table.reprints for table in tables):
        return tables
    return list(map(_numbered, tables))


def _numbered(table: Table) -> Table:
    starts = [place.row for place in table.reprints]
    numbers = 1 + np.searchsorted(starts, np.arange(len(table)), "right")
    return replace(table, columns=table.columns | {STAGE: numbers})


def with_joins_told(roles: Roles) -> Roles:
    """Say where a chain runs from one stage into the next, and flag it if the settings differ."""
    table, joins = roles.table, _joins(roles)
    if not joins:
        return roles
    last = 1 + sum(place.row < len(table) for place in table.reprints)
    advice = f"--where {STAGE}={last} takes the last stage, and --by {STAGE} keeps them apart"
    changed = [place for place in joins if place.change]
    place = (changed or joins)[0]
    where = f"the settings are printed again at line {place.line}"
    if not changed:
        feedback.note(f"{table.source}: {where}, unchanged, and the stages are joined; {advice}")
        return roles
    feedback.warn(
        f"{table.source}: mixed: {where}, now with '{place.change[:60]}', and the stages are "
        f"joined; {advice}"
    )
    return Roles(replace(table, flags=(*table.flags, "mixed")), roles.decisions)


def _joins(roles: Roles) -> list[Reprint]:
    """Return the reprints that have rows of one chain on both sides."""
    table, counter = roles.table, roles.one("counter")
    if not table.reprints:
        return []
    rows = np.arange(len(table))[roles.groups[0]]
    joins = []
    for place in table.reprints:
        after = int(np.searchsorted(rows, place.row))
        if not 0 < after < len(rows):
            continue
        if counter is None:
            restarts = table.hints.restarts and place.row in table.breaks
        else:
            first_count, count = table.floats(counter, rows[[0, after]])
            restarts = count <= first_count
        if not restarts:
            joins.append(place)
    # Lines that come nearly as often as the chain's rows head blocks, as for each configuration.
    return joins if SHORTEST_STAGE * (len(joins) + 1) <= len(rows) else []
