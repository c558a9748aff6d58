"""The JSON of pyerrors, where each sample is an observable's value plus its delta."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Hints, Table, listing, stacked, unique_names

_UNTAGGED = re.compile(r"obs\d+(?=$|[.\[])")  # what an observable without a tag is called


def table(source: Source, document: dict) -> Table:
    """Return the samples of every observable, with a row for each configuration of each replica."""
    try:
        names = _names(document["obsdata"])
        entries = zip(document["obsdata"], names, strict=True)
        parts = [part for entry, entry_names in entries for part in _parts(entry, entry_names)]
        external = _external(document["obsdata"])
    except (KeyError, TypeError, ValueError, IndexError, AttributeError):
        parts = []
    if not parts:
        raise LhmcError(f"{source} is JSON with obsdata, but holds no samples as pyerrors has them")
    ensembles: dict[str, set[str]] = {}
    for part in parts:
        ensembles.setdefault(part["observable"], set()).add(part["ensemble"])
    partial = [name for name in ensembles if len(ensembles[name]) > 1]
    if partial:
        feedback.warn(
            f"{source}: {listing(partial, 4)}: partial: each ensemble has a row with its part of "
            "the error; the parts add in quadrature, and must not be averaged"
        )
    several = len({part["ensemble"] for part in parts}) > 1
    if not several:
        for part in parts:
            del part["ensemble"]
    if external:
        caveat = (
            "; with several ensembles every row has them, so count them once" if several else ""
        )
        feedback.note(f"{source}: mean_err includes the errors of the inputs in cdata{caveat}")
    hints = Hints(
        counter="config",
        names="observable",
        by=("ensemble",) if several else (),
        unnamed=tuple(filter(_UNTAGGED.match, ensembles)),
        partial=tuple(partial),
        external=external,
    )
    return stacked(source.name, parts, hints)


def _names(entries: list[dict]) -> list[list[str]]:
    """Of each value. ``tag`` lists one for each, and a correlator's own comes last."""
    names = []
    for number, entry in enumerate(entries, 1):
        size, tags = np.size(entry["value"]), entry.get("tag") or []
        stem = f"obs{number}"
        correlator = entry.get("type") == "Corr"
        if isinstance(tags, dict) or (correlator and isinstance(tags, list)):
            tags = (tags.get("tag") if isinstance(tags, dict) else tags) or [None]
            stem, tags = stem if tags[-1] in (None, "None") else str(tags[-1]), []
        elif isinstance(tags, str):
            stem, tags = tags, []
        plain = [f"{stem}.{i}" for i in range(1, size + 1)] if size > 1 else [stem]
        shape = [int(own) for own in str(entry.get("layout", size)).split(",") if own.strip()]
        if correlator and shape[0] < size == math.prod(shape):  # of matrices
            plain = [f"{stem}[{','.join(map(str, own))}]" for own in np.ndindex(*shape)]
        tagged = zip(plain, [*tags, *[None] * size], strict=False)
        names.append([tag if isinstance(tag, str) and tag else name for name, tag in tagged])
    distinct = iter(unique_names([name for own in names for name in own]))
    return [[next(distinct) for _ in own] for own in names]


def _external(entries: list[dict]) -> dict[str, np.ndarray]:
    """Inputs with a known covariance C, such as a scale, move a value by √C g."""
    roots: dict[str, np.ndarray] = {}
    shifts: dict[str, dict[str, np.ndarray]] = {}
    for entry, names in zip(entries, _names(entries), strict=True):
        for given in entry.get("cdata", []):
            gradients = np.array(given["grad"], float)
            covariance = np.reshape(given["cov"], (len(gradients),) * 2)
            variances, axes = np.linalg.eigh(covariance)
            root = roots.setdefault(given["id"], np.sqrt(variances.clip(0))[:, None] * axes.T)
            for name, shift in zip(names, (root @ gradients).T, strict=True):
                shifts.setdefault(name, {})[given["id"]] = shift
    return {
        name: np.concatenate([own.get(key, np.zeros(len(root))) for key, root in roots.items()])
        for name, own in shifts.items()
    }


def _parts(entry: dict, names: list[str]) -> Iterator[dict[str, Any]]:
    values = np.ravel(entry["value"])
    for ensemble in entry.get("data", []):
        for replica in ensemble["replica"]:
            deltas = np.array(replica["deltas"], float)
            for i, value in enumerate(values, 1):
                if not np.isnan(deltas[:, i]).all():  # the empty slices of a correlator
                    yield {
                        "ensemble": str(ensemble["id"]),
                        "observable": names[i - 1],
                        "chain": str(replica["name"]),
                        "config": deltas[:, 0],
                        "value": float(value) + deltas[:, i],
                    }
