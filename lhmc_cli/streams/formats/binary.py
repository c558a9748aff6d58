"""Raw records, whose types the user states with --binary."""

import re

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError, UsageError
from lhmc_cli.streams.options import check_width
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Column, Hints, Table, as_real_columns

_ITEM = re.compile(r"([<>=]?)(\d{0,9})([<>=]?)([a-zA-Z?]\w*)")
_MOST_MISSING = 0.1  # the share of a column that may be nan


def layout(text: str) -> tuple[int, list[tuple[np.dtype, int]]]:
    """The offset, and each type with its count. A byte order holds until the next."""
    offset, _, types = text.rpartition(":")
    wrong = UsageError(f"--binary takes [OFFSET:]TYPES, as 8:i4,f8 or >f8 or i4,64f8, not '{text}'")
    order, items = "=", []
    for item in types.split(","):
        if not (match := _ITEM.fullmatch(item.strip())) or not (offset or "0").isdecimal():
            raise wrong
        order = match[1] or match[3] or order
        try:
            items.append((np.dtype(match[4]).newbyteorder(order), int(match[2] or 1)))  # type: ignore[arg-type]
        except (TypeError, ValueError):
            raise wrong from None
        if items[-1][0].kind not in "fiucbV" or not items[-1][0].itemsize * items[-1][1]:
            raise wrong
    return int(offset or 0), items


def matches(source: Source) -> bool:
    return source.options.binary is not None


def read(source: Source) -> Table:
    offset, items = layout(str(source.options.binary))
    width, size = sum(count for _, count in items), sum(own.itemsize * n for own, n in items)
    check_width(source.name, width)
    stream = source.seekable()
    length = stream.seek(0, 2) - offset
    if length <= 0 or length % size:
        raise LhmcError(
            f"{source} has {max(length, 0)} bytes after the first {offset}, which are no whole "
            f"number of records of {size}; check --binary"
        )
    source.check_size(length + 8 * width * (length // size))
    stream.seek(offset)
    record = np.dtype([(f"f{i}", own, (count,)) for i, (own, count) in enumerate(items)])
    rows = np.frombuffer(stream.read(), record)
    fields = (rows[f"f{i}"] for i, (own, _) in enumerate(items) if own.kind != "V")  # V is padding
    columns: dict[str, Column] = {}
    for number, values in enumerate((column for block in fields for column in block.T), 1):
        native = values.astype(values.dtype.newbyteorder("="))
        if native.dtype.kind in "fc":
            _check_floats(native, f"{source}: column {number}")
        columns |= as_real_columns(native, f"col{number}", source.name)
    return Table(source.name, columns, hints=Hints(missing=True))


def _check_floats(values: np.ndarray, label: str) -> None:
    """Refuse bytes that are evidently not floats of this type, and warn of a rare nan.

    Bytes that are read with the wrong type or order give numbers of every size. Integers that are
    read as floats give subnormal numbers, and nan where they are negative.
    """
    limits = np.finfo(values.dtype)
    missing = np.isnan(values)
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    fault = None
    if missing.mean() > _MOST_MISSING:
        fault = f"has nan in {missing.sum()} of its {len(values)} records"
    elif sizes.size and np.ptp(np.log10(sizes.astype(float))) >= limits.maxexp / 5:
        fault = "has numbers of every size"
    elif sizes.size and limits.bits > 16 and sizes.max() < limits.smallest_normal:
        fault = f"has only numbers below {limits.smallest_normal:.0e}"
    if fault:
        raise LhmcError(
            f"{label} {fault}, so these are not its types; "
            "check the types, the offset and the byte order in --binary"
        )
    if missing.any():
        feedback.warn(
            f"{label} has nan in {feedback.counted(int(missing.sum()), 'record')}, the first being "
            f"record {np.argmax(missing) + 1}; a nan is taken as a missing value"
        )
