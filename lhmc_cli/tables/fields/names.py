"""What the name given to --save-field says: the format, the compression, and each file's name."""

import itertools
import os
import re
from dataclasses import dataclass
from typing import NamedTuple

from lhmc_cli import feedback
from lhmc_cli.errors import UsageError
from lhmc_cli.model.runs import Run
from lhmc_cli.streams.files import is_special

OPTION = "--save-field"
STDOUT = "-"
_FORMATS = {".npz": "npz", ".nersc": "nersc", ".ildg": "ildg", ".lime": "ildg"}
_COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
# These endings promise a kind of configuration or of archive that is not written.
_UNWRITTEN = (
    ".milc",
    ".scidac",
    ".openqcd",
    ".zip",
    ".zst",
    ".lz4",
    ".lzma",
    ".tar",
    ".tgz",
    ".7z",
)
_SWEEP_DIGITS = 8  # so that names sort by time
_NUMBERS = (
    rf"(?:\.run(?P<run>\d+))?(?:\.chain(?P<chain>\d+))?(?:\.(?P<sweep>\d{{{_SWEEP_DIGITS},}}))?"
)


class NumberedFile(NamedTuple):
    """A file of one field, with the numbers that its name has.

    ``prefix`` is its path up to the sweep, which all the files of its chain share.
    """

    path: str
    prefix: str
    run_number: int
    chain: int
    sweep: int | None


@dataclass(frozen=True)
class SaveName:
    """The name is ``stem + ending``. ``compression`` names a module of the standard library."""

    stem: str
    ending: str
    format: str
    compression: str | None

    @classmethod
    def of(cls, path: str) -> "SaveName":
        """Split a name. One that has no known ending stands for NPZ."""
        stem, packed_ending = os.path.splitext(path)
        compression = _COMPRESSIONS.get(packed_ending.lower())
        if not compression:
            stem, packed_ending = path, ""
        stem, ending = os.path.splitext(stem)
        return cls(stem, ending + packed_ending, _FORMATS.get(ending.lower(), "npz"), compression)

    @property
    def path(self) -> str:
        return self.stem + self.ending

    @property
    def folder(self) -> str:
        return os.path.dirname(self.path) or os.curdir

    @property
    def is_npz(self) -> bool:
        """Whether all fields go into one file. The other formats have a file for each field."""
        return self.format == "npz"

    @property
    def is_stream(self) -> bool:
        """Whether it is stdout, a pipe or a device, which can be written only once."""
        return self.path == STDOUT or is_special(self.path)

    def check_ending(self) -> None:
        """Refuse an ending that promises a format which is not written; note an unknown one."""
        ending = "." + f"{self.ending}.".split(".")[1].lower()
        if ending in _UNWRITTEN:
            raise UsageError(
                f"{OPTION} cannot write {ending}; end the name in {', '.join(_FORMATS)}, "
                f"and add {', '.join(_COMPRESSIONS)} to compress it"
            )
        if ending not in (*_FORMATS, *_COMPRESSIONS, ".") and not self.is_stream:
            feedback.note(f"{self.path} is written as NPZ, whatever its ending says")

    def check_run(self, run: Run) -> None:
        """Refuse a run whose fields the format cannot hold."""
        if not self.is_npz and (run.cells()["gauge"], run.lattice.d) != ("su3", 4):
            raise UsageError(
                f"{self.format.upper()} holds only --gauge su3 in d = 4; save to a name in .npz"
            )

    def prefix(self, run_number: int, runs: int, chain: int, chains: int) -> str:
        """Return the stem with the numbers of the run and the chain, where there are several."""
        prefix = self.stem
        if runs > 1:
            prefix += f".run{run_number}"
        if chains > 1:
            prefix += f".chain{chain:0{len(str(chains - 1))}}"
        return prefix

    def numbered(self, prefix: str, sweep: int | None) -> str:
        """Return the path of a field. A chain's only field has no sweep in its name."""
        return prefix + ("" if sweep is None else f".{sweep:0{_SWEEP_DIGITS}}") + self.ending

    def spare_path(self, prefix: str) -> str:
        """Return an unused path, for fields of a stopped run that must not replace older ones."""
        marks = itertools.chain([""], itertools.count(2))
        paths = (f"{prefix}.partial{mark}{self.ending}" for mark in marks)
        return next(path for path in paths if not os.path.lexists(path))

    def existing_files(self) -> list[NumberedFile]:
        """Return the files that lie under this name now, in order of run, chain and sweep."""
        if self.is_stream:
            return []
        if self.is_npz:
            exists = os.path.exists(self.path)
            return [NumberedFile(self.path, self.stem, 0, 0, None)] if exists else []
        try:
            entries = os.listdir(self.folder)
        except OSError:  # a missing folder is reported when the name is claimed
            return []
        pattern = re.compile(re.escape(self.stem) + _NUMBERS + re.escape(self.ending))
        folder = self.stem.removesuffix(os.path.basename(self.stem))
        matches = filter(None, (pattern.fullmatch(folder + entry) for entry in entries))
        files = [_numbered_file(match, self.ending) for match in matches]
        return sorted(files, key=lambda file: (file.run_number, file.chain, file.sweep or 0))


def _numbered_file(match: re.Match, ending: str) -> NumberedFile:
    path, sweep = match[0], match["sweep"]
    prefix = path[: match.start("sweep") - 1] if sweep else path.removesuffix(ending)
    run_number, chain = int(match["run"] or 0), int(match["chain"] or 0)
    return NumberedFile(path, prefix, run_number, chain, int(sweep) if sweep else None)


def numbers_in_name(path: str) -> NumberedFile:
    """Return the run, chain and sweep that a path would stand for, if --save-field wrote it."""
    ending = SaveName.of(path).ending
    match = re.fullmatch(f"(?s:.*?){_NUMBERS}{re.escape(ending)}", path)
    assert match
    return _numbered_file(match, ending)
