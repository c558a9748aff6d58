"""Fitting a correlator: its period, its range, and how many states it is given."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.analysis.fits.fitting import Fit, fitted
from lhmc_cli.analysis.fits.inputs import Known
from lhmc_cli.analysis.fits.models import Model
from lhmc_cli.analysis.fits.spectrum import Spectrum, Wanted, before_boundary, spectrum
from lhmc_cli.analysis.fits.states import BOUNDARY, CONSTANT, OSCILLATING, PLAIN
from lhmc_cli.feedback import bracketed
from lhmc_cli.streams.table import listing
from lhmc_cli.tables.points.points import Points

# Each term that may come unasked: what it is called, the parameter to quote, and its option.
_UNASKED = {
    CONSTANT: ("a constant", CONSTANT, "; --with constant lists it"),
    OSCILLATING: ("an oscillating partner", "mass_osc", "; --with oscillating lists it"),
    BOUNDARY: ("a far boundary", "", ""),
}


def extent_of(cells: dict) -> float | None:
    """Of one of our runs, along its last axis."""
    ours = "scheme" in cells and cells.get("geometry", "periodic") == "periodic"
    return float(str(cells["L"]).split("x")[-1]) if ours and "L" in cells else None


def distinct_until(cells: dict) -> float:
    """Our own slices repeat themselves past the middle."""
    extent = extent_of(cells) if cells.get("observable") == "slice" else None
    return (extent or math.inf) / 2


def has_one_state(cells: dict) -> bool:
    """The slices of our free field on a torus have, unless a source adds a constant."""
    free = "m" in cells and not cells.get("lambda") and not cells.get("source")
    return free and distinct_until(cells) < math.inf


def _tell(one: Spectrum, wanted: Wanted, label: str) -> None:
    if wanted.movable or wanted.states is None:
        count = one.towers[PLAIN]
        states = f"{count} states" if count > 1 else "one state"
        feedback.note(
            f"{label}: took --range {one.t_min:g}:{one.t_max:g} and {states}; "
            "the error allows for any that the data cannot exclude"
        )
    for kind, (name, parameter, option) in _UNASKED.items():
        if kind in one.towers and kind not in wanted.terms:
            pair = one.others.get(parameter)
            size = f" ({parameter} {bracketed(*pair)})" if pair else ""
            feedback.note(f"{label}: the data show {name}{size}, which is allowed for{option}")
    if unseen := [name for name in one.spare if name in one.values and name != "mass"]:
        feedback.warn(f"{label}: the data do not fix {listing(unseen)}, which show only the prior")


@dataclass(frozen=True)
class Decay:
    """``wanted`` is None where the user has said nothing of states or terms. A ``pure`` correlator
    is known to have one state.
    """

    known: Known
    wanted: Wanted | None
    bounds: tuple[float, float]
    pure: bool

    def _wanted(self, data: Points) -> Wanted | None:
        """None for one state. Where the range has no start, that is the tool's to choose."""
        movable = self.bounds[0] == -math.inf
        if self.wanted is None:
            every = bool(self.known.shared)
            return Wanted(every=every) if movable and data.noise and not self.pure else None
        if not self.wanted.every and not (movable and data.noise):
            return replace(self.wanted, states=1, movable=False)
        return replace(self.wanted, movable=movable)

    def _ranged(self, data: Points, model: Model, label: str) -> Points:
        low, high = self.bounds
        data = data.take((low <= data.x) & (data.x <= high))
        if low == -math.inf or high < math.inf or not len(data.x):
            return data
        if not (keep := before_boundary(data, model)).all():
            ends = f"{data.x[keep].min():g}:{data.x[keep].max():g}"
            feedback.note(f"{label}: took --range {ends}, which ends before the far boundary")
        return data.take(keep)

    def fits(self, data: Points, model: Model, label: str) -> tuple[Points, Sequence[Fit]]:
        """The points that were used, and a fit for each curve."""
        data = self._ranged(data, model, label)
        if (wanted := self._wanted(data)) is None:
            if self.pure and self.bounds[0] == -math.inf and len(data.x):
                ends = f"{data.x.min():g}:{data.x.max():g}"
                feedback.note(f"{label}: took --range {ends}, as a free field has one state")
            return data, fitted(data, model, self.known)
        found = spectrum(data, model, self.known, wanted)
        _tell(found[0], wanted, label)
        ends = np.array([(one.t_min, one.t_max) for one in found])[data.curve]
        return data.take((ends[:, 0] <= data.x) & (data.x <= ends[:, 1])), found

    def fits_of_scan(self, data: Points, model: Model) -> Sequence[Fit]:
        """Fit just these points: with one state, unless the user has asked for more."""
        if self.wanted is None:
            return fitted(data, model, self.known)
        states = self.wanted.states if self.wanted.every else 1
        return spectrum(data, model, self.known, replace(self.wanted, states=states, movable=False))
