"""The width of the packs and the schedule of a gauge sweep change its speed, and nothing else."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lhmc_cli.model import make_run
from lhmc_cli.model.diagonals import LANES, LINK_SCHEMES, NARROW_LANES, diagonal_layout
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.observables.base import terms_of
from lhmc_cli.model.theories import gauge
from lhmc_cli.simulate.engines.gauge import GaugeEngine
from lhmc_cli.simulate.engines.gauge_schedule import schedule_gauge_sweep
from lhmc_cli.simulate.jobs import Job
from lhmc_cli.simulate.start import first_state
from tests.helpers.tools import call

SHAPES = st.lists(st.integers(2, 13), min_size=2, max_size=4).map(tuple)


def two_steps(run, names):
    """Return the field after two steps from a hot start, their rejections and their terms."""
    observables = tuple(entry for name in names for entry in run.observables(name))
    job = Job(run, observables, range(1), 1, "hot", 0, 2)
    engine = GaugeEngine(run, terms_of(observables))
    state, record = engine.advance(run, first_state(job), 2)
    return engine.unpack(state.fields[0]), record.rejected, list(record.values.values())


@pytest.mark.parametrize("scheme", LINK_SCHEMES)
@pytest.mark.parametrize(
    "group", ["free", "u1", "su2", "su3", pytest.param("su4", marks=pytest.mark.long)]
)
def test_narrow_packs_give_the_bits_of_the_standard_layout(group, scheme, monkeypatch):
    """The field, the rejections and the action are the same to the bit, with either width."""
    for L in ["3x3", "200x11", "4x20x20", "9x10x11", "12x12x12x4", "10x10x10x10"]:
        run = make_run(gauge=group, beta=3, L=L, zeta="2/1.3", scheme=scheme)
        results = []
        for width in (LANES, NARROW_LANES):
            monkeypatch.setattr(gauge, "best_width", lambda *_, width=width: width)
            assert run.theory.layout(run).width == width
            results.append(two_steps(run, ["energy"]))
        for standard, narrow in zip(*results, strict=True):
            assert np.array_equal(standard, narrow), L


@pytest.mark.parametrize("L", ["3x3x3x3", "11x10x9x12"])
def test_narrow_packs_give_the_same_loops_and_flow(L, monkeypatch):
    """The first lattice has an odd number of packs, and the second has three in each line."""
    run = make_run(gauge="su2", beta=3, L=L)
    names = ["wilson:2/3/1", "glueball:1", "torelon:1", "polyakov", "flow:0.1", "charge:0.1"]
    values = []
    for width in (LANES, NARROW_LANES):
        monkeypatch.setattr(gauge, "best_width", lambda *_, width=width: width)
        values.append(two_steps(run, names)[2])
    np.testing.assert_allclose(*values, rtol=1e-12, atol=1e-14)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(SHAPES, st.sampled_from(LINK_SCHEMES))
def test_the_conversion_between_widths_is_that_through_the_sites(shape, scheme):
    narrow = diagonal_layout(Lattice(len(shape), shape), scheme, NARROW_LANES)
    padding = np.array([1.0, -2.0])
    links = np.random.default_rng(1).standard_normal((3, np.prod(shape), len(shape), 2))
    fields, standard_fields = (
        np.array([layout.pack(field, padding).ravel() for field in links])
        for layout in (narrow, narrow.standard)
    )
    assert np.array_equal(narrow.to_standard(fields, padding), standard_fields)
    assert np.array_equal(narrow.from_standard(standard_fields), fields)
    assert np.array_equal(narrow.order(), narrow.standard.order())


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(
    ("L", "least_share"),
    [
        ("8x8x8x4", 32 / 36),  # A thread's 32 packs of a plane have four wavefronts of odd size.
        ("16x16x16x4", 0.9),
        ("64x64x64x4", 0.9),
        ("12x12x12x12", 0.9),
        ("10x10x10x10", 0.75),
    ],
)
def test_most_lanes_of_a_sweep_hold_a_link(L, least_share, threads):
    """The standard layout would fill 50%, 75% and 62% of them for the three lengths of line."""
    run = make_run(gauge="su3", beta=6, L=L)
    schedule = schedule_gauge_sweep(run.theory.layout(run), threads, 18)
    is_updated = np.unpackbits(schedule.lanes)
    assert is_updated.sum() == run.updates
    assert is_updated.mean() >= least_share


def test_the_schedule_is_built_once_for_a_warm_up_and_a_scan():
    schedule_gauge_sweep.cache_clear()
    call("lhmc-simulate --gauge su2 --beta 1,2 -L 4x4x5 -n 3 --discard 3 --start hot -j 1")
    assert schedule_gauge_sweep.cache_info().misses == 1


def test_a_checkpoint_holds_the_standard_layout_and_memory_the_narrow_one():
    """Two time slices take four lanes in memory, and eight in the file, as its format requires."""
    run = make_run(gauge="su2", beta=2, L="5x2")
    numbers_per_lane = 5 * 2 * 4  # five lines, two directions and a quaternion
    assert first_state(Job(run, (), range(1), 1, "hot", 0, 1)).fields.size == 4 * numbers_per_lane
    call("lhmc-simulate --gauge su2 --beta 2 -L 5x2 -n 3 --start hot --checkpoint run.ckpt")
    with closing(sqlite3.connect("run.ckpt")) as checkpoint:
        [(stored,)] = checkpoint.execute("SELECT fields FROM states")
    assert len(np.frombuffer(stored)) == 8 * numbers_per_lane
