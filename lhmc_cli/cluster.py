"""Dask distributed behind the standard Executor interface."""

import logging
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError, Executor
from contextlib import contextmanager
from typing import Any

from lhmc_cli import __version__, feedback
from lhmc_cli.errors import LhmcError

_CONNECT_SECONDS = 3
_WORKER_SECONDS = 3600  # long enough for a batch queue


def _version() -> str:
    return __version__


@contextmanager
def connect(address: str) -> Iterator[tuple[Executor, int]]:
    """An executor on the cluster, and the number of threads it has."""
    try:
        import distributed
    except ImportError:
        raise LhmcError("--scheduler needs Dask; install lhmc with the extra [cluster]") from None
    for name in ("distributed", "tornado", "asyncio", "concurrent.futures"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    warnings.filterwarnings("ignore", module="distributed")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, AssertionError):
        raise LhmcError(
            f"cannot reach a Dask scheduler at {address}; start one with 'dask scheduler', "
            "and give its address as tcp://HOST:PORT"
        ) from None
    try:
        with client:
            threads = _threads(client, address)
            _check_workers(client)
            yield client.get_executor(pure=False), threads
    except distributed.KilledWorker:
        raise LhmcError("one piece of work killed several workers; give them more memory") from None
    except (CancelledError, distributed.comm.CommClosedError, distributed.client.ClosedClientError):
        raise LhmcError(f"lost the Dask scheduler at {address}; restart it and run again") from None


def _threads(client: Any, address: str) -> int:
    deadline = time.monotonic() + _WORKER_SECONDS
    while not (threads := sum(client.nthreads().values())):
        if time.monotonic() > deadline:
            raise LhmcError(f"no worker joined {address} in an hour; start one with 'dask worker'")
        feedback.note(f"waiting for a worker to join {address}")
        time.sleep(0.2)
    return threads


def _check_workers(client: Any) -> None:
    for worker, version in client.run(_version, on_error="return").items():
        if version != __version__ and not isinstance(version, OSError):
            raise LhmcError(f"the worker {worker} lacks lhmc {__version__}; install it there")
