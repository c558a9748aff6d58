"""How the tools and Python ask for files to be read."""

from collections.abc import Sequence

from lhmc_cli import feedback
from lhmc_cli.errors import UsageError
from lhmc_cli.streams.options import DEFAULT_LIMIT, ReadOptions, parse_size
from lhmc_cli.streams.table import Table, loose
from lhmc_cli.tables.stages import KNOWN


def read_options(
    max_size: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    table: str | None = None,
    match: Sequence[str] | None = None,
    binary: str | None = None,
    *,
    series: bool = False,
) -> ReadOptions:
    mark = {".": "point", ",": "comma"}.get(decimal or "", decimal)
    if mark not in (None, "point", "comma"):
        raise UsageError(f"--decimal takes point or comma, not '{decimal}'")
    if (match or binary is not None) and (table is not None or (match and binary is not None)):
        raise UsageError("--match, --binary and --table each say what to read; give one of them")
    limit = parse_size(max_size or DEFAULT_LIMIT)
    known = frozenset(map(loose, KNOWN))
    return ReadOptions(limit, encoding, mark, known, series, table, tuple(match or ()), binary)


def once_each(tables: list[Table]) -> list[Table]:
    """Without copies, which would make every error too small."""
    found: dict[tuple, Table] = {}
    for table in tables:
        key = (len(table), table.digest() if len(tables) > 1 else "")
        if found.setdefault(key, table) is not table:
            feedback.warn(
                f"{table.source} is given twice, or is the same as {found[key].source}; "
                "it counts once"
            )
    return list(found.values())
