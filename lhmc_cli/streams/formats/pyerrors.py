"""The JSON of pyerrors, where each sample is an observable's value plus its delta."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Hints, Table, stacked


def table(source: Source, document: dict) -> Table:
    try:
        parts = [
            part for i, entry in enumerate(document["obsdata"], 1) for part in _parts(entry, i)
        ]
    except (KeyError, TypeError, ValueError, IndexError, AttributeError):
        parts = []
    if not parts:
        raise LhmcError(f"{source} is JSON with obsdata, but holds no samples as pyerrors has them")
    several = len({part["ensemble"] for part in parts}) > 1
    if several:
        feedback.note(f"{source}: each ensemble has a row; their errors add in quadrature")
    else:
        parts = [{name: own for name, own in part.items() if name != "ensemble"} for part in parts]
    hints = Hints(counter="config", names="observable", by=("ensemble",) * several)
    return stacked(source.name, parts, hints)


def _parts(entry: dict, number: int) -> Iterator[dict[str, Any]]:
    values, tag = np.ravel(entry["value"]), entry.get("tag")
    name = tag if isinstance(tag, str) and number == 1 else f"obs{number}"
    for ensemble in entry.get("data", []):
        for replica in ensemble["replica"]:
            deltas = np.array(replica["deltas"], float)
            for i, value in enumerate(values, 1):
                if not np.isnan(deltas[:, i]).all():  # the empty slices of a correlator
                    yield {
                        "ensemble": str(ensemble["id"]),
                        "observable": f"{name}.{i}" if len(values) > 1 else name,
                        "chain": str(replica["name"]),
                        "config": deltas[:, 0],
                        "value": float(value) + deltas[:, i],
                    }
