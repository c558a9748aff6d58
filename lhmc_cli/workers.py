"""Many small, independent pieces of Python on all cores, which threads cannot give."""

import os
import pickle
import sys
from collections.abc import Callable
from typing import Any, NoReturn

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError
from lhmc_cli.machine import available_cores

_may_fork = False


def allow_forks() -> None:
    """The commands do. In someone else's program a fork is not ours to risk."""
    global _may_fork
    _may_fork = sys.platform == "linux" and hasattr(os, "fork")


class _Recorder(feedback.Listener):
    def __init__(self) -> None:
        self.messages: list[tuple[bool, str]] = []

    def note(self, message: str) -> None:
        self.messages.append((False, message))

    def warn(self, message: str) -> None:
        self.messages.append((True, message))


def _serve(work: Callable[[int], Any], share: range, pipe: int) -> NoReturn:
    """In a child, which writes its results, its error and its messages, and never returns."""
    try:
        parent, results, error = os.getppid(), [], None
        feedback.install(recorder := _Recorder())
        try:
            for i in share:
                if os.getppid() == parent:  # or nobody is left to want them
                    results.append(work(i))
        except Exception as caught:
            error = caught
        with open(pipe, "wb") as stream:
            stream.write(pickle.dumps((results, error, recorder.messages)))
    finally:
        os._exit(0)


def mapped(work: Callable[[int], Any], count: int, label: str, most: int) -> list:
    """work(0), work(1), … in at ``most`` so many processes, with their messages in that order."""
    processes = max(1, min(available_cores(), most if _may_fork else 1))
    edges = [count * k // processes for k in range(processes + 1)]
    children = []
    for start, stop in zip(edges[1:], edges[2:], strict=False):
        reading, writing = os.pipe()
        if not (child := os.fork()):
            os.close(reading)
            _serve(work, range(start, stop), writing)
        os.close(writing)
        children.append((child, reading))
    results = []
    with feedback.progress(label, edges[1]) as advance:
        for i in range(edges[1]):
            results.append(work(i))
            advance(1)
    for child, reading in children:
        with open(reading, "rb") as stream:
            data = stream.read()
        if os.waitpid(child, 0)[1] or not data:
            raise LhmcError("a worker process was killed; check that there is enough memory")
        own, error, messages = pickle.loads(data)
        for warning, message in messages:
            (feedback.warn if warning else feedback.note)(message)
        if error:
            raise error
        results += own
    return results
