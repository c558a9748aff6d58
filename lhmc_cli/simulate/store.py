"""The store, which holds measurements until they are written, and which can be a checkpoint.

The store is one SQLite database. Without ``--checkpoint`` it is temporary, and a block of
measurements is deleted once it has been taken. A checkpoint is a named file that keeps them all,
together with the state of each job, the fields to be saved and the answers of pilot runs.

A commit is atomic, even if the process is killed or the disk is full, so a checkpoint always holds
states and measurements that match. ``checkpoint_format.py`` describes the tables.
"""

import errno
import itertools
import json
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError
from lhmc_cli.model.runs import Run
from lhmc_cli.simulate.checkpoint_format import (
    APPLICATION_ID,
    FORMAT_VERSION,
    FORMAT_WITH_PIECES,
    FORMAT_WITH_PILOT_ANSWERS,
    FORMAT_WITH_PILOT_RUNS,
    PIECE_LENGTH,
    checksum,
    create_tables,
    is_intact,
    migrate_format_1,
    pilot_job_number,
    state_key,
)
from lhmc_cli.simulate.job_parameters import (
    APPEND_SWEEPS_KEY,
    checkpoint_parameters,
    describe_first_difference,
    format_1_fingerprint,
)
from lhmc_cli.simulate.jobs import Job
from lhmc_cli.simulate.state import State

_LOCK_WAIT_SECONDS = 0.5  # after this long, a checkpoint that another run holds is called in use


class _StoredSettings(NamedTuple):
    """The row of the table ``settings``.

    Attributes
    ----------
    seed
        The user's seed, as text.
    description
        The result of ``checkpoint_parameters`` as JSON, or in format 1 the result of
        ``format_1_fingerprint``.
    """

    seed: str
    description: str


def _supports_locks(path: str) -> bool:
    """Return whether the file system of a file has locks. The file is created if it is missing.

    SQLite would report a file system without locks as busy or as full.
    """
    try:
        import fcntl
    except ImportError:  # as on Windows, where SQLite has locks of another kind
        return True
    try:
        with open(path, "ab") as file:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1)
    except OSError as error:
        return error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)
    return True


def _checkpoint_uri(path: str) -> str:
    """Return the URI by which SQLite opens a checkpoint, and warn if it must do without locks."""
    uri = f"file:{quote(os.fsencode(os.path.abspath(path)))}"
    if _supports_locks(path):
        return uri
    feedback.warn(
        f"the file system of {path} has no locks, so take care that no other run "
        "uses it at the same time"
    )
    return f"{uri}?nolock=1"


class Store:
    """The database of one simulation. It stays locked against other runs until it is closed.

    The methods know a job by its index in the list that is given to ``begin``. Most of them let
    SQLite's errors through, and so are to be called within ``translate_errors``.

    Parameters
    ----------
    checkpoint
        The path of the checkpoint, which need not exist yet, or None for a temporary store.

    Attributes
    ----------
    checkpoint
        That path, or None.
    version
        The format that the database had when it was opened. A new one has ``FORMAT_VERSION``.

    Raises
    ------
    LhmcError
        If the file cannot be opened, is in use, is not a checkpoint, is damaged, or was written by
        a later release.
    """

    def __init__(self, checkpoint: str | None = None) -> None:
        """Open and lock the database, and check it if it is an existing checkpoint."""
        self.checkpoint = checkpoint
        self.version = FORMAT_VERSION
        # The settings of the jobs that an earlier command began, if it began any.
        self._resumed_settings: _StoredSettings | None = None
        uri = _checkpoint_uri(checkpoint) if checkpoint else ""  # "" is a temporary database
        with self.translate_errors(), ExitStack() as on_failure:
            self._db = sqlite3.connect(
                uri,
                isolation_level=None,
                timeout=_LOCK_WAIT_SECONDS,
                uri=True,
                check_same_thread=False,  # pilot runs on other threads use it, one at a time
            )
            on_failure.callback(self._db.close)
            self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
            if not checkpoint:
                self._db.execute("PRAGMA page_size = 65536")
                self._db.execute("PRAGMA cache_size = -16384")  # KiB held before the disk is used
                self._db.execute("PRAGMA journal_mode = OFF")
            self._db.execute("BEGIN EXCLUSIVE")
            self._has_tables = self._fetch_row("SELECT count(*) FROM sqlite_master")[0] > 0
            if self._has_tables:
                self._open_existing()
            on_failure.pop_all()

    def _open_existing(self) -> None:
        """Check the whole of an existing file before anything is written, and read its settings."""
        if self._fetch_row("PRAGMA application_id")[0] != APPLICATION_ID:
            raise LhmcError(f"{self.checkpoint} is not a checkpoint; name another file")
        self.version = self._fetch_row("PRAGMA user_version")[0]
        if self.version > FORMAT_VERSION:
            raise LhmcError(f"{self.checkpoint} was written by a later lhmc; upgrade to resume it")
        if not is_intact(self._db, self.version):
            raise self.damage_error()
        row = self._fetch_row("SELECT * FROM settings")
        if row:  # there is none while only pilot runs have been made
            self._resumed_settings = _StoredSettings(seed=row[0], description=row[1])

    def _initialise(self) -> None:
        """Create the tables if there are none, and mark the database with its format."""
        if not self._has_tables:
            create_tables(self._db)
        self._db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        self._db.execute(f"PRAGMA user_version = {self.version}")
        self._has_tables = True

    def _fetch_row(self, query: str, *arguments: object) -> tuple:
        """Return the first row that a query finds, or None if it finds none."""
        return self._db.execute(query, arguments).fetchone()

    def _write_row(self, table: str, *cells: object) -> None:
        """Write a row over any with the same key. Only a checkpoint computes its checksum."""
        row = (*cells, checksum(*cells) if self.checkpoint else 0)
        placeholders = ", ".join("?" * len(row))
        self._db.execute(f"REPLACE INTO {table} VALUES ({placeholders})", row)

    def commit(self) -> None:
        """Make all that has been written permanent, and open the next transaction."""
        self._db.execute("COMMIT")
        self._db.execute("BEGIN")

    def close(self) -> None:
        """Close the database. Whatever has not been committed is dropped."""
        self._db.close()

    # Errors

    def damage_error(self) -> LhmcError:
        """Return the error that reports a damaged checkpoint."""
        path = self.checkpoint
        return LhmcError(
            f"{path} is damaged, or was copied without its {path}-journal; "
            "bring that file too if there is one, or remove the checkpoint to start again"
        )

    @contextmanager
    def translate_errors(self) -> Iterator[None]:
        """Turn any error of the database within this context into an ``LhmcError``."""
        try:
            yield
        except UnicodeDecodeError:
            raise self.damage_error() from None
        except sqlite3.Error as error:
            raise self._error_for_user(error) from None

    def _error_for_user(self, error: sqlite3.Error) -> LhmcError:
        """Return the error that gives the cause and the remedy for one of SQLite's."""
        path = self.checkpoint
        if path is None:
            return LhmcError(
                f"cannot hold measurements in the temporary folder ({error}); "
                "free some space or set TMPDIR"
            )
        # An error that Python's module raises itself, as for a text that is not UTF-8, has no code.
        code = getattr(error, "sqlite_errorname", "SQLITE_CORRUPT")
        if code.startswith(("SQLITE_CORRUPT", "SQLITE_ERROR")):
            return self.damage_error()
        messages = {
            "SQLITE_NOTADB": f"{path} is not a checkpoint; name another file",
            "SQLITE_BUSY": f"{path} is in use by another run; wait, or name another file",
            "SQLITE_CANTOPEN": f"cannot open the checkpoint {path}; check its folder",
            "SQLITE_READONLY": f"the checkpoint {path} is read-only; resume from a copy",
        }
        if code in messages:
            return LhmcError(messages[code])
        remedy = "put it on a file system with locks" if "LOCK" in code else "free some space"
        return LhmcError(f"cannot write the checkpoint {path} ({error}); {remedy} and run again")

    # Beginning and resuming

    @property
    def seed(self) -> int | None:
        """The seed of the simulation that is being resumed, or None if there is none."""
        return int(self._resumed_settings.seed) if self._resumed_settings else None

    @property
    def append_start_sweeps(self) -> list[int] | None:
        """The sweep from which each chain of the resumed simulation began.

        The list is empty if all began at 0. It is None if no jobs have begun, and in format 1.
        """
        if self._resumed_settings is None or self.version < 2:
            return None
        shared_entries = json.loads(self._resumed_settings.description)[0]
        return json.loads(shared_entries.get(APPEND_SWEEPS_KEY, "[]"))

    def describe_mismatch(self, jobs: Sequence[Job]) -> str | None:
        """Return the reason why some jobs cannot go on from what is stored, or None if they can.

        They can if no jobs have begun. Otherwise they must have the stored parameters, and an ``n``
        that no chain has already passed.

        Format 1 stores only a hash, which includes the original ``n``. So it matches only if that
        is the present ``n``, or if some chain has reached it.
        """
        if self._resumed_settings is None:
            return None
        description = self._resumed_settings.description
        first_job = jobs[0]
        most_steps = self._fetch_row("SELECT max(done) FROM states")[0] or 0
        most_measurements = most_steps - first_job.discard
        if self.version > 1:
            reason = describe_first_difference(json.loads(description), checkpoint_parameters(jobs))
        elif first_job.save_every:  # which format 1 had not, so that its hash would not notice
            reason = f"--save-every is absent there and {first_job.save_every} here"
        elif any(
            description == format_1_fingerprint(jobs, n) for n in (first_job.n, most_measurements)
        ):
            reason = None
        elif self.seed != first_job.seed:
            reason = f"--seed is {self.seed} there and {first_job.seed} here"
        else:
            reason = "lhmc 0.1 did not record which, and -n counts until a chain is finished"
        if reason is None and most_measurements > first_job.n:
            return f"-n has reached {most_measurements} there and is {first_job.n} here"
        return reason

    def begin(self, jobs: Sequence[Job]) -> dict[int, int]:
        """Claim the store for some jobs, and return the steps done by each that has a saved state.

        Raises
        ------
        LhmcError
            If the checkpoint belongs to other jobs.
        """
        if reason := self.describe_mismatch(jobs):
            raise LhmcError(
                f"the checkpoint {self.checkpoint} is from other parameters: {reason}; repeat the "
                "original command, or name another file"
            )
        if self._resumed_settings is None:
            self._initialise()
            self._delete_pilot_runs()
            self._commit_settings(jobs)
        elif self.version == 1:
            migrate_format_1(self._db)
            self._commit_settings(jobs)
        return dict(self._db.execute("SELECT job, done FROM states"))

    def _commit_settings(self, jobs: Sequence[Job]) -> None:
        """Record which jobs a checkpoint belongs to, and commit.

        A temporary store does without the record. Only a later command reads it, and to make it
        every field from which a chain starts must be hashed.
        """
        if self.checkpoint:
            self._write_row("settings", str(jobs[0].seed), json.dumps(checkpoint_parameters(jobs)))
        self.commit()

    # Pilot runs

    def load_pilot_answer(self, question: str) -> Any:
        """Return the stored answer to a question for pilot runs, or None if there is none."""
        if not self._has_tables or self.version < FORMAT_WITH_PILOT_ANSWERS:
            return None
        with self.translate_errors():
            row = self._fetch_row("SELECT answer FROM pilots WHERE question = ?", question)
        return json.loads(row[0]) if row else None

    def save_pilot_answer(self, question: str, answer: Any) -> None:
        """Store and commit the answer to a question, unless an earlier command has begun its jobs.

        In that case the checkpoint may turn out to belong to other jobs, and must then be left as
        it was.
        """
        if self.checkpoint and self._resumed_settings is None:
            with self.translate_errors():
                self._initialise()
                self._write_row("pilots", question, json.dumps(answer))
                self.commit()

    def save_pilot_runs(self, runs: dict[str, tuple[Run, State, np.ndarray]]) -> None:
        """Store and commit some pilot runs, which are kept until the real jobs begin.

        Each has a key, a run, a state, and measurements of shape (steps, observables). Nothing is
        stored if an earlier command has begun its jobs, or if the format is too old.
        """
        with self.translate_errors():
            if self._resumed_settings is not None or self.version < FORMAT_WITH_PILOT_RUNS:
                return
            self._initialise()
            for key, (run, state, measurements) in runs.items():
                job = pilot_job_number(key)
                self.save_state(job, run, state)
                # The one block holds the whole run, and its column "first" holds the length.
                self.save_block(job, chain=0, first=len(measurements), measurements=measurements)
            self.commit()

    def load_pilot_run(self, key: str, run: Run) -> tuple[State, np.ndarray] | None:
        """Return the state and the measurements of a stored pilot run, or None if there is none."""
        if not self._has_tables:
            return None
        job = pilot_job_number(key)
        query = "SELECT first, data FROM blocks WHERE job = ? ORDER BY first DESC"
        with self.translate_errors():
            longest_block = self._fetch_row(query, job)
            if not longest_block:
                return None
            steps, content = longest_block
            state = self.load_state(job, run, chains=1)
            return state, np.frombuffer(content).reshape(steps, -1)

    def _delete_pilot_runs(self) -> None:
        """Delete any stored pilot runs, before the real jobs begin. Their answers are kept."""
        if self.version >= FORMAT_WITH_PILOT_RUNS:
            for table in ("states", "blocks", "pieces"):
                self._db.execute(f"DELETE FROM {table}")

    # Fields

    def _split_into_pieces(self, key: tuple[int, int, int], field: np.ndarray) -> bytes:
        """Return the first piece of a field, and store any others under a job, chain and number."""
        numbers = field.astype("<f8", copy=False).reshape(-1)
        length = PIECE_LENGTH if self.version >= FORMAT_WITH_PIECES else len(numbers)
        for part, start in enumerate(range(length, len(numbers), length), 1):
            self._write_row("pieces", *key, part, numbers[start : start + length].tobytes())
        return numbers[:length].tobytes()

    def _join_pieces(self, key: tuple[int, int, int], first_piece: bytes) -> np.ndarray:
        """Return a field as a flat array, from its first piece and any that are under the key."""
        if self.version < FORMAT_WITH_PIECES or len(first_piece) < 8 * PIECE_LENGTH:
            return np.frombuffer(first_piece, "<f8")
        selection = "FROM pieces WHERE job = ? AND chain = ? AND number = ?"
        later_bytes = self._fetch_row(f"SELECT sum(length(data)) {selection}", *key)[0] or 0
        numbers = np.empty(PIECE_LENGTH + later_bytes // 8)
        later_pieces = self._db.execute(f"SELECT part, data {selection}", key)
        for part, piece in itertools.chain([(0, first_piece)], later_pieces):
            numbers[part * PIECE_LENGTH : (part + 1) * PIECE_LENGTH] = np.frombuffer(piece, "<f8")
        return numbers

    def save_state(self, job: int, run: Run, state: State) -> None:
        """Store the steps, the fields and the generators of a job, over any earlier ones."""
        fields = run.theory.to_stored(run, state.fields)
        first_piece = self._split_into_pieces(state_key(job), fields)
        generator_bytes = state.generators.astype("<u8").tobytes()
        self._write_row("states", job, state.done, first_piece, generator_bytes)

    def load_state(self, job: int, run: Run, chains: int) -> State:
        """Return the stored state of a job that has so many chains."""
        query = "SELECT done, fields, generators FROM states WHERE job = ?"
        done, first_piece, generator_bytes = self._fetch_row(query, job)
        generators = np.frombuffer(generator_bytes, "<u8").reshape(4, -1)
        fields = self._join_pieces(state_key(job), first_piece).reshape(chains, -1)
        return State(done, run.theory.from_stored(run, fields), generators)

    def save_snapshot(
        self, job: int, run: Run, chain: int, measurement: int, field: np.ndarray
    ) -> None:
        """Store a chain's packed field at a measurement, which is counted from 1."""
        stored = run.theory.to_stored(run, field)
        first_piece = self._split_into_pieces((job, chain, measurement), stored)
        self._write_row("snapshots", job, chain, measurement, first_piece)

    def snapshot_numbers(self, job: int, chain: int) -> list[int]:
        """Return the numbers of the measurements at which a chain's field was stored."""
        query = "SELECT number FROM snapshots WHERE job = ? AND chain = ? ORDER BY number"
        return [measurement for (measurement,) in self._db.execute(query, (job, chain))]

    def load_snapshot(self, job: int, run: Run, chain: int, measurement: int) -> np.ndarray:
        """Return a chain's packed field at a measurement."""
        key = (job, chain, measurement)
        query = "SELECT data FROM snapshots WHERE job = ? AND chain = ? AND number = ?"
        with self.translate_errors():
            stored = self._join_pieces(key, self._fetch_row(query, *key)[0])
        return run.theory.from_stored(run, stored)

    # Measurements

    def save_block(self, job: int, chain: int, first: int, measurements: np.ndarray) -> None:
        """Store a chain's measurements, of shape (steps, observables), from the index ``first``."""
        content = measurements.astype("<f8", copy=False).tobytes()
        self._write_row("blocks", job, chain, first, content)

    def take_block(self, job: int, chain: int, first: int) -> np.ndarray | None:
        """Return a chain's block of measurements from the index ``first``, or None if absent.

        The array is flat. A temporary store deletes the block, and a checkpoint keeps it.
        """
        key = (job, chain, first)
        selection = "FROM blocks WHERE job = ? AND chain = ? AND first = ?"
        row = self._fetch_row(f"SELECT data {selection}", *key)
        if not row:
            return None
        if not self.checkpoint:
            self._db.execute(f"DELETE {selection}", key)
        return np.frombuffer(row[0], "<f8")
