"""The one writer: where output goes, and in which format."""

import importlib
import os
import sys
from dataclasses import dataclass

from lhmc_cli import feedback
from lhmc_cli.errors import Refused, UsageError
from lhmc_cli.machine import allow_memory
from lhmc_cli.streams.files import claim, opened
from lhmc_cli.streams.output import Output

FORMATS = {"csv": "csv", "npz": "npz", "table": "aligned", "json": "json"}  # and their modules
_MAX_TABLE = 10**7
_EXTENSIONS = {".csv": "csv", ".npz": "npz", ".json": "json", ".txt": "table"}


@dataclass(frozen=True)
class Destination:
    path: str | None
    format: str
    terminal: bool = False

    def allow(self, rows: float, numbers: int) -> None:
        """Refuse so many rows, of so many numbers, if the format is not meant for them."""
        if self.format == "npz":
            allow_memory("an NPZ is built in memory, and", 8.0 * rows * numbers, "write CSV")
        if self.format == "table" and rows > _MAX_TABLE * (10 if self.terminal else 1):
            raise Refused(f"{rows:.3g} rows are too many for a table to read; write CSV or NPZ")

    def write(self, output: Output) -> None:
        module = importlib.import_module(f"lhmc_cli.streams.formats.{FORMATS[self.format]}")
        feedback.flush()
        with opened(self.path, lines=self.format in ("csv", "table")) as stream:
            module.write(stream, output)


def destination(form: str | None, path: str | None, piped: str = "csv") -> Destination:
    """Checked before any work is done. ``piped`` is the format for a pipe."""
    path = None if path == "-" else path
    if form is not None and form.lower() not in FORMATS:
        raise UsageError(f"unknown --format '{form}'; use {', '.join(FORMATS)}")
    terminal = path is None and sys.stdout is not None and sys.stdout.isatty()
    extension = os.path.splitext(path or "")[1].lower()
    if form is None and extension and extension not in _EXTENSIONS:
        known = ", ".join(_EXTENSIONS)
        raise UsageError(f"cannot tell a format from '{path}'; end it in {known}, or give --format")
    form = (form or _EXTENSIONS.get(extension) or ("table" if terminal else piped)).lower()
    if form == "npz" and terminal:
        raise UsageError("NPZ is binary, so it is not sent to a terminal; use a pipe or --out")
    claim(path, "stdout" if path is None else "--out")
    return Destination(path, form, terminal)
