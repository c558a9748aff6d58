"""Any other text: rows of cells, with or without a header, alone or inside a log."""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError, Refused
from lhmc_cli.streams.logs import digits, reports
from lhmc_cli.streams.logs import read as logs
from lhmc_cli.streams.logs.guess import Log
from lhmc_cli.streams.logs.masks import NUMBER, Text
from lhmc_cli.streams.logs.records import Record
from lhmc_cli.streams.options import check_width
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Table
from lhmc_cli.streams.text.lines import is_comment, number_like, split
from lhmc_cli.streams.text.parser import parse, parse_lines

_BRACKETS = re.compile(r"\([^()]*\)")
_SIZE = r"(\d[\d.]*+(?:[eE][-+]?\d+)?)"
_SIGN_APART = re.compile(rf" ([-+]) +(?:{_SIZE} ?\*? ?(?:[ijI]|im)\b|[ijI] ?\*? ?{_SIZE})")
_WIDE = 200  # characters in a line
_ENOUGH = 20  # lines of a wide table, to tell it from a log
_EVEN = 0.7  # the share of a table's lines that have one width
_GROWTH = 2  # times its size, that a log takes to hold with the places of its numbers


def matches(source: Source) -> bool:
    return True


def _in_one_piece(text: str) -> str:
    """Return a text with each complex number as 1.5-2i, and no blanks around its sign."""
    return _SIGN_APART.sub(lambda match: f"{match[1]}{match[2] or match[3]}i", text)


def stated(source: Source) -> Table:
    """Read the lines that fit the patterns of --match."""
    written = source.text(_GROWTH, lines=True)
    text = Text(digits.with_points(written) if source.options.decimal == "comma" else written)
    check_width(source.name, max(mask.count(NUMBER) for mask in text.masks))
    return logs.stated(source, digits.mended(source, text, source.options.match))


def read(source: Source) -> Table:
    """Read a text as one table if a sample shows that it is one, and otherwise as a log."""
    signs_apart = _SIGN_APART.search(source.opening)
    lines = (_in_one_piece(source.opening) if signs_apart else source.opening).split("\n")[:-1]
    check_width(
        source.name, max((len(line.split()) for line in lines if len(line) > _WIDE), default=0)
    )
    separator, unasked = _separator(lines), source.options.table is None
    if len(source.opening) > _WIDE * len(lines) and separator:
        lines = lines[:_ENOUGH]
    sample = "\n".join([*lines, *source.later_lines(), ""])
    log = Log(Text(sample), separator)
    if separator == "," and digits.has_named_thousands(source, log.text):
        log, separator = Log(log.text, None), None
    in_pieces = signs_apart or (log.records and digits.may_be_cut(log.text))
    plain = log.uniform and log.bare and unasked and not in_pieces
    if plain and _parses_alike(source, log, sample):
        return _as_table(source, log, partial(parse, source))
    text = source.text(_GROWTH)
    if signs_apart:
        text = _in_one_piece(text)
    if text != sample:
        log = Log(Text(text), separator)
    if not separator and (mended := digits.mended(source, log.text)) is not log.text:
        log, text = Log(mended, None), mended.lines(0, len(mended))[:-1]
        unasked &= not log.records  # a record's words name its numbers better than a table does
    worded = all(isinstance(origin, Record) or origin.tag for origin in log.found)
    if not log.found or (log.uniform and (worded or log.bare) and unasked):
        with suppress(LhmcError) if log.found else nullcontext():  # its other lines fit no table
            with feedback.held() as release:
                table = _as_table(source, log, partial(parse_lines, source, text.split("\n")))
            if not log.found or not worded or log.is_all_in(table):
                release()
                return table
    if source.options.decimal == "comma" and not log.sections.tables:
        log = Log(Text(digits.with_points(text)), None)
    digits.check_records(source, log.text, [record for record in log.records if record.measured])
    return logs.guessed(source, log)


def _parses_alike(source: Source, log: Log, sample: str) -> bool:
    """Return whether the parser of tables finds the rows and numbers that a sample's records have.

    It may not, if it takes a bar or a comma between the words for the separator of cells.
    """
    if not log.has_other_separators:
        return True
    with suppress(LhmcError), feedback.held():
        return log.is_all_in(parse_lines(source, sample.split("\n")))
    return False


def _as_table(source: Source, log: Log, parser: Callable[[], Table]) -> Table:
    """Read a text as one table. Any lines with words in them are offered as patterns too."""
    try:
        table = parser()
    except Refused:
        raise
    except LhmcError as error:
        rare = [] if log.found or log.separator else log.rare
        raise reports.with_advice(error, reports.patterns_of(rare)) from None
    if log.separator:
        return table
    reports.tell_rare(source, log, [place.line for place in table.reprints])
    if not any(isinstance(origin, Record) or origin.tag for origin in log.found):
        return table
    return replace(table, hints=replace(table.hints, patterns=tuple(log.patterns)))


def _heads(line: str, widths: Counter[int]) -> bool:
    return line.count("\t") in widths and "\t" in line and not any(map(number_like, line.split()))


def _drawn(lines: list[str]) -> list[str]:
    """Evenly, but in stretches, since a stride may be that of a log's records."""
    starts = range(0, len(lines), max(_ENOUGH, len(lines) // 4))
    return [line for start in starts for line in lines[start : start + _ENOUGH]]


def _separator(lines: list[str]) -> str | None:
    """The first mark that sets numbers apart in most rows. Commas may be decimal points."""
    sample = (line[:_WIDE] for line in lines[:_ENOUGH] + _drawn(lines[_ENOUGH:]))
    rows = [
        _BRACKETS.sub("", line)
        for line in sample
        if re.search(r"\d", line) and not is_comment(line)
    ]

    def numbers(line: str, mark: str | None) -> int:
        return sum(map(number_like, split(line, mark)))

    def separates(mark: str, line: str) -> bool:
        tight = " " not in line.replace(f"{mark} ", "").strip()
        return mark in line and numbers(line, mark) > (0 if tight else numbers(line, None))

    def tabular(mark: str) -> bool:
        """A log has words among its numbers, and lines of several widths."""
        worded = 2 * sum(not number_like(split(line, mark)[0] or "0") for line in rows) > len(rows)
        widths = Counter(len(split(line, mark)) - 1 for line in rows if len(line) < _WIDE - 1)
        if worded and mark == "\t" and not any(_heads(line, widths) for line in lines[:_ENOUGH]):
            return False  # its tabs are blanks like any other
        return not worded or max(widths.values(), default=0) >= _EVEN * widths.total()

    for mark in ";,|":
        if 2 * sum(separates(mark, line) for line in rows) > len(rows):
            return mark if tabular(mark) else None
    return "\t" if 2 * sum("\t" in line for line in rows) > len(rows) and tabular("\t") else None
