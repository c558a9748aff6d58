"""Any other text: rows of cells, with or without a header, alone or inside a log."""

import re

from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.logs.read import Log
from lhmc_cli.streams.logs.records import Record
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Table
from lhmc_cli.streams.text.lines import is_comment, number_like, split
from lhmc_cli.streams.text.parser import parse, parse_lines

_BRACKETS = re.compile(r"\([^()]*\)")
_WIDE = 200  # characters in a line
_ENOUGH = 20  # lines of a wide table, to tell it from a log
_GROWTH = 2  # times its size, that a log takes to hold with the places of its numbers


def matches(source: Source) -> bool:
    return True


def read(source: Source) -> Table:
    lines = source.opening.split("\n")[:-1]
    separator = _separator(lines)
    if len(source.opening) > _WIDE * len(lines) and separator:
        lines = lines[:_ENOUGH]
    opening, unasked = Log("\n".join([*lines, ""]), separator), source.options.table is None
    if opening.uniform and opening.bare and unasked:
        return parse(source)
    text = source.text(_GROWTH)
    log = Log(text, separator)
    worded = all(isinstance(own, Record) or own.tag for own in log.found)
    if not log.found or (log.uniform and worded and unasked):
        try:
            return parse_lines(source, text.split("\n"))
        except LhmcError:  # its other lines fit no table
            if not log.found:
                raise
    return log.read(source)


def _separator(lines: list[str]) -> str | None:
    """The first mark that sets numbers apart in most rows. Commas may be decimal points."""
    sample = (line[:_WIDE] for line in lines[:: 1 + len(lines) // _ENOUGH // 3])
    rows = [
        _BRACKETS.sub("", line)
        for line in sample
        if re.search(r"\d", line) and not is_comment(line)
    ]

    def numbers(line: str, mark: str | None) -> int:
        return sum(map(number_like, split(line, mark)))

    def separates(mark: str, line: str) -> bool:
        tight = " " not in line.replace(f"{mark} ", "").strip()
        return mark in line and numbers(line, mark) > (0 if tight else numbers(line, None))

    for mark in ";,|":
        if 2 * sum(separates(mark, line) for line in rows) > len(rows):
            return mark
    return "\t" if 2 * sum("\t" in line for line in rows) > len(rows) else None
