"""Read and write files of fields, in the formats of ``--save-field``."""

import math
import os
from functools import partial

import numpy as np

from lhmc_cli.api import arguments
from lhmc_cli.errors import LhmcError, public
from lhmc_cli.model.runs import Run
from lhmc_cli.streams.options import ReadOptions
from lhmc_cli.tables.fields import configurations, layouts, reading
from lhmc_cli.tables.fields.names import SaveName
from lhmc_cli.tables.fields.provenance import Provenance, run_as_header


@public
def read_field(
    path: str | os.PathLike,
    *,
    beta: float | None = None,
    gauge: str | None = None,
    L: int | str | tuple[int, ...] | None = None,
    binary: str | None = None,
    run_number: int | None = None,
    chain: int | None = None,
    sweep: int | None = None,
) -> tuple[Run, np.ndarray]:
    """Read a stored field, and the run to which it belongs.

    Parameters
    ----------
    path
        An NPZ from ``--save-field`` or ``write_field``, or a gauge configuration in NERSC, ILDG,
        SciDAC or MILC. It may be compressed.
    beta
        The coupling of a configuration. Other programs' files do not state it. Without it
        their run has ``beta`` = nan, and whatever needs the coupling is refused.
    gauge, L
        The group and the extents of a configuration that does not state them, or states a wrong
        group.
    binary
        For links with no header, the type of their numbers as ``--binary`` takes it, such as ">f8".
    run_number, chain, sweep
        For an NPZ with several fields, take only those of this run, of this chain, or after so many
        sweeps. Runs and chains are counted from 0.

    Returns
    -------
    run : Run
        The run. If it used a move of your own, only the name of that was stored, so rebuild the run
        with ``make_run`` to continue it.
    field : numpy.ndarray
        The field, of shape ``run.field_shape``. If there are several, they are stacked along a
        first axis, chain by chain and in the order of their sweeps.

    Raises
    ------
    LhmcError
        If the file cannot be read or is damaged, if no field is selected, or if the selected ones
        belong to several runs.
    """
    hints = configurations.make_hints(gauge, L, binary)
    file = reading.read(os.fspath(path), ReadOptions(), hints=hints)
    if (gauge, L) != (None, None):
        if file.is_numpy:
            raise LhmcError(f"{file.name} states its own run; leave out gauge and L")
        configurations.require_as_stated(file.name, next(iter(file.runs.values())), gauge, L)
    fields = [
        field
        for field in file.fields
        if run_number in (None, field.run_number)
        and chain in (None, field.chain)
        and sweep in (None, field.sweep)
    ]
    run_numbers = sorted({field.run_number for field in fields})
    if not fields:
        raise LhmcError(f"{file.name} has no field with that run_number, chain and sweep")
    if len(run_numbers) > 1:
        raise LhmcError(
            f"{file.name} has fields of {len(run_numbers)} runs; give run_number, "
            f"from {run_numbers[0]} to {run_numbers[-1]}"
        )
    run = file.with_coupling(file.runs[run_numbers[0]], beta)
    if len(fields) == 1:
        return run, file.validated_values(fields[0])
    stack = np.empty((len(fields), *run.field_shape), run.theory.dtype)
    for index, field in enumerate(fields):
        stack[index] = file.validated_values(field)
    return run, stack


@public
def write_field(path: str | os.PathLike, run: Run, field: np.ndarray) -> None:
    """Write a field and its run to a file, whole or not at all. It replaces any of that name.

    ``read_field``, ``lhmc-measure`` and ``lhmc-simulate --start`` all read that file.

    Parameters
    ----------
    path
        The file. A name that ends in .nersc, .ildg, .lime or .milc gives that format, which holds
        one field of SU(N) in four dimensions. MILC has single precision, and does not record the
        run. Any other name gives NPZ. Add .gz, .bz2 or .xz to compress it.
    run
        The run to which the field belongs.
    field
        An array of shape ``run.field_shape``. An NPZ also takes a stack of them, whose first axis
        is the step, or whose first two are the chain and the step.

    Raises
    ------
    LhmcError
        If the array is not a field of this run, the format cannot hold it, or the write fails.
    """
    path = os.fspath(path)
    stack = arguments.field_stack(run, field)
    name = SaveName.from_path(path)
    if name.ending.lower().startswith(".npy"):
        raise LhmcError("NPY cannot hold the run; end the name in .npz, or use numpy.save")
    name.check_ending("write_field")
    name.check_run(run)
    if name.is_npz:
        _write_npz(name, run, stack)
    else:
        header = {} if math.isnan(run.beta or 0) else run_as_header(run)
        layouts.write_configuration(path, name, run, arguments.single_field(run, stack), header)


def _write_npz(name: SaveName, run: Run, stack: np.ndarray) -> None:
    """Write a field, or a stack of them as a series with one step between neighbours."""
    run.theory.require_couplings()
    leading_shape = stack.shape[: -len(run.field_shape)]
    if len(leading_shape) > 2:
        raise LhmcError(f"a stack has at most two axes before a field's, and not {leading_shape}")
    # An axis for the chain or for the step that is missing gets the length 1.
    by_chain = stack.reshape((1, 1, *leading_shape)[-2:] + run.field_shape)
    sweeps_per_step = run.sweeps if leading_shape else 0
    fields: layouts.FieldsByChain = {
        chain: {
            step * sweeps_per_step: partial(arguments.single_field, run, field)
            for step, field in enumerate(series, 1)
        }
        for chain, series in enumerate(by_chain)
    }
    layouts.write_npz(
        name.path,
        name,
        {0: run},
        {0: fields},
        provenance=Provenance(),
        is_series=bool(leading_shape),
    )
