"""Store the covariance of means in the columns of a table, and read it back for a fit.

lhmc-acf --covariance writes one row for each mean. The matrix is kept in ordinary columns, so that
it stays correct however the rows are later filtered or sorted:

``cov_row``
    The number of the row among those of its run, counted from 1.
``cov.J``
    The covariance of this row's mean with that of row number J.
``cov_dof``
    The degrees of freedom with which the matrix was estimated.
``cov_err``
    The error of the mean according to the samples from which the correlations were estimated.
    It is noisier than ``mean_err``, but its noise is consistent with theirs.

docs/explanations/fitting.md explains how the matrix is estimated from the slowest cosine waves of
the series.
"""

import math
from typing import NamedTuple

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.analysis.covariance import covariance_from_waves
from lhmc_cli.analysis.fits.noise import DataNoise
from lhmc_cli.errors import Refused
from lhmc_cli.streams.table import Table
from lhmc_cli.tables import table_kinds
from lhmc_cli.tables.filenames import FILE_COLUMN
from lhmc_cli.tables.indices import INDEX_COLUMNS

# The key under which a row keeps its input to the matrix, until the run's other rows are ready.
PENDING_KEY = "pending covariance"
MAX_ROWS = 2000  # in one matrix, since each row adds a column to the table


class PendingCovariance(NamedTuple):
    """The facts about one series from which its covariance with others is computed.

    Attributes
    ----------
    lengths
        The length of each of its chains.
    waves
        The amplitudes of its slowest cosine waves, with shape (waves,).
    error
        The error of its mean from the Markov chain alone.
    external
        The shift of its mean under one standard deviation of each input from outside the chain,
        with shape (inputs,). It is a single zero if there are no such inputs.
    """

    lengths: tuple[int, ...]
    waves: np.ndarray
    error: float
    external: np.ndarray


class _RunRows(NamedTuple):
    """Rows of lhmc-acf that come from one run, so that their means may be correlated.

    Attributes
    ----------
    table
        The table that holds them.
    rows
        Their numbers in that table.
    positions
        Their positions among all the points of a fit.
    """

    table: Table
    rows: np.ndarray
    positions: np.ndarray


def check_row_count(row_count: int) -> None:
    """Raise ``Refused`` if a covariance matrix with this many rows is past the limit."""
    if row_count > MAX_ROWS:
        raise Refused(
            f"--covariance of {row_count} rows is past the limit of {MAX_ROWS}; use --columns"
        )


def add_columns_from_series(rows: list[dict]) -> list[str]:
    """Add the covariance columns to the result rows of one run's series.

    Series whose chains differ in length are taken as independent of each other.

    Parameters
    ----------
    rows
        The rows, which are changed in place. Each gives up the ``PendingCovariance`` that it holds
        under the key ``PENDING_KEY``. A row without one gets zeros in the matrix.

    Returns
    -------
    list of str
        The names of the new columns.
    """
    matrix = np.zeros((len(rows), len(rows)))
    pending = {i: row.pop(PENDING_KEY) for i, row in enumerate(rows) if PENDING_KEY in row}
    distinct_lengths = dict.fromkeys(series.lengths for series in pending.values())
    if len(distinct_lengths) > 1:
        feedback.note("series of different lengths are taken as independent of each other")
    for lengths in distinct_lengths:
        members = [i for i, series in pending.items() if series.lengths == lengths]
        errors = np.array([pending[i].error for i in members])
        covariance = covariance_from_waves(
            [pending[i].waves for i in members], errors, sum(lengths)
        )
        input_count = max(len(pending[i].external) for i in members)
        shifts = np.array([np.broadcast_to(pending[i].external, input_count) for i in members])
        matrix[np.ix_(members, members)] = covariance.matrix + shifts @ shifts.T
        for i, wave_error, row_shifts in zip(members, covariance.wave_errors, shifts, strict=True):
            # The waves know nothing of external inputs, so their error would be incomplete.
            error = rows[i]["mean_err"] if row_shifts.any() else float(wave_error)
            rows[i] |= {"cov_dof": covariance.dof, "cov_err": error}
    return write_matrix(rows, matrix)


def add_columns_from_samples(rows: list[dict]) -> list[str]:
    """Add the covariance columns to result rows that come from jackknife or bootstrap samples.

    Sets with different numbers of samples are taken as independent of each other.

    Parameters
    ----------
    rows
        The rows, which are changed in place. Each gives up the array that it holds under the key
        ``PENDING_KEY``. That has the deviations of its samples from their mean, scaled so that the
        dot product of two such arrays is a covariance.

    Returns
    -------
    list of str
        The names of the new columns.
    """
    matrix = np.zeros((len(rows), len(rows)))
    deviations = {i: row.pop(PENDING_KEY) for i, row in enumerate(rows) if PENDING_KEY in row}
    sample_counts = dict.fromkeys(map(len, deviations.values()))
    if len(sample_counts) > 1:
        feedback.note("sets with different numbers of samples are taken as independent")
    for count in sample_counts:
        members = [i for i in deviations if len(deviations[i]) == count and deviations[i].any()]
        stacked = np.array([deviations[i] for i in members]).reshape(len(members), count)
        matrix[np.ix_(members, members)] = stacked @ stacked.T
        for i in members:
            rows[i] |= {"cov_dof": count - 1, "cov_err": rows[i]["mean_err"]}
    return write_matrix(rows, matrix)


def column_names(row_count: int) -> list[str]:
    """Return the names of all the columns that hold a covariance matrix with this many rows."""
    return ["cov_dof", "cov_err", "cov_row", *(f"cov.{j + 1}" for j in range(row_count))]


def write_matrix(rows: list[dict], matrix: np.ndarray) -> list[str]:
    """Give each row its number and its row of the matrix. Return all the covariance columns."""
    for i, row in enumerate(rows):
        row["cov_row"] = i + 1
        row.update((f"cov.{j + 1}", entry) for j, entry in enumerate(matrix[i].tolist()))
    return column_names(len(rows))


def _group_by_run(parts: list[tuple[Table, np.ndarray]]) -> list[_RunRows]:
    """Return each set of two or more of these rows that lhmc-acf computed from the same run."""
    runs = []
    offset = 0  # the number of rows in the earlier parts
    for table, rows in parts:
        if len(rows) > 1 and table_kinds.kind_of(table) == "acf":
            subtable = table.take(rows)
            keys = (
                list(table_kinds.run_columns(subtable).values())
                if subtable.has_columns("scheme")
                else []
            )
            if FILE_COLUMN in subtable.columns:
                keys.append(FILE_COLUMN)
            if coupling := table_kinds.reweighted_coupling(subtable):
                # All values of a reweighted coupling come from the same data, so they are one set.
                keys = list(table_kinds.key_columns(subtable).values())
                keys = [key for key in keys if key not in (coupling, *INDEX_COLUMNS)]
            for group in subtable.group_rows(keys):
                positions = np.arange(len(rows))[group]
                runs.append(_RunRows(table, rows[positions], offset + positions))
        offset += len(rows)
    return [run for run in runs if len(run.rows) > 1]


def _report_missing_covariance(table: Table) -> None:
    """Say that means are taken as independent. For reweighted means that is certainly wrong."""
    if table_kinds.reweighted_coupling(table):
        feedback.warn(
            "these reweighted points come from the same runs, but are taken as independent, so "
            "the errors and chi2 are wrong; give lhmc-acf --covariance"
        )
    else:
        feedback.note(
            "these means come from one run, and are taken as independent; if they were "
            "measured together the errors and chi2 are wrong, so give lhmc-acf --covariance"
        )


def noise_of_means(parts: list[tuple[Table, np.ndarray]], mean_errors: np.ndarray) -> DataNoise:
    """Return the errors and correlations of the means that a fit uses.

    Means from different runs are independent. Those from one run are correlated as the covariance
    columns say. If those columns are missing, the means are taken as independent, with a note.

    Parameters
    ----------
    parts
        Tables, each with the numbers of the rows to take from it, in increasing order.
    mean_errors
        The ``mean_err`` of those rows, one part after another, with shape (points,).

    Returns
    -------
    DataNoise
        The errors. If any covariance was found, it also has the correlation matrix, with shape
        (points, points), and the fewest degrees of freedom of any run.
    """
    sigma = mean_errors.copy()
    correlation = np.eye(len(sigma))
    dof = math.inf
    for table, rows, positions in _group_by_run(parts):
        row_numbers = (
            table.finite_floats("cov_row", rows) if table.has_columns("cov_row") else np.zeros(0)
        )
        # The numbers are absent without --covariance, and repeat if several analyses were joined.
        if len(set(row_numbers)) < len(rows):
            _report_missing_covariance(table)
            continue
        errors = sigma[positions]
        covariance = np.array([table.finite_floats(f"cov.{j:.0f}", rows) for j in row_numbers])
        correlation[np.ix_(positions, positions)] = covariance / np.outer(errors, errors)
        # Only cov_err keeps the small eigenvalues right where neighbours are strongly correlated.
        # So the fit uses it, rescaled to have the same geometric mean as mean_err.
        wave_errors = table.finite_floats("cov_err", rows)
        sigma[positions] = wave_errors * np.exp(np.mean(np.log(errors / wave_errors)))
        dof = min(dof, table.finite_floats("cov_dof", rows).min())
    if dof == math.inf:
        return DataNoise(sigma)
    return DataNoise(sigma, correlation, dof)
