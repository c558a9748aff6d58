"""Arrays whose axes have names, and classic netCDF through SciPy. netCDF-4 is HDF5."""

import math
import os
from itertools import product
from typing import Any

import numpy as np

from lhmc_cli.streams.options import check_width
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Column, Hints, Table, as_column


def matches(source: Source) -> bool:
    return source.head.startswith((b"CDF\x01", b"CDF\x02"))


def read(source: Source) -> Table:
    from scipy.io import netcdf_file

    stream = source.seekable()
    source.check_size(stream.seek(0, os.SEEK_END))
    try:
        found = netcdf_file(source.seekable(), mmap=False).variables
    except (ValueError, TypeError, IndexError, KeyError, MemoryError):
        raise source.damaged("netCDF") from None
    arrays = {name: own.data for name, own in found.items()}
    return variables(source, arrays, {name: own.dimensions for name, own in found.items()})


def variables(source: Source, arrays: dict[str, np.ndarray], axes: dict[str, Any]) -> Table:
    """As ArviZ has them, if some have the axes chain and draw. Else they are plain arrays."""
    sampled, labels = {}, {}
    for name, own in axes.items():
        if "chain" in own and "draw" in own:
            sampled[name] = np.moveaxis(
                arrays[name], [own.index("chain"), own.index("draw")], [0, 1]
            )
            labels[name] = [arrays.get(axis) for axis in own if axis not in ("chain", "draw")]
    return draws(source, sampled, labels) if sampled else Table(source.name, {}, arrays=arrays)


def draws(source: Source, arrays: dict[str, np.ndarray], labels: dict[str, list]) -> Table:
    """From arrays with the axes (chain, draw, …): a column for each element, as theta[Choate]."""
    check_width(source.name, sum(math.prod(array.shape[2:]) for array in arrays.values()))
    chains, length = next(iter(arrays.values())).shape[:2]
    columns: dict[str, Column] = {"chain": np.repeat(np.arange(chains), length)}
    for name, array in arrays.items():
        given = labels.get(name) or [None] * (array.ndim - 2)
        texts = [_labels(own, size) for own, size in zip(given, array.shape[2:], strict=True)]
        flat = array.reshape(chains * length, math.prod(array.shape[2:]))
        for j, index in enumerate(product(*texts)):
            own = f"{name}[{','.join(index)}]" if index else name
            columns[own] = as_column(flat[:, j], own, source.name)
    return Table(source.name, columns, hints=Hints(measured=tuple(columns)[1:], nonfinite=True))


def _labels(values: np.ndarray | None, size: int) -> list[str]:
    texts = (
        []
        if values is None
        else [
            v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values.tolist()
        ]
    )
    return texts if len(set(texts)) == size else list(map(str, range(size)))
