"""Do the runs behind interactions.md and algorithms.md, and write them as CSV.

    python docs/study.py NAME STATS

NAME is a key of ``STUDIES``, and STATS is a whole number that multiplies the statistics. A study is
a list of tasks, which run on two threads. A task is a function without arguments that returns some
rows of the table, each as a dict.
"""

import csv
import math
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product

import numpy as np
from scipy.optimize import minimize_scalar

from lhmc_cli.analysis import derive, estimate
from lhmc_cli.exact import best, integrated
from lhmc_cli.exact.results import normalised_sum
from lhmc_cli.exact.routes.gauge_integral import covariance_at_order
from lhmc_cli.model import make_run
from lhmc_cli.model.diagonals import LINK_SCHEMES
from lhmc_cli.model.observables.base import terms_of
from lhmc_cli.simulate import simulate
from lhmc_cli.simulate.engines.edge_list import EdgeListEngine
from lhmc_cli.simulate.jobs import Job
from lhmc_cli.simulate.start import first_state
from lhmc_cli.simulate.stepper import step

# The lines of constant physics of φ⁴, on which λ = g μ^(4−d). Each d has a weak and a strong g. A
# key is (d, g), and its value lists the masses μ.
LINES = {
    (1, 0.1): [0.4, 0.2, 0.1, 0.05, 0.025],
    (1, 2): [0.5, 0.25, 0.125, 0.0625, 0.03125],
    (2, 0.5): [0.8, 0.56, 0.4, 0.28, 0.2, 0.14],
    (2, 4): [1.1, 0.78, 0.55, 0.39, 0.275, 0.195],
}
CRITICAL_POINT = {"d": 2, "lam": 0.5, "m2": -0.721}
SCHEMES = ["lex", "even-odd", "random"]

# For each N of the O(N) spins, the β at which ξ is about 1.4, 2, 2.8, 4 and 5.6.
SPIN_BETAS = {
    3: [0.92, 1.07, 1.19, 1.29, 1.36],
    8: [2.35, 2.85, 3.3, 3.7, 4.05],
    16: [5.1, 5.95, 6.8, 7.65, 8.45],
}
# The mixtures that are tried for spins, as the sweeps of reflections for each heatbath sweep.
REFLECTIONS = [1, 2, 4, 8, 16, 32]

# The number of measurements of SU(2) in d = 3, for each radius of the Wilson flow.
MEASUREMENTS_BY_RADIUS = {2: 8000, 3: 3000, 4: 2000, 6: 2400}
# The β and the number of measurements of SU(2) on 8⁴.
BETA_IN_4D, MEASUREMENTS_IN_4D = 2.5, 6000

# For each d, the correlation lengths of the free field on lattices of side 8ξ.
FIXED_RATIO_LENGTHS = {1: [4, 16, 64, 256], 2: [2, 4, 8, 16, 32], 3: [2, 4, 8]}


def simulate_series(run, observables, updates, seed):
    """Simulate about so many site updates, and return the series of each observable by name.

    The sweeps of all chains together are kept between 4000 and 400,000, and then multiplied by
    STATS. There are eight chains in d = 1, where lex is quick only across chains.
    """
    chains = 8 if run.lattice.d == 1 else 1
    sweeps = STATS * min(max(updates / run.lattice.volume, 4000), 400_000)
    n = int(sweeps / chains / run.sweeps)
    return simulate(run, observables, n=n, chains=chains, seed=seed, jobs=1)


def cold_job(run, observables, seed):
    """Return the job of one chain from a cold start, for a caller that takes the steps itself."""
    return Job(run, observables, chains=range(1), seed=seed, start="cold", discard=0, n=0)


def round_up_to_even(length):
    """Return the smallest even integer that is at least this length."""
    return 2 * math.ceil(length / 2)


def free_field_zeta(scheme, d, m):
    """Return the free field's best ζ for M² at mass m. Random gets ζ_c, which is near its best."""
    if scheme == "even-odd":
        return 2 - m / math.sqrt(d)
    return 2 - m * m / (d + m * m / 2)


def correlation_length(d, xi_guess, zeta, updates, seed, **action):
    """Return an estimate of the second-moment correlation length ξ, with its error.

    It compares M² with the mode of wave number 2 on a lattice of side 16 ``xi_guess``, whose
    momentum is near 1/``xi_guess``. ``action`` holds the theory's arguments of ``make_run``.
    """
    L = round_up_to_even(16 * xi_guess)
    run = make_run(scheme="even-odd", d=d, L=L, zeta=zeta, **action)
    observables = ["mag2", "mode:2" + "/0" * (d - 1)]
    mag2, mode = simulate_series(run, observables, updates, seed).values()
    lattice_momentum = 2 * math.sin(2 * math.pi / L)
    return derive(f"sqrt(a / b - 1) / {lattice_momentum}", {"a": mag2, "b": mode})


def scaling_rows(seed, d, g, mu):
    """Return a row for each scheme, with the τ_int of M² at one point of a φ⁴ line.

    ξ is measured first, and ζ is the free field's at m = 1/ξ. A row also has the share of the
    updates that were rejected, and the exact τ_int of that free field.
    """
    action = {"mu": mu, "lam": g * mu ** (4 - d)}
    zeta = free_field_zeta("even-odd", d, mu)
    xi = correlation_length(d, xi_guess=1 / mu, zeta=zeta, updates=2e8, seed=seed, **action)
    m = float(f"{1 / xi.mean:.3g}")
    rows = []
    for scheme in SCHEMES:
        if scheme == "random" and xi.mean > 24 / d**2:  # Its τ is too long for these statistics.
            continue
        side = 16 / m
        if scheme == "lex":
            # Only lex has a finite-volume term in the free field, and that needs L ≫ ξ².
            side = max(side, {1: 40, 2: 16}[d] / m**2)
        L = round_up_to_even(side)
        settings = {"scheme": scheme, "d": d, "L": L, "zeta": free_field_zeta(scheme, d, m)}
        updates = {"lex": 5e8, "even-odd": 2e8, "random": 1e8}[scheme]
        series = simulate_series(make_run(**settings, **action), "mag2,accept", updates, seed + 100)
        mag2 = estimate(series["mag2"])
        rows.append(
            settings
            | {"g": g, "mu": mu, "xi": xi.mean, "xi_err": xi.mean_err, "n": mag2.n}
            | {"tau_int": mag2.tau_int, "tau_int_err": mag2.A_err}
            | {"rejected": 1 - series["accept"].mean()}
            | {"free": 0.5 + integrated(make_run(**settings, m=m))}
        )
    return rows


def scaling_tasks():
    """Return a task for each point on the lines of constant physics of φ⁴."""
    points = [(d, g, mu) for (d, g), masses in LINES.items() for mu in masses]
    return [partial(scaling_rows, seed, *point) for seed, point in enumerate(points)]


def critical_rows(seed, scheme, L):
    """Return one row, with the τ_int of M² at the critical point of φ⁴ on L².

    ζ = 2 − 3.2/L gave the least τ in a scan at L = 32. Under random, ζ matters little.
    """
    zeta = 2 - 3.2 / L
    run = make_run(scheme=scheme, L=L, zeta=zeta, **CRITICAL_POINT)
    updates = 2e8 if scheme == "random" else L * 2e7
    mag2 = estimate(simulate_series(run, "mag2", updates, seed)["mag2"])
    row = {"scheme": scheme, "L": L, "zeta": zeta, "n": mag2.n}
    return [row | {"tau_int": mag2.tau_int, "tau_int_err": mag2.A_err}]


def critical_tasks():
    """Return a task for each scheme and size at the critical point of φ⁴."""
    points = [*product(SCHEMES[:2], [8, 16, 32, 64, 128]), *product(["random"], [8, 16, 32])]
    return [partial(critical_rows, seed, *point) for seed, point in enumerate(points, 200)]


def estimate_mixture(reflections, sweeps, seed, **settings):
    """Return the estimate of M² for spins in d = 2, with so many reflections for each heatbath.

    M² is measured after every sweep, where lhmc-simulate would measure only after the heatbath. The
    chain is first warmed up by 100 steps of 3x2/1. ``settings`` are arguments of ``make_run``.
    """
    run = make_run(d=2, zeta="2/" * reflections + "1", **settings)
    observables = (run.observable("mag2"),)
    state = first_state(cold_job(run, observables, seed))
    engine = EdgeListEngine(run, chains=1, terms=terms_of(observables))
    warm_up_run = make_run(d=2, zeta="3x2/1", **settings)
    state, _ = engine.advance(warm_up_run, state, 100)
    _, record = engine.advance(run, state, sweeps, moves_per_step=1)
    [series] = record.values.values()
    return estimate(series.ravel())


def best_reflections(seed, settings):
    """Return the one of ``REFLECTIONS`` that gives M² the least A, in short runs of spins."""
    return min(
        REFLECTIONS,
        key=lambda reflections: estimate_mixture(reflections, 6000 * STATS, seed, **settings).A,
    )


def spin_rows(seed, N, beta, xi_guess):
    """Return rows for lex and for even-odd, with the τ_int of M² in sweeps for O(N) spins.

    The mixture is chosen on L up to 96, and then measured afresh. A row also has the exact τ_int of
    the free field at m = 1/ξ.
    """
    action = {"spins": N, "beta": beta}
    xi = correlation_length(2, xi_guess, zeta="5x2/1", updates=1e9 / N**1.5, seed=seed, **action)
    m = float(f"{1 / xi.mean:.3g}")
    rows = []
    for scheme in SCHEMES[:2]:
        L = round_up_to_even(16 / m**2 if scheme == "lex" else 10 / m)
        settings = action | {"scheme": scheme, "L": L}
        reflections = best_reflections(seed, settings | {"L": min(L, 96)})
        sweeps = STATS * int(np.clip(1e9 / (N * L * L), 4000, 100_000))
        mag2 = estimate_mixture(reflections, sweeps, seed + 100, **settings)
        free_run = make_run(scheme=scheme, d=2, L=L, m=m, zeta=free_field_zeta(scheme, 2, m))
        rows.append(
            settings
            | {"xi": xi.mean, "xi_err": xi.mean_err, "reflections": reflections, "n": mag2.n}
            | {"tau_int": mag2.tau_int, "tau_int_err": mag2.A_err}
            | {"free": 0.5 + integrated(free_run)}
        )
    return rows


def spin_tasks():
    """Return a task for each N and β of the O(N) spins."""
    points = [
        (N, beta, 2 ** ((1 + k) / 2))
        for N, betas in SPIN_BETAS.items()
        for k, beta in enumerate(betas)
    ]
    return [partial(spin_rows, seed, *point) for seed, point in enumerate(points, 400)]


def step_rows(seed, zeta):
    """Return one row, with the cost of an independent M² for O(3) at ξ = 11 under this ``-z``.

    It has τ_int in sweeps, and the processor's time for an independent sample in milliseconds.
    """
    run = make_run(spins=3, beta=1.5, d=2, L=64, scheme="even-odd", zeta=zeta)
    job = cold_job(run, (run.observable("mag2"),), seed)
    state, _ = step(job, None, 2000 // run.sweeps)  # This is the warm-up.
    n = STATS * 60_000 // run.sweeps
    start = time.thread_time()
    series = step(job, state, n)[1].ravel()
    seconds_per_step = (time.thread_time() - start) / n
    mag2 = estimate(series)
    row = {
        "step": zeta,
        "tau_int": run.sweeps * mag2.tau_int,
        "tau_int_err": run.sweeps * mag2.A_err,
        "ms": 2e3 * seconds_per_step * mag2.tau_int,
        "ms_err": 2e3 * seconds_per_step * mag2.A_err,
    }
    return [row]


def step_tasks():
    """Return a task for each single ζ and each mixture that is compared for O(3)."""
    zetas = ["1", "1.8", "1.93", "1.98", "4x2/1", "9x2/1", "24x2/1"]
    return [partial(step_rows, seed, zeta) for seed, zeta in enumerate(zetas, 600)]


def flowed_energy_name(radius):
    """Return the name of the energy after the Wilson flow that smooths over the radius √(8t)."""
    return f"flow:{radius**2 / 8:g}"


def free_gauge_rows(scheme, radius):
    """Return one row, with the flowed energy's τ_int at its best ζ in the free gauge field.

    It is an integral over momenta, in d = 3 at L = ∞. A coarse rule of quadrature finds ζ. Two
    finer ones must then agree well enough for a picture.
    """

    def tau_int(log_gap, order=15):
        """Return τ_int at 2 − ζ = exp(``log_gap``)/radius, by the rule of this order."""
        zeta = 2 - math.exp(log_gap) / radius
        run = make_run(gauge="free", d=3, L="inf", scheme=scheme, zeta=zeta)
        [term] = run.observable(flowed_energy_name(radius)).terms
        return 0.5 + normalised_sum(covariance_at_order(run, term, order))

    # Any nearer to ζ = 2, the coarse rule would miss a resonance.
    least_log_gap = 0 if scheme == "even-odd" else -1.2
    bounds = least_log_gap, min(1.5, math.log(radius))
    best = minimize_scalar(tau_int, bounds=bounds, options={"xatol": 0.3})
    fine, finer = tau_int(best.x, order=27), tau_int(best.x, order=36)
    assert math.isclose(fine, finer, rel_tol=0.03), (scheme, radius, fine, finer)
    return [{"scheme": scheme, "radius": radius, "tau_int": finer}]


def free_gauge_tasks():
    """Return a task for each order of the links and each radius, in the free gauge field."""
    points = product(LINK_SCHEMES, MEASUREMENTS_BY_RADIUS)
    return [partial(free_gauge_rows, scheme, radius) for scheme, radius in points]


def link_update_ns(run, seed):
    """Return the processor's nanoseconds for the update of one link, from 50 steps of a run."""
    job = cold_job(run, (), seed)
    state, _ = step(job, None, 1)  # This compiles the kernels.
    start = time.thread_time()
    step(job, state, 50)
    return (time.thread_time() - start) * 1e9 / (50 * run.sweeps * run.updates)


def gauge_rows(seed, settings, radius, reflections, n):
    """Simulate a gauge field, and return a row for each observable with its τ_int in sweeps.

    The flowed energy comes first. The column ``ns`` is the time of one link's update.

    Parameters
    ----------
    settings
        The arguments of ``make_run``, other than ζ.
    radius
        The radius of the Wilson flow, for the energy and in d = 4 also for the charge.
    reflections
        The sweeps of reflections for each heatbath sweep.
    n
        The number of measurements, before it is multiplied by STATS.
    """
    run = make_run(zeta=f"{reflections}x2/1", **settings)
    flowed_energy = flowed_energy_name(radius)
    observables = [flowed_energy, "plaquette", "abs-polyakov"]
    if run.lattice.d == 4:
        observables.append(flowed_energy.replace("flow", "charge"))
    ns = link_update_ns(run, seed)
    data = simulate(run, observables, n=n * STATS, seed=seed, start="cold", discard=200, jobs=1)
    rows = []
    for name, series in data.items():
        result = estimate(series)
        rows.append(
            settings
            | {"radius": radius, "reflections": reflections, "ns": ns}
            | {"observable": name.partition(":")[0], "n": result.n}
            | {"tau_int": run.sweeps * result.tau_int, "tau_int_err": run.sweeps * result.A_err}
        )
    return rows


def su2_settings(scheme, radius):
    """Return the arguments of ``make_run`` for SU(2) in d = 3, whose L and β follow the radius."""
    return {"gauge": "su2", "d": 3, "L": 4 * radius, "beta": 2.25 * radius, "scheme": scheme}


def reflections_per_radius(scheme):
    """Return the best of three numbers of reflections for SU(2) at the radius 3, divided by 3."""

    def flowed_energy_tau_int(reflections):
        """Return the flowed energy's τ_int in sweeps, with so many reflections."""
        rows = gauge_rows(799, su2_settings(scheme, 3), radius=3, reflections=reflections, n=1500)
        return rows[0]["tau_int"]

    return min([2, 4, 8], key=flowed_energy_tau_int) / 3


def su2_scaling_rows(seed, scheme):
    """Return the rows of SU(2) in d = 3 at every radius, with reflections in proportion to it."""
    per_radius = reflections_per_radius(scheme)
    rows = []
    for radius, n in MEASUREMENTS_BY_RADIUS.items():
        reflections = round(per_radius * radius)
        rows += gauge_rows(seed, su2_settings(scheme, radius), radius, reflections, n)
    return rows


def gauge_tasks():
    """Return tasks for each order of the links: SU(2) in d = 3, and then on 8⁴."""
    tasks = [
        partial(su2_scaling_rows, seed, scheme) for seed, scheme in enumerate(LINK_SCHEMES, 800)
    ]
    for seed, scheme in enumerate(LINK_SCHEMES, 800 + len(tasks)):
        settings = {"gauge": "su2", "d": 4, "L": 8, "beta": BETA_IN_4D, "scheme": scheme}
        tasks.append(
            partial(gauge_rows, seed, settings, radius=2, reflections=4, n=MEASUREMENTS_IN_4D)
        )
    return tasks


def fixed_ratio_rows(scheme, d, xi):
    """Return one row, with the exact τ_int of M² at its best ζ in the free field at L = 8ξ."""
    run = best(make_run(scheme=scheme, d=d, L=8 * xi, m=1 / xi), "mag2")
    return [{"scheme": scheme, "d": d, "xi": xi, "tau_int": 0.5 + integrated(run, "mag2")}]


def fixed_ratio_tasks():
    """Return a task for each scheme, d and ξ of the free field at L = 8ξ."""
    points = [
        (scheme, d, xi)
        for d, lengths in FIXED_RATIO_LENGTHS.items()
        for scheme, xi in product(SCHEMES[:2], lengths)
    ]
    points += [("snake", 2, xi) for xi in FIXED_RATIO_LENGTHS[2][:-1]]
    return [partial(fixed_ratio_rows, *point) for point in points]


# docs/figures.mk writes each of these to build/figures/study-NAME.csv.
STUDIES = {
    "scaling": scaling_tasks,
    "critical": critical_tasks,
    "spins": spin_tasks,
    "steps": step_tasks,
    "links": free_gauge_tasks,
    "gauge": gauge_tasks,
    "fixed-ratio": fixed_ratio_tasks,
}


def write_study(name):
    """Run the tasks of the named study, and write their rows to standard output as CSV."""
    tasks = STUDIES[name]()
    rows = []
    with ThreadPoolExecutor(2) as pool:
        for task_rows in pool.map(lambda task: task(), tasks):
            rows += task_rows
    writer = csv.DictWriter(sys.stdout, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)


if __name__ == "__main__":
    STATS = int(sys.argv[2])
    write_study(sys.argv[1])
