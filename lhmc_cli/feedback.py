"""How library code reports notes, warnings and progress without printing.

Library code calls ``note``, ``warn`` and ``progress``, which pass everything to the installed
``Listener``. The default listener discards it, and the commands install one that writes to the
terminal. The functions at the end of this file format text and numbers for such messages.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple, TypeVar

Advance = Callable[[float], None]  # adds an amount of finished work to a progress bar
_T = TypeVar("_T")

_MIN_ELAPSED_SECONDS = (
    2  # a loop must run for longer than this before its remaining time is estimated
)
_MIN_REMAINING_SECONDS = 5  # the remaining time is announced only if it is longer than this

# The units that messages use, from the largest down: in seconds, and in bytes.
_TIME_UNITS = [(3.15e7, "years"), (86400, "days"), (3600, "hours"), (60, "minutes")]
_BYTE_UNITS = [(1e15, "PB"), (1e12, "TB"), (1e9, "GB"), (1e6, "MB")]


class Listener:
    """The receiver of notes, warnings and progress. This base class discards them all."""

    def note(self, message: str) -> None:
        """Receive something that the user should know, but that leaves the result valid."""

    def warn(self, message: str) -> None:
        """Receive a warning that a result may be wrong."""

    def flush(self) -> None:
        """Show any pending messages, so that they come before the results that they concern."""

    @contextmanager
    def progress(self, label: str, total: float) -> Iterator[Advance]:
        """Follow a long piece of work, which lasts as long as the ``with`` block.

        Parameters
        ----------
        label
            What the work is called on a progress bar.
        total
            The amount of work, in any unit.

        Yields
        ------
        Advance
            A function to call with each amount of work as it is finished, in the same unit.
        """
        yield lambda amount: None


class RecordedMessage(NamedTuple):
    """A note or a warning that is kept for later.

    Attributes
    ----------
    text
        The message.
    is_warning
        True for a warning, and False for a note.
    """

    text: str
    is_warning: bool


class RecordingListener(Listener):
    """A listener that keeps notes and warnings in the list ``messages``, and shows nothing."""

    def __init__(self) -> None:
        self.messages: list[RecordedMessage] = []

    def note(self, message: str) -> None:
        self.messages.append(RecordedMessage(message, is_warning=False))

    def warn(self, message: str) -> None:
        self.messages.append(RecordedMessage(message, is_warning=True))


class _WarningCollector(Listener):
    """A listener that passes everything on to another, and also keeps a list of the warnings."""

    def __init__(self, receiver: Listener) -> None:
        self.receiver = receiver
        self.warnings: list[str] = []

    def note(self, message: str) -> None:
        self.receiver.note(message)

    def warn(self, message: str) -> None:
        self.warnings.append(message)
        self.receiver.warn(message)

    def flush(self) -> None:
        self.receiver.flush()

    @contextmanager
    def progress(self, label: str, total: float) -> Iterator[Advance]:
        with self.receiver.progress(label, total) as advance:
            yield advance


_listener = Listener()
_thread_data = threading.local()  # has the lists of ``collect_thread_warnings``


def install(listener: Listener) -> None:
    """Send all further notes, warnings and progress of this process to ``listener``."""
    global _listener
    _listener = listener


def note(message: str) -> None:
    """Tell the user something that leaves the result valid."""
    _listener.note(message)


def warn(message: str) -> None:
    """Warn the user that a result may be wrong."""
    for warnings in getattr(_thread_data, "collectors", ()):
        warnings.append(message)
    _listener.warn(message)


def flush() -> None:
    """Have any pending messages shown. Call this before writing the results that they concern."""
    _listener.flush()


def progress(label: str, total: float) -> AbstractContextManager[Advance]:
    """Return a context manager that reports the progress of a long piece of work.

    Parameters
    ----------
    label
        What the work is called on a progress bar.
    total
        The amount of work, in any unit.

    Returns
    -------
    context manager
        It yields a function to call with each amount of work as it is finished.
    """
    return _listener.progress(label, total)


def replay(messages: Sequence[RecordedMessage], listener: Listener | None = None) -> None:
    """Send recorded messages, in order, to ``listener``, or by default to the installed one."""
    if listener is None:
        listener = _listener
    for message in messages:
        if message.is_warning:
            listener.warn(message.text)
        else:
            listener.note(message.text)


@contextmanager
def withhold_messages() -> Iterator[Callable[[], None]]:
    """Withhold the notes and warnings of a block of code whose result may be thrown away.

    No progress is shown within the block.

    Yields
    ------
    callable
        A function that passes the withheld messages on to the listener that was installed before
        the block. If it is never called, they are dropped.
    """
    previous = _listener
    recorder = RecordingListener()
    install(recorder)
    try:
        yield lambda: replay(recorder.messages, previous)
    finally:
        install(previous)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather the warnings of a block of code. The installed listener receives them too.

    Yields
    ------
    list of str
        The list to which each warning is appended.
    """
    previous = _listener
    collector = _WarningCollector(previous)
    install(collector)
    try:
        yield collector.warnings
    finally:
        install(previous)


@contextmanager
def collect_thread_warnings() -> Iterator[list[str]]:
    """Gather the warnings that the present thread gives in a block of code.

    Unlike ``collect_warnings`` this installs no listener, so several threads may use it at once.
    """
    warnings: list[str] = []
    collectors = vars(_thread_data).setdefault("collectors", [])
    collectors.append(warnings)
    try:
        yield warnings
    finally:
        collectors.pop()


def iterate_with_progress(items: Sequence[_T], label: str) -> Iterator[_T]:
    """Yield the items of a long loop, with a progress bar and one note of the time that remains.

    The note is given only if the loop has already run for some seconds, and has more to go.

    Parameters
    ----------
    items
        The items of the loop. The estimate assumes that they all take about equally long.
    label
        What the work is called, on the bar and in the note "LABEL will take roughly … more".
    """
    start_time = time.monotonic()
    announced = False
    with progress(label, len(items)) as advance:
        for n_done, item in enumerate(items, 1):
            yield item
            advance(1)
            elapsed = time.monotonic() - start_time
            remaining = elapsed * (len(items) - n_done) / n_done
            if (
                not announced
                and elapsed > _MIN_ELAPSED_SECONDS
                and remaining > _MIN_REMAINING_SECONDS
            ):
                note(f"{label} will take roughly {format_duration(remaining)} more")
                flush()
                announced = True


def escape_unprintable(text: str) -> str:
    """Escape the unprintable characters of text from a file, so that no terminal obeys them."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def format_count(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 row" or "3 rows". The plural just adds an s."""
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def format_duration(seconds: float) -> str:
    """Return a time in the largest unit of which it holds at least two, such as "2.5 hours"."""
    for unit, name in _TIME_UNITS:
        if seconds >= 2 * unit:
            return f"{seconds / unit:.3g} {name}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"


def format_bytes(size: float) -> str:
    """Return a number of bytes as a person reads it, such as "38 TB"."""
    for unit, name in _BYTE_UNITS:
        if size >= 0.9995 * unit:  # anything that rounds to 1 at three digits
            return f"{size / unit:.3g} {name}"
    return f"{size / 1e3:.3g} kB"


def format_bracketed(value: float, error: float) -> str | None:
    """Format a value with its error in brackets, in units of the last digits, as in 1.234(56).

    The error is given to two digits, unless the value would then need more than 15. An error of 10
    or more is written in full, as in 12345(678). Very small numbers, and those with very large
    errors, get an exponent, as in 1.234(56)e-07.

    Parameters
    ----------
    value
        The central value.
    error
        Its standard error.

    Returns
    -------
    str or None
        The text, or None unless the value is finite and the error is finite and positive.
    """
    if not (math.isfinite(value) and 0 < error < math.inf):
        return None
    error_to_two_digits = float(f"{error:.1e}")  # 0.0996 has the digits of 0.10
    # The powers of ten of the first and of the last significant digit.
    first_power = math.floor(math.log10(max(abs(value), error)))
    last_power = max(math.floor(math.log10(error_to_two_digits)) - 1, first_power - 14)
    exponent = first_power if first_power < -4 or last_power > 3 else 0
    decimals = max(0, exponent - last_power)
    error_text = f"{error / 10.0**exponent:.{decimals}f}"
    # An error with digits on both sides of the decimal point keeps the point, as in 12.3(4.5).
    if last_power >= exponent or error_to_two_digits < 10.0**exponent:
        error_text = error_text.replace(".", "").lstrip("0") or "0"
    suffix = f"e{exponent:+03d}" if exponent else ""
    return f"{value / 10.0**exponent:z.{decimals}f}({error_text}){suffix}"


def format_cells(cells: Mapping[str, object]) -> str:
    """Return a label for messages and legends, such as "L=16 m=0.5", from cells keyed by name."""
    return " ".join(
        f"{name}={cell:g}" if isinstance(cell, float) else f"{name}={cell}"
        for name, cell in cells.items()
    )


def format_alternatives(name: str, scores: Mapping[str, float], chosen: str) -> str:
    """Return what a search weighed, such as "3.1 at zeta=1.5, 1.2 at 1.8 (chosen), 2.4 at 1.9".

    Parameters
    ----------
    name
        The parameter that was searched for.
    scores
        The score of each of its values, in the order in which they are to be listed.
    chosen
        The value that won.
    """
    entries = (
        f"{score:.3g} at {value}{' (chosen)' if value == chosen else ''}"
        for value, score in scores.items()
    )
    return ", ".join(entries).replace(" at ", f" at {name}=", 1)
