"""HDF5, through h5py: ArviZ's netCDF, emcee's backend, or any group of arrays."""

import re
from typing import Any

from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.formats import netcdf
from lhmc_cli.streams.formats.netcdf import draws
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Table, listing

_SIGNATURE, _PLACES = b"\x89HDF\r\n\x1a\n", (0, *(2**k for k in range(9, 31)))
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def matches(source: Source) -> bool:
    """The signature may come after a user's block, of 512 bytes times any power of 2."""
    return any(source.peek(place, len(_SIGNATURE)) == _SIGNATURE for place in _PLACES)


def read(source: Source) -> Table:
    h5py = source.library("h5py", "an HDF5 or netCDF file")
    try:
        with h5py.File(source.seekable(), "r") as file:
            groups: dict[str, dict[str, Any]] = {}

            def visit(path: str, item: Any) -> None:
                if (
                    isinstance(item, h5py.Dataset)
                    and item.shape
                    and not (item.external or item.is_virtual)
                    and _BARE_DIMENSION not in str(item.attrs.get("NAME"))
                ):
                    group, _, name = path.rpartition("/")
                    groups.setdefault(group or "/", {})[name] = item

            file.visititems(visit)
            if source.options.table is None and (joined := _side_by_side(groups)):
                groups = {"/": joined}
            names = list(groups)
            usual = names.index("posterior") if "posterior" in names else None
            name = names[source.choose([(n, listing(list(groups[n]), 3)) for n in names], usual)]
            source.check_size(
                sum(own.size * max(own.dtype.itemsize, 8) for own in groups[name].values())
            )
            return _group(source, file[name].attrs, groups[name])
    except LhmcError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError, TypeError):
        raise source.damaged("HDF5") from None


def _side_by_side(groups: dict[str, dict[str, Any]]) -> dict[str, Any] | None:
    """Where each quantity has a group with one series in it, those under the groups' names."""
    shapes = {(name, own.shape) for group in groups.values() for name, own in group.items()}
    paths = [path.rpartition("/") for path in groups]
    numbered = len({re.sub(r"\d+", "", name) for _, _, name in paths}) == 1  # as runs or chains are
    if len(shapes) > 1 or numbered or len({parent for parent, _, _ in paths}) > 1:
        return None
    return {
        name: next(iter(own.values()))
        for (*_, name), own in zip(paths, groups.values(), strict=True)
    }


def _group(source: Source, attributes: Any, datasets: dict[str, Any]) -> Table:
    if "nwalkers" in attributes and "chain" in datasets:  # emcee allocates past its last step
        steps = int(attributes["iteration"])
        walkers = {
            name: datasets[own][:steps].swapaxes(0, 1)
            for name, own in [("x", "chain"), ("log_prob", "log_prob")]
            if own in datasets
        }
        return draws(source, walkers, {})
    if "pandas_type" in attributes:
        raise LhmcError(f"{source} is in the private layout of pandas; save it as Parquet or CSV")
    axes = {
        name: [axis[0].name.rpartition("/")[2] if len(axis) else "" for axis in own.dims]
        for name, own in datasets.items()
    }
    return netcdf.variables(
        source,
        {name: netcdf.unpacked(own[()], own.attrs, _fill(own)) for name, own in datasets.items()},
        axes,
    )


def _fill(dataset: Any) -> bool:
    """Whether netCDF wrote it, and filled it first. In plain HDF5 no integer is special."""
    return dataset.dtype.kind in "iu" and dataset.fillvalue == netcdf.default_fill(dataset.dtype)
