"""Graphs as a row for each node: INLA, GAL, METIS, adjacency lists, and a dense table."""

import array
import io
import sys
from collections.abc import Iterator
from itertools import islice

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.graphs.edges import from_edges, stated_size
from lhmc_cli.streams.graphs.lines import Graph, Lines, counts, sparse
from lhmc_cli.streams.text.lines import is_number

Record = tuple[str, list[str]]  # a node and its neighbours


def _size(lines: Lines, cells: list[str]) -> int:
    if (size := stated_size(cells)) is None:
        raise LhmcError(f"{lines.source} must begin with its number of nodes, not '{cells[0]}'")
    return size


def _counted_rows(lines: Lines, size: int, two_lines: bool) -> Iterator[Record]:
    """A node and a count, then that many neighbours: on the same line, or on the next."""
    rows, total = lines.below_first(), sum(1 for _ in lines.below_first())
    for number, (name, *rest) in rows:
        where = f"{lines.where(number)}: node {name}"
        if not (rest and rest[0].isdecimal()) or (two_lines and rest[1:]):
            raise LhmcError(f"{where} has no count of its neighbours; check it and the node before")
        count, own = int(rest[0]), rest[1:]
        if two_lines and count:
            own = next(rows, (0, []))[1]
        while total > size * (1 + two_lines) and len(own) < count and (more := next(rows, None)):
            own += more[1]
        if len(own) != count:
            raise LhmcError(
                f"{where} has the count {count} but {len(own)} neighbours; mend one of them"
            )
        yield name, own


def _free_rows(lines: Lines) -> Iterator[Record]:
    """The same numbers, with lines broken anywhere."""
    cells = islice((cell for _, own in lines for cell in own), 1, None)
    for name in cells:
        count = counts([next(cells, "")])
        own = list(islice(cells, count[0])) if count else []
        if not count or len(own) < count[0]:
            raise LhmcError(f"{lines.source}: node {name} has no count, or too few neighbours")
        yield name, own


def _of_records(lines: Lines, records: Iterator[Record], size: int, by_number: bool) -> Graph:
    nodes: dict[str, int] = {}
    degrees = array.array("q")
    listed: list[str] = []
    for name, own in records:
        if nodes.setdefault(name, len(degrees)) != len(degrees) or len(set(own)) < len(own):
            raise LhmcError(
                f"{lines.source}: node {name}, or one of its neighbours, "
                "is listed twice; remove one"
            )
        degrees.append(len(own))
        listed += map(sys.intern, own)
    if len(nodes) != size:
        raise LhmcError(
            f"{lines.source} has the count {size} but lists {len(nodes)} nodes; mend one of them"
        )
    rows, names = np.repeat(np.arange(size), degrees), list(nodes)
    columns = np.fromiter((nodes.get(name, -1) for name in listed), np.int64, len(listed))
    if np.any(columns < 0):
        k = int(np.argmin(columns))
        raise LhmcError(
            f"{lines.source}: node {names[rows[k]]} has the neighbour {listed[k]}, "
            "which does not exist; mend it"
        )
    if by_number and all(map(str.isdecimal, names)):
        place = np.argsort(np.argsort(list(map(int, names))))
        rows, columns, names = place[rows], place[columns], sorted(names, key=int)
    return Graph(sparse(size, rows, columns, np.ones(len(rows))), names)


def gal(lines: Lines, weight: str | None) -> Iterator[Graph]:
    size = _size(lines, lines.first[1])
    yield _of_records(lines, _counted_rows(lines, size, True), size, False)


def inla(lines: Lines, weight: str | None) -> Iterator[Graph]:
    first = lines.first[1]
    if (size := stated_size(first)) is None:
        size = _size(lines, first[:1])
        yield _of_records(lines, _free_rows(lines), size, True)
        return
    try:
        yield _of_records(lines, _counted_rows(lines, size, False), size, True)
    except LhmcError as by_line:
        try:
            yield _of_records(lines, _free_rows(lines), size, True)
        except LhmcError:
            raise by_line from None


def metis(lines: Lines, weight: str | None) -> Iterator[Graph]:
    """The counts of nodes and edges, then line i for node i, which is empty if that has no edge.

    A third number has a digit each for sizes of nodes, weights of nodes, and weights of edges.
    """
    number, first = lines.first
    stated = counts(first)
    if not stated or not 2 <= len(stated) <= 4 or set("".join(first[2:3])) - set("01"):
        raise LhmcError(f"{lines.source} must begin with its numbers of nodes and of edges")
    size, edges, form, loads = [*stated, *[0, 0, 0, 1][len(stated) :]]
    skipped, step = form // 100 + form // 10 % 10 * max(loads, 1), 1 + form % 10
    body = (line for line in islice(io.StringIO(lines.text), number, None) if line[0] != "%")
    rows = [line.split()[skipped:] for line in islice(body, size)]
    entries = sum(map(len, rows)) / step
    if entries != 2 * edges or any(map(str.strip, body)) or size > 2 * len(lines.text):
        raise LhmcError(
            f"{lines.source} does not have the {size} nodes and {edges} edges that it begins with; "
            "mend those counts, or the lines"
        )
    rows += [[]] * (size - len(rows))
    records = ((str(i), own[::step]) for i, own in enumerate(rows, 1))
    graph = _of_records(lines, records, size, False)
    if step == 2 and weight != "none":
        starts = np.repeat(np.arange(size), [len(own) // 2 for own in rows])
        stops, weights = np.array([c for own in rows for c in own], float).reshape(-1, 2).T
        graph = Graph(sparse(size, starts, stops.astype(int) - 1, weights), graph.names)
    yield graph


def adjacency(lines: Lines, weight: str | None) -> Iterator[Graph]:
    """A node, then its neighbours. It is odd if some node has no line of its own."""
    heads: dict[str, None] = {}
    for number, cells in lines:
        if cells[0] in heads:
            raise LhmcError(f"{lines.where(number)}: node {cells[0]} has a line already; join them")
        heads[cells[0]] = None
    listed = ((name, other, 1.0) for _, (name, *others) in lines for other in others)
    graph = from_edges(lines, listed, lone=heads)
    unlisted = len(graph.names) > len(heads)
    yield Graph(graph.weights, graph.names, graph.odd + 3 * unlisted, graph.notes)


def matrix(lines: Lines, weight: str | None) -> Iterator[Graph]:
    """A square table of weights, perhaps with the nodes' names above it or beside it."""
    width = len(lines.first[1])
    rows = [cells for _, cells in islice(lines, width + 2)]
    names: list[str] = []
    if len(rows) == width + 1 or not is_number(rows[0][0]) and len(rows) > 1 and _heads(rows):
        names, rows = rows[0][1 - len(rows) :], rows[1:]
    if all(len(cells) == len(rows) + 1 for cells in rows) and (names or not is_number(rows[0][0])):
        beside, rows = [cells[0] for cells in rows], [cells[1:] for cells in rows]
        rows = rows if names in ([], beside) or all(n[1:].isdecimal() for n in names) else []
        names = beside
    values = [[lines.weight(cell) for cell in cells] for cells in rows]
    if not values or any(len(own) != len(values) or None in own for own in values):
        raise LhmcError(f"{lines.source} is no square table of numbers; mend it")
    weights = np.array(values)
    weights = (weights != 0) * 1.0 if weight == "none" else weights
    i, j = np.nonzero(weights)
    found = sparse(len(weights), i, j, weights[i, j])
    yield Graph(found, names or range(len(weights)), int(weights.diagonal().any()))


def _heads(rows: list[list[str]]) -> bool:
    """Whether the first row names the others, behind an empty cell or a word for the names."""
    return len(rows[0]) == len(rows)
