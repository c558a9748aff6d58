"""Settings that a program prints above its measurements, and then prints again among them.

That marks a new stage of the run, such as production after equilibration, or the next temperature.
"""

import re

import numpy as np

from lhmc_cli.streams.logs.masks import NUMBER, Text, numbers_masked
from lhmc_cli.streams.table import Reprint

# Lines with these words report on the program's progress, and not on what it simulates.
_BOOKKEEPING = re.compile(
    r"(?i)0:0|%|(?<![a-z])(seeds?|time|date|clock|elapsed|wall\w*|took|secs?|seconds|sav\w+|writ\w+"
    r"|wrote|read\w*|load\w*|checkpoint\w*|dump\w*|conf|config\w*|cfg|traj\w*|step|iter\w*|sweep"
    r"|update|block|cycle|frame|sample|file|memory|pid|job|rank|progress|warning"
    r"|count|counter|no|index|id)(?![a-z])"
)
_DIGITS = 5  # significant ones in a setting; a number that has more has been computed
SHORTEST_STAGE = 4  # rows on average; a line that comes more often belongs to the measurements


def reprints(text: Text, lines: np.ndarray, rows_before: np.ndarray, rows: int) -> list[Reprint]:
    """Return the places among a table's rows at which settings from above it are printed again.

    Parameters
    ----------
    text
        The text that holds the lines.
    lines
        The lines of that text that are not measurements, in order.
    rows_before
        For each of those lines, how many of the table's rows come before it.
    rows
        The number of rows in the table.

    Returns
    -------
    list of Reprint
        One for each place, in order. Its ``line`` is the index of the first such line in ``text``.
    """
    masks = text.ids[lines]
    among_rows = (rows_before > 0) & (rows_before < rows)
    places: dict[int, Reprint] = {}
    for mask in np.intersect1d(masks[rows_before == 0], masks[among_rows]).tolist():
        if not _may_be_setting(text.masks[mask]):
            continue
        chosen = (masks == mask) & (rows_before < rows)
        if SHORTEST_STAGE * len(np.unique(rows_before[chosen])) > rows:
            continue
        for reprint in _reprints_of_mask(text, lines[chosen], rows_before[chosen]):
            known = places.setdefault(reprint.row, reprint)
            change = known.change or reprint.change
            places[reprint.row] = Reprint(reprint.row, min(known.line, reprint.line), change)
    return sorted(places.values())


def _may_be_setting(mask: str) -> bool:
    named = NUMBER in mask and re.search(r"[^\W\d]", mask)
    return bool(named and not _BOOKKEEPING.search(mask.lstrip("% ")))


def _reprints_of_mask(text: Text, lines: np.ndarray, rows_before: np.ndarray) -> list[Reprint]:
    """Return each later printing of lines with one mask, or none if they hold computed numbers."""
    printings: dict[int, dict[str, int]] = {}
    for line, row in zip(lines.tolist(), rows_before.tolist(), strict=True):
        printings.setdefault(row, {}).setdefault(" ".join(text.line(line).split()), line)
    result, previous = [], printings.pop(0)
    for row, printed in printings.items():
        change = next((words for words in printed if words not in previous), "")
        if change and _has_computed_number(change, next(iter(previous))):
            return []
        result.append(Reprint(row, min(printed.values()), change))
        previous = printed
    return result


def _has_computed_number(line: str, earlier: str) -> bool:
    """Return whether a number that differs from the earlier line's has too many digits."""
    changed = set(numbers_masked(line)[1]) - set(numbers_masked(earlier)[1])
    digits = (re.sub(r"[eEdD].*|\D", "", number).strip("0") for number in changed)
    return any(len(significant) > _DIGITS for significant in digits)
