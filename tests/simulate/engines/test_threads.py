"""Check that several threads can share one chain without changing its series."""

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from lhmc_cli.model import make_run
from lhmc_cli.model.observables.base import terms_of
from lhmc_cli.simulate import jobs
from lhmc_cli.simulate.engines import stencil, support
from lhmc_cli.simulate.engines.choice import shared_engine
from lhmc_cli.simulate.jobs import Job
from lhmc_cli.simulate.start import first_state
from lhmc_cli.simulate.stepper import step
from tests.helpers.tools import call
from tests.helpers.tools import run as run_tool


def hot_job(run, names, n):
    """Return a job of one chain that measures the named observables n times, from a hot start."""
    observables = tuple(map(run.observable, names))
    return Job(run, observables, chains=range(1), seed=1, start="hot", discard=0, n=n)


@pytest.mark.parametrize(
    ("scheme", "L"),
    [("lex", L) for L in ("131x1291", "5x40001", "37x59x83", "4096x8x8")]
    + [("even-odd", L) for L in ("134x1290", "2000x90", "38x58x82")]
    + [
        pytest.param("lex", "7x11x45x53", marks=pytest.mark.long),
        pytest.param("even-odd", "6x10x46x62", marks=pytest.mark.long),
    ],
)
def test_threads_give_the_field_of_the_plain_sweep(scheme, L, monkeypatch):
    """The kernel for threads gives exactly the field and generators of the plain kernel.

    Its measurements are the same bits on 1, 2 and 5 threads, and the plain kernel's to rounding.
    """
    run = make_run(L=L, m=0.3, scheme=scheme, zeta="1.7/0.9")
    shift = "/".join("1" * run.lattice.d)
    names = ["mag", "energy", "phi4", "stag", f"corr:{shift}", f"mode:{shift}", "slice:1"]
    job = hot_job(run, names, n=3)
    start = first_state(job)
    assert support.shares_threads(run)
    threaded_results = [step(job, start, 3, threads) for threads in (1, 2, 5)]
    _, one_thread_values = threaded_results[0]

    monkeypatch.setattr(support, "_THREADED_STENCIL_SITES", np.inf)
    plain_state, plain_values = step(job, start, 3)
    for state, values in threaded_results:
        assert np.array_equal(state.fields, plain_state.fields)
        assert np.array_equal(state.generators, plain_state.generators)
        assert np.array_equal(values, one_thread_values)
        np.testing.assert_allclose(values, plain_values, rtol=1e-9, atol=1e-9)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.sampled_from(["lex", "even-odd"]),
    st.lists(st.integers(1, 60), min_size=2, max_size=2),
    st.integers(2, 7),
)
def test_any_shape_gives_the_same_bits(scheme, halves, threads):
    """Threads give the result of one thread on lattices of any shape with just over 2^18 sites.

    That includes long and thin ones, in which two tasks may share a group of random numbers.
    """
    first, second = (2 * half for half in halves)
    last = 2 * (2**17 // (first * second) + 1)
    for shape in [(first, second, last), (last, first, second), (first * second, last)]:
        run = make_run(L="x".join(map(str, shape)), m=0.3, scheme=scheme)
        job = hot_job(run, ["mag"], n=2)
        serial_state, serial_values = step(job, None, 2, 1)
        state, values = step(job, None, 2, threads)
        assert np.array_equal(state.fields, serial_state.fields)
        assert np.array_equal(values, serial_values)


@pytest.mark.parametrize("L", ["7", "6x5", "300x401", "37x59x83"])
def test_the_first_field_by_slabs_is_the_whole_transform(L, monkeypatch):
    """The equilibrium start, which is transformed slab by slab, equals one FFT of all its noise."""
    monkeypatch.setattr("lhmc_cli.model.equilibrium._SLAB", 2**13)
    run = make_run(L=L, m=0.3)
    white = np.random.default_rng(1).standard_normal(run.lattice.shape)
    roots = np.sqrt(run.lattice.eigenvalues(0.3)).reshape(white.shape)
    field = run.theory.initial_field(run, "equilibrium", np.random.default_rng(1))
    expected = np.fft.ifftn(np.fft.fftn(white) / roots).real
    np.testing.assert_allclose(field, expected.ravel(), rtol=0, atol=1e-12)


def test_a_cached_kernel_starts_without_the_compilers_imports():
    """A second run imports numba, but not scipy.linalg, which only the compiler needs.

    The compiler's imports would be a third of the time that threads cannot share.
    """
    line = "lhmc-simulate -d 2 -L 512 -m 1 -n 1 --seed 1 -j 2"
    first = run_tool(line)
    second = run_tool(line, PYTHONPROFILEIMPORTTIME="1")
    assert second.out == first.out
    assert " numba\n" in second.err and "scipy.linalg" not in second.err


def test_the_kernel_that_is_loaded_beside_the_first_field_is_the_one_that_runs(monkeypatch):
    """The call that loads the kernel early has the same argument types as the call that sweeps.

    Otherwise numba would need a second version of the kernel, and the early load would be wasted.
    """
    calls = []
    monkeypatch.setattr(
        stencil, "run_parallel", lambda n_workers, kernel, *arguments: calls.append(arguments)
    )
    run = make_run(L="128x1300", m=0.3)
    step(hot_job(run, ["mag"], n=2), None, 2, 2)
    loading_arguments, sweeping_arguments = calls
    assert numba.typeof(loading_arguments) == numba.typeof(sweeping_arguments)


def test_more_threads_take_longer_blocks_but_none_of_many_seconds():
    def block_length(L, threads):
        """Return the number of steps in the first block of a long run on an L × L lattice."""
        job = hot_job(make_run(d=2, L=L, m=0.3), ["mag"], n=10**6)
        return jobs.block_steps(job, done=0, target_updates=1, threads=threads)

    assert block_length(1024, 2) == 2 * block_length(1024, 1)
    assert block_length(8192, 64) == block_length(8192, 1) < 50


@pytest.mark.parametrize(("L", "threads_used"), [("128x1300", 5), ("3x70001", 3), ("700x513", 2)])
def test_bands_give_the_same_bits_when_threads_are_late(L, threads_used):
    """The result of many sweeps in bands is that of one thread.

    With more threads than cores some are always late, so a missing wait would show.
    """
    job = hot_job(make_run(L=L, m=0.3), ["mag"], n=60)
    serial_state, serial_values = step(job, None, 60, 1)
    state, values = step(job, None, 60, 5)
    assert np.array_equal(serial_state.fields, state.fields)
    assert np.array_equal(serial_values, values)

    bands = shared_engine(job.run, 1, terms_of(job.observables)).strip_schedule(5)
    assert len(bands.noise) == len(bands.cuts) - 1 == threads_used


@pytest.mark.long
def test_idle_cores_are_pointed_out(monkeypatch):
    """A long run notes its idle cores under random-lex, which threads cannot share, but not lex."""
    monkeypatch.setattr("lhmc_cli.simulate.schedule.available_cores", lambda: 4)
    line = "lhmc-simulate -d 2 -L 512 -m 1 -n 1e7 -j 4 --max-time 1"
    assert "1 of 4 cores" in call(f"{line} -s random-lex").err
    assert "cores" not in call(line).err


def weighted_grid(n):
    """Return the sparse weights of an open n × n grid whose edges have random weights."""
    rng = np.random.default_rng(1)
    path = sparse.diags_array([rng.uniform(0.5, 1.5, n - 1)], offsets=[1])
    return sparse.kronsum(path + path.T, path + path.T).tocsr()


@pytest.mark.parametrize(
    ("theory", "cases"),
    [
        (
            {"m2": -0.5, "lam": 0.5, "zeta": "1.7/0.9"},
            [
                {"L": "302x290", "scheme": "even-odd", "source": 0.1},
                {"L": "43x45x47", "scheme": "colour", "boundary": "open"},
                {"L": "20x21x22x23"},
            ],
        ),
        pytest.param(
            {"spins": 3, "beta": 1.2, "zeta": "2/1"},
            [{"L": "302x290", "scheme": "even-odd"}, {"L": "20x21x22x23"}],
            marks=pytest.mark.long,
        ),
        pytest.param(
            {"m": 0.3, "zeta": 1.5},
            [{"graph": weighted_grid(301), "scheme": "colour"}],
            marks=pytest.mark.long,
        ),
    ],
)
def test_threads_give_the_same_bits_on_a_list_of_edges(theory, cases, monkeypatch):
    """The edge-list engine really divides a sweep among threads, and gives one thread's result."""
    monkeypatch.setattr(support, "_THREADED_WAVEFRONT_SITES", 1)
    for case in cases:
        job = hot_job(make_run(**theory, **case), ["mag2", "energy", "accept"], n=3)
        serial_state, serial_values = step(job, None, 3)
        for threads in (2, 5):
            engine = shared_engine(job.run, 1, terms_of(job.observables))
            _, workers = engine.divided_sweep(threads)
            assert len(workers) >= min(threads, 4)
            state, values = step(job, None, 3, threads)
            assert np.array_equal(state.fields, serial_state.fields)
            assert np.array_equal(state.generators, serial_state.generators)
            assert np.array_equal(values, serial_values)


@pytest.mark.parametrize(
    "keywords",
    [
        {"L": "302x290", "m2": -0.5, "lam": 0.6},
        {"L": "70002", "m2": -0.5, "lam": 0.6},
        pytest.param(
            {"L": "42x40x44", "spins": 3, "beta": 1.2, "zeta": "2/1"}, marks=pytest.mark.long
        ),
    ],
    ids=str,
)
def test_the_sums_that_threads_share_are_those_of_the_definitions(keywords):
    """The lattices are large enough to be measured in tiles, the last of which is not full."""
    run = make_run(**keywords, scheme="even-odd")
    shift = "/".join("1" * run.lattice.d)
    names = ["mag2", "energy", f"corr:{shift}"]
    if run.quartic:
        names += ["phi2", "phi4", f"mode:{shift}", "slice:1"]
    job = hot_job(run, names, n=2)
    state, values = step(job, None, 2, threads=2)
    field = run.theory.unpack(run, state.fields[0])
    expected = [observable.value(run, field) for observable in job.observables]
    assert values[0, -1] == pytest.approx(expected, rel=1e-10)
    assert np.array_equal(values, step(job, None, 2, threads=1)[1])
