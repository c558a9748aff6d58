"""HDF5, through h5py: ArviZ's netCDF, emcee's backend, or any group of arrays."""

from typing import Any

from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.formats import netcdf
from lhmc_cli.streams.formats.netcdf import draws
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Table, listing

_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def matches(source: Source) -> bool:
    return any(
        source.head.startswith(b"\x89HDF\r\n\x1a\n", place) for place in (0, 512, 1024, 2048)
    )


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
        source, {name: netcdf.unpacked(own[()], own.attrs) for name, own in datasets.items()}, axes
    )
