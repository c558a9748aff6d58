"""The stages of a run: stretches of rows between the places where its settings are printed."""

from dataclasses import replace

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.streams.logs.settings import SHORTEST_STAGE
from lhmc_cli.streams.table import Reprint, Rows, Table
from lhmc_cli.tables.series.decisions import Choices, Roles

STAGE = "stage"


def with_stages(tables: list[Table], choices: Choices) -> list[Table]:
    """Return the tables with the column ``stage``, counted from 1, if an option names it."""
    named = [*(choices.by or "").split(","), choices.chain]
    named += [condition.partition("=")[0] for condition in choices.where]
    is_new = not any(table.has(STAGE) for table in tables)
    if STAGE in named and is_new and any(table.reprints for table in tables):
        tables = list(map(_numbered, tables))
    if choices.by == "none":  # the user has asked to pool the stages
        tables = [replace(table, reprints=[]) for table in tables]
    return tables


def _numbered(table: Table) -> Table:
    starts = [place.row for place in table.reprints]
    numbers = 1 + np.searchsorted(starts, np.arange(len(table)), "right")
    return replace(table, columns=table.columns | {STAGE: numbers})


def with_joins_told(roles: Roles) -> Roles:
    """Say where a chain runs from one stage into the next, and flag it if the settings differ."""
    table = roles.table
    groups = roles.groups if table.reprints else []
    joins = sorted({place for rows in groups for place in _joins(roles, rows)})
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


def _joins(roles: Roles, chain: Rows) -> list[Reprint]:
    """Return the reprints that have rows of this chain on both sides."""
    table, counter = roles.table, roles.one("counter")
    rows = np.arange(chain.start, chain.stop) if isinstance(chain, slice) else chain
    rows_before = np.searchsorted(rows, [place.row for place in table.reprints])
    inside = np.flatnonzero((rows_before > 0) & (rows_before < len(rows)))
    # Lines that come nearly as often as the chain's rows head blocks, as for each configuration.
    if SHORTEST_STAGE * (len(inside) + 1) > len(rows):
        return []
    joins = []
    for number in inside.tolist():
        place, after = table.reprints[number], rows_before[number]
        if counter is None:
            restarts = table.hints.restarts and place.row in table.breaks
        else:
            first_count, count = table.floats(counter, rows[[0, after]])
            restarts = count <= first_count
        if not restarts:
            joins.append(place)
    return joins
