"""Arrays whose axes have names, and classic netCDF through SciPy. netCDF-4 is HDF5."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from lhmc_cli.streams.options import check_width
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Column, Hints, Table, as_real_columns

# What a value that was never written holds. A byte has no such value, as all 256 may be data.
_FILLS = {"i2": -32767, "i4": -(2**31) + 1, "i8": -(2**63) + 2}
_FILLS |= {"u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2}
_FLOAT_FILL = 9.969209968386869e36


def default_fill(dtype: np.dtype) -> float | None:
    return _FLOAT_FILL if dtype.kind == "f" else _FILLS.get(dtype.str[1:])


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
    arrays = {name: unpacked(own.data, vars(own), True) for name, own in found.items()}
    return variables(source, arrays, {name: own.dimensions for name, own in found.items()})


def unpacked(stored: np.ndarray, attributes: Mapping[str, Any], filled: bool) -> np.ndarray:
    """The values that are meant, by the CF conventions. Those that are missing are masked.

    Unless it was ``filled`` as netCDF does, every integer counts as written.
    """
    if stored.dtype.kind not in "fiu":
        return stored

    def numbers(name: str, *default: float) -> np.ndarray:
        given = np.ravel(attributes.get(name, default))
        return given if given.dtype.kind in "fiu" else np.array(default)

    fill = default_fill(stored.dtype) if filled or stored.dtype.kind == "f" else None
    unsigned = attributes.get("_Unsigned") in ("true", b"true") and stored.dtype.kind == "i"
    marks = np.r_[numbers("_FillValue"), numbers("missing_value")]
    missing = np.isin(stored, marks.astype(stored.dtype) if stored.dtype.kind == "f" else marks)
    if fill is not None and not len(numbers("_FillValue")):
        missing |= stored == stored.dtype.type(fill)
    missing |= np.isnan(stored) & np.isnan(marks).any()
    low, high = np.resize(numbers("valid_range", -np.inf, np.inf), 2)
    ends = np.array([numbers("valid_min", low)[0], numbers("valid_max", high)[0]], float)
    if unsigned:  # its range is stored in the signed type too
        stored = stored.view(stored.dtype.str.replace("i", "u"))
        ends += np.where(ends < 0, 2.0 ** (8 * stored.itemsize), 0)
    missing |= (stored < ends[0]) | (stored > ends[1])
    if "scale_factor" in attributes or "add_offset" in attributes:
        stored = stored * float(numbers("scale_factor", 1)[0]) + float(numbers("add_offset", 0)[0])
    return np.ma.masked_array(stored, missing) if missing.any() else stored


def variables(source: Source, arrays: dict[str, np.ndarray], axes: dict[str, Any]) -> Table:
    """As ArviZ has them, if some have the axes chain and draw. Else they are plain arrays."""
    sampled, labels = {}, {}
    masked = [name for name, own in arrays.items() if isinstance(own, np.ma.MaskedArray)]
    # xarray calls nan the fill of every float, but a sampler's nan is a failure and no gap.
    missing = any(not np.isnan(np.ma.getdata(arrays[name])).any() for name in masked)
    arrays = arrays | {name: np.ma.filled(arrays[name].astype(float), np.nan) for name in masked}
    for name, own in axes.items():
        if "chain" in own and "draw" in own:
            sampled[name] = np.moveaxis(
                arrays[name], [own.index("chain"), own.index("draw")], [0, 1]
            )
            labels[name] = [arrays.get(axis) for axis in own if axis not in ("chain", "draw")]
    if not sampled:
        return Table(source.name, {}, arrays=arrays, hints=Hints(missing=bool(masked)))
    table = draws(source, sampled, labels)
    return replace(table, hints=replace(table.hints, missing=missing))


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
            columns |= as_real_columns(flat[:, j], own, source.name)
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
