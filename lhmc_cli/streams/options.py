"""How to read: what the user may say about a file, and the limit on its size."""

import math
import re
from dataclasses import dataclass

from lhmc_cli.errors import LhmcError, Refused, UsageError
from lhmc_cli.machine import allow_memory

DEFAULT_LIMIT = "4G"
MAX_COLUMNS = 100_000
_UNITS = {"": 1, "k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40}


def parse_size(text: str) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([kmgt]?)(?:i?b)?", text.strip().lower())
    if not match:
        raise UsageError(f"--max-size takes a size such as 500M or 8G, not '{text}'")
    return int(float(match[1]) * _UNITS[match[2]])


@dataclass(frozen=True)
class ReadOptions:
    """``known`` are column names that mark a header. A series may ``drop_cut_line``."""

    limit: int = parse_size(DEFAULT_LIMIT)
    encoding: str | None = None
    decimal: str | None = None
    known: frozenset[str] = frozenset()
    drop_cut_line: bool = False
    table: str | None = None
    match: tuple[str, ...] = ()
    binary: str | None = None

    def check_size(self, source: str, size: float) -> None:
        if size > self.limit:
            raise Refused(
                f"{source} unpacks to more than the limit of {self.limit / 2**20:.4g} MiB; "
                "raise --max-size if that is intended"
            )

    def check_held(self, source: str, size: float) -> None:
        """For bytes that will be held as columns. To work on them takes some three times that."""
        self.check_size(source, size)
        allow_memory(source, 3 * size, "thin it, or give fewer columns", most=math.inf)


def check_width(source: str, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise Refused(
            f"{source} has {columns} columns, past the limit of {MAX_COLUMNS}; "
            "cut some out, or transpose it if each row is a series"
        )


def empty(source: str) -> LhmcError:
    return LhmcError(f"{source} is empty; check the file, or the command before this one")
