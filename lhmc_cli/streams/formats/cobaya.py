"""Cobaya's chains, where ``weight`` says for how many steps a row stood."""

import re
from dataclasses import replace

from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Hints, Table
from lhmc_cli.streams.text.parser import parse


def matches(source: Source) -> bool:
    return bool(re.search(r"^#?\s*weight[\s,]+minuslogpost\b", source.opening[: 2**16], re.M))


def read(source: Source) -> Table:
    return replace(parse(source), hints=Hints(weights="weight", restarts=True))
