"""Compile kernels once per version of their source, into a folder the user can write.

numba's own cache sits beside the source, which may be read-only, and does not notice a change in
a function that the kernel calls. So the folder is ours, and its name is a hash of all kernel code.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from lhmc_cli import feedback

_PACKAGE = Path(__file__).parent.parent
_SOURCES = ("compiled/*.py", "simulate/kernels/*.py", "exact/algebra/*_kernel.py")

# For the pieces of a kernel. No fastmath: the same seed must give the same bits everywhere.
piece: Any = numba.njit(nogil=True, error_model="numpy", _nrt=False, forceinline=True)


@cache
def folder() -> str | None:
    """The first writable cache folder, if there is one."""
    digest = hashlib.sha256(numba.__version__.encode())
    for pattern in _SOURCES:
        for source in sorted(_PACKAGE.glob(pattern)):
            digest.update(source.read_bytes())
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for root in filter(None, [os.environ.get("NUMBA_CACHE_DIR"), home]):
        path = Path(root, "lhmc", digest.hexdigest()[:16])
        try:
            path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
        except OSError:
            continue
        return str(path)
    return None


class _Announcer(event.Listener):
    """numba raises its compile event only when the cache has missed."""

    def __init__(self, dispatcher: Any) -> None:
        self.dispatcher = dispatcher

    def on_start(self, happening: Any) -> None:
        if happening.data["dispatcher"] is self.dispatcher:
            then = "later runs reuse it" if folder() else "set NUMBA_CACHE_DIR to keep it"
            feedback.note(f"compiling a kernel, which takes a few seconds; {then}")

    def on_end(self, happening: Any) -> None:
        """Nothing to add."""


def kernel(function: Callable[..., Any]) -> Any:
    """Decorate an entry point: compiled on first use, cached, and free of the GIL."""
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = folder() or previous
    try:
        options = {"nogil": True, "error_model": "numpy", "_nrt": False}
        dispatcher = numba.njit(cache=folder() is not None, **options)(function)
    finally:
        numba.config.CACHE_DIR = previous
    event.register("numba:compile", _Announcer(dispatcher))
    return dispatcher
