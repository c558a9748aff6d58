"""The decorators for compiled code, and the cache on disk for what they compile.

Compiled functions are of two kinds. A ``kernel`` is an entry point, which Python calls. An inline
function, decorated with ``inline``, can be called only from compiled code, and becomes part of each
kernel that calls it. Both are compiled without numba's memory management, so neither can allocate
an array.

Each kernel is compiled once per version of the source, into a folder that the user can write.
numba's own cache will not do: it sits beside the source, does not notice a change in a function
that the kernel calls, and keeps an index that two processes can corrupt. Ours is a folder named by
a hash of all kernel code. It has no index, and one file for each compiled signature, which begins
with its own checksum.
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
from lhmc_cli.compiled.inline_compiler import InlineCompiler

_PACKAGE_ROOT = Path(__file__).parent.parent
# Every file that holds compiled code. A change in any of them starts a new cache folder.
_SOURCE_PATTERNS = ("compiled/*.py", "simulate/kernels/**/*.py", "exact/algebra/*_kernel.py")
# The name of each function of numba's runtime begins with this. If a cache file does not contain
# it, then its kernel can be loaded without starting the runtime.
_RUNTIME_PREFIX = b"NRT_"
_CHECKSUM_BYTES = 32  # the length of the SHA-256 digest at the start of a cache file

# numba's options for an inline function. There is no fastmath, because a sweep must give the same
# bits on every processor. There are no wrappers for calls from Python or C, because they would add
# half to the time of compilation.
INLINE_OPTIONS = {
    "error_model": "numpy",
    "_nrt": False,
    "forceinline": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": InlineCompiler,
}
# The decorator for an inline function. Only compiled code may call its result.
inline: Any = numba.njit(nogil=True, **INLINE_OPTIONS)


@cache
def _cache_folder() -> str | None:
    """Create the cache folder for this version of the source and of numba, and return its path.

    It lies under NUMBA_CACHE_DIR if that is set and writable, and otherwise under the user's cache
    directory. The result is None if neither can be written.
    """
    source_hash = hashlib.sha256(numba.__version__.encode())
    for pattern in _SOURCE_PATTERNS:
        for source in sorted(_PACKAGE_ROOT.glob(pattern)):
            source_hash.update(source.read_bytes())
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for root in filter(None, [os.environ.get("NUMBA_CACHE_DIR"), user_cache]):
        folder = Path(root, "lhmc", source_hash.hexdigest()[:16])
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return str(folder)
    return None


@cache
def _note_if_no_fma(target: tuple[str, str, str]) -> None:
    """Tell the user, once, if the processor has no fused multiply-add.

    ``target`` is LLVM's target triple, processor name and list of features. Only x86 is checked,
    because every other architecture has the instruction.
    """
    triple, _, features = target
    if triple.startswith("x86") and features and "+fma" not in features:
        feedback.note(
            "this processor, or virtual machine, has no FMA instruction; the results are the same, "
            "but come about ten times more slowly"
        )


@contextmanager
def _tolerate_numba_changes() -> Iterator[None]:
    """Guard a use of numba's private names, which a later version may change.

    If the guarded code fails, the user is told that kernels cannot be cached, and the run goes on.
    A function that is decorated with this then returns None.
    """
    try:
        yield
    except (ImportError, AttributeError, TypeError, ValueError):
        feedback.note(
            f"kernels cannot be cached with numba {numba.__version__}, so each run compiles them; "
            "upgrade lhmc, or install an earlier numba"
        )


def _checksum(path: Path, payload: bytes) -> bytes:
    """Return the digest with which a cache file begins. It covers the file's name too."""
    return hashlib.sha256(path.name.encode() + payload).digest()


class _KernelCache:
    """The cache of one kernel, which takes the place of numba's own in the kernel's dispatcher.

    numba calls ``load_overload`` before it compiles a signature, and ``save_overload`` after.
    Whatever is wrong with a file, the folder or numba, the only cost is to compile again.
    """

    def __init__(self, function: Callable[..., Any], null_cache: Any) -> None:
        # numba's default cache, which does nothing. It supplies the rest of the interface.
        self.null_cache = null_cache
        self.kernel_name = f"{function.__module__}.{function.__name__}"

    def __getattr__(self, name: str) -> Any:
        return getattr(self.null_cache, name)

    def _file_path(self, signature: Any, codegen: Any) -> Path | None:
        """Return the file for this signature, processor and Python, or None without a folder."""
        key = repr((self.kernel_name, signature, codegen.magic_tuple(), sys.version))
        folder = _cache_folder()
        if not folder:
            return None
        return Path(folder, f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.nbc")

    @_tolerate_numba_changes()
    def load_overload(self, signature: Any, context: Any, *_: Any) -> Any:
        """Return the cached kernel for this signature, or None if numba must compile it.

        Loading avoids the slow imports of numba's compiler, and starts numba's runtime only if the
        kernel calls it.
        """
        from numba.core.compiler import CompileResult
        from numba.core.runtime import rtsys

        _note_if_no_fma(context.codegen().magic_tuple())
        with suppress(OSError):
            path = self._file_path(signature, context.codegen())
            contents = path.read_bytes() if path else b""
            checksum, payload = contents[:_CHECKSUM_BYTES], contents[_CHECKSUM_BYTES:]
            if path and checksum == _checksum(path, payload):
                if _RUNTIME_PREFIX in contents:
                    rtsys.initialize(context)
                return CompileResult._rebuild(context, *pickle.loads(payload))
        advice = "later runs reuse it" if _cache_folder() else "set NUMBA_CACHE_DIR to keep it"
        feedback.note(f"compiling a kernel, which takes 2 to 20 seconds; {advice}")
        return None

    @_tolerate_numba_changes()
    def save_overload(self, signature: Any, compile_result: Any, *_: Any) -> None:
        """Write a newly compiled kernel to its file, if the folder allows it.

        The file is written under a temporary name and then renamed, so that another process never
        reads half of it.
        """
        from numba.core.serialize import dumps

        path = self._file_path(signature, compile_result.codegen)
        if path is None:
            return
        payload = dumps(compile_result._reduce())
        temporary_path = path.with_suffix(f".{os.urandom(6).hex()}")
        with suppress(OSError):
            try:
                temporary_path.write_bytes(_checksum(path, payload) + payload)
                temporary_path.replace(path)
            finally:
                temporary_path.unlink(missing_ok=True)


def dispatch_by_type(implementations: Mapping[type, Any]) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator that makes a function dispatch on the class of its first argument.

    The decorated function is a stub that only states the signature: its body never runs. While a
    caller is being compiled, each call of the stub is replaced by one of the implementations, so
    the choice costs nothing at run time.

    Parameters
    ----------
    implementations
        For each NamedTuple class that the first argument may have, the inline function to call
        with all of the arguments.

    Returns
    -------
    callable
        The decorator, which registers the stub with numba and returns it.
    """

    def register(stub: Callable[..., Any]) -> Any:
        def choose(*argument_types: Any) -> Any:
            implementation = implementations[argument_types[0].instance_class]
            return lambda *arguments: implementation(*arguments)

        overload(stub, jit_options=INLINE_OPTIONS, strict=False)(choose)
        return stub

    return register


def kernel(function: Callable[..., Any]) -> Any:
    """Decorate an entry point, which Python calls.

    Parameters
    ----------
    function
        A function that numba can compile, and that allocates no array. Its file must match one of
        ``_SOURCE_PATTERNS``, or the cache will not notice when it changes.

    Returns
    -------
    numba dispatcher
        The function, compiled on first use for each signature and cached on disk. It releases the
        GIL while it runs, so several threads can run it at once.
    """
    dispatcher = numba.njit(nogil=True, error_model="numpy", _nrt=False)(function)
    with _tolerate_numba_changes():
        dispatcher._cache = _KernelCache(function, dispatcher._cache)
    return dispatcher
