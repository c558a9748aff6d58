"""HDF5, through h5py: ArviZ's netCDF, emcee's backend, or any group of arrays."""

import posixpath
import re
from typing import Any

from lhmc_cli import feedback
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
            groups, elsewhere = _contents(h5py, file)
            if elsewhere and not groups:
                raise LhmcError(
                    f"{source} holds no data of its own, only {listing(elsewhere, 4)}; "
                    "give the files that hold the data"
                )
            if elsewhere:
                feedback.note(
                    f"{source}: left out {listing(elsewhere, 4)}; no other file is opened "
                    "unless you give it"
                )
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


def _contents(h5py: Any, file: Any) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """Return the datasets in each group, and a description of each item that is stored elsewhere.

    No link is followed, since a file must not be able to make us open another.
    """
    groups: dict[str, dict[str, Any]] = {}
    elsewhere: list[str] = []
    soft_links: dict[str, str] = {}
    visited: set[str] = set()

    def visit(path: str, item: Any) -> None:
        visited.add(f"/{path}")
        if isinstance(item, h5py.Group):
            for name in item:
                link, link_path = item.get(name, getlink=True), f"{path}/{name}".lstrip("/")
                if isinstance(link, h5py.ExternalLink):
                    elsewhere.append(f"{link_path} (a link into {link.filename})")
                elif isinstance(link, h5py.SoftLink):
                    soft_links[link_path] = posixpath.normpath(posixpath.join("/", path, link.path))
        elif not isinstance(item, h5py.Dataset):
            return
        elif item.is_virtual:
            elsewhere.append(f"{path} (a virtual dataset)")
        elif item.external:
            elsewhere.append(f"{path} (stored in {item.external[0][0]})")
        elif item.shape and _BARE_DIMENSION not in str(item.attrs.get("NAME")):
            group, _, name = path.rpartition("/")
            groups.setdefault(group or "/", {})[name] = item

    visit("", file)
    file.visititems(visit)
    for path, target in soft_links.items():
        if target not in visited:  # it dangles, or leads through a link into another file
            elsewhere.append(f"{path} (a link to {target})")
    return groups, elsewhere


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
