"""Reading a tool's input."""

import os
import select
import stat
import sys
from contextlib import suppress
from pathlib import Path

from lhmc_cli import feedback
from lhmc_cli.errors import UsageError
from lhmc_cli.streams.options import ReadOptions
from lhmc_cli.streams.table import Table
from lhmc_cli.tables.runs.requests import HINT, from_options, with_scalars


def paths(files: list[str] | None, hint: str) -> list[str]:
    if not files and sys.stdin is not None and sys.stdin.isatty():
        raise UsageError(f"no input; {hint}")
    return files or ["-"]


def read_tables(files: list[str] | None, options: ReadOptions, hint: str) -> list[Table]:
    from lhmc_cli.streams.read import read_all

    return read_all(paths(files, hint), options)


def is_piped() -> bool:
    """Whether something is being piped in. Never reads or waits."""
    with suppress(OSError, ValueError, AttributeError):  # the last where there is no poll
        status = os.fstat(0)
        waiting = stat.S_ISREG(status.st_mode) and status.st_size > os.lseek(0, 0, os.SEEK_CUR)
        return waiting or (stat.S_ISFIFO(status.st_mode) and (_has_data() or _fed_by_sibling()))
    return False


def _has_data() -> bool:
    poll = select.poll()
    poll.register(0, select.POLLIN)
    return any(events & select.POLLIN for _, events in poll.poll(0))


def _fed_by_sibling() -> bool:
    """On Linux, whether an earlier stage of the same pipeline has yet to write."""
    parent, pipe = os.getppid(), os.readlink("/proc/self/fd/0")
    for process in Path(f"/proc/{parent}/task/{parent}/children").read_text().split():
        with suppress(OSError):
            if os.readlink(f"/proc/{process}/fd/1") == pipe:
                return True
    return False


def source_tables(
    given: dict[str, list[str]], files: list[str] | None, options: ReadOptions
) -> list[Table]:
    """The tables to take runs from; none if the options give them."""
    if not from_options(given):
        return [with_scalars(table) for table in read_tables(files, options, HINT)]
    if files:
        raise UsageError(
            f"with a mass or a graph the options give the runs; leave out that or {files[0]}"
        )
    if options.table is not None:
        raise UsageError("with a mass or a graph no table of runs is read; leave out --table")
    if is_piped():
        feedback.warn("stdin is ignored, since the options are enough to give the runs")
    return []
