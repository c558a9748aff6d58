"""What the benchmarks share. Peers are timed in turn with us, and the best time of each counts."""

import os
import platform
import statistics
import subprocess
import sys
import time
from pathlib import Path

ENV = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
# A small process in between, since a child's peak memory starts from its parent's.
_METER = (
    "import resource, subprocess, sys, time; start = time.perf_counter();"
    "subprocess.run(sys.argv[1], shell=True, check=True, stdout=subprocess.DEVNULL);"
    "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def race(works, rounds=5):
    """The best seconds of each function, over rounds in which they take turns."""
    best = dict.fromkeys(works, float("inf"))
    for _ in range(rounds):
        for name, work in works.items():
            start = time.perf_counter()
            work()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def paired(top, bottom, trials=15):
    """For two pairs of a function and its count: the best nanoseconds for each one counted, and
    the median ratio of adjacent trials, which share the state of the machine.
    """
    times = [race({0: top[0], 1: bottom[0]}, rounds=1) for _ in range(trials)]
    pairs = [(t[0] / top[1] * 1e9, t[1] / bottom[1] * 1e9) for t in times]
    return *map(min, zip(*pairs, strict=True)), statistics.median(a / b for a, b in pairs)


def output(*program):
    """What a program writes. If it fails, end with its last argument and its errors."""
    done = subprocess.run(
        program, env=ENV, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(f"{program[-1]}\n{done.stderr}")
    return done.stdout


def command(line):
    """Seconds and peak megabytes of a shell command."""
    seconds, peak = map(float, output(sys.executable, "-c", _METER, line).split())
    return seconds, peak / (1e6 if platform.system() == "Darwin" else 1e6 / 1024)


def commands(lines, rounds=3):
    """The best seconds of each command, with its peak megabytes."""
    runs = [{name: command(line) for name, line in lines.items()} for _ in range(rounds)]
    return {name: min(one[name] for one in runs) for name in lines}


def table(title, header, rows):
    """Print Markdown, ready for docs/performance.md."""
    print(f"\n{title}\n\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        cells = (
            f"{cell:.3g}"
            if isinstance(cell, float) and cell < 100
            else f"{cell:.0f}"
            if isinstance(cell, float)
            else str(cell)
            for cell in row
        )
        print("| " + " | ".join(cells) + " |", flush=True)
