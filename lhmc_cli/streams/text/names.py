"""The names of columns: from a line above the rows, and the ones that mean a count."""

import re
from itertools import pairwise

from lhmc_cli.streams.text.lines import is_number, split
from lhmc_cli.streams.text.pairs import PLUS_MINUS, error_name

_TIME = (
    r"sweeps?|steps?|time|time ?step|ts|iters?|iterations?|traj|trajectory|cfg|conf|config"
    r"|configuration|cycle|gen|generation|frame|draw|mcs|mc ?step|md ?step|nstep"
)
_COUNT = r"t|it|i|n|index|idx|row|sample|state|unnamed: 0"
_NAME = r"[.#@_ \"]*({})(_*|[ _]*[(\[].*|[ _/](ps|ns|fs|s|nr\.?|no\.?|num|number|id))"
_VERDICT = re.compile(
    r"(not[ _-]?|un|non)?(acc|rej|accept|reject|converge|pass|fail|succe[a-z]*|refuse|keep|kept"
    r"|discard|flip|swap)(p?e?d|s|ure)?|yes|no|true|false|ok|good|bad|[tfynar]"
)
_UNITS = re.compile(r"[\s#%!@,;]*(([(\[][^()\[\]]*[)\]]|-)[\s,;]*)+")
_A_TIME = re.compile(_NAME.format(_TIME))
_A_COUNT = re.compile(_NAME.format(f"{_TIME}|{_COUNT}"))


def is_verdict(word: str) -> bool:
    """An outcome, as ACCEPT is. To take only the rows that have it would bias them."""
    return bool(_VERDICT.fullmatch(word.casefold().strip(".!")))


def means_time(name: str) -> bool:
    return bool(_A_TIME.fullmatch(name.casefold()))


def means_count(name: str) -> bool:
    return bool(_A_COUNT.fullmatch(name.casefold()))


def names_something(line: str) -> bool:
    """Not blank, a rule, a line of units, or one of PLUMED's settings."""
    return bool(re.search(r"\w", line)) and not (line.startswith("#! SET") or are_units(line))


def are_units(line: str) -> bool:
    return (
        len(line) < 2**12 and bool(_UNITS.fullmatch(line)) and line.count("(") + line.count("[") > 1
    )


def names_over(line: str, row: str, separator: str | None) -> list[str]:
    """A name for each cell of the row, or none if the line is no header of it."""
    text = re.sub(r"^\s*[#%!@]+(\s*FIELDS\b)?", lambda match: " " * len(match[0]), line)
    width = len(split(row, separator))
    ways = [split(text, separator), split(text, None), re.sub(r"^\s*\w+:\s", "", text).split()]
    if separator is None and width > 1:
        ways += [split(text, "\t"), split(text, ","), re.split(r"\s{2,}", text.strip())]
        ways += [re.findall(r"\S+(?: [(\[].*?[)\]])?", text), _by_position(text, row)]
    if signs := [j for j, cell in enumerate(split(row, separator)) if PLUS_MINUS.fullmatch(cell)]:
        cells = split(text, separator)
        for j in (j for j in signs if 0 < j <= len(cells)):  # one name for 38.05 +/- 0.38
            cells[j:j] = f"{cells[j - 1]} +/-", error_name(cells[j - 1])
        ways.append(cells)
    found = (cells for cells in ways if len(cells) == width and all(cells[1:]))
    return next((cells for cells in found if not any(map(is_number, cells))), [])


def _by_position(text: str, row: str) -> list[str]:
    """For names with spaces that stand over their columns, ending or starting where those do."""
    words, cells = (list(re.finditer(r"\S+", line)) for line in (text, row))
    if "  " not in text.strip():
        return []
    for side in (1, 0):
        edges = [cell.span()[side] for cell in cells]
        marks = [
            next((i for i, word in enumerate(words) if abs(word.span()[side] - edge) <= 1), -1)
            for edge in edges
        ]
        cuts = [0, *(mark + 1 for mark in marks)] if side else [*marks, len(words)]
        if (cuts[0], cuts[-1]) == (0, len(words)) and all(a < b for a, b in pairwise(cuts)):
            return [text[words[a].start() : words[b - 1].end()] for a, b in pairwise(cuts)]
    return []
