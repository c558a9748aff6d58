"""Decide how to fit a correlator: with which period, over which range, and with how many states.

If the user says where the range starts, one state is fitted from there. Otherwise the fit includes
heavier states, so that the error of the mass allows for any that the data cannot exclude. The
options --states and --with change that. docs/explanations/fitting.md describes the method, under
"Masses".
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.analysis.fits.fitting import Fit, fit_curves
from lhmc_cli.analysis.fits.inputs import ParameterSettings
from lhmc_cli.analysis.fits.models import Model
from lhmc_cli.analysis.fits.spectrum import (
    Spectrum,
    SpectrumOptions,
    fit_spectrum,
    points_before_boundary,
)
from lhmc_cli.analysis.fits.states import BOUNDARY, CONSTANT, ORDINARY, OSCILLATING
from lhmc_cli.feedback import format_bracketed
from lhmc_cli.streams.cells import format_list
from lhmc_cli.tables.points.points import ModelFits, Points


class _TermNote(NamedTuple):
    """The parts of the note about a term that the fit has added of its own accord.

    Attributes
    ----------
    description
        What the note calls the term.
    parameter
        The parameter whose value the note quotes, or "" for none.
    hint
        The end of the note, which names the option that lists the term, or "" if there is none.
    """

    description: str
    parameter: str
    hint: str


_TERM_NOTES = {
    CONSTANT: _TermNote("a constant", CONSTANT, "; --with constant lists it"),
    OSCILLATING: _TermNote("an oscillating partner", "mass_osc", "; --with oscillating lists it"),
    BOUNDARY: _TermNote("a far boundary", "", ""),
}


def time_extent(cells: dict) -> float | None:
    """Return the length of the last axis of the run that a curve's cells describe.

    Return None unless it is one of this project's runs on a periodic lattice.
    """
    is_periodic_run = "scheme" in cells and cells.get("geometry", "periodic") == "periodic"
    if not is_periodic_run or "L" not in cells:
        return None
    return float(str(cells["L"]).split("x")[-1])


def last_distinct_t(cells: dict) -> float:
    """Return the largest t that adds information to the curve with these cells.

    This project's observable ``slice`` repeats itself past the middle of a periodic lattice. For
    any other curve the result is infinite.
    """
    extent = time_extent(cells) if cells.get("observable") == "slice" else None
    return (extent or math.inf) / 2


def has_one_state(cells: dict) -> bool:
    """Return whether the curve with these cells is known to consist of exactly one state.

    That holds for the slices of this project's free field on a torus, unless a source adds a
    constant.
    """
    is_free_field = "m" in cells and not cells.get("lambda") and not cells.get("source")
    return is_free_field and last_distinct_t(cells) < math.inf


def _format_range(t: np.ndarray) -> str:
    """Return the range of these times as --range would take it."""
    return f"{t.min():g}:{t.max():g}"


def _report_spectrum(fit: Spectrum, state_options: SpectrumOptions, label: str) -> None:
    """Say what a fit of several states chose for itself, and warn of states it could not fix."""
    if state_options.choose_range or state_options.states is None:
        state_count = fit.towers[ORDINARY]
        states = f"{state_count} states" if state_count > 1 else "one state"
        feedback.note(
            f"{label}: took --range {fit.t_min:g}:{fit.t_max:g} and {states}; "
            "the error allows for any that the data cannot exclude"
        )
    for term, (description, parameter, hint) in _TERM_NOTES.items():
        if term in fit.towers and term not in state_options.terms:
            estimate = fit.others.get(parameter)
            size = f" ({parameter} {format_bracketed(*estimate)})" if estimate else ""
            feedback.note(f"{label}: the data show {description}{size}, which is allowed for{hint}")
    undetermined = [name for name in fit.spare if name in fit.values and name != "mass"]
    if undetermined:
        feedback.warn(
            f"{label}: the data do not fix {format_list(undetermined)}, which show only the prior"
        )


@dataclass(frozen=True)
class CorrelatorFitter:
    """The fit of one of the models exp, cosh and sinh to correlators.

    Attributes
    ----------
    model
        The model, with its period.
    constraints
        The fixed values, guesses, priors and sharing of this model's parameters.
    state_options
        What --states and --with ask for, or None if neither was given.
    bounds
        The ends of --range. An end that was not given is infinite.
    is_single_state
        Whether the correlators are known to consist of exactly one state.
    """

    model: Model
    constraints: ParameterSettings
    state_options: SpectrumOptions | None
    bounds: tuple[float, float]
    is_single_state: bool

    @property
    def _start_is_free(self) -> bool:
        """Whether the user has left the start of the range for the fit to choose."""
        return self.bounds[0] == -math.inf

    def fit(self, points: Points, label: str) -> ModelFits:
        """Fit the correlators, choosing the range and the states where the user has not.

        Parameters
        ----------
        points
            The points of one or more correlators. Those outside ``bounds`` are left out.
        label
            The name of these data in messages.

        Returns
        -------
        ModelFits
            The points that were used, and a fit for each curve.

        Raises
        ------
        LhmcError
            If the fit fails.
        """
        points = self._restrict_range(points, label)
        state_options = self._choose_states(points)
        if state_options is None:
            if self.is_single_state and self._start_is_free and len(points.x):
                ends = _format_range(points.x)
                feedback.note(f"{label}: took --range {ends}, as a free field has one state")
            return ModelFits(points, fit_curves(points, self.model, self.constraints))
        spectra = fit_spectrum(points, self.model, self.constraints, state_options)
        _report_spectrum(spectra[0], state_options, label)
        curve_ranges = np.array([(fit.t_min, fit.t_max) for fit in spectra])
        t_min, t_max = curve_ranges[points.curve].T
        return ModelFits(points.take((t_min <= points.x) & (points.x <= t_max)), spectra)

    def fit_fixed_range(self, points: Points) -> Sequence[Fit]:
        """Fit exactly these points, as one step of --scan, and return a fit for each curve.

        The fit has one state, unless --states was given.
        """
        if self.state_options is None:
            return fit_curves(points, self.model, self.constraints)
        states = self.state_options.states if self.state_options.report_all_states else 1
        state_options = replace(self.state_options, states=states, choose_range=False)
        return fit_spectrum(points, self.model, self.constraints, state_options)

    def _choose_states(self, points: Points) -> SpectrumOptions | None:
        """Return the options for a fit of several states, or None for a plain fit of the model."""
        # Only the errors of the points can tell how many states the data need.
        can_search = self._start_is_free and points.noise is not None
        if self.state_options is None:
            if can_search and not self.is_single_state:
                return SpectrumOptions(report_all_states=bool(self.constraints.shared))
            return None
        if (
            not self.state_options.report_all_states and not can_search
        ):  # --with was given, but not --states
            return replace(self.state_options, states=1, choose_range=False)
        return replace(self.state_options, choose_range=self._start_is_free)

    def _restrict_range(self, points: Points, label: str) -> Points:
        """Return the points within --range. A range with only a start ends before the boundary."""
        low, high = self.bounds
        points = points.within(low, high)
        if self._start_is_free or high < math.inf or not len(points.x):
            return points
        keep = points_before_boundary(points, self.model)
        if not keep.all():
            ends = _format_range(points.x[keep])
            feedback.note(f"{label}: took --range {ends}, which ends before the far boundary")
        return points.take(keep)
