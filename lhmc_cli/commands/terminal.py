"""Notes, warnings, errors and progress bars on stderr."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from lhmc_cli.feedback import Advance, Listener, printable

_PATIENCE = 0.4  # seconds before a bar appears, so that quick work never imports rich
_DEPTH = 2


def _wrapped(line: str) -> str:
    """Between words, where a terminal would break at its last column."""
    import textwrap

    width = os.environ.get("COLUMNS", "")
    columns = int(width) if width.isdecimal() else os.get_terminal_size(2).columns
    options: Any = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.fill(line, columns or 80, subsequent_indent="  ", **options)


class _Work:
    def __init__(self, label: str, total: float) -> None:
        self.label, self.total, self.done = label, total, 0.0

    def advance(self, amount: float) -> None:
        self.done += amount


class Terminal(Listener):
    def __init__(self, name: str) -> None:
        self.name = name
        self.said: set[str] = set()
        self.stack: list[_Work] = []
        self.bars: Any = None

    def say(self, kind: str, message: str) -> None:
        """Once. It is one line, unless a terminal is too narrow for it."""
        line = f"{self.name}: {kind}: {printable(message)}"
        if line in self.said or sys.stderr is None:
            return
        self.said.add(line)
        if sys.stderr.isatty():
            line = _wrapped(line)
        if (bars := self.bars) is not None:
            bars.console.print(line, markup=False, emoji=False, highlight=False, soft_wrap=True)
        else:
            with suppress(OSError):
                sys.stderr.write(line + "\n")

    def note(self, message: str) -> None:
        self.say("note", message)

    def warn(self, message: str) -> None:
        self.say("warning", message)

    def abandon(self) -> None:
        """Clear the bar and show the cursor, from a signal handler."""
        if self.bars is not None:
            os.write(2, b"\r\x1b[2K\x1b[?25h")

    @contextmanager
    def progress(self, label: str, total: float) -> Iterator[Advance]:
        work, finished = _Work(label, total), threading.Event()
        on_main = threading.current_thread() is threading.main_thread()
        if not (on_main and sys.stderr is not None and sys.stderr.isatty()):
            yield work.advance
            return
        painter = None if self.stack else threading.Thread(target=self._paint, args=(finished,))
        self.stack.append(work)
        try:
            if painter:
                painter.daemon = True
                painter.start()
            yield work.advance
        finally:
            self.stack.remove(work)
            if painter:
                finished.set()
                painter.join()

    def _paint(self, finished: threading.Event) -> None:
        if finished.wait(_PATIENCE):
            return
        from rich.console import Console
        from rich.progress import Progress

        bars = Progress(
            console=Console(stderr=True),
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        tasks: dict[_Work, Any] = {}
        with bars:
            self.bars = bars
            while not finished.is_set():
                shown = self.stack[:_DEPTH]
                for work in [work for work in tasks if work not in shown]:
                    bars.remove_task(tasks.pop(work))
                for work in shown:
                    if work not in tasks:
                        tasks[work] = bars.add_task(work.label, total=work.total)
                    bars.update(tasks[work], completed=work.done)
                bars.refresh()
                finished.wait(0.1)
            self.bars = None
