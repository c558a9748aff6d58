"""Extensive observables on a large torus under lex, from L = inf and the seams.

A *seam* is where a sweep wraps round, so that the edges across it run against the order. Nothing
else tells the torus from the infinite lattice, up to terms that fall exponentially with L. There
are two ways to use that, and docs/explanations/methods.md derives both.

- A torus under lex is one block of local-lex at L = inf. This gives the total by zone integrals,
  for the runs and the observables that ``zone/slicing.py`` serves.
- Once the seams are out of each other's range, the covariance for each site is linear in each
  1/L_μ. So it can be extrapolated from noiseless sweeps of small lattices.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import count, product

import numpy as np

from lhmc_cli.exact.covariance import Covariance, PrecomputedCovariance
from lhmc_cli.exact.forms import QuadraticForm
from lhmc_cli.exact.limits import CandidateRoute, ExactTask
from lhmc_cli.exact.routes import sweeps, zone_integral
from lhmc_cli.exact.zone import slicing
from lhmc_cli.exact.zone.refine import TOLERANCE, first_converged
from lhmc_cli.exact.zone.spectral_density import MAX_REACH, build_spectral_density
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.runs import Run

_E_FOLDS = 21  # A term must have fallen by this many factors of e, to leave 9 digits.
_GROWTH = 1.2  # Each small lattice is this many times as long as the one before.
_MARGIN = 5  # The first has this many sites beyond the range of the seams and of the bonds.
_MIN_GAIN = 2  # The torus must be over this many times as long, to be worth several small ones.
_KERNEL_START_SECONDS = 0.5  # It takes this long to start the kernel that sweeps them.


def candidate_routes(run: Run, form: QuadraticForm, task: ExactTask) -> list[CandidateRoute]:
    """Return the seam route with its cost, if it serves this run, observable and task.

    Parameters
    ----------
    run : Run
        A run on a finite torus, in a fixed order.
    form : QuadraticForm
        The observable. Only sums of energy, phi2 and corr are served.
    task : ExactTask
        What is to be computed. Only the sum and the lags are served.

    Returns
    -------
    list of CandidateRoute
        One route, or none.
    """
    shape, d = run.lattice.shape, run.lattice.d
    is_local = (
        form.extensive and form.spectrum is None and not form.single_mode_weights(run.lattice)
    )
    if run.scheme.kind != "lex" or task.needs_eigenvalues or not (is_local and run.ergodic):
        return []
    form = _with_shortest_bonds(form, shape)
    reach = max((abs(step) for r in form.corr for step in r), default=0)

    if task.kind == "sum" and reach <= MAX_REACH and d <= zone_integral.MAX_DIM:
        K = build_spectral_density(run, form)
        if slicing.is_applicable(run, K) and all(
            _wrap_is_negligible(run, extent - 2 * reach) for extent in shape
        ):
            effective_side = min(max(shape), 4 * _seam_range(run))
            seconds = d * d / 4 + slicing.estimate_seconds(run, K, effective_side)
            return [("seam", (seconds, 0), partial(_covariance_as_block, run, form, task))]

    first_extent = 2 * reach + _MARGIN + math.ceil(_seam_range(run))
    if max(shape) <= _MIN_GAIN * first_extent:
        return []
    small_run = _cropped_run(run, first_extent * _GROWTH**2)
    seconds_per_lattice, memory = sweeps.estimate_cost(small_run, form, task)
    lattice_count = 2 ** sum(extent > first_extent for extent in shape)
    seconds = _KERNEL_START_SECONDS + 2 * lattice_count * seconds_per_lattice
    build = partial(_extrapolated_covariance, run, form, task, first_extent)
    return [("seam", (seconds, memory), build)]


def _with_shortest_bonds(form: QuadraticForm, shape: tuple[int, ...]) -> QuadraticForm:
    """Return the same observable, with each bond taken the shortest way round the torus."""
    bonds: dict[tuple[int, ...], float] = {}
    for r, weight in form.corr.items():
        shortest = tuple((step + n // 2) % n - n // 2 for step, n in zip(r, shape, strict=True))
        bonds[shortest] = bonds.get(shortest, 0) + weight
    return replace(form, corr=bonds)


def _wrap_is_negligible(run: Run, extent: int) -> bool:
    """Return whether nothing is felt all the way round a torus of this extent.

    Two things must have died out: the field's correlation, which falls by exp(−2 asinh(m/2)) at
    each site, and a change that a sweep hands on from site to site with the factor ζ/ω².
    """
    correlation_rate = 2 * math.asinh(run.mass / 2)
    sweep_rates = [-math.log(run.hop(zeta)) for zeta in run.zetas]
    rate = min(correlation_rate, *sweep_rates)
    return extent > 0 and rate * extent >= _E_FOLDS + 3 * math.log(extent)


def _seam_range(run: Run) -> float:
    """Return about the distance at which one seam no longer sees the next.

    It only guides the work: the accuracy of the result does not rest on it.
    """
    mean_gap = sum(zeta.gap for zeta in run.zetas) / len(run.zetas)
    return 0.6 * _E_FOLDS / min(mean_gap * math.sqrt(run.lattice.d), run.mass)


def _covariance_as_block(run: Run, form: QuadraticForm, task: ExactTask) -> Covariance:
    """Return the variance and the total, treating the torus as one block of local-lex."""
    K = build_spectral_density(run, form)
    volume = float(run.lattice.volume)
    per_site = zone_integral.local_lex_covariance(run, K, run.lattice.shape, task)
    # The energy is a sum over the sites, while phi2 and corr are means.
    scale = volume if form.energy else 1 / volume
    return PrecomputedCovariance(np.array([scale * per_site.variance()]), scale * per_site.total())


def _cropped_run(run: Run, max_extent: float) -> Run:
    """Return the same run with no extent longer than ``max_extent``, rounded up."""
    shape = tuple(min(extent, math.ceil(max_extent)) for extent in run.lattice.shape)
    return replace(run, lattice=Lattice(run.lattice.d, shape))


def _extrapolation_weights(extent: int, shorter: int, longer: int) -> dict[int, float]:
    """Return {extent: weight} for two small extents, to extend a line in 1/L to ``extent``.

    An extent that is no longer than they are is simply used as it is.
    """
    weight = (1 / extent - 1 / longer) / (1 / shorter - 1 / longer) if extent > longer else 0
    if not weight:
        return {extent: 1.0}
    return {shorter: weight, longer: 1 - weight}


def _extrapolated_covariance(
    run: Run, form: QuadraticForm, task: ExactTask, first_extent: int
) -> Covariance:
    """Extrapolate in each 1/L_μ from ever larger pairs of small extents, until two agree."""

    @cache
    def scaled_up_results(shape: tuple[int, ...]) -> np.ndarray:
        """Return the lags and then the total from a small lattice, scaled to the full volume."""
        small_run = replace(run, lattice=Lattice(run.lattice.d, shape))
        volume_ratio = small_run.lattice.volume / run.lattice.volume
        # A corr term carries a factor 1/V, so this keeps K_p the same as on the large lattice.
        bonds = {r: weight * volume_ratio for r, weight in form.corr.items()}
        small_form = replace(form, corr=bonds)
        task.check_cost(*sweeps.estimate_cost(small_run, small_form, task))
        covariance = sweeps.SweptQuadratic(small_run, small_form)
        lags = covariance.lags(task.lags)
        total = covariance.total() if task.kind == "sum" else 0
        return np.r_[lags, total] / volume_ratio

    def levels() -> Iterator[tuple[Covariance, float]]:
        for level in count():
            shorter = math.ceil(first_extent * _GROWTH**level)
            longer = math.ceil(first_extent * _GROWTH ** (level + 1))
            axes = [_extrapolation_weights(n, shorter, longer).items() for n in run.lattice.shape]
            values = np.zeros(task.lags + 2)
            for corner in product(*axes):
                shape, weights = zip(*corner, strict=True)
                values += math.prod(weights) * scaled_up_results(shape)
            yield PrecomputedCovariance(values[:-1], values[-1]), TOLERANCE

    return first_converged(levels(), task)
