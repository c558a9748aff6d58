"""How library code reports notes and progress without printing.

Nothing is shown unless a listener is installed, as the commands do.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

Advance = Callable[[float], None]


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
