"""Several series that take their rows in turn, as the time slices of a correlator do.

A cycle is one row of each series, and the period is the number of rows in a cycle. There are two
ways to see such a layout:

- A column repeats its values with the period, as t does in a stack of correlators.
  ``cycling_key`` finds it. The hard part is that a counter repeats its values too, where several
  chains follow one another in a table.
- No column shows the period, but the mean of the measurements depends on the row's place in the
  cycle. ``hidden_period`` finds that. The hard part is that a single chain may oscillate.

A possible key is given by its codes, as in ``mixtures.py``. The section "Several series in one
table" of docs/reference/reading.md has the reasoning.
"""

import math
from typing import NamedTuple

import numpy as np

from lhmc_cli.analysis.series import lag_products, standardise
from lhmc_cli.streams.table import RowSelection, Table
from lhmc_cli.streams.text.names import is_time_name, is_verdict
from lhmc_cli.tables.series.mixtures import MAX_TRIED_COLUMNS, candidate_keys, first_rows

# The fewest cycles that are needed to accept a pattern in the numbers, or to tolerate lost rows.
_MIN_CYCLES = 8
# The share of cycles that may have lost a row.
_MAX_IRREGULAR_SHARE = 0.1
# A column with only two values may cycle by chance, unless this many rows follow its first cycle.
_MIN_TWO_VALUED_ROWS = 10
# A column that cycles through fewer values than this is unlikely to count the steps of a chain.
_MIN_CHAIN_LENGTH = 20
# An effect is significant if it is this many standard errors from 0.
_SIGNIFICANCE = 6
# An effect dominates the data if it explains more than this share of their variance.
_DOMINANT_SHARE = 0.5

# The longest period that is looked for when no column shows it, and the rows that are searched.
_MAX_HIDDEN_PERIOD = 1024
_HIDDEN_PERIOD_ROWS = 2**14
# The effective number of independent cycles that shows a pattern's strength to be stationary.
# An oscillation whose phase wanders like a random walk seems to have fewer than 10.
_MIN_INDEPENDENT_CYCLES = 15
# The most batches into which the cycles are divided, for the error of the pattern's mean strength.
_MAX_BATCHES = 16
# A pattern is a single sine wave if one frequency has more than this share of its power.
_SINGLE_WAVE_SHARE = 0.95


class _Context(NamedTuple):
    """What the other columns of a table offer for judging a column that cycles.

    Attributes
    ----------
    measurements
        The first values of some columns that seem to be measured: they vary, but neither cycle nor
        only rise.
    labels
        The possible keys that neither cycle nor are among the measurements, such as the number of
        a configuration.
    has_row_counter
        Whether some column rises in every row.
    """

    measurements: dict[str, np.ndarray]
    labels: list[str]
    has_row_counter: bool


class _VarianceShares(NamedTuple):
    """How the variance of a measurement divides, given a column that cycles.

    Attributes
    ----------
    by_value
        The share that the value of the cycling column explains.
    by_cycle
        The further share that the number of the cycle explains.
    is_significant
        Whether ``by_value`` is more than chance would give.
    """

    by_value: float
    by_cycle: float
    is_significant: bool


def cycling_key(
    table: Table, possible_keys: list[str], numeric_columns: list[str], rows: RowSelection
) -> str | None:
    """Return a column that takes its values in turn, and so tells series apart.

    A column that only counts the steps of chains that follow one another is not returned.

    Parameters
    ----------
    table
        The table to examine.
    possible_keys
        The columns that may be returned.
    numeric_columns
        The columns of numbers that have no role yet. They supply the evidence.
    rows
        The rows to examine, which agree in all the keys that are known so far.

    Returns
    -------
    str or None
        The name of the key, or None if there is none. Of several, it has the shortest period.
    """
    candidates = candidate_keys(table, possible_keys, rows)
    periods = _cycling_columns(candidates)
    if not periods:
        return None
    context = _context_of_cycles(
        table,
        numeric_columns=[name for name in numeric_columns if name not in periods],
        other_candidates=[name for name in candidates if name not in periods],
        sample=first_rows(rows),
    )
    if not context.measurements:
        return None
    for name in sorted(periods, key=periods.__getitem__):
        if _tells_series_apart(table, name, candidates[name], periods[name], context):
            return name
    return None


def _cycling_columns(candidates: dict[str, np.ndarray]) -> dict[str, int]:
    """Return the period of each candidate key that cycles, unless chance could explain it."""
    periods = {}
    for name, codes in candidates.items():
        period = _period_of_codes(codes)
        if period and not _may_cycle_by_chance(name, codes, period):
            periods[name] = period
    return periods


def _period_of_codes(codes: np.ndarray) -> int:
    """Return the number of rows after which the codes repeat in the same order, or 0 if none."""
    is_first_value = codes == codes[0]
    cycle_starts = np.flatnonzero(np.diff(is_first_value, prepend=False) & is_first_value)
    cycle_lengths = np.diff(cycle_starts)
    if not len(cycle_lengths):
        return 0
    period = int(np.bincount(cycle_lengths).argmax())
    # Rows one period apart should agree. Compare with how often two rows at random would differ.
    chance_of_mismatch = 1 - np.sum((np.bincount(codes) / len(codes)) ** 2)
    mismatches = np.mean(codes[period:] != codes[:-period]) / chance_of_mismatch
    irregular_share = max(np.mean(cycle_lengths != period), mismatches)
    tolerance = _MAX_IRREGULAR_SHARE if len(cycle_lengths) >= _MIN_CYCLES else 0
    return period if irregular_share <= tolerance else 0


def _may_cycle_by_chance(name: str, codes: np.ndarray, period: int) -> bool:
    """Return whether a column of two values is so short that chance could have made its cycle.

    Such a column may record whether each update was accepted. Values that simply alternate are
    trusted, unless the column's name suggests such an outcome.
    """
    is_short = codes.max() == 1 and len(codes) - period < _MIN_TWO_VALUED_ROWS
    return bool(is_short and (period > 2 or is_verdict(name)))


def _context_of_cycles(
    table: Table, numeric_columns: list[str], other_candidates: list[str], sample: RowSelection
) -> _Context:
    """Sort the columns that do not cycle into measurements, labels and counters of rows."""
    differences = {
        name: np.diff(table.floats(name, sample)) for name in numeric_columns[:MAX_TRIED_COLUMNS]
    }
    never_falling = [name for name in differences if np.all(differences[name] >= 0)]
    remaining = [name for name in numeric_columns if name not in never_falling]
    measurements = _varying_columns(table, remaining, sample)
    return _Context(
        measurements=measurements,
        labels=[name for name in other_candidates if name not in measurements],
        has_row_counter=any(np.all(differences[name] > 0) for name in never_falling),
    )


def _tells_series_apart(
    table: Table, name: str, codes: np.ndarray, period: int, context: _Context
) -> bool:
    """Return whether a column that cycles is a key, and not the counter of successive chains.

    The rules are tried in order, from the strongest evidence to the weakest.
    """
    n_values = codes.max() + 1
    n_cycles = len(codes) / period
    effects = [
        _variance_shares(_standardised_ranks(values), codes, period)
        for values in context.measurements.values()
    ]
    significant_effects = [effect for effect in effects if effect.is_significant]

    # Text counts nothing, and a counter does not explain most of the variance of a measurement.
    if not table.is_numeric(name):
        return True
    if any(effect.by_value > _DOMINANT_SHARE for effect in significant_effects):
        return True

    # A column that is named like a counter is one.
    if is_time_name(name):
        return False
    # If another column counts every row, and no data depend on this one, the rows are one series.
    if context.has_row_counter and not significant_effects:
        return False

    # Many short cycles are unlikely to be chains. Nor are cycles that a label such as cfg counts.
    if n_values < _MIN_CHAIN_LENGTH and n_cycles >= n_values:
        return True
    if any(is_time_name(label) for label in context.labels):
        return True

    # The data may depend weakly on the column because it is a key, or because chains share a
    # transient. It is taken as a key unless something else sets long cycles apart.
    if n_values >= _MIN_CHAIN_LENGTH and _cycles_stand_apart(table, context, effects):
        return False
    return bool(significant_effects) and n_cycles >= _MIN_CYCLES


def _cycles_stand_apart(table: Table, context: _Context, effects: list[_VarianceShares]) -> bool:
    """Return whether each cycle seems to be a series of its own.

    The cycles may be chains if the table came in pieces, with a repeated header. They may be
    different quantities if there is a label for them and their values lie far apart.
    """
    if table.repeated_header_rows:
        return True
    return bool(context.labels) and any(effect.by_cycle > _DOMINANT_SHARE for effect in effects)


def _variance_shares(ranks: np.ndarray, codes: np.ndarray, period: int) -> _VarianceShares:
    """Do a two-way analysis of variance of standardised ranks, by code and by cycle."""
    cycle_numbers = np.arange(len(ranks)) // period
    value_means = _group_means(ranks, codes)
    residuals = ranks - value_means
    cycle_means = _group_means(residuals, cycle_numbers)
    residuals = residuals - cycle_means

    by_value = float(np.mean(value_means**2))
    by_cycle = float(np.mean(cycle_means**2))
    unexplained = max(float(np.mean(residuals**2)), 1e-30)
    dof = int(codes.max())
    f_ratio = by_value * (len(ranks) - dof) / dof / unexplained
    # By chance the ratio is 1 ± √(2/dof). The last term allows for its long tail at small dof.
    threshold = 1 + _SIGNIFICANCE * math.sqrt(2 / dof) + _SIGNIFICANCE**2 / dof
    return _VarianceShares(by_value, by_cycle, is_significant=f_ratio > threshold)


def _group_means(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return, for each row, the mean of the values in all rows that have the same code."""
    return (np.bincount(codes, values) / np.bincount(codes))[codes]


def _standardised_ranks(values: np.ndarray) -> np.ndarray:
    """Return the ranks of the values, scaled to mean 0 and variance 1. Ties share their mean rank.

    Ranks keep the noise in the largest slice of a correlator from drowning the other slices.
    """
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[codes]
    return (ranks - ranks.mean()) / ranks.std()


def _varying_columns(table: Table, names: list[str], rows: RowSelection) -> dict[str, np.ndarray]:
    """Return the values of the first few named columns, if they are finite and not constant."""
    varying = {}
    for name in names[:MAX_TRIED_COLUMNS]:
        values = table.floats(name, rows)
        if np.isfinite(values).all() and np.ptp(values) > 0:
            varying[name] = values
    return varying


def hidden_periods(table: Table, names: list[str], rows: RowSelection) -> dict[str, int]:
    """Return the ``hidden_period`` of each of the first few named columns that varies.

    A table with repeated headers may hold chains that share a transient, which repeats like a
    pattern. There a pattern counts only if it dominates the variance.
    """
    columns = _varying_columns(table, names, first_rows(rows, _HIDDEN_PERIOD_ROWS))
    min_share = _DOMINANT_SHARE if table.repeated_header_rows else 0
    return {name: hidden_period(values, min_share) for name, values in columns.items()}


def hidden_period(values: np.ndarray, min_share: float = 0) -> int:
    """Return the period with which the mean of a series repeats, or 1 if it has none.

    Each possible period is a model with one mean for each place in the cycle. The one with the
    least Bayesian information criterion (BIC) is accepted if it is significantly better than no
    period, and if its pattern persists through the whole series.

    Parameters
    ----------
    values
        The series, of shape (n,). It must be finite and not constant.
    min_share
        The least share of the variance that the pattern must explain.

    Returns
    -------
    int
        The period in rows, which is at most 1024 and at most n/8.
    """
    # Taking differences removes the slow motion that all places in the cycle share.
    differences = np.diff(_standardised_ranks(values))
    n = len(differences)
    periods = np.arange(2, min(len(values) // _MIN_CYCLES, _MAX_HIDDEN_PERIOD) + 1)
    if not len(periods):
        return 1
    # The sum of squares that a period p explains follows from the products at lags 0, p, 2p, ...
    products = lag_products([differences], n - 1)
    explained = np.array([p / n * (products[0] + 2 * products[p::p].sum()) for p in periods])
    # That sum is approximate, so the share that it leaves is kept above a floor.
    floor = 1 / np.sqrt(n * len(values) / periods)
    unexplained_share = np.maximum(1 - explained / products[0], floor)
    bic = n * np.log(unexplained_share) + (periods - 1) * math.log(n)
    period = int(periods[np.argmin(bic)])
    if bic.min() < -(_SIGNIFICANCE**2) and _pattern_persists(values, period, min_share):
        return period
    return 1


def _pattern_persists(values: np.ndarray, period: int, min_share: float) -> bool:
    """Return whether a series has a fixed pattern with this period, and does not just oscillate.

    The pattern is the mean over all cycles, and its strength in one cycle is its dot product with
    that cycle. A fixed pattern's strength scatters about its mean from cycle to cycle. The phase of
    an oscillation wanders, so its strength drifts; or, if it has no noise, never changes at all.
    """
    values = values[: len(values) // period * period]
    cycles = _standardised_ranks(values).reshape(-1, period)
    n_cycles = len(cycles)
    pattern = cycles.mean(axis=0) - cycles.mean()
    strengths = cycles @ pattern
    changes = np.diff(strengths)
    if not np.median(np.abs(changes)) > 0 or pattern.var() < min_share:
        return False

    # This is von Neumann's ratio, which is 2 if the cycles are independent, and less if they drift.
    roughness = np.mean(changes**2) / strengths.var()
    independent_cycles = n_cycles * roughness / 4
    is_single_wave = _is_single_wave(values, period)
    is_stationary = independent_cycles >= _MIN_INDEPENDENT_CYCLES or (
        roughness >= 1 and not is_single_wave
    )
    if not is_stationary:
        return False

    batches = np.array_split(strengths, min(n_cycles, _MAX_BATCHES))
    batch_means = np.array([batch.mean() for batch in batches])
    threshold = _SIGNIFICANCE * batch_means.std(ddof=1) / math.sqrt(len(batch_means))
    return batch_means.mean() > threshold


def _is_single_wave(values: np.ndarray, period: int) -> bool:
    """Return whether the mean cycle of a series of whole cycles is nearly a pure sine wave."""
    mean_cycle = standardise([values]).chains[0].reshape(-1, period).mean(axis=0)
    power = np.abs(np.fft.rfft(mean_cycle)) ** 2
    return power.max() > _SINGLE_WAVE_SHARE * power.sum()
