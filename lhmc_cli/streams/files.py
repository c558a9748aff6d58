"""Writing a file whole or not at all, and never over an input."""

import importlib
import io
import os
import select
import stat
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Any

from lhmc_cli.errors import LhmcError, ReaderGone, UsageError, WriteFailed

_PIPE_BUF = getattr(select, "PIPE_BUF", 512)
unfinished: set[str] = set()  # temporary files, for a signal handler to remove
claimed: dict[object, str] = {}  # the files that will be written, each with its option


def _identity(status: os.stat_result) -> tuple[int, int] | None:
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None


def claim(path: str | None, role: str) -> None:
    """Check, before any work, that an output can be written, and reserve it. None is stdout."""
    keys: list[object] = []
    with suppress(OSError):
        keys.append(_identity(os.stat(1 if path is None else path)))
    if path is not None:
        folder = os.path.dirname(os.path.realpath(path))
        if not path or os.path.isdir(path):
            raise LhmcError(f"cannot write '{path}': it is a folder; name a file")
        if not is_special(path):
            keys.append(os.path.realpath(path))
            if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
                raise LhmcError(f"cannot write {path}: its folder is missing or read-only")
    for key in filter(None, keys):
        if claimed.setdefault(key, role) != role:
            raise UsageError(f"{claimed[key]} and {role} need a file each")


def check_input(status: os.stat_result, name: str, output_of: str | None = None) -> None:
    """Refuse an input that is also an output, under whatever name or link.

    The file may be the output of the option ``output_of``, which reads what it wrote earlier.
    """
    role = claimed.get(_identity(status))
    if role and role != output_of:
        raise UsageError(f"{role} would overwrite the input {name}; write to another file")


@contextmanager
def _writing(path: str | None) -> Iterator[None]:
    """Report an error of the operating system as a failure to write this file, or stdout.

    Only calls that write belong inside. Rows are computed while they are written, and an error in
    that computation has another cause.
    """
    try:
        yield
    except BrokenPipeError:
        raise ReaderGone from None
    except OSError as error:
        raise WriteFailed(
            f"cannot write {path or 'to stdout'}: {error.strerror or error}"
        ) from None


class _Stream(io.RawIOBase):
    """A descriptor that takes all it is given, and into a pipe never part of a line.

    A signal can end us while a write to a full pipe is blocked. Only a write of up to PIPE_BUF
    bytes is then all there or not at all.
    """

    def __init__(self, descriptor: int, path: str | None, lines: bool = False) -> None:
        self.descriptor, self.path = descriptor, path
        self.in_pieces = lines and stat.S_ISFIFO(os.fstat(descriptor).st_mode)

    def writable(self) -> bool:
        return True

    def isatty(self) -> bool:
        return os.isatty(self.descriptor)

    def write(self, data: Any) -> int:
        view, start = memoryview(data).cast("B"), 0
        while start < len(view):
            stop = len(view)
            if self.in_pieces:
                stop = data.rfind(b"\n", start, start + _PIPE_BUF) + 1
                stop = stop or data.find(b"\n", start) + 1 or len(view)
            with _writing(self.path):
                try:
                    start += os.write(self.descriptor, view[start:stop])
                except BlockingIOError:
                    select.select([], [self.descriptor], [])
        return len(view)


def is_special(path: str) -> bool:
    """Return whether this is a device or a pipe, which can be written but not replaced."""
    return os.path.exists(path) and (not os.path.isfile(path) or path.startswith("/dev/std"))


@contextmanager
def opened(path: str | None, lines: bool = False) -> Iterator[Any]:
    """stdout, or a temporary file that takes the place of ``path`` once it is complete.

    ``lines`` promises that each write ends with a line.
    """
    with ExitStack() as stack:
        with _writing(path):
            if path is None:
                if sys.stdout is None:
                    raise BrokenPipeError
                descriptor = sys.stdout.fileno()
            elif is_special(path):
                descriptor = stack.enter_context(open(path, "wb")).fileno()
            else:
                descriptor = stack.enter_context(_replacing(os.path.realpath(path))).fileno()
            stream = _Stream(descriptor, path, lines)
        yield stream
        with _writing(path):
            stack.close()


@contextmanager
def compressed(stream: IO[bytes], module: str | None) -> Iterator[Any]:
    """Compress what is written to a stream with gzip, bz2 or lzma; or with None, pass it on."""
    if module is None:
        yield stream
        return
    library = importlib.import_module(module)
    if module == "gzip":  # with no time stamp, so that the same data give the same bytes
        packed = library.GzipFile(filename="", mode="wb", fileobj=stream, compresslevel=1, mtime=0)
    else:
        packed = library.open(stream, "wb")
    with packed:
        yield packed


def _nameless(folder: str) -> IO[bytes] | None:
    """Where Linux allows it, a file that not even SIGKILL can leave behind."""
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with suppress(OSError):
            return open(os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb")
    return None


@contextmanager
def _replacing(path: str) -> Iterator[IO[bytes]]:
    folder, name = os.path.split(path)
    temporary = os.path.join(folder, f".{name[:200]}.{os.urandom(4).hex()}.part")
    unfinished.add(temporary)
    replaced = _identity(os.stat(path)) if os.path.exists(path) else None
    try:
        with _nameless(folder) or open(temporary, "xb") as stream:
            yield stream
            os.fsync(descriptor := stream.fileno())
            if not os.path.exists(temporary):  # Python follows the link only if given a dir_fd
                os.link(f"/proc/self/fd/{descriptor}", temporary, src_dir_fd=descriptor)
        with suppress(FileNotFoundError):
            os.chmod(temporary, stat.S_IMODE(os.stat(path).st_mode))
        os.replace(temporary, path)
        claimed.pop(replaced, None)  # its inode is free for another file
    finally:
        with suppress(FileNotFoundError):
            os.remove(temporary)
        unfinished.discard(temporary)
