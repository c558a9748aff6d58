"""A table laid out for a person. On a terminal it fits the width without hiding a column."""

import io
import math
from collections import deque
from itertools import groupby, islice
from typing import IO, Any

import numpy as np
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from lhmc_cli.feedback import bracketed, printable
from lhmc_cli.streams.output import Output, records, size
from lhmc_cli.streams.table import to_text
from lhmc_cli.streams.text.pairs import error_name

MAX_ROWS = 1000
_ENDS = 12  # rows shown at either end of a longer table
_GAP = 2


def _cell(value: Any, digits: int = 7) -> str:
    if isinstance(value, float) and math.isfinite(value):
        return f"{value:.0f}" if 10**digits <= abs(value) + 1 < 1e9 else f"{value:.{digits}g}"
    text = to_text(value)
    if "/" in text and text.replace("/", "").replace(".", "").isdecimal():
        parts = (f"{float(own):.7g}" if own.count(".") == 1 else own for own in text.split("/"))
        runs = ((part, len(list(same))) for part, same in groupby(parts))
        return "/".join(f"{n}x{own}" if n > 3 else "/".join([own] * n) for own, n in runs)
    return printable(text)


def with_error(value: Any, error: Any) -> str:
    known = isinstance(value, float) and isinstance(error, float)
    return (known and bracketed(value, error)) or _cell(value)


def _sample(output: Output) -> tuple[list[tuple], int]:
    """All rows, or those at the two ends, and how many there are."""
    head: list[tuple] = []
    tail: deque[tuple] = deque(maxlen=_ENDS)
    count = 0
    for block in output.blocks:
        if len(head) < MAX_ROWS:
            head += islice(records(output.names, block), MAX_ROWS - len(head))
        end = {name: v[-_ENDS:] if isinstance(v, np.ndarray) else v for name, v in block.items()}
        tail += records(output.names, end)
        count += size(block)
    return head if count <= MAX_ROWS else [*head[:_ENDS], *tail], count


def _texts(names: list[str], rows: list[tuple]) -> tuple[dict[str, list[str]], dict[str, tuple]]:
    """Each column as it is shown, with an error joined to its value; and as it came."""
    values = dict(zip(names, zip(*rows, strict=True), strict=False))
    errors = {n: e for n in values if (e := error_name(n)) in values}
    columns, digits = {}, 7
    for name, cells in values.items():
        if name in errors:
            columns[name] = list(map(with_error, cells, values[errors[name]]))
            digits = 4  # what follows a measurement is a statistic of it
        elif name not in errors.values():
            columns[name] = [_cell(cell, digits) for cell in cells]
    return columns, values


def _is_text(cells: tuple) -> bool:
    return all(isinstance(cell, str | bool) for cell in cells)


def to_terminal(stream: IO[bytes], output: Output) -> None:
    rows, count = _sample(output)
    wrapper = io.TextIOWrapper(stream, "utf-8", "replace", write_through=True)
    try:
        _print(Console(file=wrapper, highlight=False), *_texts(output.names, rows), count)
    finally:
        wrapper.detach()


def to_file(stream: IO[bytes], output: Output) -> None:
    """Every row, as it comes. A column widens if a later batch of rows needs it."""
    rows = (row for block in output.blocks for row in records(output.names, block))
    widths: dict[str, int] = {}
    while batch := list(islice(rows, 10 * MAX_ROWS)):
        columns, values = _texts(output.names, batch)
        first, padded = not widths, []
        for name, cells in columns.items():
            if first:
                cells = [printable(name), *cells]
            widths[name] = width = max(widths.get(name, 0), *map(cell_len, cells))
            justify = str.ljust if _is_text(values[name]) else str.rjust
            padded.append([justify(cell, width + len(cell) - cell_len(cell)) for cell in cells])
        lines = [(" " * _GAP).join(row) for row in zip(*padded, strict=True)]
        if first:
            lines.insert(1, "─" * (sum(widths.values()) + _GAP * (len(widths) - 1)))
        stream.write("".join(f"{line}\n" for line in lines).encode(errors="replace"))


def _print(
    console: Console, columns: dict[str, list[str]], values: dict[str, tuple], count: int
) -> None:
    widths = {n: max(map(cell_len, [printable(n), *cells])) + _GAP for n, cells in columns.items()}

    def fits(names: list[str]) -> bool:
        return sum(widths[name] for name in names) - _GAP <= console.width

    # To make room, cells that every row shares move to a line above: labels first, numbers last.
    names, results = (
        list(columns),
        list(columns).index("observable") if "observable" in columns else 0,
    )
    shared = [name for name in names if len(set(columns[name])) == 1]
    leading = [name for name in shared if names.index(name) < results or not results]
    words = [name for name in shared if isinstance(values[name][0], str) and name != "observable"]
    hoisted: list[str] = []
    for group in (leading if count > 1 or results else [], words, shared if count > 1 else []):
        if not fits(names):
            hoisted += [name for name in group if name in names]
            names = [name for name in names if name not in hoisted]
    if hoisted:
        console.print(Text("  ".join(f"{printable(n)}={columns[n][0]}" for n in hoisted), "dim"))
    # What is still too wide goes in panels, one under the other, each with the labels.
    labels = names[: names.index("observable") + 1] if "observable" in names else names[:1]
    labels = labels if sum(widths[name] for name in labels) < console.width / 2 else names[:1]
    panels = [labels[:]]
    for name in names[len(labels) :]:
        if len(panels[-1]) > len(labels) and not fits([*panels[-1], name]):
            panels.append(labels[:])
        panels[-1].append(name)
    for i, panel in enumerate(panels):
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        for name in panel:
            text = _is_text(values[name])
            table.add_column(
                Text(printable(name)), justify="left" if text else "right", overflow="fold"
            )
        for j, row in enumerate(zip(*(columns[name] for name in panel), strict=True)):
            if j == _ENDS and count > MAX_ROWS:
                table.add_row(*["…"] * len(panel))
            table.add_row(*map(Text, row))
        if i:
            console.print()
        console.print(table)
    if count > MAX_ROWS:
        console.print(Text(f"{count} rows; a pipe, --out or -f csv gives them all", "dim"))
