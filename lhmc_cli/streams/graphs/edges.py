"""Graphs as lists of edges: plain, under a header or a line of counts, GWT and DIMACS."""

import array
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.graphs.lines import Graph, Line, Lines, counts, sparse
from lhmc_cli.streams.table import loose, to_number
from lhmc_cli.streams.text.lines import number_like

_HEADINGS = re.compile(
    r"(source|target|from|to|src|dst|origin|destination|start|end|head|tail|parent|child|node"
    r"|vertex|id|focal|neighbou?r|[ijuv])[_ ]?(node|id)?[_ ]?[12ab]?",
    re.I,
)
_WEIGHT = re.compile(r"(edge[_ ]?)?(weights?|w|value|strength)", re.I)
_BARE_COUNTS = 0.5  # how odd a line of counts is, so that a format that is meant to have one wins
_NO_NODE = ("NA", "NaN", "nan", "None", "null", "")
Edge = tuple[str, str, float]


def edges(lines: Lines, weight: str | None) -> Iterator[Graph]:
    """A reading for each thing that the first line could be."""
    first = lines.first[1]
    if _is_header(lines):
        yield _listed(lines, lines.below_first(), first, weight)
        return
    counted = _counted(lines, weight)
    slip = _BARE_COUNTS
    try:
        plain = _listed(lines, lines, None, weight)
    except LhmcError:
        if counted is None:
            raise
    else:
        yield plain
        slip = min(slip, plain.odd)
        if _is_apart(plain, first):
            yield _listed(lines, lines.below_first(), first, weight)
    if counted is not None:
        yield replace(counted, odd=counted.odd + slip)


def _form(name: str) -> str:
    return re.sub(r"\d+", "0", name)


def _is_header(lines: Lines) -> bool:
    """Whether its words are known, stand over numbers, or are unlike every node's name."""
    first, rest = lines.first[1], [cells for _, cells in islice(lines.below_first(), 200)]
    known = all(map(_HEADINGS.fullmatch, first[:2])) and len("".join(first[:2])) > 2
    second = rest[0] if rest else first
    words = [not any(map(str.isdigit, name)) for name in first]
    if (
        known
        or not first[0]
        or any(w and number_like(b) for w, b in zip(words, second, strict=False))
    ):
        return True
    forms = {_form(name) for cells in rest for name in cells[:2]}
    numbered = bool(forms) and all("0" in form for form in forms) and 2 * len(forms) <= len(rest)
    return numbered and not any(_form(name) in forms or number_like(name) for name in first[:2])


def _is_apart(graph: Graph, first: list[str]) -> bool:
    """Whether two words that might be a header are all that lies outside one connected graph."""
    from scipy.sparse.csgraph import connected_components

    if len(graph.names) < 6 or any(len(name) < 3 or number_like(name) for name in first[:2]):
        return False
    if {_form(name) for name in first[:2]} & {_form(str(name)) for name in graph.names[2:]}:
        return False
    parts, labels = connected_components(graph.weights, directed=False)
    return parts == 2 and np.sum(labels == labels[0]) == 2


def _counted(lines: Lines, weight: str | None) -> Graph | None:
    """Under a first line with the number of nodes, and perhaps that of edges."""
    given = counts(lines.first[1])
    if not given or not given[0] or len(given) > 3 or len(set(given[:-1])) > 1:
        return None
    listed = sum(1 for _ in lines.below_first())
    if not listed or (len(given) > 1 and listed not in (given[-1], 2 * given[-1])):
        return None
    try:
        graph = _listed(lines, lines.below_first(), None, weight, given[0])
    except LhmcError:
        return None
    return None if len(given) == 1 and graph.odd else graph


def _listed(
    lines: Lines,
    rows: Iterable[Line],
    header: list[str] | None,
    weight: str | None,
    size: int = 0,
    form: str = "",
) -> Graph:
    rows = iter(rows)
    opening = list(islice(rows, 1))
    width = len(opening[0][1]) if opening else len(header or ())
    if header is not None and width == len(header) + 1 and header[0]:
        header = ["", *header] if opening[0][1][0].isdecimal() and len(header) > 2 else header
    names = header or [f"col{k + 1}" for k in range(width)]
    cells = opening[0][1] if opening and header else []
    words = {k for k, cell in enumerate(cells) if lines.weight(cell) is None}
    used = _columns(lines, names, header is not None, words, weight)
    graph = from_edges(lines, _edges(lines, opening, rows, len(names), used), size, form=form)
    doubtful = weight is None and len(used) > 2 and not lines.attributes
    if doubtful and not _WEIGHT.fullmatch(names[used[2]]) and np.any(graph.weights.data != 1):
        warning = (
            f"the edges are weighted by {names[used[2]]}; give --graph-weight {names[used[2]]} "
            "if that is meant, or --graph-weight none"
        )
        return replace(graph, warnings=[*graph.warnings, warning])
    return graph


def _columns(
    lines: Lines, names: list[str], headed: bool, words: set[int], asked: str | None
) -> list[int]:
    """Those of the two ends, and then that of the weights if there is one."""
    weight = [k for k, name in enumerate(names) if _WEIGHT.fullmatch(name)]
    if asked not in (None, "none"):
        spelled = [{loose(name), str(k + 1), f"col{k + 1}"} for k, name in enumerate(names)]
        weight = [k for k, own in enumerate(spelled) if loose(str(asked)) in own][:1]
        if not weight:
            raise LhmcError(f"{lines.source} has no column '{asked}'; it has {', '.join(names)}")
    rest = [k for k, name in enumerate(names) if k not in weight and name]
    ends = [k for k in rest if _HEADINGS.fullmatch(names[k])]
    if len(ends) > 2:  # an id is then the edge's own
        rest = [k for k in rest if names[k].lower() != "id"]
        ends = [k for k in ends if k in rest]
    ends = ends if len(ends) >= 2 else rest[:2]
    weight = [] if asked == "none" else weight or [k for k in rest if k not in {*ends, *words}]
    if len(ends) != 2 or len(weight) > 1:
        remedy = "name them from, to and weight" if headed else "name its --graph-format"
        raise LhmcError(
            f"{lines.source}: cannot tell which columns hold the edges; {remedy}, "
            "or give --graph-weight"
        )
    return ends + weight


def _edges(
    lines: Lines, opening: list[Line], rest: Iterator[Line], width: int, used: list[int]
) -> Iterator[Edge]:
    for part in (opening, rest):
        for number, cells in part:
            whole = len(cells) == width
            weight = lines.weight(cells[used[2]]) if whole and len(used) > 2 else 1.0
            if not whole or weight is None:
                raise LhmcError(
                    f"{lines.where(number)}: an edge is two nodes, and a weight on every line or "
                    "on none; mend that, or if this is no list of edges name its --graph-format"
                )
            if not all(cells[k] for k in used[:2]) and weight:
                raise LhmcError(
                    f"{lines.where(number)} lacks a node, as a row of totals does; remove it"
                )
            yield cells[used[0]], cells[used[1]], weight


def from_edges(
    lines: Lines, listed: Iterable[Edge], size: int = 0, lone: Iterable[str] = (), form: str = ""
) -> Graph:
    """Each edge once, or each from both ends. ``size`` is the stated number of nodes, if any.

    In the ``form`` dimacs an arc may come twice, and in gwt a node without edges has no line.
    """
    nodes: dict[str, int] = {}
    ends, values = array.array("q"), array.array("d")
    warnings: list[str] = []
    for start, stop, weight in listed:
        if stop in _NO_NODE and not weight:  # how a table says that a node has no neighbour
            nodes.setdefault(start, len(nodes))
            continue
        ends.append(nodes.setdefault(start, len(nodes)))
        ends.append(nodes.setdefault(stop, len(nodes)))
        values.append(weight)
    for name in lone:
        nodes.setdefault(name, len(nodes))
    if not nodes:
        raise LhmcError(f"{lines.source} lists no edges; check the file")
    if missing := [name for name in _NO_NODE if name in nodes]:
        warnings.append(
            f"'{missing[0]}' is taken as a node; if it means none, give that row the weight 0"
        )
    unnamed = range(size - len(nodes) if form == "gwt" and size <= 2 * len(nodes) else 0)
    places, names = _numbered(lines, list(nodes), size, [f"island {k + 1}" for k in unnamed])
    pairs = places[np.array(ends, int).reshape(-1, 2)]
    loops = pairs[:, 0] == pairs[:, 1]  # they are no part of a Laplacian
    (i, j), weights, count = pairs[~loops].T, np.array(values)[~loops], len(names)
    keys, firsts, times = np.unique(i * count + j, return_index=True, return_counts=True)
    if form == "dimacs" and np.any(times > 1):
        warnings.append(
            f"{len(i) - len(keys)} arcs are parallel to others; the first of each counts"
        )
        i, j, weights = i[firsts], j[firsts], weights[firsts]
    elif np.any(times > 1):
        a, b = divmod(int(keys[np.argmax(times)]), count)
        raise LhmcError(
            f"{lines.source} lists the edge from {names[a]} to {names[b]} twice; remove one"
        )
    if not np.isin(j * count + i, keys, assume_unique=True).any():
        i, j, weights = np.r_[i, j], np.r_[j, i], np.r_[weights, weights]
    isolated = 0 if size else count - len(nodes)
    notes = [f"{isolated} of the numbers up to {names[-1]} have no edge, and are isolated nodes"]
    odd = int(loops.any()) + bool(isolated)
    return Graph(sparse(count, i, j, weights), names, odd, notes if isolated else [], warnings)


def _numbered(
    lines: Lines, nodes: list[str], size: int, islands: list[str]
) -> tuple[np.ndarray, Sequence[object]]:
    """Whole numbers that count from 0 or 1 give the order. Other names are as they appear."""
    values = np.array([to_number(name) for name in nodes], float)
    low, high = min(values.min(), 1) if size else values.min(), values.max()
    counting = np.array_equal(values, values.round()) and low in (0, 1)
    if counting and (high < low + size if size else high <= 2 * len(nodes)):
        lines.source.check_size(32.0 * size)
        return values.astype(int) - int(low), range(int(low), int(low + size if size else high + 1))
    if size not in (0, len(nodes) + len(islands)):
        raise LhmcError(f"{lines.source} has the count {size} but {len(nodes)} nodes; mend one")
    return np.arange(len(nodes)), [*nodes, *islands]


def stated_size(first: list[str]) -> int | None:
    """From a line that is the number of nodes, or GeoDa's: a flag, that number and two names."""
    worded = not all(map(number_like, first[2:]))
    geoda = (
        first[0] in ("0", "1")
        and len(first) > 2
        and (worded or (first[0] == "0" and len(first) > 3))
    )
    size = counts(first[1:2] if geoda else first)
    return size[0] if size and len(size) == 1 and size[0] else None


def gwt(lines: Lines, weight: str | None) -> Iterator[Graph]:
    size = stated_size(lines.first[1])
    if size is None:
        raise LhmcError(f"{lines.source} must begin with its number of nodes")
    headed = len(lines.first[1]) > 2  # a bare count is too little to tell it by
    graph = _listed(lines, lines.below_first(), None, weight, size, "gwt" if headed else "")
    if graph.odd and not headed:
        raise LhmcError(f"{lines.source} links a node to itself; remove that line")
    yield replace(graph, odd=0)  # a kernel weights each node with itself


def dimacs(lines: Lines, weight: str | None) -> Iterator[Graph]:
    """``p`` has the counts, and ``e`` or ``a`` an edge. ``c`` and ``n`` are skipped."""
    head = next((cells for _, cells in lines if cells[0] != "c"), [""])
    stated = counts(head[2:]) if head[0] == "p" else None
    if not stated or len(stated) != 2:
        raise LhmcError(f"{lines.source} must begin with p, a word and the two counts")
    rows = [(number, cells[1:]) for number, cells in lines if cells[0] not in ("c", "p", "n")]
    if len(rows) not in (stated[1], 2 * stated[1]):
        raise LhmcError(f"{lines.source} has the count {stated[1]} but {len(rows)} edges; mend one")
    yield _listed(lines, rows, None, weight, stated[0], "dimacs")
