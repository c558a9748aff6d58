"""Our own table for reading: names, a rule, and cells lined up at least two spaces apart."""

import re
from typing import IO

from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.output import Output
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Column, Table, coded, unique_names
from lhmc_cli.streams.text.pairs import with_parts

_GAP = re.compile(r"\s{2,}")


def write(stream: IO[bytes], output: Output) -> None:
    from lhmc_cli.streams import layout

    (layout.to_terminal if stream.isatty() else layout.to_file)(stream, output)


def matches(source: Source) -> bool:
    return bool(re.match(r"(.*+\n){1,3}─+ *\n", source.opening))


def read(source: Source) -> Table:
    text = source.text(16)
    lines = text.splitlines()
    rules = [i for i, line in enumerate(lines) if line.startswith("─")]
    header, numbers = lines[rules[0] - 1], range(rules[0] + 1, len(lines))
    if any(lines[i - 1].split() != header.split() for i in rules) or re.search(r"\n *… ", text):
        raise LhmcError(f"{source} shows a table in parts or only its ends; write it as CSV")
    if not text.endswith("\n") and len(lines[-1].split()) < len(lines[-2].split()):
        raise source.damaged("table")
    headings = {i - above for i in rules for above in (0, 1)}
    used = [i for i in numbers if lines[i].strip() and i not in headings]
    spans = [match.span() for match in re.finditer(r"\S+( \S+)*", header)]
    names = unique_names([header[start:stop] for start, stop in spans])
    rows = [_cells(lines[i], spans, f"{source}, line {i + 1}") for i in used]
    # A terminal shows the cells that all rows share on a line above.
    above = _GAP.split("  ".join(lines[: rules[0] - 1]).strip())
    shared = dict(cell.split("=", 1) for cell in above if "=" in cell)
    columns: dict[str, Column] = {name: coded([cell] * len(rows)) for name, cell in shared.items()}
    columns |= {name: coded([row[j] for row in rows]) for j, name in enumerate(names)}
    return Table(source.name, with_parts(columns), lambda row: used[row] + 1)


def _cells(line: str, spans: list[tuple[int, int]], where: str) -> list[str]:
    """Where some are empty, each of the others goes to the name that it starts or ends with."""
    cells = _GAP.split(line.strip())
    if len(cells) == len(spans):
        return cells
    placed = [""] * len(spans)
    for match in re.finditer(r"\S+( \S+)*", line):
        near = [min(abs(a - match.start()), abs(b - match.end())) for a, b in spans]
        if placed[j := near.index(min(near))] or min(near) > 2:
            raise LhmcError(f"{where}: '{match[0]}' is under no name; mend or remove that line")
        placed[j] = match[0]
    return placed
