"""The listener that shows notes, warnings, errors and progress bars on stderr.

A message is not printed at once. It waits a moment for others that are similar, which means the
same but for their subject and their numbers. A warning about each of a hundred columns then becomes
one line with a count.

Progress bars are drawn with rich, by a thread of their own, and only if stderr is a terminal.
"""

import os
import re
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from lhmc_cli.feedback import Advance, Listener, escape_unprintable

_BAR_DELAY_SECONDS = 0.4  # before a bar appears, so that quick work never imports rich
_BAR_REFRESH_SECONDS = 0.1  # between two drawings of the bars
_MAX_BARS = 2  # work that is nested more deeply than this gets no bar
_MESSAGE_DELAY_SECONDS = 1.0  # the longest that a message waits for similar ones
MAX_SIMILAR_MESSAGES = 3  # more similar messages than this are merged into one
_DEFAULT_WIDTH = 80  # the columns of a terminal that gives its width as 0
_CLEAR_LINE_AND_SHOW_CURSOR = b"\r\x1b[2K\x1b[?25h"

# What similar messages share: "note" or "warning", and the text without its subject and numbers.
_MessageGroup = tuple[str, str]


def _wrap_to_terminal(line: str) -> str:
    """Break a long line between words, where the terminal would break it at its last column."""
    import textwrap

    stated_width = os.environ.get("COLUMNS", "")
    width = int(stated_width) if stated_width.isdecimal() else os.get_terminal_size(2).columns
    return textwrap.fill(
        line,
        width or _DEFAULT_WIDTH,
        subsequent_indent="  ",
        break_long_words=False,
        break_on_hyphens=False,
    )


def similar_part(message: str) -> str:
    """Return the part of a message that similar messages share.

    The subject is what comes before the first colon, such as a file, a column or a run. It is also
    removed wherever the rest of the message repeats it.
    """
    subject, _, statement = message.partition(": ")
    if statement:
        message = re.sub(rf"\b{re.escape(subject)}\b", "", statement)
    return re.sub(r"[-+.e\d]*\d", "", message)


def merged_message(messages: list[str]) -> str:
    """Return the first of some similar messages, with a count of the others if there are any."""
    if len(messages) == 1:
        return messages[0]
    return f"{messages[0]} (and {len(messages) - 1} more like this)"


class _ProgressCounter:
    """How much of a piece of work is ``done``, out of its ``total``. ``label`` names its bar."""

    def __init__(self, label: str, total: float) -> None:
        self.label = label
        self.total = total
        self.done = 0.0

    def advance(self, amount: float) -> None:
        """Count more of the work as done."""
        self.done += amount


class Terminal(Listener):
    """The listener of the command-line tools, which writes to stderr.

    Parameters
    ----------
    name
        The name of the tool, such as "lhmc-acf", with which each message begins.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self._received: set[str] = set()  # a message that comes again is dropped
        self._pending: dict[_MessageGroup, list[str]] = {}
        self._reported_counts: Counter[_MessageGroup] = Counter()
        self._lock = threading.RLock()
        self._flush_timer: threading.Timer | None = None
        self._counters: list[_ProgressCounter] = []  # the work under way, outermost first
        self._bars: Any = None  # rich's display, while it is on the screen

    def print_message(self, kind: str, message: str) -> None:
        """Print a "note", a "warning" or an "error" at once, above any progress bars.

        It takes one line, unless stderr is a terminal that is too narrow for it.
        """
        line = f"{self.name}: {kind}: {escape_unprintable(message)}"
        if sys.stderr is None:
            return
        if sys.stderr.isatty():
            line = _wrap_to_terminal(line)
        bars = self._bars  # read once, since the thread that draws them may reset it
        if bars is not None:
            bars.console.print(line, markup=False, emoji=False, highlight=False, soft_wrap=True)
        else:
            with suppress(OSError):
                sys.stderr.write(line + "\n")

    def note(self, message: str) -> None:
        self._enqueue("note", message)

    def warn(self, message: str) -> None:
        self._enqueue("warning", message)

    def _enqueue(self, kind: str, message: str) -> None:
        """Keep a new message with the similar ones, and make sure that a flush will follow."""
        with self._lock:
            if message in self._received:
                return
            self._received.add(message)
            group = (kind, similar_part(message))
            self._pending.setdefault(group, []).append(message)
            if self._flush_timer is None:
                self._flush_timer = threading.Timer(_MESSAGE_DELAY_SECONDS, self.flush)
                self._flush_timer.daemon = True
                self._flush_timer.start()

    def flush(self, is_final: bool = False) -> None:
        """Print the pending messages, and merge those of a group that has too many.

        Such a group may have been reported before. Its further messages then wait for the flush
        that ``is_final``, so that one line can count them all.
        """
        with self._lock:
            self._flush_timer = None
            for group, messages in list(self._pending.items()):
                kind, _ = group
                reported_count = self._reported_counts[group]
                if reported_count + len(messages) <= MAX_SIMILAR_MESSAGES:
                    for message in messages:
                        self.print_message(kind, message)
                elif is_final or not reported_count:
                    self.print_message(kind, merged_message(messages))
                else:
                    continue
                self._reported_counts[group] += len(self._pending.pop(group))

    def close_on_signal(self) -> None:
        """Leave the terminal in order, from the handler of a signal that ends the program.

        If a bar is showing, this clears its line and restores the cursor. Otherwise it prints the
        pending messages.
        """
        if self._bars is None:
            self.flush(is_final=True)
        else:
            os.write(2, _CLEAR_LINE_AND_SHOW_CURSOR)

    @contextmanager
    def progress(self, label: str, total: float) -> Iterator[Advance]:
        """Show a bar for work in the main thread, if stderr is a terminal.

        The outermost piece of work starts the thread that draws all the bars, and stops it.
        """
        counter = _ProgressCounter(label, total)
        finished = threading.Event()
        in_main_thread = threading.current_thread() is threading.main_thread()
        if not (in_main_thread and sys.stderr is not None and sys.stderr.isatty()):
            yield counter.advance
            return
        drawing_thread = None
        if not self._counters:
            drawing_thread = threading.Thread(target=self._draw_bars, args=(finished,), daemon=True)
        self._counters.append(counter)
        try:
            if drawing_thread:
                drawing_thread.start()
            yield counter.advance
        finally:
            self._counters.remove(counter)
            if drawing_thread:
                finished.set()
                drawing_thread.join()

    def _draw_bars(self, finished: threading.Event) -> None:
        """Show the bars after a short delay, and keep them up to date until ``finished`` is set."""
        if finished.wait(_BAR_DELAY_SECONDS):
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
        bar_ids: dict[_ProgressCounter, Any] = {}
        with bars:
            self._bars = bars
            while not finished.is_set():
                visible = self._counters[:_MAX_BARS]
                ended = [counter for counter in bar_ids if counter not in visible]
                for counter in ended:
                    bars.remove_task(bar_ids.pop(counter))
                for counter in visible:
                    if counter not in bar_ids:
                        bar_ids[counter] = bars.add_task(counter.label, total=counter.total)
                    bars.update(bar_ids[counter], completed=counter.done)
                bars.refresh()
                finished.wait(_BAR_REFRESH_SECONDS)
            self._bars = None
