"""Grace's format, as GROMACS writes it: labels on lines with @, and & after each set."""

import re
from dataclasses import replace

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Coded, Hints, Table, unique_names
from lhmc_cli.streams.text.names import means_count
from lhmc_cli.streams.text.parser import parse

_LABEL = re.compile(r'@\s*(s\d+|[xy]axis)\s+(?:legend|label)\s+"(.*)"')


def matches(source: Source) -> bool:
    marks = r"^(@\s*(type\s+xy|title\s+\"|[xy]axis\s|s\d+\s+legend|target\s)|&\s*$)"
    return source.opening[: 2**16].count("@") + source.opening.count("&") > 0 and bool(
        re.search(marks, source.opening, re.M | re.I)
    )


def read(source: Source) -> Table:
    table = parse(source)
    labels = {m[1]: m[2] for _, line in table.comments if (m := _LABEL.match(line)) and m[2]}
    axis = labels.get("xaxis", "time")
    timed = means_count(axis) or "time" in axis.casefold()
    values = [name for name in list(table.columns)[1:] if table.is_numeric(name)]
    ends = sorted({row for row, line in table.comments if line == "&" and 0 < row < len(table)})
    given = list(table.columns)
    if labels or given[0] == "col1":
        given[0] = ("time" if timed else axis) if values else labels.get("yaxis", given[0])
    sets = [labels.get(f"s{i}", f"set{i + 1}") for i in range(len(ends) + 1)]
    for i, name in enumerate(values):
        legend = None if ends else labels.get(f"s{i}")
        given[given.index(name, 1)] = legend or (
            labels.get("yaxis", name) if len(values) == 1 else name
        )
    table.columns = dict(zip(unique_names(given), table.columns.values(), strict=True))
    if not timed and values:
        steps = np.diff(table.floats(given[0])[: ends[0] if ends else None])
        if len(steps) > 8 and np.all(steps > 0):
            table.flags += ("untimed",)
            feedback.warn(f"{source}: its rows are in order of '{axis}', which is not a time")
        else:
            table.hints = Hints(measured=(given[0],))
    if ends:
        codes = np.searchsorted(ends, np.arange(len(table)), "right")
        table.columns["observable"] = Coded(unique_names(sets), codes)
        table.hints = replace(table.hints, names="observable")
    return table
