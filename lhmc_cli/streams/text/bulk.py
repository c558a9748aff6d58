"""A chunk of plain rows as columns, by a compiled parser. None if any line is not such a row."""

import io
import struct
import warnings

import numpy as np

from lhmc_cli.streams.table import Coded, Column, to_text
from lhmc_cli.streams.text.dialect import Dialect
from lhmc_cli.streams.text.lines import is_comment

_WIDE = 32  # columns
_IN_DECIMALS = b"0123456789+-.eE, \n"


def _exact_floats(version: str) -> dict[str, str]:
    """pandas rounds floats correctly by default from 3.1, and before that on request."""
    return (
        {}
        if tuple(map(int, version.split(".")[:2])) >= (3, 1)
        else {"float_precision": "round_trip"}
    )


def in_bulk(chunk: str, dialect: Dialect) -> list[Column] | None:
    count, width = chunk.count("\n"), len(dialect.names)
    if not chunk.isascii() or "\0" in chunk or "#" in chunk:
        return None
    wide = width >= _WIDE and 2 * sum(dialect.varying) > width
    columns = (_by_numpy(chunk, dialect) if wide else None) or _by_pandas(chunk, dialect, count)
    return columns if columns and (len(columns), len(columns[0])) == (width, count) else None


def _by_numpy(chunk: str, dialect: Dialect) -> list[Column] | None:
    """For a wide table of numbers, where pandas spends more on each column than on its cells."""
    values = _by_orjson(chunk, len(dialect.names)) if dialect.separator == "," else None
    try:
        if values is None:
            lines = chunk.split("\n")
            values = np.loadtxt(lines, delimiter=dialect.separator, comments=None, ndmin=2)
    except ValueError:
        return None
    return list(values.T.copy())


def _by_orjson(chunk: str, width: int) -> np.ndarray | None:
    """Plain decimals between commas are JSON, and its parser is over twice as fast as NumPy's."""
    import orjson

    text = chunk.encode()
    if text.translate(None, _IN_DECIMALS):
        return None
    as_doubles = struct.Struct(f"{width}d").pack
    try:
        rows = [as_doubles(*orjson.loads(b"[%b]" % line)) for line in text.splitlines()]
    except (ValueError, struct.error):  # as for .5, or a row of another length
        return None
    return np.frombuffer(b"".join(rows)).reshape(-1, width)


def _by_pandas(chunk: str, dialect: Dialect, lines: int) -> list[Column] | None:
    separators = lines * (len(dialect.names) - 1)
    if dialect.separator and chunk.count(dialect.separator) != separators:
        return None
    import pandas as pd

    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            frame = pd.read_csv(
                io.BytesIO(chunk.encode()),
                sep=dialect.separator or r"\s+",
                decimal="," if dialect.decimal_comma and dialect.separator != "," else ".",
                header=None,
                names=range(len(dialect.names)),
                index_col=False,
                dtype={j: float if v else "category" for j, v in enumerate(dialect.varying)},
                na_filter=False,
                skipinitialspace=True,
                low_memory=False,
                **_exact_floats(pd.__version__),
            )
    except (ValueError, pd.errors.ParserWarning):
        return None
    columns: list[Column] = []
    for j, (name, varying) in enumerate(zip(dialect.names, dialect.varying, strict=True)):
        if varying:
            columns.append(frame[j].to_numpy(copy=True))
            continue
        labels = [to_text(x).strip() for x in frame[j].cat.categories.tolist()]
        codes = frame[j].cat.codes.to_numpy()
        header = name and name.casefold() in map(str.casefold, labels)
        short = codes.min() < 0 or (not dialect.separator and "" in labels)
        if header or short or any(map(is_comment, labels)):
            return None
        columns.append(Coded(dialect.plain(labels), codes))
    return columns
