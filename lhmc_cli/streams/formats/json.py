"""JSON: an array of objects, or one object on each line."""

import json
import math
import re
from typing import IO, Any

from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.output import Output, records, started
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Table, from_records, to_text

_CONTROL = re.compile("[\x7f-\x9f]")  # those that json leaves raw


def matches(source: Source) -> bool:
    return bool(re.match(r'\s*(\[\s*)?\{\s*"', source.opening))


def read(source: Source) -> Table:
    text = source.text(8)
    try:
        lines = (line for line in text.splitlines() if line.strip())
        records = json.loads(text) if text.lstrip()[0] == "[" else list(map(json.loads, lines))
    except (ValueError, RecursionError) as error:
        raise LhmcError(
            f"{source} is truncated or damaged JSON ({error}); write it again"
        ) from None
    if not all(isinstance(record, dict) for record in records):
        raise LhmcError(f"{source} must be a JSON array with an object for each row")
    return from_records(source.name, records)


def write(stream: IO[bytes], output: Output) -> None:
    """An array of objects. JSON has no nan or inf, so they become null and "inf"."""

    def plain(value: Any) -> Any:
        special = isinstance(value, float) and not math.isfinite(value)
        return (to_text(value) or None) if special else value

    blocks, opening = started(output.blocks), "\n"
    stream.write(b"[")
    for block in blocks:
        for row in records(output.names, block):
            record = dict(zip(output.names, map(plain, row), strict=True))
            text = json.dumps(record, ensure_ascii=False)
            text = _CONTROL.sub(lambda match: f"\\u{ord(match[0]):04x}", text)
            stream.write((opening + text).encode(errors="replace"))
            opening = ",\n"
    stream.write(b"\n]\n")
