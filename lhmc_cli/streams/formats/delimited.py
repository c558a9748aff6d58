"""Any other text: rows of cells, with or without a header, alone or inside a log."""

import re

from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Table
from lhmc_cli.streams.text.lines import is_comment
from lhmc_cli.streams.text.log import Log
from lhmc_cli.streams.text.parser import parse, parse_lines


def matches(source: Source) -> bool:
    return True


def read(source: Source) -> Table:
    lines = source.opening.split("\n")[:-1]
    rows = [line for line in lines if re.search(r"\d.?\s*$", line[-3:]) and not is_comment(line)]
    # Of the usual marks, the one that most rows have a few of. Commas may be decimal points.
    sample = rows[:: 1 + len(rows) // 50]
    marks = (
        m
        for m in ";,"
        if 2 * sum(m in line and " " not in line.replace(f"{m} ", "").strip() for line in sample)
        > len(sample)
    )
    separator = next(
        marks, "\t" if 2 * sum("\t" in line for line in sample) > len(sample) else None
    )
    if len(source.opening) > 200 * len(lines) and separator:
        lines = lines[:20]  # enough of a wide table
    if Log(lines, separator).plain and source.options.table is None:
        return parse(source)
    lines = source.text(4).split("\n")
    log = Log(lines, separator)
    return log.read(source) if log.tables else parse_lines(source, lines)
