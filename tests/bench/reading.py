"""Logs against the same numbers as CSV, and how often a sound chain is taken for several."""

import tempfile
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from lhmc_cli.tables.series.cycles import hidden_period
from tests.bench.timing import commands, table
from tests.cases import oscillating

LAYOUTS = {
    "CSV": ("Step,Temp,PotEng,Press\n", "{},{:.6f},{:.6f},{:.6f}\n"),
    "a table in a log": (
        "A banner\nrun 9\nStep Temp PotEng Press\n",
        "{:9} {:12.6f} {:12.6f} {:12.6f}\n",
    ),
    "tagged rows": ("A banner\nETITLE: TS A B C\n", "ENERGY: {:9} {:12.6f} {:12.6f} {:12.6f}\n"),
    "words": ("A banner\n", "traj={}, plaq={:.6f}, P=({:.6f},{:.6f})\n"),
    "three lines": ("A banner\n", "Trajectory {}\ndH = {:.6f}\nplaq = {:.6f} rect = {:.6f}\n"),
}

with tempfile.TemporaryDirectory() as folder:
    lines = {}
    for size in (10**5, 10**6):
        values = lfilter([1], [1, -0.5], np.random.default_rng(1).normal(size=(3, size)))
        for number, (name, (head, form)) in enumerate(LAYOUTS.items()):
            path = Path(folder, f"{number}-{size}")
            path.write_text(head + "".join(map(form.format, range(size), *values.tolist())))
            lines[name, size] = f"lhmc-acf {path}"
    found = commands(lines, 2)
    rows = [(*key, s, s / found["CSV", key[1]][0], peak) for key, (s, peak) in found.items()]
    table("Logs", ["layout", "rows", "seconds", "over CSV", "peak MB"], rows)

seeds = range(1000, 6000)
alarms = sum(hidden_period(oscillating(seed)) > 1 for seed in seeds)
table("Oscillating chains taken for several series", ["chains", "alarms"], [(len(seeds), alarms)])
