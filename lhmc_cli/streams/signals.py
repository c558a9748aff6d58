"""What must still be written when a signal ends the program.

The commands' signal handler calls ``prepare_to_stop``. It runs in the main thread between any two
steps of Python, so code that changes what a rescue would read does that inside ``postponed``.
"""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_rescues: list[Callable[[], None]] = []
_postponing = 0  # the number of ``postponed`` blocks that are open
_pending: list[int] = []  # the signals that have come meanwhile


@contextmanager
def postponed() -> Iterator[None]:
    """Let this block of code finish before a signal ends the program."""
    global _postponing
    _postponing += 1
    try:
        yield
    finally:
        _postponing -= 1
        if _pending and not _postponing:
            signal.raise_signal(_pending.pop(0))


@contextmanager
def rescued_by(rescue: Callable[[], None]) -> Iterator[None]:
    """Call ``rescue`` before the program ends, if a signal comes during this block of code."""
    _rescues.append(rescue)
    try:
        yield
    finally:
        _rescues.remove(rescue)


def prepare_to_stop(number: int) -> bool:
    """Run the rescues and return True, or return False if this signal has to wait.

    Further signals do not interrupt a rescue, since batch systems often send two in a row.
    """
    global _postponing
    if _postponing:
        _pending.append(number)
        return False
    _postponing = 1
    for rescue in _rescues:
        with suppress(Exception):  # the program must end all the same
            rescue()
    return True
