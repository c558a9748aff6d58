"""How long an interacting field is thermalised, from pilot runs."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from lhmc_cli import feedback
from lhmc_cli.model.observables import Observable, Term
from lhmc_cli.model.runs import WOLFF, Run
from lhmc_cli.model.schemes import Scheme
from lhmc_cli.simulate.jobs import WARM_ZETA, Job, warming
from lhmc_cli.simulate.pilots import Pilots, halved, reduced, time_of

_PILOT_SITES = 2**14  # a larger grid is first judged from two smaller ones
_FIRST_SWEEPS, _FIRST_CLUSTER_STEPS = 512, 48  # that a pilot drops; it then doubles its length
_MOST_UPDATES, _MOST_STEPS = 1e9, 2**20  # in a pilot's last stretch
_LONG_STRETCH_SECONDS = 3  # by an estimate; a pilot that comes to such a stretch says so
_SEEN, _SEEN_WITH_CLUSTERS = 64, 16  # lengths of τ_int in which a pilot has shown it
_TIMES = 20  # of τ_int in a warm-up, which leaves exp(−20) of the start
_SMALL_PILOT_SITES, _LEAST_STEPS, _STEPS_EACH = 2**12, 50, 10
_LEAST_SWEEPS, _ROUNDING = 200, 100
# Between two lattices, a τ_int that grows by this factor is critical, unless it is so short that
# it is the energy's own at WARM_ZETA. Otherwise it is only doubled, for safety.
_GROWTH, _ENERGY_TIME, _SAFETY = 1.7, 15, 2
_ENOUGH = 8  # lengths of the time that the susceptibility implies
_COVERED, _TRIAL_SINGLES, _TRIAL_STEPS = 0.5, 4, 64
_WORTH_CLUSTERS = 150  # that time, in sweeps at ζ = 1, from which clusters gain over threefold


class Relaxation(NamedTuple):
    tau: float  # the slower of |M| and S, in steps
    seen: bool
    susceptibility: float  # the variance of |M|


def _in_colours(run: Run, clusters: bool) -> Run:
    """Fixed orders relax alike, and this is the quickest."""
    kind = "random" if run.scheme.kind == "random" and not clusters else "colour"
    return warming(replace(run, scheme=Scheme(kind, kind)), clusters)


def _is_last_stretch(run: Run, steps: int) -> bool:
    return steps * run.size > _MOST_UPDATES or steps >= _MOST_STEPS


def _pilot_seconds(run: Run, steps: int) -> float:
    return steps * run.sweeps * run.updates * run.theory.update_seconds(run)


def _note_long_pilot(run: Run, steps: int) -> None:
    """Say how long a pilot run may yet take, if its next stretch has so many steps."""
    most = stretch = steps
    while not _is_last_stretch(run, stretch):
        stretch *= 2
        most += stretch
    seconds = feedback.duration(_pilot_seconds(run, most))
    feedback.note(
        f"{run}: the pilot run that sets the warm-up may take roughly {seconds} more; "
        "--start cold with a --discard of your own needs none"
    )
    feedback.flush()


def _relaxation(run: Run, pilots: Pilots) -> Relaxation:
    """Measure τ_int in stretches of doubling length, until one is long enough to show it."""

    def find() -> tuple:
        watched = tuple(map(run.observable, run.theory.watched))
        steps, needed = (
            (_FIRST_CLUSTER_STEPS, _SEEN_WITH_CLUSTERS) if run.clusters else (_FIRST_SWEEPS, _SEEN)
        )
        state, noted = None, False
        while True:
            if not noted and _pilot_seconds(run, steps) > _LONG_STRETCH_SECONDS:
                _note_long_pilot(run, steps)
                noted = True
            is_dropped = state is None
            state, series = pilots.series(run, watched, state, steps)
            if not is_dropped:
                tau = max(map(time_of, series))
                seen = steps >= needed * tau
                if seen or _is_last_stretch(run, steps):
                    return tau, seen, float(series[0].var())
            steps *= 2

    return Relaxation(*pilots.answer("relaxation", find, run))


def local_sweeps(run: Run, pilots: Pilots) -> tuple[int, bool]:
    """At WARM_ZETA, from the ordered start; and whether the pilot was long enough to tell."""
    whole = _in_colours(run, False)
    small = reduced(whole, _PILOT_SITES)
    tau, seen, _ = _relaxation(small, pilots)
    if small != whole:
        critical = tau > max(_GROWTH * _relaxation(halved(small), pilots).tau, _ENERGY_TIME)
        tau *= (max(whole.lattice.shape) / max(small.lattice.shape)) ** 2 if critical else _SAFETY
    return _ROUNDING * math.ceil(max(_TIMES * tau, _LEAST_SWEEPS) / _ROUNDING), seen


def cluster_steps(run: Run, pilots: Pilots) -> tuple[int, Relaxation]:
    found = _relaxation(_in_colours(run, True), pilots)
    return math.ceil(_TIMES * max(found.tau, 3)), found


def with_singles(run: Run, pilots: Pilots) -> Run:
    """With as many of Wolff's clusters in a step as cover a set share of the sites, on average.

    A number that followed the sizes of the clusters as they come would bias the field.
    """
    if run.clusters != WOLFF:
        return run
    settling = _in_colours(run, True)

    def mean_size() -> float:
        state = pilots.series(settling, (), None, 2 * _FIRST_CLUSTER_STEPS)[0]
        trial = replace(settling, clusters=WOLFF, singles=_TRIAL_SINGLES)
        flipped = (Observable("flipped", (Term("flipped"),)),)
        return float(pilots.series(trial, flipped, state, _TRIAL_STEPS)[1].mean()) / _TRIAL_SINGLES

    size = pilots.answer("cluster size", mean_size, settling)
    return replace(run, singles=math.ceil(_COVERED * run.lattice.volume / size))


def default_steps(run: Run, pilots: Pilots) -> tuple[int, bool]:
    """For a theory without clusters; and whether the pilot was long enough to tell.

    A smaller lattice shows the local time. The longest waves need steps in proportion to L.
    """
    tau, seen, _ = _relaxation(reduced(warming(run, False), _SMALL_PILOT_SITES), pilots)
    least = _LEAST_STEPS + _STEPS_EACH * max(run.lattice.shape)
    return math.ceil(max(_TIMES * tau, least) / _STEPS_EACH) * _STEPS_EACH, seen


def _warm_up(run: Run, pilots: Pilots, checked: bool) -> tuple[int, int]:
    """Local sweeps, and steps with clusters before them.

    Clusters settle the lattice itself in a few dozen steps, and so show its susceptibility χ. A
    local update needs at least χ(2 − ζ)/2ζs² sweeps to move M, where s² is one site's variance.
    """
    local = local_sweeps if run.theory.takes_clusters else default_steps
    sweeps, sure = (0, False) if run.clusters else local(run, pilots)
    steps = 0
    if checked and run.theory.takes_clusters:
        needed, found = cluster_steps(run, pilots)
        at_one = found.susceptibility * run.stiffness / 2
        if not sure or sweeps < _ENOUGH * at_one * WARM_ZETA.gap / WARM_ZETA.value:
            steps, sure = needed, found.seen
        if at_one > _WORTH_CLUSTERS * run.components and not run.clusters:
            flag = "--wolff" if run.theory.fixed_length else "--clusters"
            feedback.note(f"{run}: M moves slowly here, and {flag} would be several times faster")
    lengths = [f"{steps} steps with clusters"] if steps else []
    if sweeps:
        lengths.append(f"{sweeps * warming(run, False).sweeps} sweeps")
    feedback.note(f"{run}: thermalising for {' and '.join(lengths)}")
    if not sure:
        feedback.warn(f"{run}: the pilot run did not settle, so that may be too few; add --discard")
    return sweeps, steps


def prepared(jobs: Sequence[Job], pilots: Pilots, checked: bool = True) -> list[Job]:
    """With a warm-up wherever there is no exact start, and a note of how each run starts.

    Checkpoints of format 2 began with one that was not ``checked`` on the lattice itself.
    """
    plans = {}
    for run in dict.fromkeys(job.run for job in jobs if job.start == "equilibrium"):
        if run.interacting:
            plans[run] = _warm_up(run, pilots, checked)
        if note := run.theory.start_note(run):
            feedback.note(f"{run}: {note}")
    counted = {run: with_singles(run, pilots) for run in dict.fromkeys(job.run for job in jobs)}
    jobs = [replace(job, run=counted[job.run]) for job in jobs]
    for run in counted:
        if doubt := run.theory.doubt(run):
            feedback.warn(f"{run}: {doubt}")
    lengths = (plans.get(job.run, (0, 0)) for job in jobs)
    return [replace(job, warm_up=a, settling=b) for job, (a, b) in zip(jobs, lengths, strict=True)]
