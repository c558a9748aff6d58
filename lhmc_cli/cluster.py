"""Dask distributed behind the standard Executor interface.

Work and results travel as bytes, so the scheduler needs no lhmc, and a worker is asked for its
version before it opens each piece of work.
"""

import logging
import pickle
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from lhmc_cli import __version__, feedback
from lhmc_cli.errors import LhmcError

_CONNECT_SECONDS = 3
_FIRST_WORKER_SECONDS = 3600  # long enough for a batch queue
_NO_WORKER_SECONDS = 20  # long enough for a worker to be restarted


def _runner(wanted: str) -> Callable[[bytes], bytes | str]:
    """A nested function is sent whole, not by name. It returns text if the worker will not do."""

    def run(work: bytes) -> bytes | str:
        import importlib
        import pickle
        import socket

        try:
            found = importlib.import_module("lhmc_cli").__version__
        except ImportError:
            found = None
        if found != wanted:
            has = f"has lhmc {found}" if found else "lacks lhmc"
            return f"a worker on {socket.gethostname()} {has}; install lhmc {wanted} there"
        try:
            return pickle.dumps((pickle.loads(work)(), None))
        except Exception as error:
            return pickle.dumps((None, error))

    return run


class _Pool(Executor):
    """Its futures fail, rather than wait for ever, once the cluster is gone."""

    def __init__(self, client: Any, address: str) -> None:
        self.client, self.address, self.run = client, address, _runner(__version__)
        self.pending: dict[Future, Any] = {}
        self.failure: LhmcError | None = None
        self.stopped = threading.Event()

    def lost(self) -> LhmcError:
        return LhmcError(f"lost the Dask scheduler at {self.address}; restart it and run again")

    def threads(self) -> int:
        try:
            return sum(self.client.nthreads().values())
        except Exception:  # its class depends on the version of Dask, and on the moment
            raise self.lost() from None

    def submit(self, function: Callable, /, *arguments: Any, **keywords: Any) -> Future:
        work = pickle.dumps(partial(function, *arguments, **keywords))
        future: Future = Future()
        try:
            self.pending[future] = remote = self.client.submit(self.run, work, pure=False)
            remote.add_done_callback(partial(self._finished, future))
        except Exception:
            raise self.failure or self.lost() from None
        if self.failure:
            raise self.failure
        return future

    def _finished(self, future: Future, remote: Any) -> None:
        try:
            reply = remote.result()
        except Exception as error:
            killed = type(error).__name__ == "KilledWorker"
            reply = "one piece of work killed several workers; give them more memory"
            reply = reply if killed else str(self.failure or self.lost())
        self._settle(
            future, *(pickle.loads(reply) if isinstance(reply, bytes) else (None, LhmcError(reply)))
        )

    def _settle(self, future: Future, result: Any, error: Exception | None) -> None:
        if self.pending.pop(future, None) is not None and future.set_running_or_notify_cancel():
            if error is None:
                future.set_result(result)
            else:
                future.set_exception(error)

    def watch(self) -> None:
        try:
            self.wait_for_workers(_NO_WORKER_SECONDS, for_ever=True)
        except LhmcError as failure:
            self.failure = failure
            for future in list(self.pending):
                self._settle(future, None, failure)

    def wait_for_workers(self, patience: float, for_ever: bool = False) -> int:
        """Their threads, once there are some; or ``for_ever``, watch that some are left."""
        seen = time.monotonic()
        while not (threads := self.threads()) or for_ever:
            if threads:
                seen = time.monotonic()
            elif time.monotonic() > seen + patience:
                raise LhmcError(
                    f"{self.address} has had no worker for {patience:g} s; start one with "
                    "'dask worker' and run again"
                )
            else:
                feedback.note(f"waiting up to {patience:g} s for a worker to join {self.address}")
            if self.stopped.wait(0.25):
                break
        return threads


@contextmanager
def connect(address: str) -> Iterator[tuple[Executor, int]]:
    """An executor on the cluster, and the number of threads it has."""
    try:
        import distributed
    except ImportError:
        raise LhmcError("--scheduler needs Dask; install lhmc with the extra [cluster]") from None
    logging.disable(logging.CRITICAL)  # Dask logs tracebacks for what we report in a line
    warnings.filterwarnings("ignore", module="distributed")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, AssertionError):
        raise LhmcError(
            f"cannot reach a Dask scheduler at {address}; start one with 'dask scheduler', "
            "and give its address as tcp://HOST:PORT"
        ) from None
    pool = _Pool(client, address)
    try:
        threads = pool.wait_for_workers(_FIRST_WORKER_SECONDS)
        threading.Thread(target=pool.watch, daemon=True).start()
        yield pool, threads
    finally:
        pool.stopped.set()
        with suppress(Exception):  # it may be gone already
            client.close(timeout=_CONNECT_SECONDS)
