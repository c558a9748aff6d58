"""Stan's CSV, after the appendix on it in the CmdStan guide.

Its comments say what made the rows, and whether the first of them are warm-up.
"""

import math
import re
from itertools import pairwise

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Hints, Table
from lhmc_cli.streams.text.parser import parse

_SETTING = re.compile(r"#\s*(\w+)\s*=\s*(\w+)")
_CHAINS = ("sample", "sampling", "generate_quantities")


def matches(source: Source) -> bool:
    return bool(
        re.search(
            r"^(#\s*(stan_version_major|save_warmup)\s*=|lp__,)", source.opening[: 2**16], re.M
        )
    )


def read(source: Source) -> Table:
    table = parse(source)
    runs: list[tuple[int, dict[str, str]]] = [(0, {})]  # each with its first row
    for row, line in table.comments:
        if match := _SETTING.match(line):
            if match[1] == "stan_version_major" and runs[-1][1]:
                runs.append((row, {}))
            runs[-1][1].setdefault(match[1], match[2].lower())
        elif "Adaptation terminated" in line:
            runs[-1][1]["adapted"] = str(row)
    keep = np.ones(len(table), bool)
    for (start, settings), (stop, _) in pairwise([*runs, (len(table), {})]):
        keep[start : min(start + _warm_up(settings, start, stop), stop)] = False
    methods = {settings.get("method", "sample") for _, settings in runs} - set(_CHAINS)
    if not methods and table.has("log_p__", "log_g__"):
        methods = {"variational"}
    why = f"it is the output of Stan's method {min(methods)}" if methods else None
    table.hints = Hints(restarts=True, nonfinite=True, no_chain=why)
    if keep.all():
        return table
    feedback.note(f"{source}: dropped {np.sum(~keep)} rows of Stan warm-up")
    return table.take(np.flatnonzero(keep))


def _warm_up(settings: dict[str, str], start: int, stop: int) -> int:
    """In rows. ``fixed_param`` writes none, and a model without parameters uses it unannounced."""

    def rows(*names: str) -> int:
        texts = (
            next((settings[name] for name in names if name in settings), ""),
            settings.get("thin", "1"),
        )
        return (
            math.ceil(int(texts[0]) / max(int(texts[1]), 1))
            if all(map(str.isdecimal, texts))
            else 0
        )

    fixed = "fixed_param" in (settings.get("algorithm"), settings.get("sampler_t"))
    if fixed or settings.get("save_warmup") not in ("1", "true"):
        return 0
    if "adapted" in settings:
        return int(settings["adapted"]) - start
    return 0 if stop - start == rows("num_samples") else rows("num_warmup", "warmup")
