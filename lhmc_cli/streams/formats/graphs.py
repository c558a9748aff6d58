"""Graphs as text: lists of neighbours, as INLA and GAL have them, or a list of edges.

Each gives a sparse matrix of weights and the nodes' own names, not a table.
"""

import array
import io
import re
import sys
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import to_number
from lhmc_cli.streams.text.lines import number_like

_HEADINGS = re.compile(
    r"(source|target|from|to|src|dst|node|vertex|id|focal|neighbou?r|[ijuv])[_ ]?[12ab]?", re.I
)
_WEIGHT = re.compile(r"(edge[_ ]?)?(weights?|w|value|strength)", re.I)
_INDEX = "(index)"  # stands for the empty heading that R and pandas give their row labels
Line = tuple[int, list[str]]


def _lines(text: str) -> Iterator[Line]:
    for number, line in enumerate(io.StringIO(text), 1):
        if (cells := line.split()) and not cells[0].startswith(("#", "%")):
            yield number, cells


def read(source: Source) -> tuple[Any, Sequence[object]]:
    text = re.sub(r'\A(""|)(?=[,;]|\t[a-zA-Z"])', _INDEX, source.text(4))
    comma = "." if ";" in "".join(next(_lines(text), (0, []))[1]) else " "
    text = text.translate(str.maketrans({",": comma, ";": " ", '"': None}))
    _, first = next(_lines(text), (0, []))
    if not first:
        raise LhmcError(f"{source} lists no nodes; check the file")
    gal = len(first) > 3 and first[0] == "0"  # GeoDa's header: 0, the count, a name and a key
    if (
        len(first) == 1
        or gal
        or (len(first) == 3 and first[0] == "0" and not number_like(first[2]))
    ):
        return _neighbours(source, text, first[len(first) > 1])
    return _edges(source, text)


def _matrix(size: int, rows: Any, columns: Any, weights: Any) -> Any:
    from scipy.sparse import coo_array

    return coo_array((weights, (rows, columns)), (size, size))


def _neighbours(source: Source, text: str, size: str) -> tuple[Any, list[str]]:
    """A record is a node, a count, and that many neighbours: on its line, or in GAL on the next."""
    if not size.isdecimal() or not int(size):
        raise LhmcError(
            f"{source} must begin with its number of nodes or with an edge, not '{size}'"
        )
    lines, total = _lines(text), sum(1 for _ in _lines(text)) - 1
    next(lines)
    nodes: dict[str, int] = {}
    counts, two_lines = array.array("q"), False
    listed: list[str] = []
    for number, (name, *rest) in lines:
        where = f"{source}, line {number}: node {name}"
        if not (rest and rest[0].isdecimal()):
            raise LhmcError(f"{where} has no count of its neighbours; check it and the node before")
        count, own = int(rest[0]), rest[1:]
        may_wrap = total > int(size) * (1 if own else 2)
        if count and not own and total > int(size):
            own, two_lines = next(lines, (0, []))[1], True
        while may_wrap and len(own) < count and (more := next(lines, None)):
            own += more[1]
        if len(own) != count:
            raise LhmcError(
                f"{where} has the count {count} but {len(own)} neighbours; mend one of them"
            )
        if nodes.setdefault(name, len(counts)) != len(counts) or len(set(own)) < count:
            raise LhmcError(f"{where}, or one of its neighbours, is listed twice; remove one")
        counts.append(count)
        listed += map(sys.intern, own)
    if len(nodes) != int(size):
        raise LhmcError(
            f"{source} has the count {size} but lists {len(nodes)} nodes; mend one of them"
        )
    rows, names = np.repeat(np.arange(len(nodes)), counts), list(nodes)
    columns = np.fromiter((nodes.get(name, -1) for name in listed), np.int64, len(listed))
    if np.any(columns < 0):
        k = int(np.argmin(columns))
        raise LhmcError(
            f"{source}: node {names[rows[k]]} has the neighbour {listed[k]}, "
            "which does not exist; mend it"
        )
    if not two_lines and all(map(str.isdecimal, names)):  # INLA's numbers are the nodes' places
        place = np.argsort(np.argsort(list(map(int, names))))
        rows, columns, names = place[rows], place[columns], sorted(names, key=int)
    return _matrix(len(nodes), rows, columns, np.ones(len(rows))), names


def _edges(source: Source, text: str) -> tuple[Any, Sequence[object]]:
    """Each edge once, or each from both ends."""
    number, first = next(_lines(text))
    headed = all(map(_HEADINGS.fullmatch, first[:2])) and len(first[0] + first[1]) > 2
    second = next(islice(_lines(text), 1, None), (0, first))[1]
    headed |= any(
        number_like(b) and not any(map(str.isdigit, a)) for a, b in zip(first, second, strict=False)
    )
    used = _columns(source, first) if headed else range(min(len(first), 3))
    width = len(first) if headed else len(used)
    ends, weights, names = _edge_rows(source, text, number * headed, width, used)
    loops = ends[:, 0] == ends[:, 1]  # they are no part of a Laplacian
    (i, j), weights, size = ends[~loops].T, weights[~loops], len(names)
    keys, counts = np.unique(i * size + j, return_counts=True)
    if np.any(counts > 1):
        a, b = divmod(int(keys[np.argmax(counts)]), size)
        raise LhmcError(f"{source} lists the edge from {names[a]} to {names[b]} twice; remove one")
    if not np.isin(j * size + i, keys, assume_unique=True).any():
        i, j, weights = np.r_[i, j], np.r_[j, i], np.r_[weights, weights]
    return _matrix(size, i, j, weights), names


def _columns(source: Source, header: list[str]) -> list[int]:
    """Those of the two ends, and then that of the weights if there is one."""
    weight = [k for k, name in enumerate(header) if _WEIGHT.fullmatch(name)]
    rest = [k for k, name in enumerate(header) if k not in weight and name != _INDEX]
    ends = [k for k in rest if _HEADINGS.fullmatch(header[k])]
    if len(ends) > 2:  # an id is then the edge's own
        rest = [k for k in rest if header[k].lower() != "id"]
        ends = [k for k in ends if k in rest]
    ends = ends if len(ends) >= 2 else rest[:2]
    weight = weight or [k for k in rest if k not in ends]
    if len(ends) != 2 or len(weight) > 1:
        raise LhmcError(
            f"{source}: cannot tell which columns hold the edges; name them from, to and weight"
        )
    return ends + weight


def _edge_rows(
    source: Source, text: str, skip: int, width: int, used: Sequence[int]
) -> tuple[np.ndarray, np.ndarray, Sequence[object]]:
    """The two ends of each edge, its weight, and the nodes' names.

    Whole numbers that count from 0 or 1 give the order. Other names are in order of appearance.
    """
    nodes: dict[str, int] = {}
    ends, weights = array.array("q"), array.array("d")
    for number, cells in _lines(text):
        if number > skip:
            cells = [cells[k] for k in used] if len(cells) == width else []
            weight = to_number(cells[2]) if len(cells) == 3 and cells[2] != "{}" else 1.0
            if len(cells) < 2 or weight is None:
                raise LhmcError(
                    f"{source}, line {number}: an edge is two nodes, and a weight on every line or "
                    "on none, in the columns of the first line; mend that"
                )
            ends.append(nodes.setdefault(cells[0], len(nodes)))
            ends.append(nodes.setdefault(cells[1], len(nodes)))
            weights.append(weight)
    if not nodes:
        raise LhmcError(f"{source} lists no edges; check the file")
    pairs, values = np.reshape(ends, (-1, 2)), np.array([to_number(name) for name in nodes], float)
    if (
        np.array_equal(values, values.round())
        and values.min() in (0, 1)
        and values.max() <= 2 * len(nodes)
    ):
        names = range(int(values.min()), int(values.max()) + 1)
        if lone := len(names) - len(set(values)):
            feedback.note(
                f"{source}: {lone} of the numbers up to {names[-1]} have no edge, "
                "and are isolated nodes"
            )
        return (values.astype(int) - names[0])[pairs], np.array(weights), names
    return pairs, np.array(weights), list(nodes)
