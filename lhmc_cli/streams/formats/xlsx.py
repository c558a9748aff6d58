"""Excel workbooks, through openpyxl. A sheet is read as the CSV that it would be saved as."""

import warnings
import zipfile
import zlib
from dataclasses import replace
from itertools import islice
from typing import Any

from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Table, to_number, to_text
from lhmc_cli.streams.text.parser import parse_lines


def matches(source: Source) -> bool:
    first = (b"[Content_Types].xml", b"_rels/", b"docProps/", b"xl/")
    return source.head.startswith(b"PK\x03\x04") and source.head.startswith(first, 30)


def read(source: Source) -> Table:
    openpyxl = source.library("openpyxl", "an xlsx workbook")
    try:
        with zipfile.ZipFile(source.seekable()) as archive:
            source.check_size(sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(source.seekable(), read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # the stated ones may be wrong, or vast
            sheets = [
                own for own in book.worksheets if any(map(_has_number, islice(own.values, 1000)))
            ]
            sheet = sheets[source.choose([(own.title, "a sheet") for own in sheets])]
            rows = list(sheet.values)
    except LhmcError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, KeyError, ValueError, SyntaxError):
        raise source.damaged("xlsx") from None
    width = max(2, *map(len, rows))  # with two, a comma is never taken for a decimal point
    source.check_size(len(rows) * width)
    lines = [",".join(map(_cell, [*row, *[None] * (width - len(row))])) for row in rows]
    source.options = replace(source.options, decimal="point")
    return parse_lines(source, [*lines, ""])


def _has_number(row: tuple) -> bool:
    return any(to_number(str(cell)) is not None for cell in row)


def _cell(value: Any) -> str:
    text = " ".join(to_text(value).split())
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',;|"') else text
