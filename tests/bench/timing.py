"""Timers and table printing, which all the benchmarks share.

The speed of a machine varies from minute to minute. So lhmc and its peers, the programs with which
it is compared, are timed in turn, and the best time of each counts.

A workload is a pair: a function without arguments, and the number of operations (such as site
updates) that one call of it performs.
"""

import os
import platform
import statistics
import subprocess
import sys
import time
from pathlib import Path

ENV = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
# This script runs a shell command and prints its seconds and its peak memory. It is a small process
# of its own, since a child's peak memory starts from its parent's.
_METER_SCRIPT = (
    "import resource, subprocess, sys, time; start = time.perf_counter();"
    "subprocess.run(sys.argv[1], shell=True, check=True, stdout=subprocess.DEVNULL);"
    "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def time_functions(functions, rounds=5):
    """Call a dict's functions in turn for some rounds, and return the best seconds for each key."""
    best_seconds = dict.fromkeys(functions, float("inf"))
    for _ in range(rounds):
        for name, function in functions.items():
            start = time.perf_counter()
            function()
            best_seconds[name] = min(best_seconds[name], time.perf_counter() - start)
    return best_seconds


def compare_workloads(first, second, trials=15):
    """Time two workloads alternately, and return their costs and the ratio of the costs.

    Returns
    -------
    first_ns, second_ns : float
        The best nanoseconds per operation of each workload.
    ratio : float
        The median over the trials of the first cost over the second. Each ratio is taken between
        adjacent calls, which share the state of the machine.
    """
    first_function, first_count = first
    second_function, second_count = second
    first_ns, second_ns = [], []
    for _ in range(trials):
        seconds = time_functions({"first": first_function, "second": second_function}, rounds=1)
        first_ns.append(seconds["first"] / first_count * 1e9)
        second_ns.append(seconds["second"] / second_count * 1e9)
    ratio = statistics.median(a / b for a, b in zip(first_ns, second_ns, strict=True))
    return min(first_ns), min(second_ns), ratio


def run_program(*arguments):
    """Run a program and return its output. If it fails, exit with its last argument and errors."""
    process = subprocess.run(
        arguments, env=ENV, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    if process.returncode:
        sys.exit(f"{arguments[-1]}\n{process.stderr}")
    return process.stdout


def time_command(command):
    """Run a shell command once, and return its seconds and its peak memory in megabytes."""
    report = run_program(sys.executable, "-c", _METER_SCRIPT, command)
    seconds, peak_memory = map(float, report.split())
    # macOS reports the memory in bytes, and Linux in units of 1024 bytes.
    units_per_mb = 1e6 if platform.system() == "Darwin" else 1e6 / 1024
    return seconds, peak_memory / units_per_mb


def time_commands(commands, rounds=3):
    """Run a dict's shell commands in turn for some rounds, and return the best result for each key.

    A result is the pair of the seconds and the peak megabytes of the command's fastest run.
    """
    trials = [
        {name: time_command(command) for name, command in commands.items()} for _ in range(rounds)
    ]
    return {name: min(trial[name] for trial in trials) for name in commands}


def _format_cell(cell):
    """Return a cell as text. A float has three digits if it is under 100, and else no decimals."""
    if not isinstance(cell, float):
        return str(cell)
    return f"{cell:.3g}" if cell < 100 else f"{cell:.0f}"


def print_table(title, header, rows):
    """Print a Markdown table for performance.md, each row as soon as it is computed."""
    print(f"\n{title}\n\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(_format_cell, row)) + " |", flush=True)
