"""Where measurements wait for their turn to be written, and where a checkpoint lives.

Both are one SQLite database, temporary unless it is a checkpoint. A commit is atomic under a kill
or a full disk, so the file always holds matching states and measurements.
"""

import hashlib
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.simulate.jobs import Job, State

FORMAT_VERSION = 1
_APPLICATION = 0x6C686D63  # "lhmc"
_SCHEMA = (
    "CREATE TABLE settings (seed TEXT, fingerprint TEXT)",
    "CREATE TABLE states (job INTEGER PRIMARY KEY, done INTEGER, fields BLOB, generators BLOB)",
    "CREATE TABLE blocks (job INTEGER, chain INTEGER, first INTEGER, data BLOB,"
    " PRIMARY KEY (job, chain, first))",
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)


def fingerprint(jobs: Sequence[Job]) -> str:
    """A hash of everything that decides the output."""
    digest = hashlib.sha256()
    for job in jobs:
        run = job.run
        terms = [[(t.kind, t.vector, t.table) for t in o.terms] for o in job.observables]
        scheme = (run.scheme.kind, run.scheme.block, run.scheme.sites)
        physics = (scheme, run.lattice.shape, run.mass, [tuple(z) for z in run.zetas], run.every)
        chains = (list(job.chains), job.seed, job.start, job.discard, job.n)
        digest.update(repr((physics, terms, chains)).encode())
    return digest.hexdigest()


class Store:
    def __init__(self, checkpoint: str | None = None) -> None:
        self.checkpoint = checkpoint
        self.settings: tuple[str, str] | None = None
        with self.explained():
            path = os.path.abspath(checkpoint) if checkpoint else ""
            self.db = sqlite3.connect(path, isolation_level=None, timeout=0.5)
            self.db.execute("PRAGMA locking_mode = EXCLUSIVE")
            if not checkpoint:
                self.db.execute("PRAGMA page_size = 65536")
                self.db.execute("PRAGMA cache_size = -16384")  # KiB held before the disk is used
                self.db.execute("PRAGMA journal_mode = OFF")
            self.db.execute("BEGIN EXCLUSIVE")
            if self._one("SELECT count(*) FROM sqlite_master")[0]:
                self._check_format()
                self.settings = self._one("SELECT seed, fingerprint FROM settings")

    def _one(self, query: str, *values: object) -> tuple:
        return self.db.execute(query, values).fetchone()

    def _check_format(self) -> None:
        if self._one("PRAGMA application_id")[0] != _APPLICATION:
            raise LhmcError(f"{self.checkpoint} is not a checkpoint; name another file")
        if self._one("PRAGMA user_version")[0] > FORMAT_VERSION:
            raise LhmcError(f"{self.checkpoint} was written by a later lhmc; upgrade to resume it")
        if self._one("PRAGMA quick_check(1)")[0] != "ok":
            raise LhmcError(f"{self.checkpoint} is damaged; remove it to start again")

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Turn the database's errors into ours."""
        try:
            yield
        except sqlite3.Error as error:
            name, code = self.checkpoint, getattr(error, "sqlite_errorname", "")
            if name is None:
                raise LhmcError(
                    f"cannot hold measurements in the temporary folder ({error}); "
                    "free some space or set TMPDIR"
                ) from None
            reasons = {
                "SQLITE_NOTADB": f"{name} is not a checkpoint; name another file",
                "SQLITE_CORRUPT": f"{name} is damaged; remove it to start again",
                "SQLITE_BUSY": f"{name} is in use by another run; wait, or name another file",
                "SQLITE_CANTOPEN": f"cannot open the checkpoint {name}; check its folder",
            }
            fallback = (
                f"cannot write the checkpoint {name} ({error}); free some space and run again"
            )
            raise LhmcError(reasons.get(code, fallback)) from None

    @property
    def seed(self) -> int | None:
        """The seed of the run that is being resumed."""
        return int(self.settings[0]) if self.settings else None

    def begin(self, jobs: Sequence[Job]) -> dict[int, int]:
        """Claim the store for these jobs, and give the steps that each has already done."""
        settings = (str(jobs[0].seed), fingerprint(jobs) if self.checkpoint else "")
        if self.settings is None:
            for statement in _SCHEMA:
                self.db.execute(statement)
            self.db.execute("INSERT INTO settings VALUES (?, ?)", settings)
            self.commit()
        elif self.settings != settings:
            raise LhmcError(
                f"the checkpoint {self.checkpoint} is from other parameters; repeat the original "
                "command, or name another file"
            )
        return dict(self.db.execute("SELECT job, done FROM states"))

    def commit(self) -> None:
        self.db.execute("COMMIT")
        self.db.execute("BEGIN")

    def close(self) -> None:
        """Whatever was not committed is dropped."""
        self.db.close()

    def save_state(self, job: int, state: State) -> None:
        arrays = (state.fields.astype("<f8").tobytes(), state.generators.astype("<u8").tobytes())
        self.db.execute("REPLACE INTO states VALUES (?, ?, ?, ?)", (job, state.done, *arrays))

    def state(self, job: int, chains: int) -> State:
        done, fields, words = self._one(
            "SELECT done, fields, generators FROM states WHERE job = ?", job
        )
        generators = np.frombuffer(words, "<u8").reshape(4, -1)
        return State(done, np.frombuffer(fields, "<f8").reshape(chains, -1), generators)

    def save_block(self, job: int, chain: int, first: int, values: np.ndarray) -> None:
        data = values.astype("<f8", copy=False).tobytes()
        self.db.execute("INSERT INTO blocks VALUES (?, ?, ?, ?)", (job, chain, first, data))

    def take_block(self, job: int, chain: int, first: int) -> np.ndarray | None:
        """The flat values of the block that starts at measurement ``first``, if it is here."""
        key, where = (job, chain, first), "FROM blocks WHERE job = ? AND chain = ? AND first = ?"
        found = self._one(f"SELECT data {where}", *key)
        if found and not self.checkpoint:
            self.db.execute(f"DELETE {where}", key)
        return np.frombuffer(found[0], "<f8") if found else None
