"""Run the command-line tools from a test, and check how they fail.

``shell``, ``run``, ``fails`` and ``on_terminal`` start the installed executables, through real
pipes or a terminal. ``call`` and ``refuses`` run one tool in the test's own process, which is
quicker.
"""

import csv
import io
import os
import pty
import re
import shlex
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
ENV = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
SHARED = ROOT.parent / "shared" / "data"
INPUTS = ROOT / "tests" / "inputs"
HANG_SECONDS = 280  # A command of a test that takes longer than this has hung.
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the shared data files are absent")


@dataclass
class Result:
    """A result holds the exit status of a command, and what the command wrote.

    ``raw`` is the standard output as bytes, and ``err`` is the standard error as text.
    """

    status: int
    raw: bytes
    err: str

    @property
    def out(self):
        """Return the output as text."""
        return self.raw.decode()

    @property
    def rows(self):
        """Return the rows of CSV output, each as a dictionary of text cells by column name."""
        return list(csv.DictReader(io.StringIO(self.out)))

    def column(self, name):
        """Return one column of CSV output as floats, with NaN for an empty cell."""
        return np.array([float(row[name] or "nan") for row in self.rows])

    @property
    def arrays(self):
        """Return the arrays of NPZ output, keyed by name."""
        return dict(np.load(io.BytesIO(self.raw)))


def shell(command, stdin=b"", timeout=HANG_SECONDS, **env):
    """Run a command line in bash, and return its ``Result`` whether or not it succeeds.

    A pipeline fails if any of its commands does. ``stdin`` is text or bytes, ``timeout`` is in
    seconds, and any other keyword argument sets an environment variable.
    """
    process = subprocess.run(
        ["bash", "-o", "pipefail", "-c", command],
        input=stdin.encode() if isinstance(stdin, str) else stdin,
        capture_output=True,
        env=ENV | env,
        timeout=timeout,
    )
    return Result(process.returncode, process.stdout, process.stderr.decode())


def run(command, stdin=b"", timeout=HANG_SECONDS, **env):
    """Run a command line as ``shell`` does, check that it succeeds, and return its ``Result``."""
    result = shell(command, stdin, timeout, **env)
    assert result.status == 0, result.err
    return result


def fails(command, words, stdin=b"", status=1):
    """Check that a command exits with this status, no output, and one line of error.

    That line must contain ``words``, and must not report an unexpected error. Notes are ignored.
    """
    result = shell(command, stdin)
    lines = [line for line in result.err.splitlines() if ": note: " not in line]
    assert (result.status, result.raw, len(lines)) == (status, b"", 1), result.err
    assert ": error: " in lines[0] and words in lines[0] and "unexpected" not in lines[0], lines[0]


def on_terminal(command):
    """Return the text that a command shows on an 80-column terminal, without its escape codes."""
    reader, terminal = pty.openpty()
    env = ENV | {"COLUMNS": "80", "TERM": "xterm"}
    with subprocess.Popen(
        command, shell=True, stdin=terminal, stdout=terminal, stderr=terminal, env=env
    ):
        os.close(terminal)
        output = b""
        with suppress(OSError):  # reading fails once the command has closed the terminal
            while chunk := os.read(reader, 65536):
                output += chunk
    os.close(reader)
    return re.sub(r"\x1b\[[0-9;?]*[a-zA-Z]", "", output.decode())


def call(command):
    """Run one tool in this process, and return its ``Result``.

    An error that the executable would report is raised as an exception. The output goes through
    the file ``called.csv`` in the working folder, and ``err`` holds the notes and warnings.
    """
    from lhmc_cli import feedback
    from lhmc_cli.commands.entry import build_command
    from lhmc_cli.streams import files

    tool, *arguments = shlex.split(command.removeprefix("lhmc-"))
    listener = feedback.Listener()
    previous_listener = feedback._listener
    messages = []
    listener.note = listener.warn = messages.append
    feedback.install(listener)
    files.reserved_outputs.clear()
    try:
        build_command(tool).main([*arguments, "--out", "called.csv"], standalone_mode=False)
    finally:
        feedback.install(previous_listener)
    return Result(0, Path("called.csv").read_bytes(), "\n".join(messages))


def refuses(command, words):
    """Check that ``call`` raises one of lhmc's own errors, with ``words`` in its message."""
    with pytest.raises(ValueError, match=re.escape(words)) as error:
        call(command)
    assert type(error.value).__module__ == "lhmc_cli.errors"
