"""Writing a file whole or not at all."""

import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

from lhmc_cli.errors import LhmcError, ReaderGone

unfinished: set[str] = set()  # temporary files, for a signal handler to remove


def check_writable(path: str) -> None:
    folder = os.path.dirname(os.path.realpath(path))
    if not path or os.path.isdir(path):
        raise LhmcError(f"cannot write '{path}': it is a folder; name a file")
    if not _special(path) and not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise LhmcError(f"cannot write {path}: its folder is missing or read-only")


def _special(path: str) -> bool:
    """A device or a pipe, which cannot be replaced."""
    return os.path.exists(path) and (not os.path.isfile(path) or path.startswith("/dev/std"))


@contextmanager
def opened(path: str | None) -> Iterator[IO[bytes]]:
    """stdout, or a temporary file that takes the place of ``path`` once it is complete."""
    try:
        if path is None:
            if sys.stdout is None:
                raise BrokenPipeError
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        elif _special(path):
            with open(path, "wb") as stream:
                yield stream
        else:
            with _replacing(os.path.realpath(path)) as replacement:
                yield replacement
    except BrokenPipeError:
        raise ReaderGone from None
    except OSError as error:
        raise LhmcError(f"cannot write {path or 'to stdout'}: {error.strerror or error}") from None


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
    try:
        with _nameless(folder) or open(temporary, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(descriptor := stream.fileno())
            if not os.path.exists(temporary):  # Python follows the link only if given a dir_fd
                os.link(f"/proc/self/fd/{descriptor}", temporary, src_dir_fd=descriptor)
        with suppress(FileNotFoundError):
            os.chmod(temporary, stat.S_IMODE(os.stat(path).st_mode))
        os.replace(temporary, path)
    finally:
        with suppress(FileNotFoundError):
            os.remove(temporary)
        unfinished.discard(temporary)
