"""Find and read a tool's input, which is in the files that are named or else on stdin."""

import os
import select
import stat
import sys
from contextlib import suppress
from pathlib import Path

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError, UsageError
from lhmc_cli.streams.options import EmptyInput, ReadOptions
from lhmc_cli.streams.table import Table
from lhmc_cli.tables.runs.requests import (
    NO_RUNS_ADVICE,
    options_define_runs,
    with_run_columns_from_arrays,
)


def paths_or_stdin(files: list[str] | None, hint: str) -> list[str]:
    """Return the files that are named, or "-" for stdin if there are none.

    A tool never waits for the user to type its input. If stdin would be read and is a terminal,
    this raises a UsageError, with ``hint`` as its remedy.
    """
    if not files and sys.stdin is not None and sys.stdin.isatty():
        raise UsageError(f"no input; {hint}")
    return files or ["-"]


def read_tables(files: list[str] | None, read_options: ReadOptions, hint: str) -> list[Table]:
    """Read the tables in the files that are named, or else on stdin.

    Parameters
    ----------
    files
        The tool's arguments. "-" stands for stdin.
    read_options
        How to read them.
    hint
        What the user should give, for the message if there is no input.

    Returns
    -------
    list of Table
        The tables of all the files, in order.

    Raises
    ------
    UsageError
        If no file is named and stdin is a terminal.
    LhmcError
        If a file cannot be read.
    """
    from lhmc_cli.streams.read import read_all

    return read_all(paths_or_stdin(files, hint), read_options)


def read_run_tables(
    given: dict[str, list[str]], files: list[str] | None, read_options: ReadOptions
) -> list[Table]:
    """Do as ``read_runs_or_samplers`` does, and take any bare arrays ``m``, ``L``, … as columns."""
    tables = read_runs_or_samplers(given, files, read_options)
    return list(map(with_run_columns_from_arrays, tables))


def read_runs_or_samplers(
    given: dict[str, list[str]], files: list[str] | None, read_options: ReadOptions
) -> list[Table]:
    """Read the input files, unless the options are enough to state the runs.

    Parameters
    ----------
    given
        The values of each run option that is given, keyed by its column.
    files
        The tool's arguments. If there are none, the tables are read from stdin.
    read_options
        How to read them.

    Returns
    -------
    list of Table
        The tables, or an empty list if the options state the runs. A warning then says so if
        something is being piped in.

    Raises
    ------
    UsageError
        If the options state the runs but a file or --table is given too, or if there is no input.
    """
    if not options_define_runs(given):
        try:
            return read_tables(files, read_options, NO_RUNS_ADVICE)
        except EmptyInput:
            if files or not given:
                raise
            raise LhmcError(
                f"stdin is empty, and the options state no run; {NO_RUNS_ADVICE}"
            ) from None
    if files:
        raise UsageError(
            f"with a mass or a graph the options state the runs, so the input '{files[0]}' would "
            "not be read; give only one of the two"
        )
    if read_options.table is not None:
        raise UsageError("with a mass or a graph no table of runs is read; leave out --table")
    if has_piped_input():
        feedback.warn("stdin is ignored, since the options are enough to give the runs")
    return []


def has_piped_input() -> bool:
    """Return whether data are being sent to stdin, without reading or waiting.

    They are if stdin is a file with bytes left in it, or a pipe that holds data or that an earlier
    stage of the pipeline is writing to. Where the system cannot tell, the answer is False.
    """
    with suppress(OSError, ValueError, AttributeError):  # the last on a system without poll
        status = os.fstat(0)
        if stat.S_ISREG(status.st_mode):
            return status.st_size > os.lseek(0, 0, os.SEEK_CUR)
        if stat.S_ISFIFO(status.st_mode):
            return _stdin_has_data() or _sibling_writes_to_stdin()
    return False


def _stdin_has_data() -> bool:
    """Return whether the pipe on stdin has bytes that are ready to be read."""
    poll = select.poll()
    poll.register(0, select.POLLIN)
    return any(events & select.POLLIN for _, events in poll.poll(0))


def _sibling_writes_to_stdin() -> bool:
    """Return whether our stdin is the stdout of a process with the same parent.

    That is an earlier stage of the same pipeline, which may have yet to write. This needs the /proc
    of Linux, and raises an OSError elsewhere.
    """
    parent_id = os.getppid()
    pipe = os.readlink("/proc/self/fd/0")
    sibling_ids = Path(f"/proc/{parent_id}/task/{parent_id}/children").read_text().split()
    for sibling_id in sibling_ids:
        with suppress(OSError):
            if os.readlink(f"/proc/{sibling_id}/fd/1") == pipe:
                return True
    return False
