"""Notes, warnings, errors and progress bars on stderr."""

import os
import re
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from lhmc_cli.feedback import Advance, Listener, printable

_PATIENCE = 0.4  # seconds before a bar appears, so that quick work never imports rich
_DEPTH = 2
_HOLD = 1.0  # seconds
_ALIKE = 3  # more like messages than this become one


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
        self.held: dict[tuple[str, str], list[str]] = {}  # by kind and likeness
        self.shown: Counter[tuple[str, str]] = Counter()
        self.lock = threading.RLock()
        self.timer: threading.Timer | None = None
        self.stack: list[_Work] = []
        self.bars: Any = None

    def say(self, kind: str, message: str) -> None:
        """It is one line, unless a terminal is too narrow for it."""
        line = f"{self.name}: {kind}: {printable(message)}"
        if sys.stderr is None:
            return
        if sys.stderr.isatty():
            line = _wrapped(line)
        if (bars := self.bars) is not None:
            bars.console.print(line, markup=False, emoji=False, highlight=False, soft_wrap=True)
        else:
            with suppress(OSError):
                sys.stderr.write(line + "\n")

    def note(self, message: str) -> None:
        self._hold("note", message)

    def warn(self, message: str) -> None:
        self._hold("warning", message)

    def _hold(self, kind: str, message: str) -> None:
        """For a moment, in case more come like it: the same but for their subject and numbers."""
        with self.lock:
            if message in self.said:
                return
            self.said.add(message)
            subject, _, rest = message.partition(": ")
            likeness = re.sub(rf"\b{re.escape(subject)}\b", "", rest) if rest else message
            self.held.setdefault((kind, re.sub(r"[-+.e\d]*\d", "", likeness)), []).append(message)
            if self.timer is None:
                self.timer = threading.Timer(_HOLD, self.flush)
                self.timer.daemon = True
                self.timer.start()

    def flush(self, last: bool = False) -> None:
        """Say what is held. Of a kind that has had its say, the rest wait to be counted."""
        with self.lock:
            self.timer = None
            for key, messages in list(self.held.items()):
                few = self.shown[key] + len(messages) <= _ALIKE
                if few or last or not self.shown[key]:
                    more = f" (and {len(messages) - 1} more like this)" if len(messages) > 1 else ""
                    for message in messages if few else [messages[0] + more]:
                        self.say(key[0], message)
                    self.shown[key] += len(self.held.pop(key))

    def abandon(self) -> None:
        """Clear the bar and show the cursor, from a signal handler."""
        if self.bars is None:
            self.flush(last=True)
        else:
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
