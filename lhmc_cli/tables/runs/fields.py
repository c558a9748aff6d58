"""Stored fields, read and checked: our own NPZ for every theory, and NERSC and ILDG."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.model import make_run
from lhmc_cli.model.groups import with_third_row
from lhmc_cli.model.runs import Run
from lhmc_cli.streams.configurations import ildg, nersc
from lhmc_cli.streams.formats import npz
from lhmc_cli.streams.options import ReadOptions
from lhmc_cli.streams.read import read_with
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import to_number
from lhmc_cli.tables import stages
from lhmc_cli.tables.runs.requests import listed_runs

_AGREEMENT = 2e-6  # with a header, which may be of single precision


class Stored(NamedTuple):
    """``fields`` has the axes (chain, time, …). ``sweeps`` are the times, if several were kept.

    Of a ``foreign`` run only the group and the lattice are known.
    """

    run: Run
    fields: np.ndarray
    sweeps: np.ndarray | None = None
    foreign: bool = False


def facts(run: Run, links: np.ndarray) -> dict[str, float]:
    """What a NERSC header says of its links."""
    from lhmc_cli.simulate.stepper import measured

    [plaquette] = measured(run, (run.observable("plaquette"),), links)
    trace = np.trace(links, axis1=-2, axis2=-1).real.mean() / links.shape[-1]
    return {"PLAQUETTE": float(plaquette), "LINK_TRACE": float(trace)}


def _admitted(source: Source, run: Run, fields: np.ndarray) -> np.ndarray:
    try:
        return run.theory.admitted(run, fields)
    except LhmcError as error:
        raise LhmcError(f"{source}: {error}") from None


def _foreign(source: Source, links: np.ndarray, header: dict[str, str]) -> Stored:
    run = make_run(gauge="su3", beta=0, L="x".join(map(str, links.shape[:4])))
    with np.errstate(all="ignore"):
        links = links.astype(complex, "C")
        links = with_third_row(links) if links.shape[-2] == 2 else links
    fields = _admitted(source, run, links[None, None])
    for key, found in facts(run, fields[0, 0]).items() if header else ():
        text = header.get(key, repr(found))
        last_digit = 10.0 ** -len(text.partition(".")[2])
        stated = to_number(text)
        if stated is None or not abs(stated - found) <= max(_AGREEMENT, last_digit):
            raise LhmcError(
                f"{source} has {key} {found:.10g}, not {text} as stated; check the file"
            )
    return Stored(run, fields, foreign=True)


def _ours(source: Source) -> Iterator[Stored]:
    table = npz.read(source)
    if not (table.columns and any(key.split(".")[-1] == "field" for key in table.arrays)):
        raise LhmcError(f"{source} holds no field of a run; write one with --save-field")
    runs = listed_runs(table, source.options)
    for index, run in enumerate(runs):
        key = partial(stages.array_key, index=index, runs=len(runs))
        fields, sweeps = table.arrays.get(key("field")), table.arrays.get(key("field_sweep"))
        times = () if sweeps is None else sweeps.shape
        if fields is None or fields.shape[1:] != (*times, *run.field_shape) or len(times) > 1:
            raise LhmcError(f"{source}: {key('field')} does not have the shape of its run, {run}")
        yield Stored(run, _admitted(source, run, fields if times else fields[:, None]), sweeps)


def _any_format(source: Source) -> list[Stored]:
    for module in (nersc, ildg):
        if module.matches(source):
            return [_foreign(source, *module.read(source))]
    if not npz.matches(source):
        raise LhmcError(f"{source} is no stored field; give NPZ from --save-field, NERSC or ILDG")
    return list(_ours(source))


def read(path: str, options: ReadOptions) -> list[Stored]:
    return read_with(path, options, _any_format)


def implied(stored: list[Stored], given: dict[str, list[str]]) -> dict[str, list[str]]:
    """The options, with the group and the size of a first field where they leave those open."""
    cells, more = stored[0].run.cells(), {}
    if "L" not in given and stored[0].run.geometry.gridded:
        more["L"] = ["x".join(map(str, stored[0].run.lattice.shape))]
    if cells["gauge"] and "gauge" not in given:
        more["gauge"] = [cells["gauge"]]
    return more | given


def origin(path: str, stored: list[Stored], run: Run) -> np.ndarray:
    """The last field of each chain: of the same run, or else of the only one of its kind."""

    def kind(own: Run) -> tuple:
        return own.theory.family, own.cells()["gauge"], own.field_shape

    def action(own: Run) -> Run:
        return replace(own, scheme=run.scheme, zetas=(), tuning="", every=1, clusters=False)

    alike = [own for own in stored if kind(own.run) == kind(run) and own.fields.size]
    same = [own for own in alike if own.run == run]
    found = same or [own for own in alike if action(own.run) == action(run)] or alike
    if len(found) != 1:
        how_many = "several fields" if found else "no field"
        raise LhmcError(f"{path} has {how_many} that could start {run}; it holds {stored[0].run}")
    return found[0].fields[:, -1]
