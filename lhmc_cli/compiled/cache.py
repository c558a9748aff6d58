"""Compile kernels once per version of their source, into a folder the user can write.

numba's own cache sits beside the source, does not notice a change in a function that the kernel
calls, and keeps an index that two processes can corrupt. Ours is a folder named by a hash of all
kernel code, with one self-checking file for each compiled signature and no index.
"""

import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.extending import overload

from lhmc_cli import feedback

_PACKAGE = Path(__file__).parent.parent
_SOURCES = ("compiled/*.py", "simulate/kernels/**/*.py", "exact/algebra/*_kernel.py")
_RUNTIME = b"NRT_"  # begins the name of each function of numba's runtime

# For the pieces of a kernel. No fastmath: a sweep must give the same bits on every processor.
# Only compiled code may call a piece: wrappers for Python would add half to the compilation.
INLINE = {
    "error_model": "numpy",
    "_nrt": False,
    "forceinline": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
piece: Any = numba.njit(nogil=True, **INLINE)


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


@cache
def _check_processor(target: tuple[str, str, str]) -> None:
    """Once. Every other architecture has a fused multiply-add."""
    triple, _, features = target
    if triple.startswith("x86") and features and "+fma" not in features:
        feedback.note(
            "this processor, or virtual machine, has no FMA instruction; the results are the same, "
            "but come about ten times more slowly"
        )


@contextmanager
def _private_names() -> Iterator[None]:
    """Around any use of numba's own, which a later version may change."""
    try:
        yield
    except (ImportError, AttributeError, TypeError, ValueError):
        feedback.note(
            f"kernels cannot be cached with numba {numba.__version__}, so each run compiles them; "
            "upgrade lhmc, or install an earlier numba"
        )


class _Cache:
    """Whatever is wrong with a file, the folder or numba, the only cost is to compile again."""

    def __init__(self, function: Callable[..., Any], idle: Any) -> None:
        self.idle = idle  # numba's own, which does nothing
        self.name = f"{function.__module__}.{function.__name__}"

    def __getattr__(self, name: str) -> Any:
        return getattr(self.idle, name)

    def _path(self, signature: Any, codegen: Any) -> Path | None:
        key = repr((self.name, signature, codegen.magic_tuple(), sys.version))
        home = folder()
        return Path(home, f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.nbc") if home else None

    @_private_names()
    def load_overload(self, signature: Any, context: Any, *_: Any) -> Any:
        """Without the slow imports of numba's compiler, or its runtime if that is never called."""
        from numba.core.compiler import CompileResult
        from numba.core.runtime import rtsys

        _check_processor(context.codegen().magic_tuple())
        with suppress(OSError):
            path = self._path(signature, context.codegen())
            data = path.read_bytes() if path else b""
            if path and data[:32] == hashlib.sha256(path.name.encode() + data[32:]).digest():
                if _RUNTIME in data:
                    rtsys.initialize(context)
                return CompileResult._rebuild(context, *pickle.loads(data[32:]))
        then = "later runs reuse it" if folder() else "set NUMBA_CACHE_DIR to keep it"
        feedback.note(f"compiling a kernel, which takes a few seconds; {then}")
        return None

    @_private_names()
    def save_overload(self, signature: Any, result: Any, *_: Any) -> None:
        from numba.core.serialize import dumps

        if (path := self._path(signature, result.codegen)) is None:
            return
        data, draft = dumps(result._reduce()), path.with_suffix(f".{os.urandom(6).hex()}")
        with suppress(OSError):
            try:
                draft.write_bytes(hashlib.sha256(path.name.encode() + data).digest() + data)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)


def by_type(own: Mapping[type, Any]) -> Callable[[Callable[..., Any]], Any]:
    """Decorate a signature, to make it the piece in ``own`` for the class of its first argument."""

    def declare(signature: Callable[..., Any]) -> Any:
        def choose(*arguments: Any) -> Any:
            chosen = own[arguments[0].instance_class]
            return lambda *arguments: chosen(*arguments)

        overload(signature, jit_options=INLINE, strict=False)(choose)
        return signature

    return declare


def kernel(function: Callable[..., Any]) -> Any:
    """Decorate an entry point: compiled on first use, cached, and free of the GIL."""
    dispatcher = numba.njit(nogil=True, error_model="numpy", _nrt=False)(function)
    with _private_names():
        dispatcher._cache = _Cache(function, dispatcher._cache)
    return dispatcher
