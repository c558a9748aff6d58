"""What this process may use of the machine, which under a batch system is not all of it."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from lhmc_cli.errors import Refused
from lhmc_cli.feedback import byte_size

MAX_BYTES = 4e9  # the most memory that one piece of work may plan for
_THREADED = 800  # the order of matrix from which BLAS threads gain more than they cost
_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_holding_blas = False


def _quotas(controller: str, *names: str) -> Iterator[list[float]]:
    """The numbers in these files, for our control group and each above it that sets a limit."""
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and controller not in controllers.split(","):
                continue
            for level in [Path(group), *Path(group).parents]:
                folder = _CGROUPS / controllers / str(level).lstrip("/")
                with suppress(OSError, ValueError):  # absent, or "max"
                    found = [
                        float(x) for name in names for x in (folder / name).read_text().split()
                    ]
                    if found and found[0] > 0:
                        yield found


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = [*_quotas("cpu", "cpu.max"), *_quotas("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min([cores or 1, *(math.ceil(quota / period) for quota, period in quotas)])


def memory_ulimit() -> float:
    """Return the bytes that ``ulimit -v`` and ``ulimit -d`` allow, or inf if they set no limit."""
    limits = [math.inf]
    with suppress(ImportError):
        from resource import RLIMIT_AS, RLIMIT_DATA, getrlimit

        limits += [getrlimit(kind)[0] for kind in (RLIMIT_AS, RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)


@cache
def available_memory() -> float:
    """In bytes, less what the interpreter and its libraries take."""
    limits = [memory_ulimit()]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory.limit_in_bytes"):
        limits += [found[0] for found in _quotas("memory", name)]
    least = min(limit for limit in limits if limit > 0)
    return max(least - 4e8, least / 4)


def allow_memory(what: str, size: float, remedy: str, most: float = MAX_BYTES) -> None:
    """Refuse work that needs more bytes than ``most``, or than there are."""
    limit = min(most, available_memory())
    if size > limit:
        whose = "the limit of" if limit == most else "this process's"
        raise Refused(
            f"{what} would need about {byte_size(size)}, past {whose} {limit / 1e9:.3g} GB; "
            f"{remedy}"
        )


def hold_blas() -> None:
    """Start BLAS with one thread, unless the user has chosen. Call before NumPy is imported.

    Its threads spin while they wait, so beside another job they slow small matrices many times.
    """
    global _holding_blas
    names = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS")
    if not any(name in os.environ for name in names):
        os.environ |= dict.fromkeys(names, "1")
        _holding_blas = True


@contextmanager
def blas_threads(order: float) -> Iterator[None]:
    """Lift ``hold_blas`` for work on matrices of this order, if that is large."""
    if not _holding_blas or order < _THREADED:
        yield
        return
    import scipy.linalg  # noqa: F401  # it has a BLAS of its own, which must be loaded to be set
    from threadpoolctl import threadpool_limits

    with threadpool_limits(available_cores(), "blas"):
        yield
