"""Dask distributed behind the standard Executor interface.

Work and results travel as bytes, so the scheduler needs no lhmc. What opens them travels as source
text, which any Python can run, and it checks the worker's versions first.
"""

import io
import logging
import pickle
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from typing import Any

from lhmc_cli import __version__, feedback
from lhmc_cli.errors import LhmcError
from lhmc_cli.model.geometry import Network

_CONNECT_SECONDS = 3
_FIRST_WORKER_SECONDS = 3600  # long enough for a batch queue
_NO_WORKER_SECONDS = 20  # long enough for a worker to be restarted


_PYTHON = "{}.{}".format(*sys.version_info)
_RUNNER = """
def run(wanted, python, work, shared):
    import importlib, socket, sys

    whose, found = f"a worker on {socket.gethostname()}", "{}.{}".format(*sys.version_info)
    if found != python:
        return f"{whose} has Python {found}; start it with Python {python}, as here"
    try:
        found = importlib.import_module("lhmc_cli").__version__
    except ImportError:
        return f"{whose} lacks lhmc; install lhmc {wanted} there"
    if found != wanted:
        return f"{whose} has lhmc {found}; install lhmc {wanted} there"
    return importlib.import_module("lhmc_cli.cluster").serve(work, shared)
"""
_CALL = "exec(source, names := {}) or names['run'](*arguments)"


@lru_cache(4)
def _network(data: bytes) -> Network:
    return pickle.loads(data)


def serve(work: bytes, shared: list[bytes]) -> bytes:
    """On a worker: the result or the error. ``shared`` are the graphs that the work refers to."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> Network:
            return _network(shared[index])

    try:
        return pickle.dumps((Unpickler(io.BytesIO(work)).load()(), None))
    except Exception as error:
        return pickle.dumps((None, error))


def _without_networks(work: Callable) -> tuple[bytes, list[Network]]:
    stream = io.BytesIO()
    networks: list[Network] = []

    class Pickler(pickle.Pickler):
        def persistent_id(self, item: object) -> int | None:
            if not isinstance(item, Network):
                return None
            networks.append(item)
            return len(networks) - 1

    Pickler(stream).dump(work)
    return stream.getvalue(), networks


class _Pool(Executor):
    """Its futures fail, rather than wait for ever, once the cluster is gone."""

    def __init__(self, client: Any, address: str) -> None:
        self.client, self.address = client, address
        self.sent: dict[tuple, Any] = {}  # each graph is a task, which a worker fetches once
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
        work, networks = _without_networks(partial(function, *arguments, **keywords))
        future: Future = Future()
        try:
            given = [__version__, _PYTHON, work, list(map(self._shared, networks))]
            names = {"source": _RUNNER, "arguments": given}
            self.pending[future] = remote = self.client.submit(eval, _CALL, names, pure=False)
            remote.add_done_callback(partial(self._finished, future))
        except Exception:
            raise self.failure or self.lost() from None
        if self.failure:
            raise self.failure
        return future

    def _shared(self, network: Network) -> Any:
        if (key := (network.name, network.digest)) not in self.sent:
            self.sent[key] = self.client.submit(bytes, pickle.dumps(network), pure=False)
        return self.sent[key]

    def other_python(self) -> str | None:
        """Dask itself may fail between two versions, before any work is opened."""
        with suppress(Exception):  # the cluster may be gone, which is reported elsewhere
            versions = self.client.get_versions()
            for name, own in {
                "the scheduler": versions["scheduler"],
                **versions["workers"],
            }.items():
                if (found := ".".join(own["host"]["python"].split(".")[:2])) != _PYTHON:
                    return f"{name} has Python {found}; start it with Python {_PYTHON}, as here"
        return None

    def _finished(self, future: Future, remote: Any) -> None:
        """A result that dies with the last worker never comes, and Python would wait at exit for
        the thread of Dask's callbacks. So a daemon fetches it.
        """
        threading.Thread(target=self._fetch, args=(future, remote), daemon=True).start()

    def _fetch(self, future: Future, remote: Any) -> None:
        try:
            reply = remote.result()
        except Exception as error:
            killed = type(error).__name__ == "KilledWorker"
            reply = "one piece of work killed several workers; give them more memory"
            reply = (self.other_python() or reply) if killed else str(self.failure or self.lost())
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


def _other_dask(address: str) -> str | None:
    """Once something has failed, since versions that are near each other do work together."""
    import asyncio

    import distributed

    async def versions() -> dict:
        async with distributed.rpc(address, timeout=_CONNECT_SECONDS) as scheduler:
            return await asyncio.wait_for(scheduler.versions(), _CONNECT_SECONDS)

    with suppress(Exception):  # it may be gone
        theirs, ours = asyncio.run(versions())["packages"]["distributed"], distributed.__version__
        if theirs != ours:
            return f"the scheduler at {address} has Dask {theirs}; start it with {ours}, as here"
    return None


@contextmanager
def connect(address: str) -> Iterator[tuple[Executor, int]]:
    """An executor on the cluster, and the number of threads it has."""
    try:
        import distributed
    except ModuleNotFoundError:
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
    except Exception as error:  # whatever another version makes of ours
        raise LhmcError(_other_dask(address) or f"cannot use {address}: {error}") from None
    pool = _Pool(client, address)
    try:
        threads = pool.wait_for_workers(_FIRST_WORKER_SECONDS)
        if mismatch := pool.other_python():
            raise LhmcError(mismatch)
        threading.Thread(target=pool.watch, daemon=True).start()
        yield pool, threads
    except LhmcError as error:
        if error.args == pool.lost().args and (other := _other_dask(address)):
            raise LhmcError(other) from None
        raise
    finally:
        pool.stopped.set()
        with suppress(Exception):  # it may be gone already
            client.close(timeout=_CONNECT_SECONDS)
