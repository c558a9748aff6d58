"""Measure the cost of a link's update in d = 4, in site updates of the free field on 256².

A reflection is an update at ζ = 2, which needs no noise. It is compared with a plain loop in numba,
and with the time that its arithmetic would take at the processor's peak speed. ``timing.py`` says
what a workload is.
"""

from functools import partial

import numba
import numpy as np

from lhmc_cli.compiled.vectors import broadcast, fma, lane_sum
from lhmc_cli.model import make_run
from lhmc_cli.model.links import flow_grid
from lhmc_cli.model.observables.base import terms_of
from lhmc_cli.simulate.engines.gauge import GaugeEngine
from lhmc_cli.simulate.jobs import Job
from lhmc_cli.simulate.start import first_state
from lhmc_cli.simulate.stepper import step
from tests.bench.timing import compare_workloads, print_table, time_command

# For each group: β, the floating-point operations of a reflection, and the rough nanoseconds of a
# link's update, which only set the length of a trial.
GROUPS = {"u1": (1.1, 94, 6), "su2": (2.4, 380, 24), "su3": (6.0, 3036, 100)}
TRIAL_SECONDS = 0.25
# The lattices that people run most, and the target for a link of the default step on all of them.
USUAL_LATTICES = ("8", "10", "12", "16x16x16x4", "24x24x24x6", "16", "24")
TARGETS = {"su2": 20, "su3": 100}
LARGE_GROUPS = {f"su{N}": (0.75 * N**2, None, 4 * N**3) for N in range(4, 9)}


def gauge_workload(group, L, zeta, observables=(), threads=1):
    """Return a function that takes some steps of lhmc, and the number of their link updates.

    The lattice is L⁴, unless L names four extents. The field starts from one heatbath sweep of
    a cold one. If an
    observable is slow to measure, the function takes only one step.
    """
    beta, _, link_ns = (GROUPS | LARGE_GROUPS)[group]
    heatbath = make_run(gauge=group, beta=beta, d=4, L=L, zeta="1")
    run = make_run(gauge=group, beta=beta, d=4, L=L, zeta=zeta)
    measured = tuple(observable for name in observables for observable in run.observables(name))
    job = Job(run, measured, chains=range(1), seed=1, start="cold", discard=0, n=0)
    state = GaugeEngine(heatbath, ()).advance(heatbath, first_state(job), steps=1, threads=2)[0]

    if any(":" in name for name in observables):
        steps = 1
    else:
        steps_in_trial = int(TRIAL_SECONDS * 1e9 / link_ns / run.updates / run.sweeps)
        steps = max(1, 20 // run.sweeps if group in GROUPS else 1, steps_in_trial)
    engine = GaugeEngine(run, terms_of(job.observables))
    engine.advance(run, state, 1, threads)  # This compiles the kernels.
    return partial(engine.advance, run, state, steps, threads), steps * run.updates * run.sweeps


def free_field_workload():
    """Return a function that sweeps the free field on 256², and the number of its site updates."""
    run = make_run(d=2, L=256, m=0.1)
    job = Job(run, (run.observable("mag2"),), chains=range(1), seed=1, start="cold", discard=0, n=0)
    sweep = partial(step, job, first_state(job), 1000)
    sweep()  # This compiles the kernels.
    return sweep, 1000 * run.updates


@numba.njit
def _multiply_and_add(n):
    """Do n rounds of eight independent fused multiply-adds on vectors, and return their sum."""
    a = b = c = d = e = f = g = h = broadcast(0.5)
    x = broadcast(1.0 / n)
    for _ in range(n):
        a, b, c, d = fma(a, x, 0.1), fma(b, x, 0.2), fma(c, x, 0.3), fma(d, x, 0.4)
        e, f, g, h = fma(e, x, 0.5), fma(f, x, 0.6), fma(g, x, 0.7), fma(h, x, 0.8)
    return lane_sum(a + b + c + d + e + f + g + h)


def peak_workload(n=2 * 10**7):
    """Return a function that does floating-point operations at a core's peak, and their number."""
    _multiply_and_add(1)  # This compiles it.
    # A round has eight vectors of eight lanes, and two operations in each lane.
    return partial(_multiply_and_add, n), n * 8 * 8 * 2


@numba.njit(fastmath=True, inline="always")
def _multiply(A, dagger_a, B, dagger_b, out):
    """Write the product AB to ``out``, taking the adjoint of each factor whose flag is set."""
    for i in range(len(A)):
        for j in range(len(A)):
            total = 0j
            for k in range(len(A)):
                a = A[k, i].conjugate() if dagger_a else A[i, k]
                total += a * (B[j, k].conjugate() if dagger_b else B[k, j])
            out[i, j] = total


@numba.njit(fastmath=True)
def _reflect_links(U, up, down):
    """Reflect every link once, in place, with the loop that a user would write for any N.

    U has the shape (sites, 4, N, N). ``up[x, mu]`` and ``down[x, mu]`` are the sites one step
    forward and one step back from x along the axis mu.
    """
    N = U.shape[2]
    product, staple, staple_sum = U[0, 0].copy(), U[0, 0].copy(), U[0, 0].copy()
    for mu in range(4):
        for x in range(len(U)):
            staple_sum[:] = 0
            for nu in range(4):
                if nu != mu:
                    _multiply(U[up[x, mu], nu], False, U[up[x, nu], mu], True, product)
                    _multiply(product, False, U[x, nu], True, staple)
                    staple_sum += staple
                    y = down[x, nu]
                    _multiply(U[up[y, mu], nu], True, U[y, mu], True, product)
                    _multiply(product, False, U[y, nu], False, staple)
                    staple_sum += staple
            _multiply(U[x, mu], False, staple_sum, False, product)
            if N == 1:
                U[x, mu, 0, 0] *= product[0, 0].conjugate() / product[0, 0]
            # Reflect in the SU(2) subgroup of each pair of rows. (p, q) is the first row of an
            # SU(2) matrix, which is squared and normalised, and then multiplies those two rows.
            for i in range(N):
                for j in range(i):
                    p = product[j, j].conjugate() + product[i, i]
                    q = product[i, j].conjugate() - product[j, i]
                    norm2 = p.real**2 + p.imag**2 + q.real**2 + q.imag**2
                    p, q = (p * p - q * q.conjugate()) / norm2, 2 * p.real * q / norm2
                    for matrix in (product, U[x, mu]):
                        for k in range(N):
                            first, second = matrix[j, k], matrix[i, k]
                            matrix[j, k] = p * first + q * second
                            matrix[i, k] = p.conjugate() * second - q.conjugate() * first


def plain_numba_workload(N, L=16):
    """Return a function that reflects each N × N link of L⁴ by the plain loop, and their number."""
    sites = np.arange(L**4).reshape((L,) * 4)
    up = np.stack([np.roll(sites, -1, mu).ravel() for mu in range(4)], axis=1)
    down = np.stack([np.roll(sites, 1, mu).ravel() for mu in range(4)], axis=1)
    U = np.tile(np.eye(N, dtype=complex), (L**4, 4, 1, 1))
    _reflect_links(U, up, down)  # This compiles it.
    return partial(_reflect_links, U, up, down), 4 * L**4


def cost_ratio(workload, baseline, trials):
    """Return the median cost of an operation of one workload, in operations of another."""
    return compare_workloads(workload, baseline, trials)[2]


def update_cost_rows(free_field):
    """Yield each group's costs per link on 16⁴, in site updates of the workload ``free_field``.

    They are those of lhmc's reflection, of its heatbath update, of the plain loop's reflection, and
    of a reflection's arithmetic at the processor's peak.
    """
    for N, (group, (_, operations, _)) in enumerate(GROUPS.items(), 1):
        reflection = cost_ratio(gauge_workload(group, 16, "2"), free_field, trials=5)
        heatbath = cost_ratio(gauge_workload(group, 16, "1"), free_field, trials=5)
        at_peak = cost_ratio(peak_workload(), free_field, trials=5) * operations
        plain_loop = cost_ratio(plain_numba_workload(N), free_field, trials=3)
        yield group, reflection, heatbath, plain_loop, at_peak


def flow_step_ns(group, L):
    """Return the nanoseconds per link of one step of the Wilson flow.

    They come from the difference between a long flow and one that has a single step.
    """
    long_flow, short_flow = (
        gauge_workload(group, L, "2", [f"flow:{flow_time}"]) for flow_time in (0.25, 0.01)
    )
    long_ns, short_ns, _ = compare_workloads(long_flow, short_flow, trials=2)
    return (long_ns - short_ns) / len(list(flow_grid(0.25)))


def usual_lattice_rows(free_field):
    """Yield for SU(2) and SU(3) three rows, each of which has a number for every usual lattice.

    They are the cost of a link in the default step in site updates of ``free_field``, that of a
    step of the flow in sweeps of reflections, and the gain of a second thread in the default step.
    """
    for group, target in TARGETS.items():
        links, flow_steps, thread_gains = [], [], []
        for L in USUAL_LATTICES:
            one_thread, two_threads = (gauge_workload(group, L, "4x2/1", threads=n) for n in (1, 2))
            links.append(cost_ratio(one_thread, free_field, trials=3))
            thread_gains.append(cost_ratio(one_thread, two_threads, trials=3))
            reflection_ns, _, _ = compare_workloads(gauge_workload(group, L, "2"), free_field, 2)
            flow_steps.append(flow_step_ns(group, L) / reflection_ns)
        yield f"{group}, a link", *links, target
        yield f"{group}, a step of the flow", *flow_steps, 4
        yield f"{group}, gain of two threads", *thread_gains, "1.7 on 16"


def relative_cost_rows():
    """Yield each group's costs per link over that of a reflection on 16⁴, and its gain by threads.

    The costs are those of a reflection on 32⁴, and of measuring the plaquette. The gain is that of
    eight threads over one, at ``-z 4x2/1``.
    """
    for group in GROUPS:
        reflection = gauge_workload(group, 16, "2")
        large = cost_ratio(gauge_workload(group, 32, "2"), reflection, trials=1)
        plaquette = cost_ratio(gauge_workload(group, 16, "2", ["plaquette"]), reflection, 3) - 1
        one_thread, eight_threads = (gauge_workload(group, 16, "4x2/1", threads=n) for n in (1, 8))
        yield group, large, plaquette, cost_ratio(one_thread, eight_threads, trials=3)


def large_group_rows(free_field):
    """Yield for each large group the cost of a link on 8⁴ in the default step, and that over N³."""
    for N, group in enumerate(LARGE_GROUPS, 4):
        cost = cost_ratio(gauge_workload(group, 8, "4x2/1"), free_field, trials=5)
        yield group, cost, cost / N**3


def loop_rows():
    """Yield each group's costs on 12⁴ of a smearing step and of a table of 36 Wilson loops.

    The first is in sweeps of reflections, and the second in default steps.
    """
    for group in ("u1", "su2", "su3", "su4"):
        reflection, default_step = (gauge_workload(group, 12, zeta) for zeta in ("2", "4x2/1"))
        many, few, table = (
            gauge_workload(group, 12, "2", [name])
            for name in ("glueball:41", "glueball:1", "wilson:1:6/1:6")
        )
        smearing = (cost_ratio(many, reflection, 5) - cost_ratio(few, reflection, 5)) / 40
        sweeps_in_step = 5 * cost_ratio(default_step, reflection, 5)
        yield group, smearing, (cost_ratio(table, reflection, 5) - 1) / sweeps_in_step


def print_memory_and_compile_time():
    """Print the memory of an SU(3) command in fields, and the seconds that a first run compiles."""
    command = "lhmc-simulate --gauge su3 -d 4 --beta 6 -n 2 --start cold -L "
    small_seconds, small_mb = time_command(command + "4")
    _, large_mb = time_command(command + "32")
    uncached_seconds, _ = time_command("NUMBA_CACHE_DIR=$(mktemp -d) " + command + "4")
    field_mb = 32**4 * 576e-6  # A site has four links, each of nine complex numbers.
    print(f"\nSU(3) on 32⁴ takes {(large_mb - small_mb) / field_mb:.2f} times its field.")
    print(f"A first run compiles for {uncached_seconds - small_seconds:.1f} s.")
    largest = "lhmc-simulate --gauge su8 -d 4 -L 2 --beta 48 -n 2 --start cold -o "
    for observables in ("plaquette", "flow:0.1,wilson:1/1/1,glueball:1,torelon:1"):
        seconds, _ = time_command(f"NUMBA_CACHE_DIR=$(mktemp -d) {largest}{observables}")
        print(f"A first run of SU(8) with -o {observables} takes {seconds:.0f} s.")


def print_warm_up_time():
    """Print the seconds that a scan of SU(3) on 8³×4 takes for each β, before it measures."""
    command = "lhmc-simulate --gauge su3 -L 8x8x8x4 -n 1 --seed 1 --beta "
    time_command(command + "5.6")  # This compiles the kernels.
    for threads in (1, 2):
        seconds, _ = time_command(f"{command}5.5,5.6,5.8,5.9 -j {threads}")
        print(
            f"With -j {threads}, the warm-up on 8³×4 takes {seconds / 4:.1f} s for each of four β."
        )


def main():
    """Run the benchmarks of gauge fields, and print their tables."""
    free_field = free_field_workload()
    unit_ns, _, _ = compare_workloads(free_field, free_field, trials=3)
    print_table(
        f"The usual lattices. The unit took {unit_ns:.2f} ns.",
        ["", *USUAL_LATTICES, "Target"],
        usual_lattice_rows(free_field),
    )
    print_table(
        "On 16⁴",
        ["Group", "Reflection", "Noisy update", "Plain numba reflection", "Peak, reflection"],
        update_cost_rows(free_field),
    )
    print_table(
        "Costs over that of a reflection sweep on 16⁴, and gains of threads",
        ["Group", "32⁴", "Plaquette", "8 threads"],
        relative_cost_rows(),
    )
    print_table(
        "The default step on 8⁴", ["Group", "Link", "Over N³"], large_group_rows(free_field)
    )
    print_table("Loops on 12⁴", ["Group", "Smearing, in sweeps", "36 loops, in steps"], loop_rows())
    print_memory_and_compile_time()
    print_warm_up_time()


if __name__ == "__main__":
    main()
