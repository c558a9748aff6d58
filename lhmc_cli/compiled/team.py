"""Threads that run one kernel together, and wait for each other's progress.

The work is a list of tasks in the order that defines the result. Each has an owner, and waits only
for the earlier tasks that it touches. So the bits do not depend on the number of threads.
"""

import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lhmc_cli.compiled.cache import piece
from lhmc_cli.compiled.vectors import LANES, aligned, peek

TILES = 64  # partial sums, whose number must not depend on that of the threads
_APART = 16  # words between two members' counters, which must not share a cache line
_READ_AHEAD = 1024  # numbers, or two pages
_ROUND = 2**24  # what a meeting adds to a counter; more than there are tasks
_SPINS = 200  # looks at a counter, before the core is offered to another thread
_YIELD = "SwitchToThread" if sys.platform == "win32" else "sched_yield"


class Member(NamedTuple):
    rank: int
    size: int
    progress: np.ndarray


class Tasks(NamedTuple):
    """Before task t, member m must have done those of its own that come before ``needs[t, m]``."""

    owner: np.ndarray
    needs: np.ndarray


def tasks_of(owner: np.ndarray, pairs: np.ndarray, size: int, first: int = 0) -> Tasks:
    """From the pairs that touch each other's data, earlier and later, counted from ``first``."""
    earlier, later = pairs[:, owner[pairs[0]] != owner[pairs[1]]]
    needs = np.zeros((len(owner), size), np.int32)
    np.maximum.at(needs, (later, owner[earlier]), first + earlier + 1)
    return Tasks(owner.astype(np.int32), needs)


def apart(size: int, numbers: int) -> np.ndarray:
    """A row of at least so many zeros for each member, where no other's core will read ahead."""
    return aligned(size, -(-numbers // LANES) * LANES + _READ_AHEAD)


def together(size: int, kernel: Callable[..., Any], *arguments: Any) -> Any:
    """Run the kernel once for each member, which is its first argument."""
    progress = np.zeros((size + 1) * _APART, np.int64)
    members = [Member(rank, size, progress) for rank in range(size)]
    threads = [
        threading.Thread(target=kernel, args=(own, *arguments), daemon=True) for own in members[1:]
    ]
    for thread in threads:
        thread.start()
    result = kernel(members[0], *arguments)
    for thread in threads:
        thread.join()
    return result


def _counter(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(data, [context.cast(builder, values[1], signature.args[1], types.intp)])


@intrinsic
def _acquire(typing: Any, array: Any, index: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_counter(context, builder, signature, values), "acquire", 8)

    return types.int64(array, index), code


@intrinsic
def _release(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store_atomic(values[2], _counter(context, builder, signature, values), "release", 8)
        return context.get_dummy_value()

    return types.void(array, index, types.int64), code


@intrinsic
def _increment(typing: Any, array: Any, index: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        counter = _counter(context, builder, signature, values)
        return builder.atomic_rmw("add", counter, ir.IntType(64)(1), "monotonic")

    return types.int64(array, index), code


@intrinsic
def _give_way(typing: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(32), [])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, _YIELD), [])
        return context.get_dummy_value()

    return types.void(), code


@piece
def _reached(member: Member, other: int, count: int) -> bool:
    return _acquire(member.progress, (other + 1) * _APART) >= count


@piece
def _wait(member: Member, other: int, count: int) -> None:
    looks = 0
    while not _reached(member, other, count):
        looks += 1
        if looks > _SPINS:
            _give_way()


@piece
def _round(member: Member) -> int:
    """The count at the last meeting."""
    return peek(member.progress, (member.rank + 1) * _APART) // _ROUND * _ROUND


@piece
def ready(member: Member, tasks: Tasks, task: int) -> bool:
    """Whether ``begin`` would not wait."""
    for other in range(member.size):
        needed = peek(tasks.needs, task * member.size + other)
        if needed and not _reached(member, other, _round(member) + needed):
            return False
    return True


@piece
def begin(member: Member, tasks: Tasks, task: int) -> None:
    for other in range(member.size):
        needed = peek(tasks.needs, task * member.size + other)
        if needed:
            _wait(member, other, _round(member) + needed)


@piece
def finish(member: Member, task: int) -> None:
    _release(member.progress, (member.rank + 1) * _APART, _round(member) + task + 1)


@piece
def meet(member: Member) -> None:
    """Wait until all have come here."""
    count = _round(member) + _ROUND
    _release(member.progress, (member.rank + 1) * _APART, count)
    for other in range(member.size):
        _wait(member, other, count)


@piece
def part(count: int, number: int, parts: int) -> range:
    """One of so many nearly equal parts of range(count)."""
    return range(count * number // parts, count * (number + 1) // parts)


@piece
def share(member: Member, count: int) -> range:
    """Its part of so many independent pieces of work."""
    return part(count, member.rank, member.size)


@piece
def claim(member: Member, count: int) -> int:
    """The next of so many pieces of work that no member has taken; or, if none is left, a number
    past them. Each must ask until then, and all must meet before they ask again.
    """
    return _increment(member.progress, 0) % (count + member.size)
