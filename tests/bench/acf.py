"""The whole lhmc-acf command on a long series, against a script for each peer."""

import tempfile

import numpy as np
from scipy.signal import lfilter

from tests.bench.peers import PEERS
from tests.bench.timing import commands, table

with tempfile.TemporaryDirectory() as folder:
    for name, n in [("long", 10**7), ("longer", 10**8)]:
        np.savez(
            f"{folder}/{name}", x=lfilter([1], [1, -0.9], np.random.default_rng(1).normal(size=n))
        )
    lines = {("lhmc-acf", 10**7): f"lhmc-acf {folder}/long.npz"}
    lines |= {
        (peer, 10**7): f"python -m tests.bench.peers {peer} {folder}/long.npz" for peer in PEERS
    }
    lines["lhmc-acf", 10**8] = f"lhmc-acf {folder}/longer.npz"
    found = commands(lines)
ours = found["lhmc-acf", 10**7][0]
rows = [
    (name, f"{n:.0e}", s, s / ours, peak, peak / (8e-6 * n))
    for (name, n), (s, peak) in found.items()
]
table(
    "AR(1) at 0.9, from NPZ",
    ["program", "points", "seconds", "ratio", "peak MB", "over the data"],
    rows,
)
