"""The command lhmc-measure: read stored fields, measure them, and write a row for each.

The docstring of ``command`` and the help of its options are the text of --help.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any

from lhmc_cli import feedback
from lhmc_cli.commands import inputs, options, user_options, vocabulary
from lhmc_cli.commands.help import ToolHelp
from lhmc_cli.errors import LhmcError, UsageError, UserCodeError
from lhmc_cli.machine import available_cores
from lhmc_cli.model import ranges
from lhmc_cli.model.columns import all_run_columns
from lhmc_cli.model.groups import GROUPS
from lhmc_cli.model.observables.base import Observable, terms_of
from lhmc_cli.model.observables.user import user_definition
from lhmc_cli.model.runs import Run
from lhmc_cli.model.theories.spins import BETA
from lhmc_cli.simulate.measuring import Measurer
from lhmc_cli.streams.options import ReadOptions
from lhmc_cli.streams.output import Output
from lhmc_cli.streams.write import prepare_destination
from lhmc_cli.tables.fields import bare_arrays, configurations, labels, reading
from lhmc_cli.tables.runs import requests

EXAMPLES = [
    "lhmc-simulate --gauge su3 -d 4 -L 4 --beta 6 -n 99 --save-every 3 --save-field c.nersc",
    "lhmc-measure c.*.nersc -o plaquette,flow:0.5:1:0.5,charge:1 | lhmc-acf",
]
HELP = ToolHelp(
    single_valued=(
        *("--dim", "--size", "--boundary", "--source"),
        *("--mass", "--m2", "--lambda", "--spins", "--gauge", "--beta", "--mu"),
    ),
    texts={"--dim": "The number of axes of an NPY array that belong to the lattice."},
    choices={"--gauge": tuple(GROUPS)},
    terms=lambda: vocabulary.observable_terms(
        lambda definition: definition.is_function_of_field, takes_functions=True
    ),
)

_PLACE_COLUMNS = ("file", "chain", "sweep")  # these say where in its run a field comes from


@dataclass(frozen=True)
class _ActionOptions:
    """Those of the ``RunOptions`` that state the action, since this tool makes no updates."""

    d: options.Dim = None
    L: options.Size = None
    geometry: options.Boundary = None
    graph: options.Graph = None
    graph_format: options.GraphFormat = None
    graph_weight: options.GraphWeight = None
    precision: options.Precision = None
    theory: options.TheoryOptions = field(default_factory=dict)
    source: options.Source = None

    def by_name(self) -> dict[str, Any]:
        """Return the text of each option, or None, as ``requests.expand_run_options`` takes it."""
        return options.RunOptions(**vars(self)).by_name()


def command(
    *,
    files: options.Files = None,
    observable: options.Observables = None,
    action_options: _ActionOptions,
    jobs: options.Jobs = None,
    binary: Annotated[
        str | None,
        options.value_option(
            "--binary",
            metavar="[OFFSET:]TYPE",
            help="Read SU(N) links that have no header, after OFFSET bytes, as numbers of this "
            "NumPy type, such as '>f8'. Their order is t, z, y, x, direction, row, column. "
            "It needs -L.",
        ),
    ] = None,
    output_options: options.OutputOptions,
    input_options: options.InputOptions,
) -> None:
    """Measure stored fields, and write a row for each.

    A file may be an NPZ from lhmc-simulate --save-field, which states its own lattice and theory.
    It may be a gauge configuration in the format NERSC, ILDG, SciDAC or MILC, which needs --beta
    only for the energy, and --gauge and -L only if it does not state them. Or it may be a bare NPY
    array, for which the options must state the lattice and the theory.
    """
    threads = available_cores()
    if jobs:
        threads = min(ranges.parse_count(jobs, "--jobs", 1), threads)
    target = prepare_destination(output_options.format_name, output_options.path)
    read_options = input_options.parse()
    given = requests.expand_run_options(**action_options.by_name() | {"observable": observable})
    for column, values in given.items():
        if len(values) > 1 and column != "observable":
            raise UsageError(f"a stored field has one {column}, so give one value")
    paths = inputs.paths_or_stdin(files, hint="give files of stored fields")

    measurement = _Measurement(user_options.with_functions(given), read_options, threads, binary)
    failure = None
    try:
        measurement.measure_files(paths)
    except UserCodeError as error:
        failure = error
    if measurement.places:
        target.write(measurement.output(), has_failed=lambda: failure is not None)
    if failure or not measurement.places:
        raise failure or LhmcError(f"{paths[0]} holds no field; check the run that wrote it")


class _Measurement:
    """The work of one command, and its results for the fields that have been read so far.

    Parameters
    ----------
    given
        The values of -o and of the options of the field.
    read_options, threads, binary
        How to read the files, how many threads may be used, and the value of --binary.

    Attributes
    ----------
    beta
        The value of --beta, or None.
    places, values
        The file, run, chain and sweep of each field; and its observables, by name.
    needs_beta
        Whether any of those observables depends on the coupling.
    """

    def __init__(
        self,
        given: requests.RunOptions,
        read_options: ReadOptions,
        threads: int,
        binary: str | None,
    ) -> None:
        self.given, self.read_options, self.threads = given, read_options, threads
        self.beta = BETA.convert(given["beta"][0]) if "beta" in given else None
        self._hints = configurations.hints_in_options(given, binary)
        self.places: list[labels.FieldPlace] = []
        self.values: list[dict[str, float]] = []
        self.needs_beta = False
        self._load = requests.make_run_parser(read_options).load
        self._measurers: dict[Run, Measurer] = {}

    def measure_files(self, paths: list[str]) -> None:
        """Read the files one at a time, and measure each field."""
        with feedback.progress("files", len(paths)) as advance:
            for file_number, path in enumerate(paths):
                run_of_array = partial(
                    bare_arrays.run_of_array, path, self.given, self.read_options
                )
                file = reading.read(
                    path, self.read_options, run_of_array=run_of_array, hints=self._hints
                )
                self._check_options(file)
                measurers = {number: self._measurer(file, run) for number, run in file.runs.items()}
                places = labels.places_of(path, file, file_number)
                for stored, place in zip(file.fields, places, strict=True):
                    valid_field = file.validated_values(stored)
                    self.values.append(measurers[stored.run_number].measure(valid_field))
                    self.places.append(place)
                    advance(1 / len(places))

    def _check_options(self, file: reading.FieldFile) -> None:
        """Refuse an option of the field that this file would not use."""
        if file.is_bare_array:
            return
        if self.beta is not None and file.is_numpy:
            raise UsageError("a field in NPZ has its own coupling; leave out --beta")
        usable = {"observable", "beta"}
        if not file.is_numpy:
            usable |= {"gauge", "L", "d"} if self.given.get("d") == ["4"] else {"gauge", "L"}
            gauge, L = (self.given.get(column, [None])[0] for column in ("gauge", "L"))
            configurations.require_as_stated(file.name, next(iter(file.runs.values())), gauge, L)
        if unused := [column for column in self.given if column not in usable]:
            raise UsageError(
                f"{file.name} states its own run, so leave out the option for {unused[0]}; "
                "that is for a bare NPY array"
            )

    def _measurer(self, file: reading.FieldFile, stored_run: Run) -> Measurer:
        """Return the measurer for one of a file's runs, at the coupling of any --beta."""
        run = stored_run if file.is_numpy else file.with_coupling(stored_run, self.beta)
        if run not in self._measurers:
            observables = [
                observable
                for name in self.given.get("observable", [None])
                for observable in run.observables(name, self._load)
            ]
            self._check_coupling(file, run, observables)
            self._measurers[run] = Measurer(run, observables, self.threads)
        return self._measurers[run]

    def _check_coupling(
        self, file: reading.FieldFile, run: Run, observables: list[Observable]
    ) -> None:
        """Refuse an observable that needs an unknown β, and note a function that may need it."""
        is_unknown = math.isnan(run.beta or 0)
        terms = [term for term in terms_of(observables) if term.definition.is_function_of_field]
        if any(term.definition.depends_on_couplings for term in terms):
            self.needs_beta = True
            if is_unknown:
                raise UsageError(
                    f"the energy needs the coupling, which {file.name} lacks; give --beta"
                )
        definitions = filter(None, map(user_definition, observables))
        if is_unknown and any(definition.function.takes_run for definition in definitions):
            feedback.note(f"{file.name} lacks the coupling, so run.beta is nan; see --beta")

    def output(self) -> Output:
        """Return a row for each field: its run, then its place in the run, then its observables."""
        label_rows = labels.label_rows(self.places, self.beta, self.needs_beta)
        rows = [label | values for label, values in zip(label_rows, self.values, strict=True)]
        used_columns = dict.fromkeys(name for row in rows for name in row)
        ordered_labels = (*all_run_columns(), *_PLACE_COLUMNS)
        label_columns = [name for name in ordered_labels if name in used_columns]
        return Output(list(dict.fromkeys([*label_columns, *used_columns])), rows)
