"""The options of reading: what the user may say about a file, and the limits on its size."""

import math
import re
from dataclasses import dataclass

from lhmc_cli.errors import LhmcError, Refused, UsageError
from lhmc_cli.machine import require_memory

# The default of --max-size: an input that unpacks to more is refused.
DEFAULT_MAX_SIZE = "4G"
# A table with more columns is refused.
MAX_COLUMNS = 100_000
# Work on a table takes about this many times the memory of its columns.
_WORKING_COPIES = 3
_BYTES_PER_UNIT = {"": 1, "k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40}


def parse_size(text: str) -> int:
    """Convert a value of --max-size, such as 500M, 1.5GiB or 4096, to a number of bytes.

    The units k, M, G and T are powers of 1024, in any letter case and with or without B or iB.

    Raises
    ------
    UsageError
        If the text is not such a size.
    """
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([kmgt]?)(?:i?b)?", text.strip().lower())
    if not match:
        raise UsageError(f"--max-size takes a size such as 500M or 8G, not '{text}'")
    number, unit = match.groups()
    return int(float(number) * _BYTES_PER_UNIT[unit])


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. An option that is None is guessed from the file, or does not apply.

    Attributes
    ----------
    max_bytes
        The most bytes that an input may unpack to (--max-size).
    encoding
        The encoding of a text (--encoding).
    decimal
        The decimal mark, as "point" or "comma" (--decimal).
    known_names
        Column names that lhmc itself uses, in lower case and without spacing. A line with several
        of them is a header, and a header that has one of them twice is an error.
    drop_cut_line
        Whether a last line that is cut off is dropped with a warning, as it is from a series.
        Otherwise it is an error.
    table
        The name or the number of the table to read, in a file that has several (--table).
    match
        The patterns of the lines to read from a log (--match).
    binary
        The layout of raw binary records (--binary).
    """

    max_bytes: int = parse_size(DEFAULT_MAX_SIZE)
    encoding: str | None = None
    decimal: str | None = None
    known_names: frozenset[str] = frozenset()
    drop_cut_line: bool = False
    table: str | None = None
    match: tuple[str, ...] = ()
    binary: str | None = None

    def check_size(self, source: str, byte_count: float) -> None:
        """Raise Refused if this many bytes of the input called ``source`` are past --max-size."""
        if byte_count > self.max_bytes:
            raise Refused(
                f"{source} unpacks to more than the limit of {self.max_bytes / 2**20:.4g} MiB; "
                "raise --max-size if that is intended"
            )

    def check_memory(self, source: str, byte_count: float) -> None:
        """Raise Refused if the input called ``source`` cannot have this many bytes of columns.

        They must be within --max-size, and there must be enough memory to work on them.
        """
        self.check_size(source, byte_count)
        require_memory(
            source,
            _WORKING_COPIES * byte_count,
            "thin it, or give fewer columns",
            max_bytes=math.inf,
        )


def check_width(source: str, column_count: int) -> None:
    """Raise Refused if the input called ``source`` has more than ``MAX_COLUMNS`` columns."""
    if column_count > MAX_COLUMNS:
        raise Refused(
            f"{source} has {column_count} columns, past the limit of {MAX_COLUMNS}; "
            "cut some out, or transpose it if each row is a series"
        )


class EmptyInput(LhmcError):
    """A file or a pipe has no content."""


def empty_input_error(source: str) -> LhmcError:
    """Return the error for an input that holds nothing, for the caller to raise."""
    return EmptyInput(f"{source} is empty; check the file, or the command before this one")
