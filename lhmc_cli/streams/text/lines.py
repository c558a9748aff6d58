"""Single lines of text: their cells, and whether one is a comment, a message or a row."""

import csv
import re
import unicodedata
from collections.abc import Collection

from lhmc_cli.streams.table import to_number
from lhmc_cli.streams.text.pairs import real_and_imaginary, value_and_error
from lhmc_cli.streams.text.thousands import ungrouped

COMMA_NUMBER = re.compile(r"[-+\u2212]?\d*,\d+([eEdD][-+]?\d+)?")
MISSING = ("na", "n/a", "null", "none", "missing", "?", "-")
_COMMENT = ("#", "%", "!", "&", '"#')
_GRACE = re.compile(
    r"@(\s|(type|target|with|version|page|map|default|timestamp \w|[gsr]\d+)\b(?![,;]))", re.I
)
_NUMBER_LIKE = re.compile(
    r"[-+\u2212]?(\.?\d[-+.,()\deEdD]*|nan|inf|infinity)|\*{3,}|#\S+|\(?00[ij]\)?", re.I
)
_DECIMAL = re.compile(r"[-+]?\d*\.\d")


def split(line: str, separator: str | None) -> list[str]:
    """The cells of a line. A separator of None is any run of white space."""
    if '"' in line:
        text = line if separator else line.strip().replace("\t", " ")
        try:
            [cells] = csv.reader([text], delimiter=separator or " ", skipinitialspace=True)
        except csv.Error:
            cells = [line]
    else:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def is_blank(line: str) -> bool:
    return not line.strip(' \t\r\n\f\x1a\xa0\ufeff,;"')


def with_point(cell: str) -> str:
    """A cell with decimal commas as one with points; parts of a ratio such as 1,8/1,2 too."""
    if "," in cell and all(COMMA_NUMBER.fullmatch(p) or "," not in p for p in cell.split("/")):
        return cell.replace(",", ".")
    return cell


def is_number(cell: str) -> bool:
    """Return whether a cell is a number, a value with its error, or a complex number."""
    cell = with_point(cell)
    if to_number(cell) is not None or ungrouped(cell) != cell:
        return True
    return bool(value_and_error(cell) or real_and_imaginary(cell))


def is_comment(line: str) -> bool:
    text = line.lstrip()
    spreadsheet_error = text.startswith(("#N/A", "#DIV", "#VAL", "#NUM", "#REF"))
    return (text.startswith(_COMMENT) and not spreadsheet_error) or bool(_GRACE.match(text))


def number_like(cell: str) -> bool:
    """A number, or what stands where one has gone wrong."""
    cell = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    if _NUMBER_LIKE.fullmatch(cell) or real_and_imaginary(cell):
        return True
    return cell.lower() in MISSING or ungrouped(cell) != cell


def is_message(cells: list[str], width: int, labels: Collection[str], spaced: bool) -> bool:
    """Whether a line among rows of this width is text, and not a damaged row. In doubt it is a row.

    ``labels`` are what the rows begin with, if not with a number. ``spaced`` cells are words.
    """
    if cells[0] in labels or not "".join(cells).replace("\t", "").isprintable():
        return False
    numbers = list(map(number_like, cells))
    if not spaced:
        prose = " " in cells[0] and not any(cells[1:]) and not number_like(cells[0].split()[0])
        return prose or not (len(cells) == width or any(numbers) or _DECIMAL.match(cells[0]))
    few = 2 * sum(numbers) < len(cells)
    if numbers[0] or _DECIMAL.match(cells[0]):
        return few and 2 < len(cells) != width and not (numbers[1] or _DECIMAL.match(cells[1]))
    if len(cells) == width:
        return few and width > 1
    return few or not (labels or any(map(str.isdigit, cells[0])) or any(map(_DECIMAL.match, cells)))
