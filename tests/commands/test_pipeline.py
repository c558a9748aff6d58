"""The tools work together, as installed executables that are joined by real pipes."""

import json
import os
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from lhmc_cli import __version__
from lhmc_cli.commands import TOOLS
from tests.helpers.tools import ENV, fails, on_terminal, run, shell

SERIES = "lhmc-simulate -L 8 -m 1 -n 500 --seed 1"


def test_the_whole_chain():
    """A pipe from lhmc-matrix to lhmc-fit measures the exact A and extrapolates it in 1/L.

    Five pulls and the intercept must be within 4 errors, which gives one false alarm in 2500 seeds.
    """
    fitted = run(
        "lhmc-matrix -L 16,24,32,48,64 -m 0.25 -z c -s lex | lhmc-exact -o mag2 |"
        "lhmc-simulate -n 200000 --seed 1 | lhmc-acf | tee acf.csv | lhmc-fit"
    )
    measured = run("cat acf.csv")
    assert measured.column("A_exact")[[0, 2, 4]] == pytest.approx(
        [0.783321, 0.333518, 0.114814], abs=1e-6
    )
    assert np.abs(measured.column("pull")).max() < 4
    c0 = fitted.rows[0]
    assert (c0["model"], c0["parameter"], c0["best"]) == ("1/L", "c0", "true")
    assert abs(float(c0["value"]) + 0.11) < 4 * float(c0["error"]) < 0.08


@pytest.mark.long
def test_every_format_between_the_stages_gives_the_same():
    stages = ["lhmc-matrix -L 4,6,8 -m 1 -s lex,random -z c/1", "lhmc-exact -o mag2,energy"]
    stages += ["lhmc-simulate -n 3000 --chains 2 --seed 1", "lhmc-acf", "lhmc-fit"]
    outputs = {
        run(f" -f {file_format} | ".join(stages)).out for file_format in ("csv", "npz", "json")
    }
    assert len(outputs) == 1
    assert outputs.pop().startswith("scheme,d,m,zeta,tuning,sweeps,observable,model,parameter,")


@pytest.mark.parametrize("tool", TOOLS)
def test_help_and_version(tool):
    assert "\n    lhmc-" in run(f"lhmc-{tool} --help").out.partition("Examples:")[2]
    assert run(f"lhmc {tool} --version").out == f"lhmc {__version__}\n"


@pytest.mark.long
@pytest.mark.parametrize("tool", TOOLS)
def test_each_way_to_start_a_tool_and_to_misuse_it(tool):
    for command in (f"lhmc-{tool}", f"{sys.executable} -m lhmc_cli {tool}"):
        assert run(f"{command} --version").out == f"lhmc {__version__}\n"
    fails(f"lhmc-{tool} --nonsense", "--nonsense", status=2)
    fails(f"lhmc-{tool}", "stdin is empty")
    fails(f"lhmc-{tool} absent.csv", "cannot read absent.csv")


def imported_modules(command):
    """Return the names of all the modules that a command imports."""
    import_log = run(command, PYTHONPROFILEIMPORTTIME="1").err
    return {line.rpartition("| ")[2].strip() for line in import_log.splitlines()}


def test_a_quick_query_imports_nothing_heavy():
    modules = imported_modules("lhmc-exact -d 2 -L inf -m 0.1")
    packages = {module.partition(".")[0] for module in modules}
    assert "numpy" in packages
    assert not packages & {"scipy", "pandas", "numba", "rich", "matplotlib", "plotille", "pydantic"}
    # NumPy before 2.0 imports these two itself.
    added_modules = modules - imported_modules("python -c 'import numpy'")
    assert not added_modules & {"numpy.random", "hashlib"}


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("lhmc-exact -m 1 | lhmc-acf", "output of lhmc-exact"),
        ("lhmc-matrix -L 4 -m 1 | lhmc-acf", "output of lhmc-matrix"),
        ("lhmc-matrix -L 4 -m 1 | lhmc-fit", "put lhmc-exact between"),
        (f"{SERIES} | lhmc-fit", "put lhmc-acf between"),
        (f"{SERIES} | lhmc-exact", "output of lhmc-simulate"),
        ("lhmc-exact -L 4,6,8 -m 1 | lhmc-fit 2>/dev/null | lhmc-exact", "output of lhmc-fit"),
        ("lhmc-exact -m 1 | lhmc-simulate", "only lhmc-exact takes L = inf"),
        ("lhmc-matrix -L 8 -m 1 > m.npz; head -c 900 m.npz | lhmc-exact", "truncated"),
        ("lhmc-exact -L 8,16 -m 1 | head -c -30 | lhmc-simulate", "truncated"),
        ("lhmc-exact -m 1 --out absent/a.csv", "folder is missing"),
        ("lhmc-exact -m 1 > /dev/full", "No space left"),
        ("lhmc-exact -m -1", "above 0"),
        ("lhmc-simulate -L 5 -m 1 -s even-odd", "even extents"),
        ("lhmc-matrix -L 4 -m 1 -z nan", "(0, 2]"),
    ],
)
def test_errors_are_one_line(command, message):
    fails(command, message)


@pytest.mark.parametrize(
    "command", ["lhmc-simulate -L 8 -m 1 -n 1e10 --seed 1", "lhmc-matrix -L 256 -m 1"]
)
def test_a_closed_pipe_is_silent(command):
    run(SERIES)  # so that there is no note about compiling
    result = shell(f"{command} | head -c 10")
    assert (result.status, len(result.raw), result.err) == (0, 10, "")


def test_ctrl_c_is_quiet_and_leaves_nothing():
    run(SERIES)
    command = ["lhmc-simulate", "-L", "4096", "-m", "1", "-n", "5e6", "--out", "a.csv"]
    restore_default_handler = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(
        command,
        env=ENV,
        stdin=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        preexec_fn=restore_default_handler,
    ) as process:
        assert b"seed" in process.stderr.readline()
        time.sleep(1)  # so that the signal comes while the output is being written
        process.send_signal(signal.SIGINT)
        assert (process.stderr.read(), process.wait(), os.listdir()) == (b"", -signal.SIGINT, [])


def test_with_m_stdin_is_never_waited_for_nor_ignored_in_silence():
    with subprocess.Popen(
        ["lhmc-exact", "-m", "1", "--out", "a.json"], env=ENV, stdin=subprocess.PIPE
    ) as process:
        assert process.wait(60) == 0
    assert json.loads(Path("a.json").read_text())[0]["L"] == "inf"
    assert "stdin is ignored" in run("lhmc-matrix -L 4 -m 1 | lhmc-exact -m 2").err


@pytest.mark.long
def test_a_terminal_gets_tables_that_fit():
    """A terminal of 80 columns gets tables that fit, with markup and escape codes shown as text."""
    Path("odd.csv").write_text(
        "[red]x,$a$,\x1b[2Jb\n" + "".join(f"{i % 7},{i % 5},{i % 3}\n" for i in range(200))
    )
    expected_by_command = {
        "lhmc-exact -d 2 -m 0.1 -s lex,even-odd,random": ["even-odd", "49.875"],
        "lhmc-matrix -L 4 -m 1 -z 1": ["0.3333"],
        "lhmc-exact -L 8,12 -m 1 | lhmc-simulate --seed 1 | lhmc-acf": ["pull", "n_eff"],
        "lhmc-simulate -L 8 -m 1 --seed 1": ["10000 rows"],
        "lhmc-acf odd.csv 2>/dev/null": ["[red]x", "$a$", r"\x1b[2Jb"],
    }
    for command, expected in expected_by_command.items():
        screen = on_terminal(command)
        assert all(text in screen for text in expected), screen
        assert max(len(line) for line in screen.splitlines() if "note:" not in line) <= 80, screen
    assert "not sent to a terminal" in on_terminal("lhmc-matrix -L 4 -m 1 -f npz")
    assert "no input" in on_terminal("lhmc-acf")
    assert "simulating" in on_terminal("lhmc-simulate -L 65536 -m 1 -n 15000 --seed 1 >/dev/null")


@pytest.mark.long
def test_tables_for_reading_go_down_the_pipe():
    stages = ["lhmc-exact -L 8,12,16 -m 0.3", "lhmc-simulate -n 3000 --seed 1", "lhmc-acf"]
    result = run(" -f table | ".join([*stages, "lhmc-fit"]))
    plain = run(" | ".join([*stages, "lhmc-fit"]))
    # A table rounds each value to the second digit of its error.
    assert np.all(abs(result.column("value") - plain.column("value")) < plain.column("error") / 5)
    assert "not the tuning" not in result.err
