"""Patterns that recur, as columns that are named by the words before their numbers."""

import re
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.logs.patterns import FEWEST, NUMBER, Pattern, Text, grouped, merged, tokens
from lhmc_cli.streams.table import Column, Table, unique_names
from lhmc_cli.streams.text.lines import is_comment

_SAMPLE = 200  # rows that show what kind of number a place holds
_CLOCK = re.compile(r"0:0:0")
# A name is the last phrase before its number: words, with any unit in brackets.
_WORD = r"[\w'%|][\w'%|./^*+-]*(?:\([\w /^*%.+-]+\)|\[[^\W\d][\w /^*%.+-]*\])?"
_PHRASE = re.compile(rf"{_WORD}(?:[ ,]{_WORD})*")
_PAIR = re.compile(r"\( ?0 ?, ?0 ?\)")  # a complex number
_CLOSING_TAG = re.compile(r"</[^>]*>")


@dataclass(frozen=True)
class Record:
    """``words`` are the text around the numbers at ``places``; other numbers are part of that text.

    ``measured`` are the places of those that neither stay the same nor only rise.
    """

    rows: np.ndarray
    mask: str
    places: list[int]
    words: list[str]
    measured: list[int]

    @property
    def title(self) -> str:
        """The pattern, as a person is shown it."""
        title = " ".join("#".join(self.words).split())
        return re.sub(r"(\S)\1{3,}", r"\1\1", re.sub(r"#( #){3,}", "# … #", title))


def records(text: Text, taken: np.ndarray, tables: list[np.ndarray]) -> list[Record]:
    """Of all the lines but those ``taken``, among which are the rows of these tables."""
    free = [Pattern(own.mask, own.rows[~taken[own.rows]]) for own in text.patterns]
    free = [own for own in free if len(own.rows) and not is_comment(own.mask)]
    patterns = _with_variants([part for own in free for part in _by_suffix(text, own)], tables)
    found = [_record(text, own) for own in patterns if len(own.rows) >= FEWEST]
    return sorted((own for own in found if own.places), key=lambda own: own.rows[0])


def _suffixes(mask: str) -> list[int]:
    """The places of numbers that end a word, as in g5 or cfg_100."""
    before = mask.split(NUMBER)[:-1]
    return [place for place, words in enumerate(before) if re.search(r"[^\W\d]$", words)]


def _by_suffix(text: Text, pattern: Pattern) -> list[Pattern]:
    """A suffix that takes a few values makes as many words, and so as many patterns."""
    groups = [pattern.rows]
    for place in _suffixes(pattern.mask) if len(pattern.rows) >= FEWEST else []:
        finer = [rows[own] for rows in groups for own in grouped(text.spelled(rows, place))]
        if FEWEST * len(finer) <= len(pattern.rows):
            groups = finer
    return [Pattern(pattern.mask, rows) for rows in groups]


def _with_variants(patterns: list[Pattern], tables: list[np.ndarray]) -> list[Pattern]:
    """Join the patterns that differ in a word, or in their last words, and stand in for each other.

    Lines that say ACCEPT and lines that say REJECT are one series: either alone would be biased.
    """
    families: dict[tuple, list[int]] = {}
    for n, pattern in enumerate(patterns):
        own = tokens(pattern.mask)
        end = len(own) - own[::-1].index(NUMBER)
        gapped = [(*own[:i], None, *own[i + 1 : end]) for i in range(end) if own[i][0].isalpha()]
        glued = pattern.mask.rpartition(NUMBER)[2][:1].isalpha()
        for key in [] if glued else [own[:end], *gapped]:
            families.setdefault(key, []).append(n)
    left = dict(enumerate(patterns))
    recurring = [own for own in patterns if len(own.rows) >= FEWEST]
    for members in families.values():
        family = [left[n] for n in members if n in left]
        if len(family) > 1 and sum(len(own.rows) for own in family) >= FEWEST:
            others = [own.rows for own in recurring if not any(own is patterns[n] for n in members)]
            if _stand_in([own.rows for own in family], others + tables):
                for n in members:
                    left.pop(n, None)
                left[members[0]] = Pattern(_either(family), merged(own.rows for own in family))
    return list(left.values())


def _either(family: list[Pattern]) -> str:
    """The usual mask, with ACCEPT/REJECT where the others have another word."""
    usual = max(family, key=lambda own: len(own.rows)).mask
    for words in zip(*(tokens(own.mask) for own in family), strict=False):
        if len(set(words)) > 1 and all(map(str.isalpha, words)):
            either = "/".join(sorted(set(words)))
            return re.sub(rf"\b({'|'.join(words)})\b", either, usual, count=1)
    return usual


def _stand_in(family: list[np.ndarray], others: list[np.ndarray]) -> bool:
    """Whether they come in no fixed order, and together are in step with the rest of the log."""
    together, usual = merged(family), max(family, key=len)
    runs = np.diff(np.flatnonzero(np.diff(np.isin(together, usual))))
    in_turn = len(runs) >= 6 and np.mean(runs[2:] == runs[:-2]) > 0.9
    if in_turn or not len(runs):
        return False

    def misses(rows: np.ndarray, other: np.ndarray) -> int:
        return len(other) - 1 - int(np.sum(np.diff(np.searchsorted(rows, other)) == 1))

    alike = [own for own in others if abs(len(own) - len(together)) <= 2 + len(together) // 50]
    return not others or any(misses(together, own) < misses(usual, own) for own in alike)


def _record(text: Text, pattern: Pattern) -> Record:
    sample = pattern.rows[:: 1 + len(pattern.rows) // _SAMPLE]
    mask, pieces = pattern.mask, pattern.mask.split(NUMBER)
    in_words = set(_suffixes(mask))
    clocks = {mask.count(NUMBER, 0, m.start()) + k for m in _CLOCK.finditer(mask) for k in range(3)}
    places, words, measured = [], [pieces[0]], []
    for place, after in enumerate(pieces[1:]):
        cells = text.spelled(sample, place)
        fixed = bool(np.all(cells == cells[0]))
        column = Table("", {"x": text.column(sample, place)})
        if place in clocks or not column.is_numeric("x") or (fixed and place in in_words):
            words[-1] += (cells[0].decode() if fixed else "") + after
            continue
        places.append(place)
        words.append(after)
        if is_measured(column.floats("x")) or (fixed and _varies(text, pattern.rows, place)):
            measured.append(place)
    return Record(pattern.rows, mask, places, words, measured)


def _varies(text: Text, rows: np.ndarray, place: int) -> bool:
    cells = text.spelled(rows, place)
    return bool(np.any(cells != cells[0]))


def is_measured(values: np.ndarray) -> bool:
    """Not constant, and no counter or clock, which fall back only at a restart."""
    steps = np.diff(values)
    rises, falls = np.sum(steps > 0), np.sum(steps < 0)
    return bool(falls > 0.1 * rises) if rises >= FEWEST - 1 else bool(rises or falls)


def phrases(words: str) -> list[str]:
    found = _PHRASE.findall(_CLOSING_TAG.sub(";", words).replace("--", ";"))
    return [own.replace(",", " ").strip("./|") for own in found if re.search(r"[^\W\d_]", own)]


def _names(record: Record) -> list[str]:
    """Numbers with no words between them share a name, and are told apart by their place."""
    words, stems, stem = record.words, [], ""
    for before in words[:-1]:
        stem = (phrases(before) or [stem])[-1]
        stems.append(stem)
    names: list[str] = []
    for stem, members in groupby(range(len(stems)), stems.__getitem__):
        shared = list(members)
        measured = [j for j in shared if record.places[j] in record.measured]
        after = phrases(words[-1]) if len(shared) == len(stems) else []
        stem = stem or (after or ["col"])[0]
        own = {j: f"{stem}.{k}".replace("col.", "col") for k, j in enumerate(shared, 1)}
        if len(shared) == 1 or len(measured) == 1:
            own[(measured or shared)[0]] = stem
        for j in shared[:-1]:
            if _PAIR.search(NUMBER.join(words[j : j + 3])):
                index = f".{j - shared[0] + 1}" * (len(measured) > 2)
                own[j], own[j + 1] = f"{stem}{index}.re", f"{stem}{index}.im"
        names += own.values()
    return names


def as_table(source: str, text: Text, record: Record) -> Table:
    """``aliases`` give each number the name that it has as a cell between blanks, as col4."""
    rows, names = record.rows, unique_names(_names(record))
    columns: dict[str, Column] = {
        name: text.column(rows, place) for name, place in zip(names, record.places, strict=True)
    }
    cells = [j for j, cell in enumerate(record.mask.split(), 1) for _ in range(cell.count(NUMBER))]
    aliases = {f"col{cells[place]}": name for name, place in zip(names, record.places, strict=True)}
    return Table(source, columns, lambda row: int(rows[row]) + 1, aliases=aliases)


def check_whole(source: str, text: Text, record: Record, taken: np.ndarray) -> None:
    """Refuse a line among the record's that begins as they do, but has lost or gained a number."""
    if not record.measured:
        return
    mask = text.mask(record.rows[0])
    lead, usual = tokens(NUMBER.join(mask.split(NUMBER)[: record.measured[0] + 1])), tokens(mask)
    for pattern in text.patterns + _bare(text, lead):
        own = tokens(pattern.mask)
        goes_on = own[len(lead) : len(lead) + 1] in [(), (NUMBER,)]
        glued = re.search(r"0[^\W\d]", pattern.mask) and not re.search(r"0[^\W\d]", record.mask)
        if lead and own[: len(lead)] == lead and goes_on:
            rows = pattern.rows[~taken[pattern.rows]]
            rows = rows[(record.rows[0] < rows) & (rows < len(text) - 1)]
            cut = own == usual[: len(own)] or own[: len(usual)] == usual
            if len(rows) and (glued or cut and own.count(NUMBER) != usual.count(NUMBER)):
                raise LhmcError(
                    f"{source}, line {rows[0] + 1}: it begins as the {len(record.rows)} lines "
                    f"'{record.title[:60]}' do, but is damaged; mend or remove that line"
                )


def _bare(text: Text, lead: tuple[str, ...]) -> list[Pattern]:
    """Lines that stop before the first number."""
    found = [n for n, mask in enumerate(text.masks) if NUMBER not in mask and tokens(mask) == lead]
    return [Pattern(text.masks[n], np.flatnonzero(text.ids == n)) for n in found]
