"""How library code reports notes and progress without printing.

Nothing is shown unless a listener is installed, as the commands do.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import TypeVar

Advance = Callable[[float], None]
_T = TypeVar("_T")
_JUDGED_SECONDS, _LONG_SECONDS = 2, 5  # of a loop: from which its pace is known, and worth telling


class Listener:
    """Hears everything and says nothing."""

    def note(self, message: str) -> None:
        """Something the user should know about a result that stands."""

    def warn(self, message: str) -> None:
        """Something that puts a result in doubt."""

    def flush(self) -> None:
        """Results are about to be shown, so what is to be said of them should come first."""

    @contextmanager
    def progress(self, label: str, total: float) -> Iterator[Advance]:
        """A long piece of work; the callable adds to the amount done."""
        yield lambda amount: None


_listener = Listener()


def install(listener: Listener) -> None:
    global _listener
    _listener = listener


def note(message: str) -> None:
    _listener.note(message)


def warn(message: str) -> None:
    _listener.warn(message)


@contextmanager
def held() -> Iterator[Callable[[], None]]:
    """For a trial. What is said within it is heard only if the callable is called afterwards."""
    before, trial, said = _listener, Listener(), []
    vars(trial)["note"] = lambda message: said.append((before.note, message))
    vars(trial)["warn"] = lambda message: said.append((before.warn, message))

    def release() -> None:
        for tell, message in said:
            tell(message)

    install(trial)
    try:
        yield release
    finally:
        install(before)


def flush() -> None:
    _listener.flush()


def progress(label: str, total: float) -> AbstractContextManager[Advance]:
    return _listener.progress(label, total)


def paced(items: Sequence[_T], label: str) -> Iterator[_T]:
    """Yield the items of a long loop with a progress bar, and soon say how long it will take."""
    started, told = time.monotonic(), False
    with progress(label, len(items)) as advance:
        for done, item in enumerate(items, 1):
            yield item
            advance(1)
            spent = time.monotonic() - started
            left = spent * (len(items) - done) / done
            if not told and spent > _JUDGED_SECONDS and left > _LONG_SECONDS:
                note(f"{label} will take roughly {duration(left)} more")
                flush()
                told = True


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather the warnings of this block of code in a list. The listener hears them too."""
    before, collector, warnings = _listener, Listener(), []

    def collect(message: str) -> None:
        warnings.append(message)
        before.warn(message)

    vars(collector).update(warn=collect, note=before.note)
    vars(collector).update(flush=before.flush, progress=before.progress)
    install(collector)
    try:
        yield warnings
    finally:
        install(before)


def printable(text: str) -> str:
    """Text from a file, with anything that a terminal would obey made visible."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def duration(seconds: float) -> str:
    for unit, name in [(3.15e7, "years"), (86400, "days"), (3600, "hours"), (60, "minutes")]:
        if seconds >= 2 * unit:
            return f"{seconds / unit:.3g} {name}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"


def byte_size(size: float) -> str:
    """Return a number of bytes as a person reads it, such as 38 TB."""
    for unit, name in [(1e15, "PB"), (1e12, "TB"), (1e9, "GB"), (1e6, "MB")]:
        if size >= 0.9995 * unit:
            return f"{size / unit:.3g} {name}"
    return f"{size / 1e3:.3g} kB"


def bracketed(value: float, error: float) -> str | None:
    """1.234(56): the error in units of the last digits. None if there is no such error."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return None
    top = math.floor(math.log10(max(abs(value), error)))
    last = max(math.floor(math.log10(error)) - 1, top - 14)
    power = top if top < -4 or last > 3 else 0
    decimals = max(0, power - last)
    digits = f"{error / 10.0**power:.{decimals}f}"
    if last >= power or error < 10.0**power:
        digits = digits.replace(".", "").lstrip("0") or "0"
    return f"{value / 10.0**power:.{decimals}f}({digits})" + (f"e{power:+03d}" if power else "")
