"""lhmc-measure."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Annotated

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.commands import inputs
from lhmc_cli.commands import options as o
from lhmc_cli.errors import LhmcError, UsageError
from lhmc_cli.machine import available_cores
from lhmc_cli.model import make_run, ranges
from lhmc_cli.model.runs import COLUMNS, Run, column_names
from lhmc_cli.model.schemes import Loader
from lhmc_cli.streams.output import Output
from lhmc_cli.streams.write import destination
from lhmc_cli.tables import sources
from lhmc_cli.tables.runs import fields, requests

EXAMPLES = [
    "lhmc-simulate --gauge su3 -d 4 -L 4 --beta 6 -n 99 --save-every 3 --save-field c.nersc",
    "lhmc-measure c.*.nersc -o plaquette,flow:0.5:1:0.5,charge:1 | lhmc-acf",
]
_PLACES = ("file", "chain", "sweep")


def command(
    *,
    files: o.Files = None,
    observable: o.Observables = None,
    beta: Annotated[
        o.Text,
        o.text("--beta", metavar="B", help="The coupling of NERSC or ILDG files, which lack it."),
    ] = None,
    jobs: o.Jobs = None,
    writing: o.Writing,
    reading: o.Reading,
) -> None:
    """Measure stored fields, and write a row for each.

    A file is NPZ from lhmc-simulate --save-field, NERSC or ILDG.
    """
    threads = min(ranges.count(jobs, "--jobs", 1), available_cores()) if jobs else available_cores()
    target = destination(writing.form, writing.out)
    options = sources.read_options(**vars(reading))
    names = [None] if observable is None else list(ranges.expand(observable))
    load = cache(partial(requests.load_numbers, options))
    rows: list[dict] = []
    chains: Counter[Run] = Counter()  # whose numbers go on from one file to the next
    paths = inputs.paths(files, "give files of stored fields")
    with feedback.progress("files", len(paths)) as advance:
        for path in paths:
            for stored in fields.read(path, options):
                own = _rows(stored, chains[stored.run], names, beta, load, threads)
                rows += [{"file": path} | row for row in own]
                chains[stored.run] += len(stored.fields)
            advance(1)
    if not rows:
        raise LhmcError(f"{paths[0]} holds no field; check the run that wrote it")
    used = dict.fromkeys(name for row in rows for name in row)
    first = [name for name in (*COLUMNS, *_PLACES) if name in used]
    target.write(Output(list(dict.fromkeys([*first, *used])), rows))


def _rows(
    stored: fields.Stored,
    first_chain: int,
    names: list,
    beta: str | None,
    load: Loader,
    threads: int,
) -> Iterator[dict]:
    from lhmc_cli.simulate.stepper import measured

    run, columns = stored.run, column_names([stored.run])
    if stored.foreign:
        columns = ["d", "L", "gauge", "beta"] if beta else ["d", "L", "gauge"]
        coupled = make_run(
            gauge="su3",
            beta=ranges.number(beta or "0", "beta"),
            L=run.lattice.label,
            d=run.lattice.d,
        )
        run = replace(run, theory=coupled.theory)
    elif beta:
        raise UsageError("a field in NPZ has its own coupling; leave out --beta")
    wanted = tuple(dict.fromkeys(own for name in names for own in run.observables(name, load)))
    kinds = {term.kind for own in wanted for term in own.terms}
    if "accept" in kinds:
        raise LhmcError("accept belongs to the updates and not to a field; see lhmc-simulate")
    if "energy" in kinds and stored.foreign and not beta:
        raise UsageError("the energy needs the coupling, which the file lacks; give --beta")
    run.theory.allow_memory(run, wanted)
    cells = {name: cell for name, cell in run.cells().items() if name in columns}
    alone = len(stored.fields) == 1 and stored.sweeps is None  # so the files are the series
    for chain, time in np.ndindex(stored.fields.shape[:2]):
        place = {} if alone else {"chain": first_chain + chain}
        if stored.sweeps is not None:
            place["sweep"] = int(stored.sweeps[time])
        values = measured(run, wanted, stored.fields[chain, time], threads).tolist()
        yield cells | place | {own.name: value for own, value in zip(wanted, values, strict=True)}
