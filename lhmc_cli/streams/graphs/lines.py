"""The lines of a graph's file, in the dialect of any table, and what a format makes of them."""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import to_number
from lhmc_cli.streams.text.dialect import separator_of
from lhmc_cli.streams.text.lines import is_blank, number_like, split, with_point

Line = tuple[int, list[str]]  # its number, and its cells
_OPENING = 200  # lines that show the layout
_ATTRIBUTES = re.compile(
    r"""([ \t]+|[,;] ?)"?\{.*\}"?[ \t]*$""", re.M
)  # of an edge, as networkx writes them
_TUPLE = re.compile(r"""\([^()\n]*,[^()\n]*\)""")  # the name of a node of networkx's grids
_OTHER_FORMATS = {
    "GML": re.compile(r"(?m)^\s*graph\s*\["),
    "GraphML": re.compile(r"<graphml\b"),
    "GEXF": re.compile(r"<gexf\b"),
    "DOT": re.compile(r"(?m)^\s*(strict\s+)?(di)?graph\b[^\n{]*\s*\{"),
    "Pajek": re.compile(r"(?im)^\*vertices\b"),
}
_WEIGHT = re.compile(r"""['"]weight['"]: *(?:np\.\w+\()?([^,})]+)""")


class Lines:
    """Without comments, and without any title above. It can be gone through many times."""

    def __init__(self, source: Source) -> None:
        self.source, self.text = source, source.text(4)
        for name, mark in _OTHER_FORMATS.items():
            if mark.search(self.text, 0, 2**12):
                raise LhmcError(
                    f"{source} is {name}, which is not read; write it as a list of edges"
                )
        if _TUPLE.search(self.text, 0, 2**16):
            self.text = _TUPLE.sub(
                lambda match: re.sub(r",\s*", "/", match[0]).replace(" ", "_"), self.text
            )
        self.attributes = bool(_ATTRIBUTES.search(self.text, 0, 2**16))
        if self.attributes:
            self.text = _ATTRIBUTES.sub(_weight_alone, self.text)
        self.separator, self.start, self._hashed = None, 0, set[str]()
        opening = [line for _, line in islice(self._filled(), _OPENING)]
        if not opening:
            raise LhmcError(f"{source} lists no nodes; check the file")
        options = replace(source.options, decimal=source.options.decimal or "point")
        self.separator = separator_of(opening, opening[len(opening) // 2 :], source.name, options)
        if "#" in self.text:  # a node whose name begins with # may begin a line too
            self._hashed = {cell for _, cells in self for cell in cells[1:2] if cell[:1] == "#"}
            self._hashed.discard("#")
        self.start = self._after_title()
        self.first = next(iter(self))

    def _filled(self) -> Iterator[tuple[int, str]]:
        for number, line in enumerate(io.StringIO(self.text), 1):
            if number < self.start or is_blank(line):
                continue
            if line.lstrip()[0] not in "#%" or self._cells(line)[0] in self._hashed:
                yield number, line

    def _cells(self, line: str) -> list[str]:
        cells = split(line, self.separator)
        while cells and not cells[-1]:
            cells.pop()
        if self.separator and len(cells) == 1:  # a line of counts may be set apart by blanks
            return split(cells[0], None) if number_like(cells[0].split()[0]) else cells
        return cells or [""]

    def __iter__(self) -> Iterator[Line]:
        return ((number, self._cells(line)) for number, line in self._filled())

    def below_first(self) -> Iterator[Line]:
        return islice(self, 1, None)

    def _after_title(self) -> int:
        """A title is words, and is not as wide as the lines further down."""
        opening = list(islice(self, _OPENING))
        widths = {len(cells) for _, cells in opening[(len(opening) + 1) // 2 :]}
        for number, cells in opening[:-1]:
            indexed = len(cells) > 1 and all(own[0].isdecimal() for _, own in opening[-2:])
            header = indexed and len(cells) + 1 in widths
            if number_like(cells[0]) or len(cells) in widths or cells[0] in ("c", "p") or header:
                return number
        return opening[-1][0]

    def where(self, number: int) -> str:
        return f"{self.source}, line {number}"

    def weight(self, cell: str) -> float | None:
        return to_number(with_point(cell))


def _weight_alone(attributes: re.Match) -> str:
    weight = _WEIGHT.search(attributes[0])
    return f"{attributes[1][0]}{weight[1] if weight else 1}"


@dataclass(frozen=True)
class Graph:
    """One reading of a file. It is ``odd`` by as many things as it must take for slips."""

    weights: Any
    names: Sequence[object]
    odd: float = 0
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def sparse(size: int, rows: Any, columns: Any, weights: Any) -> Any:
    from scipy.sparse import csr_array

    return csr_array((np.asarray(weights, float), (rows, columns)), (size, size))


def counts(cells: list[str]) -> list[int] | None:
    """These cells as whole numbers, if they all are."""
    return list(map(int, cells)) if all(c.isdecimal() and len(c) < 19 for c in cells) else None
