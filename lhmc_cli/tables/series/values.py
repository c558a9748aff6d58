"""Reading the numbers of a quantity: what to discard, its values and weights, and its period."""

import math
from dataclasses import dataclass

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.analysis.diagnostics import burn_in_length
from lhmc_cli.analysis.linearise import UndefinedAtMeans, linearise_circular_mean
from lhmc_cli.analysis.weights import weights_from_logarithms
from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.cells import to_number
from lhmc_cli.streams.columns import Categorical
from lhmc_cli.tables.series.quantities import ColumnChain, Quantity

# An angle that lies more than this many periods from 0 probably has another period.
_MAX_TURNS = 2
# Values seem to wrap around if the mean cosine of their phase, from the lowest, exceeds this.
_MIN_WRAPPED_COSINE = 0.3
# The number of values, at the start of each chain, from which that mean is taken.
_WRAP_SAMPLE = 2**16


class NonFiniteCell(UndefinedAtMeans):
    """A column has a nan or an infinity, in a format that allows them, and so has no mean."""


@dataclass(frozen=True)
class Discard:
    """How much to drop from the start of each chain, as --discard says.

    If both fields are None, each chain loses as much as its own burn-in seems to need.

    Attributes
    ----------
    points
        A fixed number of points.
    share
        A fraction of the length of each chain, from 0 to under 1.
    """

    points: int | None = 0
    share: float | None = None

    def cuts(self, quantity: Quantity) -> list[int]:
        """Return the number of points to drop from each chain of a quantity."""
        if self.share is not None:
            return [int(self.share * len(chain)) for chain in quantity.chains]
        if self.points is not None:
            return [self.points] * len(quantity.chains)
        return [_automatic_cut(chain, quantity.angle_range) for chain in quantity.chains]

    def report(self, cuts: list[int], label: str) -> None:
        """Give a note of the points that were dropped, with the label if they were automatic."""
        if self.points == 0:
            return
        is_automatic = self.points is None and self.share is None
        prefix = f"{label}: " if is_automatic else ""
        amount = f"{min(cuts)} to {max(cuts)}" if min(cuts) < max(cuts) else str(cuts[0])
        suffix = " of each chain" if len(cuts) > 1 else ""
        feedback.note(f"{prefix}discarded the first {amount} points{suffix}")


def _automatic_cut(chain: ColumnChain, angle_range: tuple[float, float] | None) -> int:
    """Return the number of points that --discard auto drops from a chain.

    It drops everything up to the last value that is not finite, and the burn-in of what follows.
    If such a value lies in the second half of the chain, it drops nothing.
    """
    values = chain.table.floats(chain.column, chain.rows)
    nonfinite = np.flatnonzero(~np.isfinite(values))
    start = int(nonfinite[-1]) + 1 if nonfinite.size else 0
    if 2 * start > len(values):
        return 0
    values = values[start:]
    if angle_range is not None:
        values = linearise_circular_mean([values], angle_range, None)[0]
    return start + burn_in_length(values)


def chains_after_cuts(quantity: Quantity, cuts: list[int]) -> list[ColumnChain]:
    """Return the chains of a quantity, each without as many first points as ``cuts`` says.

    ``cuts`` may have more entries than there are chains. A cut that leaves nothing is an LhmcError.
    """
    pairs = list(zip(quantity.chains, cuts[: len(quantity.chains)], strict=True))
    for chain, cut in pairs:
        if cut >= len(chain):
            raise LhmcError(f"--discard {cut} leaves nothing of a chain of {len(chain)} points")
    return [chain.without_first(cut) for chain, cut in pairs]


def read_values(chain: ColumnChain) -> np.ndarray:
    """Return the values of a chain as finite floats.

    A nan or an infinity raises ``NonFiniteCell`` if the file's format allows such cells, so that
    only this quantity is lost. Otherwise it is an ordinary LhmcError, as is a cell of text.
    """
    table, column = chain.table, chain.column
    if table.hints.nonfinite:
        nonfinite = np.flatnonzero(~np.isfinite(table.floats(column, chain.rows)))
        rows = [table.row_index(chain.rows, i) for i in nonfinite.tolist()]
        cells = [table.cell_text(column, row) for row in rows]
        may_have_text = isinstance(table.columns[column], Categorical)
        has_text = may_have_text and any(to_number(cell) is None for cell in cells)
        if rows and not has_text:
            first_cell = cells[0] or "nan"
            raise NonFiniteCell(f"{table.location(rows[0])} has {first_cell}, so it has no mean")
    return table.finite_floats(column, chain.rows)


def read_weights(chains: list[ColumnChain]) -> list[np.ndarray] | None:
    """Return the weights of each chain, or None if there are none. Logarithms are converted."""
    weight_columns = [chain.weight_column for chain in chains if chain.weight_column]
    if not weight_columns:
        return None
    if len(weight_columns) < len(chains):
        raise LhmcError("only some of the chains have weights; give --weights, or --weights none")
    pairs = list(zip(chains, weight_columns, strict=True))
    if not chains[0].weights_are_logarithms:
        return [chain.table.finite_floats(column, chain.rows) for chain, column in pairs]
    logarithms = []
    for chain, column in pairs:
        log_weights = chain.table.floats(column, chain.rows)
        is_valid = log_weights < np.inf  # -inf is a weight of 0
        if not np.all(is_valid):
            row = chain.table.row_index(chain.rows, int(np.argmin(is_valid)))
            raise chain.table.cell_error(column, row, "is not the logarithm of a weight")
        logarithms.append(log_weights)
    return weights_from_logarithms(logarithms)


def angle_warning(
    chains: list[np.ndarray], angle_range: tuple[float, float] | None, column: str
) -> str | None:
    """Return a warning if the values seem to be angles with no declared period, or a wrong one."""
    apparent_period = _apparent_period(chains)
    option = f"--circular {column}"
    if apparent_period != 2 * math.pi:
        option += ":360"
    period = None if angle_range is None else angle_range[1] - angle_range[0]
    if apparent_period and not (period and math.isclose(period, apparent_period, rel_tol=0.01)):
        return f"it seems to wrap around at {apparent_period:.4g}; give {option}"
    if not period:
        return None
    largest = max(np.abs(values).max() for values in chains)
    if largest > _MAX_TURNS * period:
        return (
            f"it reaches {largest:.4g}, far past its period {period:.4g}; for degrees give {option}"
        )
    return None


def _apparent_period(chains: list[np.ndarray]) -> float | None:
    """Return 2π or 360 if the values crowd both ends of a range of that width, or else None.

    The range must start at 0 or be centred on 0, and the values must fill it to within 2%.
    """
    low = min(values.min() for values in chains)
    high = max(values.max() for values in chains)
    for period in (2 * math.pi, 360.0):
        starts_as_angle = min(abs(low), abs(low + period / 2)) < 0.02 * period
        spans_period = 0.98 * period < high - low < 1.001 * period
        if starts_as_angle and spans_period:
            turns = np.concatenate([values[:_WRAP_SAMPLE] - low for values in chains]) / period
            is_near_ends = np.mean(np.cos(2 * math.pi * turns)) > _MIN_WRAPPED_COSINE
            if is_near_ends and _crowds_both_ends(chains, low, high):
                return period
    return None


def _crowds_both_ends(chains: list[np.ndarray], low: float, high: float) -> bool:
    """Return whether each outer quarter of a range holds more values than the quarter next to it.

    A skewed quantity, such as a square, fails this even if its tail happens to end at a period.
    """
    counts = sum(np.histogram(values, bins=4, range=(low, high))[0] for values in chains)
    first, second, third, last = np.asarray(counts).tolist()
    return first > second and last > third
