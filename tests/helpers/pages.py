"""Run the examples in a page of the manual, and fill in what they print.

The language of a block says what is done with it:

``console``
    Each command begins with ``$``, and is followed by its warnings, its errors and what it shows
    on a terminal. With ``console notes``, its notes are shown too. With ``console varies``, the
    output depends on the machine, so only the first line of its table must stay the same.
``sh``
    Commands that only write files. They may print nothing but notes.
``python``, ``output``
    A script, and what it prints. A script that starts with a comment ``# NAME.py`` is also saved,
    for later examples to import.
``make``
    A Makefile, whose first target is built.

Any other block, such as ``shell``, ``py`` or ``text``, is not run. All run in the working folder.
"""

import os
import pty
import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
from contextlib import suppress
from pathlib import Path

from lhmc_cli.commands.terminal import MAX_SIMILAR_MESSAGES, merged_message, similar_part
from tests.helpers.tools import ENV, ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
CASE_STUDIES = [page for page in PAGES if page.parent.name == "cases"]  # These take minutes.
BLOCK = re.compile(r"^```(\w+)([ \w]*)\n(.*?)^```", re.DOTALL | re.MULTILINE)

# A command goes on to the next line after a pipe or a backslash.
_COMMAND = re.compile(r"^\$ ((?:.*[|\\]\n)*.*)\n", re.MULTILINE)
_MESSAGE = re.compile(r"(lhmc[-\w]*): (note|warning|error): ")
_COUNT_OF_SIMILAR = re.compile(r" \(and (\d+) more like this\)$")
_DEPENDS_ON_MACHINE = re.compile("compiling a kernel|take roughly|no FMA|cores are idle")
_COLUMNS = 110
_HANG_SECONDS = 1800  # A simulation of a case study takes minutes, and longer on a busy machine.
_MOST_LINES, _FIRST_LINES, _LAST_LINES = 26, 12, 6  # Longer output is cut in the middle.


def _run_on_terminal(command):
    """Return the status of a command, what it shows on a terminal, and its stderr apart."""
    reader, terminal = pty.openpty()
    with (
        tempfile.TemporaryFile() as errors,
        subprocess.Popen(
            ["bash", "-o", "pipefail", "-c", command],
            stdin=terminal,
            stdout=terminal,
            stderr=errors,
            env=ENV | {"COLUMNS": str(_COLUMNS), "TERM": "xterm"},
        ) as process,
    ):
        os.close(terminal)
        output = b""
        with suppress(OSError):  # Reading fails once the command has closed the terminal.
            while chunk := os.read(reader, 65536):
                output += chunk
        os.close(reader)
        status = process.wait()
        errors.seek(0)
        return (
            status,
            re.sub(r"\x1b\[[0-9;?]*[a-zA-Z]", "", output.decode()),
            errors.read().decode(),
        )


def merge_similar_messages(lines):
    """Return the lines of stderr as they would be if the tools had been infinitely fast.

    A tool merges the similar messages that come within a second, so on a slow or busy machine it
    may print several lines where it otherwise prints one.
    """
    groups = {}
    for line in lines:
        match = _COUNT_OF_SIMILAR.search(line)
        first_message = line[: match.start()] if match else line
        count = 1 + int(match[1]) if match else 1
        prefix = _MESSAGE.match(line)[0]
        group = prefix, similar_part(first_message.removeprefix(prefix))
        groups.setdefault(group, []).extend([first_message] * count)
    merged_lines = []
    for messages in groups.values():
        is_merged = len(messages) > MAX_SIMILAR_MESSAGES
        merged_lines += [merged_message(messages)] if is_merged else messages
    return merged_lines


def _messages(command, stderr, with_notes):
    """Return the lines that a page shows of stderr, in the order of the tools in the pipeline."""
    assert all(map(_MESSAGE.match, stderr.splitlines())), f"{command}\n{stderr}"
    messages = []
    for line in merge_similar_messages(stderr.splitlines()):
        match = _MESSAGE.match(line)
        if not _DEPENDS_ON_MACHINE.search(line) and (with_notes or match[2] != "note"):
            messages.append((command.find(match[1]), line))
    return [
        part
        for _, line in sorted(messages, key=lambda message: message[0])
        for part in textwrap.wrap(line, _COLUMNS, subsequent_indent="  ", break_on_hyphens=False)
    ]


def _transcript(command, with_notes):
    """Run a command, and return it with its prompt and with all that the page shows of it."""
    status, output, stderr = _run_on_terminal(command)
    assert status == 0, f"{command}\n{stderr}"
    lines = [line.rstrip() for line in output.strip("\r\n").splitlines()]
    if len(lines) > _MOST_LINES:
        lines = [*lines[:_FIRST_LINES], "⋮", *lines[-_LAST_LINES:]]
    return "\n".join([f"$ {command}", *_messages(command, stderr, with_notes), *lines]) + "\n"


def _table_heads(transcript):
    """Return the names of the columns of each table in a transcript."""
    return [head.split() for head in re.findall(r"^(.*)\n───", transcript, re.MULTILINE)]


def _console_block(code, options):
    """Return the text of a block of commands, with their present output."""
    if "mlr" in code and not shutil.which("mlr"):
        return code
    fresh = "".join(_transcript(command, "notes" in options) for command in _COMMAND.findall(code))
    is_like_before = "varies" in options and _table_heads(fresh) == _table_heads(code)
    return code if is_like_before else fresh


def with_fresh_output(text):
    """Run the examples in the text of a page, and return that text with their present output."""
    python_output = None

    def refresh(block):
        nonlocal python_output
        language, options, code = block.groups()
        if language == "console":
            code = _console_block(code, options)
        elif language == "sh":
            result = run(f"set -e\n{code}", timeout=_HANG_SECONDS)
            hidden = result.out or _messages(code, result.err, with_notes=False)
            assert not hidden, f"mark this as console, since it has output:\n{code}\n{hidden}"
        elif language == "python":
            if file_name := re.match(r"# (\w+\.py)\n", code):
                Path(file_name[1]).write_text(code)
            python_output = run(f"{sys.executable} -W error", code).out
        elif language == "output":
            code = python_output
        elif language == "make":
            Path("Makefile").write_text(code)
            run("make")
        return f"```{language}{options}\n{code}```"

    return BLOCK.sub(refresh, text)
