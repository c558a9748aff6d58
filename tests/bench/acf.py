"""The whole lhmc-acf command on a long series and on wide files, against a script for each peer.

STACIE is left out: it takes seconds for 1e5 points.
"""

import tempfile

import numpy as np
from scipy.signal import lfilter

from tests.bench.peers import PEERS
from tests.bench.timing import commands, table

rng, script = np.random.default_rng(1), "python -m tests.bench.peers"


def report(title, found, ours):
    rows = [(*key, s, s / found[ours][0], peak) for key, (s, peak) in found.items()]
    table(title, ["program", "size", "seconds", "ratio", "peak MB"], rows)


with tempfile.TemporaryDirectory() as folder:
    for size in ("1e7", "1e8"):
        np.savez(f"{folder}/{size}", x=lfilter([1], [1, -0.9], rng.normal(size=int(float(size)))))
    lines = {("lhmc-acf", "1e7"): f"lhmc-acf {folder}/1e7.npz"}
    lines |= {
        (peer, "1e7"): f"{script} {peer} {folder}/1e7.npz" for peer in PEERS if peer != "STACIE"
    }
    lines["lhmc-acf", "1e8"] = f"lhmc-acf {folder}/1e8.npz"
    report("AR(1) at 0.9, points in an NPZ", commands(lines, 2), ("lhmc-acf", "1e7"))

    for width in (500, 5000):
        for chain in range(4):
            draws = lfilter([1], [1, -0.5], rng.normal(size=(1000, width)), axis=0)
            header = ",".join(f"p{j}" for j in range(width))
            np.savetxt(
                f"{folder}/{width}-{chain}.csv", draws, "%.6g", ",", header=header, comments=""
            )
        lines = {
            (name, width): f"{name.replace('ArviZ', f'{script} wide')} {folder}/{width}-?.csv"
            for name in ("lhmc-acf", "lhmc-acf --diagnose --quantiles 5,95", "ArviZ")
        }
        report("Columns in four files of 1000 rows", commands(lines, 2), ("ArviZ", width))

    slices = lfilter([1], [1, -0.5], rng.normal(size=(128, 100_000)))
    np.savez(f"{folder}/slices", **{f"C[{t}]": x for t, x in enumerate(slices)})
    lines = {
        (name, 128): f"{name} {folder}/slices.npz" for name in ("lhmc-acf", "lhmc-acf --covariance")
    }
    report("Slices of 100,000 rows", commands(lines, 2), ("lhmc-acf", 128))
