"""JSON. We write an array with an object for each row, and read columns and plain lists too."""

import json
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.formats import pyerrors
from lhmc_cli.streams.options import check_width
from lhmc_cli.streams.output import Output, records, started
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Hints, Table, as_column, from_records, to_text, unique_names

_OPENING = re.compile(r'\s*(\[\s*)*(\{\s*"|\[\s*(-?\d[-+.\deE]*|NaN|null)\s*,)')
_VISIBLE = re.compile(r"\S")
_CONTROL = re.compile("[\x7f-\x9f]")  # those that json leaves raw
_LABEL = re.compile(r"[-+.\d:TZ e]+")
_TALL = 4  # times as many rows as columns, for a list of lists to be rows
_MANY = 50  # keys, for any words to be the labels of rows


def matches(source: Source) -> bool:
    return bool(_OPENING.match(source.start))


def read(source: Source) -> Table:
    text, decoder, values = source.text(4), json.JSONDecoder(), []
    try:
        end = 0
        while match := _VISIBLE.search(text, end):  # one value, or one on each line
            value, end = decoder.raw_decode(text, match.start())
            values.append(value)
    except (ValueError, RecursionError) as error:
        raise LhmcError(
            f"{source} is truncated or damaged JSON ({error}); write it again"
        ) from None
    if len(values) > 1 and all(isinstance(value, list) for value in values):
        rows = (
            [value for own in values for value in own]
            if isinstance(next(iter(values[0]), 0), dict)
            else [_flat(v) for v in values]
        )
        return _table(source, rows)
    return _table(source, values if len(values) > 1 else values[0])


def _table(source: Source, value: list | dict) -> Table:
    if isinstance(value, list) and value and all(isinstance(row, dict) for row in value):
        return from_records(source.name, [_flat(row) for row in value])
    if isinstance(value, list):
        table = _columns(source, {"": value})
        shape = np.shape(table.arrays.get("", ()))
        tall = len(shape) == 2 and shape[0] > _TALL * shape[1]
        return replace(table, hints=Hints(axes="draw,column")) if tall else table
    if "obsdata" in value:
        return pyerrors.table(source, value)
    if isinstance(value.get("columns"), list) and isinstance(value.get("data"), list):  # pandas
        return _table(
            source,
            [dict(zip(map(str, value["columns"]), row, strict=False)) for row in value["data"]],
        )
    if set(value) == {"name", "index", "data"}:  # a Series, split
        return _columns(source, {to_text(value["name"]): value["data"]})
    if "schema" in value and isinstance(value.get("data"), list):
        return _table(source, value["data"])
    if _is_index(value) and not _is_pandas_default(value):
        return _table(source, list(value.values()))
    lists = dict(_lists(value))
    records = [name for name, own in lists.items() if isinstance(own[0], dict)]
    if records:
        chosen = source.choose([(name, f"{len(lists[name])} rows") for name in records])
        return _table(source, lists[records[chosen]])
    return _columns(source, lists) if lists else _table(source, [value])


def _is_index(value: dict) -> bool:
    """Whether its keys label rows, as pandas writes them: numbers or dates, and more of them than
    each row has cells.
    """
    widths = [len(own) if isinstance(own, dict) else 1 for own in value.values()]
    if not value or any(isinstance(own, list) for own in value.values()):
        return False
    labels = all(map(_LABEL.fullmatch, value))
    return len(value) > max(widths) * (1 if labels else _TALL) and (labels or len(value) > _MANY)


def _is_pandas_default(value: dict) -> bool:
    """Numbers label both levels. pandas puts columns outside, unless it is told otherwise; only
    far more of them than of the inner ones speak against that.
    """
    first = next(iter(value.values()))
    numbered = isinstance(first, dict) and all(map(str.isdecimal, [*value, *first]))
    return numbered and len(value) <= _TALL * len(first)


def _flat(value: Any, name: str = "") -> dict[str, Any]:
    """A cell for each item within a row, as x.1 or x.y."""
    if not isinstance(value, dict | list):
        return {name: value}
    items = value.items() if isinstance(value, dict) else enumerate(value, 1)
    prefix = f"{name}." if name else "col" if isinstance(value, list) else ""
    return {n: cell for key, own in items for n, cell in _flat(own, f"{prefix}{key}").items()}


def _lists(value: dict, prefix: str = "") -> Iterator[tuple[str, list]]:
    """At any depth. pandas writes a list as an object with the keys "0", "1" and so on."""
    for key, own in value.items():
        if isinstance(own, dict) and own and (all(map(str.isdecimal, own)) or _is_index(own)):
            own = list(own.values())
        if isinstance(own, dict):
            yield from _lists(own, f"{prefix}{key}.")
        elif isinstance(own, list) and own:
            yield prefix + key, own


def _columns(source: Source, lists: dict[str, list]) -> Table:
    arrays = {}
    for name, cells in lists.items():
        try:
            arrays[name] = np.array(cells, float)
        except (ValueError, TypeError, OverflowError):
            if any(isinstance(cell, list | dict) for cell in cells):
                raise LhmcError(
                    f"{source}: the lists in '{name}' are not numbers in rows of one length; "
                    "give each chain a file"
                ) from None
            arrays[name] = np.array(cells, object)
    if len({array.shape for array in arrays.values()}) == 1 and all(
        a.ndim == 1 for a in arrays.values()
    ):
        check_width(source.name, len(arrays))
        columns = (as_column(array, name, source.name) for name, array in arrays.items())
        return Table(source.name, dict(zip(unique_names(list(arrays)), columns, strict=True)))
    return Table(source.name, {}, arrays=arrays)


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
