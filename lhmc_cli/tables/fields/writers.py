"""--save-field: writing the fields that a simulation makes, however it ends."""

import os
import tempfile
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from itertools import islice, takewhile
from typing import IO

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError, WriteFailed
from lhmc_cli.model.runs import Run, column_names
from lhmc_cli.simulate.schedule import KeptField, Schedule
from lhmc_cli.streams import signals
from lhmc_cli.streams.files import compressed, opened
from lhmc_cli.streams.formats import npz
from lhmc_cli.streams.options import ReadOptions
from lhmc_cli.streams.output import Output, Streamed
from lhmc_cli.tables import stages
from lhmc_cli.tables.fields import provenance as keys
from lhmc_cli.tables.fields import reading
from lhmc_cli.tables.fields.appending import Ensemble
from lhmc_cli.tables.fields.names import STDOUT
from lhmc_cli.tables.fields.plans import SavePlan, free_space, temporary_folder
from lhmc_cli.tables.fields.provenance import Provenance

Loader = Callable[[], np.ndarray]
_FIRST_WRITE_SECONDS = 1.0  # of an NPZ, while the run goes on
_WORK_PER_WRITE = 20  # times as long as writing it took, before it is written again
_FEWER = 0.8  # the share of the new fields that is tried next, when they do not fit on the disk


class FieldWriter(ABC):
    """Takes the fields of a run as they are made, and puts them under the name of --save-field.

    ``ensemble`` is what is stored there already, if the run appends to it.
    """

    def __init__(self, plan: SavePlan, provenance: Provenance, ensemble: Ensemble | None) -> None:
        self.plan, self.name, self.provenance, self.ensemble = plan, plan.name, provenance, ensemble
        self.runs = ensemble.runs if ensemble else dict(enumerate(plan.runs))
        self.run_numbers = {run: number for number, run in self.runs.items()}
        self.made = 0  # the number of fields that this command has made

    @abstractmethod
    def save(self, fields: list[KeptField]) -> None:
        """Take the fields of a block of work, which may be none."""

    @abstractmethod
    def finish(self, unfinished: list[KeptField]) -> None:
        """End a run that is complete or out of time. ``unfinished`` stand in for final fields."""

    @abstractmethod
    def rescue(self, unfinished: list[KeptField]) -> None:
        """Keep all that can be kept after a signal or an error, and replace no other run's data."""

    def close(self) -> None:
        """Free any temporary file."""
        return

    @contextmanager
    def _opened(self, path: str) -> Iterator[IO[bytes]]:
        with (
            opened(None if path == STDOUT else path) as stream,
            compressed(stream, self.name.compression) as packed,
        ):
            yield packed

    def _recorded_in(self, path: str) -> Provenance | None:
        """Return the provenance of the file at a path, or None if it holds no fields."""
        try:
            return reading.read_summary(path, ReadOptions()).provenance
        except LhmcError:
            return None

    def warn_of_replacing(self, from_file: bool) -> None:
        """Name a file that is about to be replaced, where the user may not expect that.

        That is one which --append wrote; or, for a run that starts ``from_file``, one which the
        same command wrote with another seed.
        """
        replaced = list(filter(self.plan.will_replace, self.name.existing_files()))
        earlier = self._recorded_in(replaced[-1].path) if replaced else None
        if earlier is None:
            return
        path, same_command = replaced[-1].path, earlier.command == self.provenance.command
        if earlier.is_appended:
            feedback.warn(f"this replaces {path} with a new ensemble, though --append wrote to it")
        elif from_file and same_command and earlier.seed != self.provenance.seed:
            feedback.warn(
                f"this replaces {path}, which the same command wrote with the seed "
                f"{earlier.seed}; --append would keep it"
            )


class FileWriter(FieldWriter):
    """Writes a NERSC or ILDG file for each field, as soon as the field exists."""

    def __init__(self, plan: SavePlan, provenance: Provenance, ensemble: Ensemble | None) -> None:
        super().__init__(plan, provenance, ensemble)
        older = [] if ensemble else self.name.existing_files()
        self.to_replace = {file.path: None for file in older if plan.will_replace(file)}
        self._warn_of_older([file.path for file in older if file.path not in self.to_replace])

    def _warn_of_older(self, paths: list[str]) -> None:
        if paths:
            files = f"{len(paths)} older files, from {paths[0]} to {paths[-1]}, remain"
            if len(paths) == 1:
                files = f"the older file {paths[0]} remains"
            feedback.warn(f"{files} among the new ones; move them away, or use another name")

    def _path(self, field: KeptField) -> str:
        number = self.run_numbers[field.run]
        if self.ensemble:
            return self.name.numbered(self.ensemble.prefixes[number, field.chain], field.sweep)
        return self.plan.path_of(number, field.chain, field.sweep)

    def save(self, fields: list[KeptField]) -> None:
        with signals.postponed():
            for field in fields:
                path = self._path(field)
                if not self._is_written(path, field):
                    if self.ensemble and os.path.lexists(path):
                        raise LhmcError(
                            f"{path} has appeared since this run began, and --append replaces "
                            "nothing; check that no other run uses that name"
                        )
                    self._write(path, field)
                self.to_replace.pop(path, None)
                self.made += 1

    def _is_written(self, path: str, field: KeptField) -> bool:
        """Return whether an earlier start of this checkpoint has left this very field there."""
        if self.plan.checkpoint and os.path.isfile(path):
            with suppress(LhmcError):
                summary = reading.read_summary(path, ReadOptions())
                return (summary.provenance, summary.sweep) == (self.provenance, field.sweep)
        return False

    def _write(self, path: str, field: KeptField) -> None:
        links = field.load()
        checks = reading.checked_values(field.run, links)
        header = {key: f"{value:.15f}" for key, value in checks.items()}
        header[keys.SWEEP_KEY] = str(field.sweep)
        header[keys.RUN_KEY] = str(self.run_numbers[field.run])
        header[keys.CHAIN_KEY] = str(field.chain)
        header |= keys.run_as_header(field.run) | self.provenance.as_header()
        module = reading.CONFIGURATION_FORMATS[self.name.format]
        with self._opened(path) as stream:
            module.write(stream, links, header, os.path.basename(path))

    def finish(self, unfinished: list[KeptField]) -> None:
        self.save(unfinished)
        self._warn_of_unreplaced()

    def _warn_of_unreplaced(self) -> None:
        """Name the older files that a run which stopped short did not come to."""
        if self.made:
            paths = [path for path in self.to_replace if self._recorded_in(path) != self.provenance]
            self._warn_of_older(paths)

    def rescue(self, unfinished: list[KeptField]) -> None:
        for field in unfinished:
            path = self._path(field)
            if os.path.lexists(path):
                path = self.name.spare_path(path.removesuffix(self.name.ending))
            self._write(path, field)
            feedback.note(f"the run was stopped; its field at sweep {field.sweep} is in {path}")
        self._warn_of_unreplaced()


class _Spool:
    """A temporary file in which fields wait. A write that fails leaves the earlier ones sound."""

    def __init__(self) -> None:
        self.file: IO[bytes] | None = None

    def hold(self, field: np.ndarray) -> Loader:
        """Store a field, and return a function that reads it back."""
        shape, dtype = field.shape, field.dtype
        try:
            if self.file is None:
                self.file = tempfile.TemporaryFile(buffering=0, dir=temporary_folder())  # noqa: SIM115
            file, place = self.file, self.file.seek(0, os.SEEK_END)
            unwritten = np.ascontiguousarray(field).reshape(-1).view(np.uint8).data
            while unwritten:
                unwritten = unwritten[file.write(unwritten) :]
        except OSError as error:
            raise WriteFailed(
                f"cannot hold the fields in {temporary_folder()}: {error.strerror}; "
                "free some space or set TMPDIR"
            ) from None

        def load() -> np.ndarray:
            file.seek(place)
            return np.fromfile(file, dtype, np.prod(shape)).reshape(shape)

        return load

    def close(self) -> None:
        if self.file:
            self.file.close()


class NpzWriter(FieldWriter):
    """Writes all fields to one NPZ.

    An NPZ cannot grow, so it is written again now and then while the run goes on, lest a kill lose
    it all. A checkpoint makes that needless. Until the run ends, an older ensemble under the same
    name stays, and the new fields go to a file beside it.
    """

    def __init__(self, plan: SavePlan, provenance: Provenance, ensemble: Ensemble | None) -> None:
        super().__init__(plan, provenance, ensemble)
        # The fields by their run, chain and sweep, in the order in which they came.
        self.fields: dict[tuple[int, int, int], Loader] = {}
        for field in ensemble.npz.fields if ensemble and ensemble.npz else ():
            self.fields[field.run_number, field.chain, field.sweep or 0] = field.values.view
        self.written = len(self.fields)
        self.spool = _Spool()
        self.writes_early = not (plan.checkpoint or self.name.is_stream)
        self.early_path = self.name.path
        if not ensemble and os.path.isfile(self.name.path) and os.path.getsize(self.name.path):
            self.early_path = self.name.spare_path(self.name.stem)
        self.version = self._version_on_disk()
        self.due = time.monotonic() + _FIRST_WRITE_SECONDS

    def _version_on_disk(self) -> tuple | None:
        """Return what changes when the file is replaced."""
        with suppress(OSError):
            status = os.stat(self.name.path)
            return status.st_ino, status.st_size, status.st_mtime_ns
        return None

    def close(self) -> None:
        self.spool.close()

    def _add(self, fields: list[KeptField], in_spool: bool) -> None:
        for field in fields:
            key = self.run_numbers[field.run], field.chain, field.sweep
            self.fields[key] = self.spool.hold(field.load()) if in_spool else field.load
            self.made += 1

    def save(self, fields: list[KeptField]) -> None:
        with signals.postponed():
            self._add(fields, in_spool=not self.plan.checkpoint)
            has_news = self.writes_early and len(self.fields) > self.written
            if has_news and time.monotonic() >= self.due and self._has_room_for_a_copy():
                started = time.monotonic()
                self._write(self.early_path, len(self.fields))
                now = time.monotonic()
                self.due = now + max(_FIRST_WRITE_SECONDS, _WORK_PER_WRITE * (now - started))

    def _has_room_for_a_copy(self) -> bool:
        """Return whether an early NPZ leaves room for the last, and for the waiting fields."""
        appended_to = self.version[1] if self.ensemble and self.version else 0
        return free_space(self.name.folder) > 3 * self.plan.size + 2 * appended_to

    def finish(self, unfinished: list[KeptField]) -> None:
        self._add(unfinished, in_spool=False)
        if not self.made:
            return
        wrote_beside = self.written and self.early_path != self.name.path
        self._write(self.name.path, len(self.fields))
        if wrote_beside:
            with suppress(OSError):
                os.remove(self.early_path)

    def rescue(self, unfinished: list[KeptField]) -> None:
        """Write the fields so far. If the disk is too full, write as many as fit on it."""
        if not self.writes_early:
            return
        self._add(unfinished, in_spool=False)
        if not self.made:
            return
        count = total = len(self.fields)
        while count > self.written:
            try:
                self._write(self.early_path, count)
            except WriteFailed:
                count = self.written + int(_FEWER * (count - self.written))
        if self.written == total:
            fields = feedback.counted(total, "field")
            feedback.note(f"the run was stopped; {self.early_path} has its {fields}")
            return
        if self.written:
            feedback.warn(f"{self.early_path} had room for only {self.written} of {total} fields")
        stem = os.path.join(temporary_folder(), os.path.basename(self.name.stem))
        self._write(path := self.name.spare_path(stem), total)
        feedback.warn(f"all {total} fields are in {path}; move that to a disk where it is kept")

    def _write(self, path: str, count: int) -> None:
        """Write the first so many fields."""
        if self.ensemble and path == self.name.path and self._version_on_disk() != self.version:
            self.early_path = self.name.spare_path(self.name.stem)
            self.written = 0  # so that the rescue writes them all there
            raise LhmcError(
                f"{path} has changed since this run began, and --append replaces nothing; "
                "check that no other run uses that name"
            )
        by_run: dict[int, dict[int, dict[int, Loader]]] = {number: {} for number in self.runs}
        for (number, chain, sweep), load in islice(self.fields.items(), count):
            by_run[number].setdefault(chain, {})[sweep] = load
        arrays: dict[str, np.ndarray | Streamed] = {keys.PROVENANCE: self.provenance.as_array()}
        is_series = bool(self.plan.save_every or self.ensemble)
        for number, run in self.runs.items():
            for key, array in _arrays_of_run(run, by_run[number], is_series).items():
                arrays[stages.array_key(key, number, len(self.runs))] = array
        runs = list(self.runs.values())
        with self._opened(path) as stream:
            npz.write(stream, Output(column_names(runs), map(Run.cells, runs), arrays=arrays))
        self.written, self.version = count, self._version_on_disk()


def _arrays_of_run(
    run: Run, chains: dict[int, dict[int, Loader]], is_series: bool
) -> dict[str, np.ndarray | Streamed]:
    """Lay out the fields of a run, given by chain and sweep, as lhmc-formats(5) describes.

    The array ``field`` has the chains from 0 on, at the sweeps that they all have. A run that
    stopped short may have further fields, which are listed one by one.
    """

    def streamed(places: list[tuple[int, int]], *leading_axes: int) -> Streamed:
        pieces = (chains[chain][sweep]() for chain, sweep in places)
        return Streamed((*leading_axes, *run.field_shape), pieces, run.theory.dtype)

    leading = list(takewhile(chains.__contains__, range(len(chains))))
    arrays: dict[str, np.ndarray | Streamed] = {}
    if is_series:
        sweeps = sorted(set.intersection(*(set(chains[c]) for c in leading))) if leading else []
        regular = [(chain, sweep) for chain in leading for sweep in sweeps]
        arrays[keys.FIELD] = streamed(regular, len(leading), len(sweeps))
        arrays[keys.FIELD_SWEEP] = np.array(sweeps, int)
    else:
        regular = [(chain, max(chains[chain])) for chain in leading]
        arrays[keys.FIELD] = streamed(regular, len(leading))
        arrays[keys.FINAL_SWEEP] = np.array([sweep for _, sweep in regular], int)
    every_place = {(chain, sweep) for chain, fields in chains.items() for sweep in fields}
    if extra := sorted(every_place.difference(regular)):
        arrays[keys.EXTRA_FIELD] = streamed(extra, len(extra))
        arrays[keys.EXTRA_CHAIN], arrays[keys.EXTRA_SWEEP] = np.array(extra).T
    return arrays


def writer_for(plan: SavePlan, provenance: Provenance, ensemble: Ensemble | None) -> FieldWriter:
    return (NpzWriter if plan.name.is_npz else FileWriter)(plan, provenance, ensemble)


@contextmanager
def saving(writer: FieldWriter, schedule: Schedule) -> Iterator[None]:
    """Keep the schedule's fields, whether this block of code ends, fails or is stopped."""

    finished = False

    def rescue() -> None:
        if finished:
            return
        try:
            # A checkpoint has the state of every chain, and may be what has failed.
            writer.rescue([] if schedule.store.checkpoint else schedule.unfinished_fields())
        except LhmcError as error:
            feedback.warn(f"some fields are lost: {error}")
        feedback.flush()

    with closing(writer), signals.rescued_by(rescue):
        try:
            yield
            # The reader of a pipe may stall, so a signal must be able to end a write to one.
            with nullcontext() if writer.name.is_stream else signals.postponed():
                writer.finish(schedule.unfinished_fields())
                finished = True
        except BaseException:
            with signals.postponed():
                rescue()
                finished = True
            raise
    if not writer.made:
        feedback.warn(f"the run ended before it had a field for {writer.name.path}")
