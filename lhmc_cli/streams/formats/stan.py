"""Stan's CSV, whose comments say whether its first rows are warm-up, and where they end."""

import math
import re
from dataclasses import replace

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Table
from lhmc_cli.streams.text.parser import parse

_SETTING = re.compile(r"#\s*(save_warmup|num_warmup|thin|stan_version_major)\s*=\s*(\w+)")


def matches(source: Source) -> bool:
    return bool(re.search(r"^#\s*(stan_version_major|save_warmup)\s*=", source.opening, re.M))


def read(source: Source) -> Table:
    table = replace(parse(source), restarts=True)
    settings: dict[str, str] = {}
    warm_ups: dict[int, int] = {}  # from the first row of a chain to its first draw
    for row, line in table.comments:
        if match := _SETTING.match(line):
            if match[1] == "stan_version_major":
                settings = {}
            settings.setdefault(match[1], match[2].lower())
            if settings.get("save_warmup") in ("1", "true"):
                count, thin = (settings.get(key, "1") for key in ("num_warmup", "thin"))
                if count.isdecimal() and thin.isdecimal():
                    warm_ups[row] = row + math.ceil(int(count) / max(int(thin), 1))
        elif "Adaptation terminated" in line and settings.get("save_warmup") in ("1", "true"):
            warm_ups[max(warm_ups, default=0)] = row
    if not warm_ups:
        return table
    keep = np.ones(len(table), bool)
    for start, stop in warm_ups.items():
        keep[start:stop] = False
    feedback.note(f"{source}: dropped {np.sum(~keep)} rows of Stan warm-up")
    return table.take(np.flatnonzero(keep))
