"""Decide from pilot runs how an interacting field is thermalised.

A pilot run measures τ_int of the theory's slow observables, such as |M| and the action, and the
warm-up lasts a fixed multiple of that. To save time, a large lattice is judged from smaller ones.
If the theory has cluster updates, a pilot run with them then checks that judgement on the lattice
itself. Where the sweeps would be too few, steps with cluster updates are put before them.

The warm-up is part of the chain, so a change in any number here would change the series of a seed.
The only exceptions are the two thresholds for notes.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from lhmc_cli import feedback
from lhmc_cli.model.moves.clusters import WOLFF, ClusterMove
from lhmc_cli.model.observables import Observable, Term
from lhmc_cli.model.observables.common import FlippedSites
from lhmc_cli.model.runs import Run
from lhmc_cli.model.schemes import Scheme
from lhmc_cli.model.theories.sites import SiteTheory
from lhmc_cli.simulate.engines.support import NUMPY, support_for, update_seconds
from lhmc_cli.simulate.hmc_tuning import with_settling, with_tuned_steps
from lhmc_cli.simulate.jobs import WARM_UP_ZETA, Job, warm_up_run
from lhmc_cli.simulate.pilots import (
    PilotRunner,
    affordable_sites,
    batch_means_tau,
    halve_lattice,
    shrink_lattice,
)
from lhmc_cli.simulate.seeding import WOLFF_COVERAGE

# A pilot run goes in stretches, each twice as long as the one before. The first is dropped, and has
# this many steps, without and with cluster updates.
_FIRST_STRETCH_STEPS = 512
_FIRST_CLUSTER_STRETCH_STEPS = 48
# The pilot run has converged once a stretch is this many times as long as its τ_int.
_TAUS_TO_CONVERGE = 64
_CLUSTER_TAUS_TO_CONVERGE = 16
# It gives up after a stretch that reaches either of these sizes.
_MAX_STRETCH_UPDATES = 1e9
_MAX_STRETCH_STEPS = 2**20

_TAUS_IN_WARM_UP = 20  # this leaves about exp(−20) of the memory of the start

# These decide the warm-up without clusters, for a theory that has them.
_MAX_PILOT_SITES = 2**14  # a larger grid is judged from two smaller ones
_MIN_SWEEPS = 200
_SWEEPS_ROUNDING = 100  # the warm-up is rounded up to a multiple of this
_CRITICAL_GROWTH = 1.7  # a τ_int that grows by more than this when L doubles is critical,
_ENERGY_TAU = 15  # unless it is below this, and so may be the energy's own at WARM_UP_ZETA
_NONCRITICAL_MARGIN = 2  # any other τ_int from a smaller lattice is multiplied by this, for safety

# These decide the warm-up with clusters.
_MIN_CLUSTER_TAU = 3  # a shorter τ_int is taken to be this long
_MIN_SUSCEPTIBILITY_TIMES = 8  # clusters are needed unless the sweeps last so many times χ's bound

# These decide the warm-up of a theory that has no cluster updates.
_MAX_GENERIC_PILOT_SITES = 2**12
_GENERIC_BASE_STEPS = 50  # the warm-up has at least this many steps,
_GENERIC_STEPS_PER_EXTENT = 10  # and this many more for each site along the longest side
_GENERIC_STEPS_ROUNDING = 10  # it is rounded up to a multiple of this

# The mean size of Wolff's clusters is measured in so many steps, of so many clusters each.
_WOLFF_TRIAL_STEPS = 64
_WOLFF_TRIAL_CLUSTERS = 4

# A pilot run gives a note when it comes to a stretch that is estimated to take longer than this.
_LONG_STRETCH_SECONDS = 3
# A note advises clusters if M needs more sweeps at ζ = 1 than this, for each component of the
# field. From there on, clusters are over three times as fast.
_SWEEPS_TO_ADVISE_CLUSTERS = 150


class Relaxation(NamedTuple):
    """What a pilot run has found out about the slow observables of a theory.

    A checkpoint stores these fields as a list, so their order may not change.

    Attributes
    ----------
    tau
        The largest τ_int of those observables, in steps.
    converged
        Whether the pilot run was long enough to measure it.
    susceptibility
        The variance of the first of them, which for a field on sites is |M|.
    """

    tau: float
    converged: bool
    susceptibility: float


class WarmUp(NamedTuple):
    """How a run is thermalised.

    Attributes
    ----------
    local_steps, cluster_steps
        The steps without cluster updates, and those with them, which come first.
    converged
        Whether the pilot run was long enough to show that these suffice.
    """

    local_steps: int = 0
    cluster_steps: int = 0
    converged: bool = False


def _pilot_for_warm_up(run: Run, clusters: bool) -> Run:
    """Return the pilot run that stands in for a warm-up, with or without cluster updates.

    All fixed orders of the sites relax alike, so it uses ``colour``, which is the quickest. Only
    the scheme ``random`` is kept, and only if there are no clusters.
    """
    kind = "random" if run.scheme.kind == "random" and not clusters else "colour"
    return warm_up_run(replace(run, scheme=Scheme(kind=kind, name=kind)), clusters)


def _is_last_stretch(run: Run, steps: int) -> bool:
    """Return whether a pilot run must end after a stretch of so many steps."""
    return steps * run.size > _MAX_STRETCH_UPDATES or steps >= _MAX_STRETCH_STEPS


def _estimated_seconds(run: Run, steps: int) -> float:
    """Return roughly the time that so many steps take on one core."""
    return steps * run.sweeps * run.updates * update_seconds(run)


def _note_long_pilot(run: Run, next_stretch: int) -> None:
    """Tell the user the most that a pilot run may yet take, given the steps of its next stretch."""
    max_remaining_steps = stretch = next_stretch
    while not _is_last_stretch(run, stretch):
        stretch *= 2
        max_remaining_steps += stretch
    duration = feedback.format_duration(_estimated_seconds(run, max_remaining_steps))
    feedback.note(
        f"{run}: the pilot run that sets the warm-up goes on until it settles, which at worst "
        f"will take roughly {duration} more; --start cold with a --discard of your own needs none"
    )
    feedback.flush()


def _measure_relaxation(run: Run, pilots: PilotRunner) -> Relaxation:
    """Measure τ_int in stretches of doubling length, until one is long enough or is the last."""
    observables = tuple(map(run.observable, run.theory.slow_observables))
    steps = _FIRST_CLUSTER_STRETCH_STEPS if run.clusters else _FIRST_STRETCH_STEPS
    taus_to_converge = _CLUSTER_TAUS_TO_CONVERGE if run.clusters else _TAUS_TO_CONVERGE
    state = None
    has_given_note = False
    while True:
        if not has_given_note and _estimated_seconds(run, steps) > _LONG_STRETCH_SECONDS:
            _note_long_pilot(run, steps)
            has_given_note = True
        is_first_stretch = state is None
        state, series = pilots.run_chain(run, observables, state, steps)
        if not is_first_stretch:
            tau = max(map(batch_means_tau, series))
            converged = steps >= taus_to_converge * tau
            if converged or _is_last_stretch(run, steps):
                return Relaxation(tau, converged, susceptibility=float(series[0].var()))
        steps *= 2


def _relaxation(run: Run, pilots: PilotRunner) -> Relaxation:
    """Return the relaxation of a pilot run, which is measured only if it is not yet known."""
    measure = partial(_measure_relaxation, run, pilots)
    return Relaxation(*pilots.cached_answer("relaxation", measure, run))


def _small_pilot(run: Run) -> Run:
    """Return the pilot run, on a small lattice, from which a warm-up without clusters is judged."""
    if ClusterMove.applies_to(run.theory):
        return shrink_lattice(_pilot_for_warm_up(run, clusters=False), _MAX_PILOT_SITES)
    sites = affordable_sites(run, _MAX_GENERIC_PILOT_SITES)
    return shrink_lattice(warm_up_run(run, clusters=False), sites)


def _run_small_pilots_side_by_side(runs: Sequence[Run], pilots: PilotRunner) -> None:
    """Do the small pilot runs of a scan in advance, several at once, if there are threads for it.

    A run in Python is left for later, and so is one that could not be made small.
    """
    small_runs = dict.fromkeys(_small_pilot(run) for run in runs if not run.clusters)
    suitable_runs = [
        run
        for run in small_runs
        if support_for(run) is not NUMPY and run.lattice.volume <= _MAX_PILOT_SITES
    ]
    if pilots.threads > 1 and len(suitable_runs) > 1:
        pilots.answer_side_by_side(_relaxation, suitable_runs)


def local_warm_up_sweeps(run: Run, pilots: PilotRunner) -> tuple[int, bool]:
    """Return the sweeps at ``WARM_UP_ZETA`` that thermalise a run from its ordered start.

    A large lattice is judged from a smaller one, and from another of half that size. If τ_int grows
    between those two as it does at a critical point, it is extrapolated in proportion to L².

    Returns
    -------
    sweeps : int
        The length of the warm-up.
    converged : bool
        Whether the pilot run was long enough to measure τ_int.
    """
    full_run, small_run = _pilot_for_warm_up(run, clusters=False), _small_pilot(run)
    tau, converged, _ = _relaxation(small_run, pilots)
    if small_run != full_run:
        tau_at_half_size = _relaxation(halve_lattice(small_run), pilots).tau
        is_critical = tau > max(_CRITICAL_GROWTH * tau_at_half_size, _ENERGY_TAU)
        if is_critical:
            tau *= (max(full_run.lattice.shape) / max(small_run.lattice.shape)) ** 2
        else:
            tau *= _NONCRITICAL_MARGIN
    sweeps = max(_TAUS_IN_WARM_UP * tau, _MIN_SWEEPS)
    return _SWEEPS_ROUNDING * math.ceil(sweeps / _SWEEPS_ROUNDING), converged


def cluster_warm_up(run: Run, pilots: PilotRunner) -> tuple[int, Relaxation]:
    """Return the steps with cluster updates that thermalise a run, and what their pilot found."""
    relaxation = _relaxation(_pilot_for_warm_up(run, clusters=True), pilots)
    return math.ceil(_TAUS_IN_WARM_UP * max(relaxation.tau, _MIN_CLUSTER_TAU)), relaxation


def generic_warm_up_steps(run: Run, pilots: PilotRunner) -> tuple[int, bool]:
    """Return the steps that thermalise a theory without cluster updates, such as a gauge theory.

    A pilot run on a smaller lattice measures how fast the field relaxes locally. The longest waves
    need steps in proportion to L, and that sets a lower bound.

    Returns
    -------
    steps : int
        The length of the warm-up.
    converged : bool
        Whether the pilot run was long enough to measure τ_int.
    """
    tau, converged, _ = _relaxation(_small_pilot(run), pilots)
    min_steps = _GENERIC_BASE_STEPS + _GENERIC_STEPS_PER_EXTENT * max(run.lattice.shape)
    steps = max(_TAUS_IN_WARM_UP * tau, min_steps)
    return math.ceil(steps / _GENERIC_STEPS_ROUNDING) * _GENERIC_STEPS_ROUNDING, converged


def with_wolff_cluster_count(run: Run, pilots: PilotRunner) -> Run:
    """Return the run with its number of Wolff's clusters in a step, if it has such clusters.

    The number is chosen so that on average they cover the share ``WOLFF_COVERAGE`` of the sites. It
    is fixed beforehand, since one that followed the sizes of the clusters as they come would bias
    the field.
    """
    if run.clusters != WOLFF:
        return run
    pilot_run = _pilot_for_warm_up(run, clusters=True)

    def measure_cluster_size() -> float:
        state = pilots.run_chain(pilot_run, (), None, 2 * _FIRST_CLUSTER_STRETCH_STEPS).state
        wolff_run = replace(pilot_run, clusters=WOLFF, singles=_WOLFF_TRIAL_CLUSTERS)
        flipped_sites = Observable("flipped", (Term(FlippedSites()),))
        series = pilots.run_chain(wolff_run, (flipped_sites,), state, _WOLFF_TRIAL_STEPS).series
        return float(series.mean()) / _WOLFF_TRIAL_CLUSTERS

    mean_cluster_size = pilots.cached_answer("cluster size", measure_cluster_size, pilot_run)
    return replace(run, singles=math.ceil(WOLFF_COVERAGE * run.lattice.volume / mean_cluster_size))


def plan_local_warm_up(run: Run, pilots: PilotRunner) -> WarmUp:
    """Return the warm-up that pilots without clusters call for. A run with clusters has none."""
    if run.clusters:
        return WarmUp()
    if ClusterMove.applies_to(run.theory):
        steps, converged = local_warm_up_sweeps(run, pilots)
    else:
        steps, converged = generic_warm_up_steps(run, pilots)
    return WarmUp(local_steps=steps, converged=converged)


def plan_warm_up(run: Run, pilots: PilotRunner) -> WarmUp:
    """Return the local warm-up, with cluster updates before it where it may be too short.

    Clusters thermalise the lattice itself in a few dozen steps, and so show its susceptibility χ.
    That gives a bound: a local update needs at least χ(2 − ζ)/(2ζs²) sweeps to move M, where s² is
    the variance of one site whose neighbours are held fixed.
    """
    plan = plan_local_warm_up(run, pilots)
    if not ClusterMove.applies_to(run.theory):
        return plan
    assert isinstance(run.theory, SiteTheory)
    cluster_steps, relaxation = cluster_warm_up(run, pilots)
    heatbath_sweeps = (
        relaxation.susceptibility * run.theory.stiffness(run) / 2
    )  # the bound at ζ = 1
    needed_sweeps = (
        _MIN_SUSCEPTIBILITY_TIMES * heatbath_sweeps * WARM_UP_ZETA.gap / WARM_UP_ZETA.value
    )
    if not plan.converged or plan.local_steps < needed_sweeps:
        plan = plan._replace(cluster_steps=cluster_steps, converged=relaxation.converged)
    if heatbath_sweeps > _SWEEPS_TO_ADVISE_CLUSTERS * run.components and not run.clusters:
        option = "--wolff" if run.theory.fixed_length else "--clusters"
        feedback.note(f"{run}: M moves slowly here, and {option} would be several times faster")
    return plan


def _announce(run: Run, plan: WarmUp) -> None:
    """Tell the user how long the warm-up is, and whether that may be too short."""
    lengths = []
    if plan.cluster_steps:
        lengths.append(f"{plan.cluster_steps} steps with clusters")
    if plan.local_steps:
        lengths.append(f"{plan.local_steps * warm_up_run(run, clusters=False).sweeps} sweeps")
    feedback.note(f"{run}: thermalising for {' and '.join(lengths)}")
    if not plan.converged:
        feedback.warn(f"{run}: the pilot run did not settle, so that may be too few; add --discard")


def prepare_jobs(
    jobs: Sequence[Job],
    pilots: PilotRunner,
    planner: Callable[[Run, PilotRunner], WarmUp] = plan_warm_up,
) -> list[Job]:
    """Complete some jobs with what pilot runs decide, and tell the user how each run starts.

    Parameters
    ----------
    jobs
        The jobs, as ``make_jobs`` returns them.
    pilots
        The means to do the pilot runs.
    planner
        The function that decides on the warm-up of a run.

    Returns
    -------
    list of Job
        The same jobs in the same order. An interacting field that is to start in equilibrium has
        its warm-up, a run with Wolff's clusters has their number, and HMC has its steps.

    Raises
    ------
    OutOfTime
        If the deadline of ``pilots`` passes during a pilot run.
    """
    tuned = {run: with_tuned_steps(run, pilots) for run in dict.fromkeys(job.run for job in jobs)}
    jobs = [with_settling(replace(job, run=tuned[job.run])) for job in jobs]
    plans = {}
    equilibrium_runs = dict.fromkeys(job.run for job in jobs if job.start == "equilibrium")
    _run_small_pilots_side_by_side([run for run in equilibrium_runs if run.interacting], pilots)
    for run in equilibrium_runs:
        if run.interacting:
            plans[run] = planner(run, pilots)
            _announce(run, plans[run])
        if note := run.theory.start_note(run):
            feedback.note(f"{run}: {note}")

    runs = dict.fromkeys(job.run for job in jobs)
    completed_runs = {run: with_wolff_cluster_count(run, pilots) for run in runs}
    for run in runs:
        if warning := run.theory.warning(run):
            feedback.warn(f"{run}: {warning}")

    prepared_jobs = []
    for job in jobs:
        plan = plans.get(job.run, WarmUp())
        prepared_job = replace(
            job,
            run=completed_runs[job.run],
            warm_up_steps=plan.local_steps,
            cluster_warm_up_steps=plan.cluster_steps,
        )
        prepared_jobs.append(prepared_job)
    return prepared_jobs
