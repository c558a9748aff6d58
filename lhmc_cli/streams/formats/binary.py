"""Raw records, whose types the user states with --binary."""

import re

import numpy as np

from lhmc_cli.errors import LhmcError, UsageError
from lhmc_cli.streams.options import check_width
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Column, Table, as_real_columns

_ITEM = re.compile(r"([<>=]?)(\d{0,9})([<>=]?)([a-zA-Z?]\w*)")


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
    for j, values in enumerate((own for block in fields for own in block.T), 1):
        native = values.astype(values.dtype.newbyteorder("="))
        sizes = np.abs(native[native != 0]) if native.dtype.kind == "f" else np.ones(0)
        if (
            sizes.size
            and not np.ptp(np.log10(sizes.astype(float))) < np.finfo(native.dtype).maxexp / 5
        ):
            raise LhmcError(
                f"{source}: column {j} has nan, or numbers of every size, so these are not its "
                "types; check the offset and the byte order in --binary"
            )
        columns |= as_real_columns(native, f"col{j}", source.name)
    return Table(source.name, columns)
