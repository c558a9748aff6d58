"""Any other text: rows of cells, with or without a header."""

from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Table
from lhmc_cli.streams.text.parser import parse


def matches(source: Source) -> bool:
    return True


def read(source: Source) -> Table:
    return parse(source)
