"""The columns of a simulated series: what is measured, and the exact A that is passed on."""

from dataclasses import replace

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError
from lhmc_cli.exact.results import integrated
from lhmc_cli.model.observables import Observable
from lhmc_cli.model.runs import Run
from lhmc_cli.tables.runs.requests import Request

_RESPACING_SECONDS = 30.0


def measured_by_run(asked: list[Request]) -> dict[Run, tuple[Observable, ...]]:
    """One table has one set of columns, so every run measures all that any run was asked for."""
    known = {(request.run, request.observable.name): request.observable for request in asked}
    names = dict.fromkeys(name for _, name in known)
    return {
        run: tuple(run.observable(known.get((run, name), name)) for name in names)
        for run in dict.fromkeys(run for run, _ in known)
    }


def exact_cells(runs: list[Run], came: dict[Request, float], names: list[str]) -> dict[Run, dict]:
    """The exact.NAME cells of each run. At another spacing A is computed again, or left out."""
    cells: dict[Run, dict] = {run: {} for run in runs}
    spacings: dict[Run, list[Run]] = {}
    for run in runs:
        spacings.setdefault(replace(run, every=1), []).append(run)
    for request, A in came.items():
        name = request.observable.name
        for run in spacings.get(replace(request.run, every=1), []) if name in names else []:
            try:
                if run != request.run:
                    A = integrated(run, request.observable, max_seconds=_RESPACING_SECONDS)
                cells[run][f"exact.{name}"] = A if run != request.run else came[request]
            except LhmcError:
                feedback.note(f"no exact A of {name} is passed on for {run} at this spacing")
    return cells
