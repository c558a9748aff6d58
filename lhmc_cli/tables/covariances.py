"""The covariance of means in the columns of a table, where it survives any filter of the rows.

``cov_row`` numbers the rows of one run from 1, and ``cov.J`` is the covariance with row J.
"""

import math
from typing import NamedTuple

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.analysis.covariance import covariance_of
from lhmc_cli.analysis.fits.noise import Noise
from lhmc_cli.errors import Refused
from lhmc_cli.streams.table import Table
from lhmc_cli.tables import stages
from lhmc_cli.tables.filenames import FILE

PENDING = "pending covariance"
MAX_ROWS = 2000


class Pending(NamedTuple):
    """What a row keeps until the others are done."""

    lengths: tuple[int, ...]
    waves: np.ndarray
    error: float
    external: np.ndarray


def allow(rows: int) -> None:
    if rows > MAX_ROWS:
        raise Refused(f"--covariance of {rows} rows is past the limit of {MAX_ROWS}; use --columns")


def attach(rows: list[dict]) -> list[str]:
    """Give the rows of one run their cells, and return the names of those."""
    matrix = np.zeros((len(rows),) * 2)
    pending = {i: row.pop(PENDING) for i, row in enumerate(rows) if PENDING in row}
    lengths = dict.fromkeys(own.lengths for own in pending.values())
    if len(lengths) > 1:
        feedback.note("series of different lengths are taken as independent of each other")
    for shape in lengths:
        members = [i for i, own in pending.items() if own.lengths == shape]
        errors = np.array([pending[i].error for i in members])
        found = covariance_of([pending[i].waves for i in members], errors, sum(shape))
        width = max(len(pending[i].external) for i in members)
        shifts = np.array([np.broadcast_to(pending[i].external, width) for i in members])
        matrix[np.ix_(members, members)] = found.matrix + shifts @ shifts.T
        for i, smooth, shift in zip(members, found.smooth, shifts, strict=True):
            own = rows[i]["mean_err"] if shift.any() else float(smooth)
            rows[i] |= {"cov_dof": found.dof, "cov_err": own}
    return _write_matrix(rows, matrix)


def attach_resampled(rows: list[dict]) -> list[str]:
    """Do as ``attach`` does, for rows that hold the scaled deviations of resampled estimates."""
    matrix = np.zeros((len(rows),) * 2)
    deviations = {i: row.pop(PENDING) for i, row in enumerate(rows) if PENDING in row}
    counts = dict.fromkeys(map(len, deviations.values()))
    if len(counts) > 1:
        feedback.note("sets with different numbers of samples are taken as independent")
    for count in counts:
        members = [i for i in deviations if len(deviations[i]) == count and deviations[i].any()]
        block = np.array([deviations[i] for i in members]).reshape(len(members), count)
        matrix[np.ix_(members, members)] = block @ block.T
        for i in members:
            rows[i] |= {"cov_dof": count - 1, "cov_err": rows[i]["mean_err"]}
    return _write_matrix(rows, matrix)


def _write_matrix(rows: list[dict], matrix: np.ndarray) -> list[str]:
    """Give each row its number and its line of the matrix, and return all the columns' names."""
    names = [f"cov.{j + 1}" for j in range(len(rows))]
    for i, row in enumerate(rows):
        row |= {"cov_row": i + 1, **dict(zip(names, matrix[i].tolist(), strict=True))}
    return ["cov_dof", "cov_err", "cov_row", *names]


def together(parts: list[tuple[Table, np.ndarray]]) -> list[tuple[Table, np.ndarray, np.ndarray]]:
    """Each set of these rows that comes from one run, with their places among all the rows."""
    found, offset = [], 0
    for table, rows in parts:
        if len(rows) > 1 and stages.stage(table) == "acf":
            own = table.take(rows)
            run = list(stages.run_columns(own).values()) if own.has("scheme") else []
            for group in own.groups([*run, *{FILE} & set(own.columns)]):
                places = np.arange(len(rows))[group]
                found.append((table, rows[places], offset + places))
        offset += len(rows)
    return [own for own in found if len(own[1]) > 1]


def noise_of(parts: list[tuple[Table, np.ndarray]], sigma: np.ndarray) -> Noise:
    """For the means in these rows, whose errors are ``sigma``."""
    correlation, sigma, dof = np.eye(len(sigma)), sigma.copy(), math.inf
    for table, rows, places in together(parts):
        numbers = table.numbers("cov_row", rows) if table.has("cov_row") else np.zeros(0)
        if len(set(numbers)) < len(rows):  # none, or the rows of several analyses
            feedback.note(
                "these means come from one run, and are taken as independent; if they were "
                "measured together the errors and chi2 are wrong, so give lhmc-acf --covariance"
            )
            continue
        matrix = np.array([table.numbers(f"cov.{j:.0f}", rows) for j in numbers])
        correlation[np.ix_(places, places)] = matrix / np.outer(sigma[places], sigma[places])
        smooth = table.numbers("cov_err", rows)
        sigma[places] = smooth * np.exp(np.mean(np.log(sigma[places] / smooth)))
        dof = min(dof, table.numbers("cov_dof", rows).min())
    return Noise(sigma) if dof == math.inf else Noise(sigma, correlation, dof)
