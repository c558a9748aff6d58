"""Blocks, as from LAMMPS's fix ave/time and ave/chunk: a line with the step and a number of rows,
and then those rows, numbered from 1.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, takewhile

from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Hints, Table
from lhmc_cli.streams.text.lines import is_blank, is_comment
from lhmc_cli.streams.text.parser import parse_lines


def _blocks(lines: list[str]) -> Iterator[tuple[int, str, list[int]]]:
    """The line of each head, its step, and the lines of its rows, for as long as they fit."""
    used = (i for i, line in enumerate(lines) if not is_blank(line) and not is_comment(line))
    for head in used:
        cells = lines[head].split()
        if not (len(cells) > 1 and cells[0].isdecimal() and cells[1].isdecimal() and int(cells[1])):
            return
        rows = list(islice(used, min(int(cells[1]), len(lines))))
        if any(lines[i].split(None, 1)[0] != str(n) for n, i in enumerate(rows, 1)):
            return
        yield head, cells[0], rows


def matches(source: Source) -> bool:
    if not re.search(r"^\s*\d+[ \t]+\d+([ \t]+\S+)*\s*\n\s*1\s", source.opening[: 2**13], re.M):
        return False
    first = list(islice(_blocks(source.opening.split("\n")), 8))
    steps = [int(step) for _, step, rows in first if rows]
    said = bool(re.search(r"Number-of-\w+", source.opening[: 2**13]))
    return len(steps) >= (1 if said else 8) and steps == sorted(set(steps))


def read(source: Source) -> Table:
    lines, last = source.text(4).split("\n"), -1
    comments = [line.lstrip("# ").split() for line in takewhile(is_comment, lines)]
    rewritten = [""] * len(lines)
    for head, step, rows in _blocks(lines):
        for i in rows:
            rewritten[i] = f"{step} {lines[i]}"
        last = max([head, *rows])
    for i in range(last + 1, len(lines) - 1):
        if not (is_blank(lines[i]) or is_comment(lines[i])):
            raise LhmcError(f"{source}, line {i + 1}: this block is damaged; mend or remove it")
    table = parse_lines(source, rewritten, ["TimeStep", *(comments[-1] if comments else [])])
    step, row = list(table.columns)[:2]
    return replace(table, hints=Hints(counter=step, by=(row,)))
