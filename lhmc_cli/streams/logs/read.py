"""Reading a log by the patterns that the user states, or by those that its lines suggest."""

import re
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError, UsageError
from lhmc_cli.streams.logs import digits, records
from lhmc_cli.streams.logs.guess import Log, Proposal, numbered, proposals, short
from lhmc_cli.streams.logs.masks import NUMBER, Text, merged
from lhmc_cli.streams.logs.matcher import KEY, VALUE, WORD, Matched, Matcher, Pattern, matches
from lhmc_cli.streams.logs.records import Record
from lhmc_cli.streams.logs.sections import Section
from lhmc_cli.streams.logs.steps import Lines, in_step
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Hints, Table, listing
from lhmc_cli.streams.text.lines import is_comment
from lhmc_cli.streams.text.parser import drop_cut_line

_OFFERED = 8  # patterns in a refusal
_TOLD = 50  # patterns whose near misses are looked for
_SPELLED_SIGN = re.compile(r"(?<=[ }=])[-+] ?(?=\{[^{}:]+\})")
_OF_SOLVER = re.compile(
    r"(?i)flop|\b(m?s|secs?|seconds|time|took|iter\w*|resid\w*|solver|cg|[mg]b)\b"
)


def pasted(patterns: Iterable[str]) -> str:
    return " ".join(f"--match {shlex.quote(own)}" for own in patterns)


def with_advice(error: LhmcError, patterns: Sequence[str]) -> LhmcError:
    """A refusal of a log, with the patterns from which to state its layout."""
    if not patterns or "--match" in str(error):
        return error
    return type(error)(f"{error}; or state the layout, from {pasted(patterns[:_OFFERED])}")


def _lines(source: Source, text: Text, found: Matched, title: str, stated: bool) -> Lines:
    """Without a last line that has no newline and may have lost digits."""
    last, flags = len(text) - 1, tuple[str, ...]()
    if found.rows[-1] == last and len(found.rows) > 2 and text.mask(last).endswith(NUMBER):
        rows = found.rows[text.ids[found.rows] == text.ids[last]]
        sizes = np.char.str_len(text.spelled(rows, text.mask(last).count(NUMBER) - 1))
        if len(rows) > 1 and sizes[-1] < sizes[:-1].min():
            flags = drop_cut_line(source.name, last + 1, source.options)
            found = found.take(np.arange(len(found.rows) - 1))
    lines = found.rows
    table = Table(source.name, found.columns, lambda row: int(lines[row]) + 1, flags=flags)
    keys = found.keys
    if keys and len(table.groups(keys)) == len(table) > 2:  # then one of them counts the steps
        counter = max(keys, key=lambda key: len(table.groups([key])))
        keys = tuple(key for key in keys if key != counter or not table.is_numeric(key))
    return Lines(replace(table, hints=Hints(by=keys)), lines, title, stated)


def _as_one(tables: list[Table], patterns: Sequence[str]) -> Table:
    first, *rest = (replace(t, hints=replace(t.hints, patterns=tuple(patterns))) for t in tables)
    return replace(first, siblings=rest)


def _warn_of_other_signs(
    source: Source, matcher: Matcher, pattern: Pattern, taken: np.ndarray
) -> None:
    """Warn if a pattern spells out a number's sign, and so misses lines with the other sign."""
    unsigned = _SPELLED_SIGN.sub("", pattern.text)
    if unsigned == pattern.text:
        return
    rows = merged([np.zeros(0, int), *(lines.rows for lines in matcher.matched(Pattern(unsigned)))])
    if len(missed := rows[~taken[rows]]):
        feedback.warn(
            f"{source}, line {missed[0] + 1}: '{pattern.text}' does not fit, because of a sign; "
            f"left out {len(missed)} such lines, which {pasted([unsigned])} would take too"
        )


def stated(source: Source, text: Text) -> Table:
    patterns, matcher = list(map(Pattern, source.options.match)), Matcher(text)
    if not any(own.values for own in patterns):
        raise UsageError("--match needs a pattern that takes a number, as 'plaq = {plaq}'")
    found, taken = matches(matcher, patterns), np.zeros(len(text), bool)
    names = {name for own in found for name in own.columns}
    for own in found:
        taken[own.rows] = True
    for pattern in patterns:
        if not {own.name for own in pattern.fields if own.kind in (VALUE, KEY, WORD)} <= names:
            raise LhmcError(f"no line of {source} fits --match '{pattern.text}'; check it")
    for pattern in patterns[:_TOLD]:
        if pattern.fields:
            digits.check_match(source, text, pattern, np.flatnonzero(taken))
        if len(missed := matcher.near_misses(pattern, taken)):
            feedback.warn(
                f"{source}, line {missed[0] + 1}: it begins as '{pattern.text}' does, but does not "
                f"fit; left out {len(missed)} such"
            )
        _warn_of_other_signs(source, matcher, pattern, taken)
    parts = [
        _lines(source, text, own, own.pattern.text, True) for own in found if own.pattern.values
    ]
    counts = [own for own in parts if list(own.table.columns) == [*own.table.hints.by, own.counter]]
    chosen = [own for own in parts if not any(own is other for other in counts)] or parts
    return _as_one(in_step(chosen, parts), source.options.match)


def _tell(source: Source, log: Log, chosen: Sequence[Section | Record], parts: list[Lines]) -> None:
    used = sum(len(own.rows) + len(getattr(own, "headers", ())) for own in chosen)
    lines = log.sections.filled
    if (skipped := int(np.sum(~log.text.each(is_comment)[lines])) - used) > 0:
        feedback.note(f"{source}: skipped {feedback.counted(skipped, 'line')} of other text")
    if idle := [f"'{short(own.title)}'" for own in log.records if not own.measured]:
        feedback.note(f"{source}: the numbers in {listing(idle, 3)} only count, or never change")
    if source.options.table is None and (len(chosen) > 1 or isinstance(chosen[0], Record)):
        titles = sorted((own.title for own in parts), key=lambda own: bool(_OF_SOLVER.search(own)))
        shown = listing([f"'{short(own)}'" for own in titles], 6)
        feedback.note(f"{source} is a log; read {shown}; --table picks by any of the words")


def _read(source: Source, log: Log, own: Proposal, found: Matched | None, alone: bool) -> Lines:
    if found is None:
        assert isinstance(own.origin, Section)
        table = log.sections.read(source, own.origin, log.sections.damage(own.origin, log.taken))
        if own.stem:
            numeric = list(filter(table.is_numeric, table.columns))
            table.columns = {name: table.columns[name] for name in numeric}
            names = (
                own.names if len(own.names) == len(numeric) else numbered(own.stem, len(numeric))
            )
            table = table.renamed(dict(zip(numeric, names, strict=True)))
        return Lines(table, own.origin.rows[: len(table)], own.title, not own.stem)
    lines = _lines(source, log.text, found, own.title, False)
    if isinstance(own.origin, Section):
        return lines
    if own.origin.measured:
        records.check_whole(source.name, log.text, own.origin, log.strays)
    for name in lines.table.columns if own.origin.measured and not alone else ():
        if name not in found.keys:
            lines.table.numbers(name)
    return replace(
        lines, table=replace(lines.table, aliases=records.aliases(own.origin, own.names))
    )


def _guessed(source: Source, log: Log, offered: list[Proposal]) -> list[Table]:
    patterns = [Pattern(text) for own in offered for text in own.patterns if own.matched]
    found = {frozenset(own.pattern.values): own for own in matches(Matcher(log.text), patterns)}
    wanted = [own for own in offered if own.chosen]
    parts, anchors, chosen, faults, others = [], [], [], [], []
    for own in offered:
        matched = found[frozenset(own.names)] if own.matched else None
        try:
            lines = _read(source, log, own, matched, len(wanted) == 1)
        except LhmcError as error:
            faults += [(own, error)] if own.chosen else []
            continue
        anchors.append(lines)
        # A table that never changes is a part of the messages.
        if own.chosen and (lines.measured or len(wanted) == 1):
            parts.append(lines)
            chosen.append(own.origin)
        else:
            others.append((own, lines))
    if not parts:
        raise faults[0][1] if faults else LhmcError(f"{source} has no numbers that vary; check it")
    for own, fault in faults:
        feedback.warn(f"left out '{short(own.title)}': {fault}")
    _tell(source, log, chosen, parts)
    counted = any(own.counter and isinstance(p.origin, Section) for p, own in others)
    if (
        len(chosen) == 1
        and isinstance(chosen[0], Section)
        and not (parts[0].table.hints.by or counted)
    ):
        return [parts[0].table]
    return in_step(parts, anchors)


def guessed(source: Source, log: Log) -> Table:
    try:
        offered = proposals(log, log.chosen(source))
    except LhmcError as error:
        raise with_advice(error, log.patterns) from None
    shown = list(dict.fromkeys(text for own in offered for text in own.shown))
    try:
        return _as_one(_guessed(source, log, offered), shown)
    except LhmcError as error:
        raise with_advice(error, shown) from None
