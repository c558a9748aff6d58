"""A table on its way out: blocks of rows, made as they are written."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np

_SLICE = 2**15

# Rows that share some cells: a value is either one cell for all of them or an array with one each.
Block = Mapping[str, Any]


@dataclass(frozen=True)
class Streamed:
    """An array that is never in memory at once: its pieces, in C order."""

    shape: tuple[int, ...]
    pieces: Iterable[np.ndarray]
    dtype: str = "<f8"


@dataclass(frozen=True)
class Output:
    """``rows`` is the total if it is known, and ``arrays`` go into an NPZ beside the table."""

    names: list[str]
    blocks: Iterable[Block]
    rows: int | None = None
    arrays: Mapping[str, np.ndarray | Streamed] = field(default_factory=dict)


def size(block: Block) -> int:
    return next((len(value) for value in block.values() if isinstance(value, np.ndarray)), 1)


def records(names: list[str], block: Block) -> Iterator[tuple]:
    """Each row of a block as Python values."""
    for start in range(0, count := size(block), _SLICE):
        stop = min(start + _SLICE, count)
        values = (block.get(name) for name in names)
        yield from zip(*(_cells(value, start, stop) for value in values), strict=True)


def _cells(value: Any, start: int, stop: int) -> list:
    if isinstance(value, np.ndarray):
        return value[start:stop].tolist()
    return [value.item() if isinstance(value, np.generic) else value] * (stop - start)


def started(blocks: Iterable[Block]) -> Iterator[Block]:
    """The blocks with the first one computed, so that an early failure writes nothing."""
    rest = iter(blocks)
    return chain([block for _, block in zip(range(1), rest, strict=False)], rest)
