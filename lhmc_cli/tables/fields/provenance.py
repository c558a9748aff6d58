"""What a file of ours records of where its fields came from, and the keys under which it does."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields

import numpy as np

from lhmc_cli.model import tunings
from lhmc_cli.model.runs import Run
from lhmc_cli.streams.table import to_text

# The arrays of an NPZ. With several runs, all keys but PROVENANCE begin with the run, as "run0.".
FIELD, FIELD_SWEEP, FINAL_SWEEP = "field", "field_sweep", "final_sweep"
EXTRA_FIELD, EXTRA_CHAIN, EXTRA_SWEEP = "extra_field", "extra_chain", "extra_sweep"
PROVENANCE = "provenance"

# The keys of a NERSC or ILDG header. Each of the run's columns has one too, as LHMC_BETA.
_PREFIX = "LHMC_"
RUN_KEY, CHAIN_KEY, SWEEP_KEY = "LHMC_RUN", "LHMC_CHAIN", "SEQUENCE_NUMBER"
_RUN_COLUMNS = ("scheme", "beta", "zeta", "tuning", "sweeps")


@dataclass(frozen=True)
class Provenance:
    """What all the fields of one command share. Each text is empty if the file does not say.

    Attributes
    ----------
    ensemble
        A digest of the command that began the ensemble, with its seed. ``--append``
        passes it on, so fields of one chain have the same digest and those of others do not.
    command
        A digest of all that decides which fields the command writes, but for ``-n`` and
        the seed. It tells a repeated command from one that would destroy other data.
    seed
        The command's seed.
    chains
        The number of chains that each run was begun with. Some may have no field.
    inputs
        A digest of the graph, source and order of sites, if any of them is in a file.
    """

    ensemble: str = ""
    command: str = ""
    seed: str = ""
    chains: str = ""
    inputs: str = ""

    @classmethod
    def of_new_ensemble(cls, command: str, seed: int, chains: int, inputs: str) -> "Provenance":
        return cls(digest(command, str(seed)), command, str(seed), str(chains), inputs)

    @property
    def is_appended(self) -> bool:
        """Whether the command added to an ensemble that another had begun."""
        return bool(self.command) and self.ensemble != digest(self.command, self.seed)

    def as_header(self) -> dict[str, str]:
        return {_PREFIX + name.upper(): text for name, text in asdict(self).items() if text}

    @classmethod
    def from_header(cls, header: Mapping[str, str]) -> "Provenance":
        return cls(*(header.get(_PREFIX + member.name.upper(), "") for member in fields(cls)))

    def as_array(self) -> np.ndarray:
        return np.array(json.dumps(asdict(self)))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Provenance":
        """Read it from the arrays of an NPZ. One that is missing or damaged says nothing."""
        try:
            texts = json.loads(str(arrays[PROVENANCE]))
            return cls(*(str(texts.get(member.name, "")) for member in fields(cls)))
        except (KeyError, ValueError, AttributeError):
            return cls()


def digest(*parts: object) -> str:
    """Return a short hash of texts, numbers and lists of them."""
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]


def inputs_digest(runs: Iterable[Run]) -> str:
    """Return a hash of what these runs read from files, or an empty text if they read nothing."""
    contents = []
    for run in runs:
        if not run.geometry.gridded:
            contents.append(run.geometry.identity)
        if run.source and not run.source.uniform:
            contents.append(run.source.identity)
        if run.scheme.sites:
            contents.append(hashlib.sha256(run.scheme.sites).hexdigest())
    return digest(*contents) if contents else ""


def run_as_header(run: Run) -> dict[str, str]:
    """Return the header lines that state a gauge run, beside its group and its extents."""
    cells = {name: to_text(run.cells()[name]) for name in _RUN_COLUMNS}
    cells["zeta"] = tunings.shortened(cells["zeta"].split("/"))  # other readers limit a line
    return {_PREFIX + name.upper(): cell for name, cell in cells.items()}


def run_cells_in(header: Mapping[str, str]) -> dict[str, str]:
    """Return the cells of the run that a header states. Other programs' files have none."""
    keys = {name: _PREFIX + name.upper() for name in _RUN_COLUMNS}
    return {name: header[key] for name, key in keys.items() if key in header}
