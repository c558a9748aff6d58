"""Check the simulation of gauge fields against slow references, exact results and other programs.

Some 50 statistical checks allow 4.5 standard errors each, so a correct program would fail with
about one seed in 3000.
"""

import csv
import shutil
from itertools import groupby
from pathlib import Path

import numpy as np
import pytest

from lhmc_cli import measure, smear
from lhmc_cli.analysis import estimate
from lhmc_cli.model import make_run
from lhmc_cli.model.diagonals import LINK_SCHEMES
from lhmc_cli.model.groups import GROUPS
from lhmc_cli.model.observables.base import terms_of
from lhmc_cli.simulate import simulate
from lhmc_cli.simulate.engines.gauge import GaugeEngine
from lhmc_cli.simulate.jobs import Job
from lhmc_cli.simulate.start import first_state
from tests.helpers import slow_gauge as slow
from tests.helpers.pulls import mean_agrees
from tests.helpers.systems import measure_field
from tests.helpers.tools import ROOT, call, refuses

COMPACT = ["u1", "su2", "su3", "su4", pytest.param("su7", marks=pytest.mark.long)]
SHAPES = ["2x2", "9x12", "17x10", "3x5x4", "4x4x6", "3x2x3x2", "2x4x3x3"]
with Path(__file__).with_name("gauge.csv").open() as table:
    REFERENCE_ROWS = list(csv.DictReader(table))
# The rows of one point have the same first four cells: the group, d, L and β.
POINTS = [list(rows) for _, rows in groupby(REFERENCE_ROWS, lambda row: list(row.values())[:4])]


@pytest.mark.parametrize("group", [*COMPACT, "free"])
class TestGroup:
    @pytest.mark.parametrize("scheme", LINK_SCHEMES)
    def test_the_kernel_is_the_slow_update(self, group, scheme):
        """One sweep of the kernel equals the slow update of every link, in the kernel's order.

        A compact group is swept at ζ = 2, where there is no noise. The free field is linear, so
        its noise is removed by subtracting the same sweep of a zero field.
        """
        for L in SHAPES:
            zeta = 1.3 if group == "free" else 2
            run, field = slow.hot_start(group, L, scheme=scheme, zeta=zeta)
            order = run.theory.layout(run).order()
            after, _ = slow.kernel_steps(run, field)
            assert sorted(order) == list(range(run.updates))
            if group == "free":
                noise, _ = slow.kernel_steps(run, 0 * field)
                swept = (after - noise).ravel()
                expected = slow.free_sweep(run.lattice.shape, order, zeta) @ field.ravel()
            else:
                swept = slow.matrices(after)
                expected = slow.reflection_sweep(slow.matrices(field), order, followed=swept)
            np.testing.assert_allclose(swept, expected, rtol=0, atol=1e-11, err_msg=L)

    def test_a_reflection_keeps_the_action_and_the_group(self, group):
        """Rounding changes neither the action nor the links' unitarity in 3000 sweeps at ζ = 2."""
        run, start = slow.hot_start(group, "4x3x5")
        _, first_energy = slow.kernel_steps(run, start, ["energy"], 1)
        end, last_energy = slow.kernel_steps(run, start, ["energy"], 3000)
        assert last_energy == pytest.approx(first_energy, rel=1e-10)
        U = slow.matrices(end)
        assert np.abs(U @ slow.dagger(U) - np.eye(U.shape[-1])).max() < 1e-14
        # From N = 4 on, the rounding errors in the determinant's phase make a random walk.
        N = U.shape[-1]
        tolerance = 1e-14 if N < 4 else 1e-15 * N * 3000**0.5
        assert N == 1 or np.abs(np.linalg.det(U) - 1).max() < tolerance

    @pytest.mark.parametrize(
        "L",
        [
            "12x12x12x12",
            *(pytest.param(L, marks=pytest.mark.long) for L in ("9x20x13x11", "40x36x38")),
        ],
    )
    def test_threads_leave_the_bits_alone(self, group, L):
        """Two or five threads give exactly the field, rejections and energy of one thread."""
        for scheme in LINK_SCHEMES[:2]:
            run = make_run(gauge=group, beta=3, L=L, zeta="2/1.5", scheme=scheme)
            job = Job(run, (run.observable("energy"),), range(1), 1, "hot", 0, 1)
            engine = GaugeEngine(run, terms_of(job.observables))
            start = first_state(job)
            engine.most_threads = 5
            serial_state, serial_record = engine.advance(run, start, 1, 1)
            threaded_results = [engine.advance(run, start, 1, threads) for threads in (2, 5)]
            for state, record in threaded_results:
                assert np.array_equal(serial_state.fields, state.fields)
                assert np.array_equal(serial_record.rejected, record.rejected)
                assert np.array_equal(*serial_record.values.values(), *record.values.values())


@pytest.mark.parametrize("group", COMPACT)
@pytest.mark.parametrize("L", ["10x9", "3x4x5", "3x2x4x3"])
def test_observables_are_the_slow_ones_in_any_gauge(group, L):
    """The kernels measure the slow reference's values, and a gauge transformation changes none."""
    run, field = slow.hot_start(group, L)
    expected = slow.observables(slow.matrices(field))
    observables = tuple(map(run.observable, [*expected, "flow:0.2"]))
    measured = measure_field(run, observables, field)
    assert measured[:-1] == pytest.approx(list(expected.values()), abs=1e-12)

    # Take U_μ(x) to g(x) U_μ(x) g†(x + μ), with a random g from the links of another field.
    _, other_field = slow.hot_start(group, L, seed=2)
    g = slow.matrices(other_field)[..., 0, :, :]
    g_ahead = np.stack([np.roll(g, -1, mu) for mu in range(run.lattice.d)], -3)
    transformed = g[..., None, :, :] @ slow.matrices(field) @ slow.dagger(g_ahead)
    if group == "u1":
        transformed = np.angle(transformed[..., 0, 0])
    assert measure_field(run, observables, transformed) == pytest.approx(measured, abs=1e-12)


@pytest.mark.parametrize(("group", "L"), [("u1", "9x11"), ("su2", "10x9x11"), ("free", "3x5x2x4")])
def test_a_table_of_wilson_loops_has_each_loop_of_the_definition(group, L):
    """The table has gaps in its widths and uneven heights, and its loops reach round the torus."""
    run, field = slow.hot_start(group, L)
    widest, tallest = min(run.shape[:-1]), run.shape[-1]
    names = ["wilson:1/1", "wilson:1/3", f"wilson:{widest}/2", f"wilson:{widest}/{tallest}"]
    observables = tuple(map(run.observable, names))
    expected = [observable.value(run, field) for observable in observables]
    assert measure_field(run, observables, field) == pytest.approx(expected, rel=1e-12, abs=1e-13)


@pytest.mark.parametrize("group", ["u1", "su2", "su4"])
def test_smearing_is_the_slow_one_and_keeps_the_temporal_links(group):
    run, field = slow.hot_start(group, "3x2x4x3")
    smeared = smear(run, field, 3)
    expected = slow.smear(slow.matrices(field), 3)
    np.testing.assert_allclose(slow.matrices(smeared), expected, atol=1e-12)
    from_smeared = measure(run, smeared, "glueball:0,wilson:2/2")
    from_field = measure(run, field, "glueball:3,wilson:2/2/3")
    assert list(from_field) == ["glueball3[0]", "glueball3[1]", "glueball3[2]", "wilson:2/2/3"]
    assert list(from_smeared.values()) == pytest.approx(list(from_field.values()), abs=1e-12)
    for steps, words in [(-1, "from 0 to"), (1.5, "whole number")]:
        with pytest.raises(ValueError, match=words):
            smear(run, field, steps)


def test_threads_leave_the_bits_of_the_loops_alone():
    run, field = slow.hot_start("su2", "9x10x8x6")
    names = ["wilson:1:3/1:3/0:2:2", "glueball:1", "torelon:2", "polyakov-corr:1"]
    terms = terms_of(observable for name in names for observable in run.observables(name))
    engine, packed = GaugeEngine(run, terms), run.theory.pack(run, field)
    engine.most_threads = 3
    serial, threaded = (engine.measure(packed[None], threads) for threads in (1, 3))
    assert all(serial[term] == threaded[term] for term in terms)


def test_the_columns_of_a_time_slice_go_through_a_checkpoint_and_a_table_of_runs():
    command = "lhmc-simulate --gauge su2 --beta 4 -L 3x3x2 --start hot --seed 1 -o glueball:1:2"
    call(f"{command} -n 10 --checkpoint run.ckpt")
    Path("series.csv").write_bytes(call(f"{command} -n 30 --checkpoint run.ckpt").raw)
    assert Path("series.csv").read_bytes() == call(f"{command} -n 30").raw
    Path("means.csv").write_bytes(call("lhmc-acf series.csv").raw)
    [row] = call("lhmc-simulate means.csv -n 1 --start hot --seed 1").rows
    assert list(row)[-4:] == [f"glueball{steps}[{t}]" for steps in (1, 2) for t in (0, 1)]


def test_lattices_with_fewer_time_slices_leave_those_columns_empty():
    command = "lhmc-simulate --gauge su2 --beta 4 -o glueball:1,polyakov -n 1 --start hot --seed 1"
    short, tall = call(f"{command} -L 3x3x2,3x3x3").rows
    assert short.pop("glueball1[2]") == ""
    assert [short, tall] == [call(f"{command} -L {L}").rows[0] for L in ("3x3x2", "3x3x3")]


@pytest.mark.long
def test_the_best_step_is_sought_once_for_all_time_slices():
    result = call("lhmc-simulate --gauge su2 --beta 4 -L 3x3x3 -o glueball:1 -z best -n 1 --seed 1")
    assert result.err.count("(chosen)") == len(result.rows) == 1


def test_the_charge_of_a_constant_flux():
    """Fluxes n and m through two planes have the charge nm, times the clover's sin F/F for each.

    For SU(N) the U(1) field is embedded along a diagonal generator. The flow leaves a constant
    flux as it is, so the charge is the same at the flow times 0 and 1.
    """
    L = 8
    x = np.indices((L,) * 4)
    angles = np.zeros((L, L, L, L, 4))
    for mu, flux in [(0, 1), (2, 2)]:
        angles[..., mu + 1] = 2 * np.pi * flux * x[mu] / L**2
        angles[..., mu] = -2 * np.pi * flux * x[mu + 1] / L * (x[mu] == L - 1)
    u1_charge = 2 * np.sinc(2 / L**2) * np.sinc(4 / L**2)
    for group, diagonal in [("u1", [1]), ("su2", [1, -1]), ("su3", [1, 0, -1])]:
        run = make_run(gauge=group, beta=1, d=4, L=L)
        U = np.exp(1j * angles[..., None] * diagonal)[..., None] * np.eye(len(diagonal))
        field = angles if group == "u1" else U
        charges = measure_field(run, tuple(run.observables("charge:0:1:1")), field)
        assert charges == pytest.approx([u1_charge * np.square(diagonal).sum()] * 2, rel=1e-10)


@pytest.mark.parametrize("group", COMPACT)
def test_the_flow_is_the_slow_one(group):
    """The kernel's flowed energy and charge match those from small steps of the midpoint rule."""
    run, field = slow.hot_start(group, "2x3x2x2")
    after, measured = slow.kernel_steps(run, field, ["flow:0.1", "flow:0.4", "charge:0.4"])
    early_links = slow.wilson_flow(slow.matrices(after), 0.1, 60)
    late_links = slow.wilson_flow(early_links, 0.3, 180)
    early, late = slow.observables(early_links), slow.observables(late_links)
    assert measured[:2] == pytest.approx([early["flow:0"], late["flow:0"]], rel=1e-4)
    assert measured[2] == pytest.approx(late["charge:0"], abs=1e-4)


def reference_point(rows):
    """Return the test case for these reference values. SU(N) in d = 4 takes long."""
    is_long = rows[0]["gauge"] != "u1" and rows[0]["d"] == "4"
    name = "-".join(list(rows[0].values())[:4])
    return pytest.param(rows, id=name, marks=[pytest.mark.long] if is_long else [])


@pytest.mark.parametrize("rows", list(map(reference_point, POINTS)))
@pytest.mark.long
def test_means_agree_with_other_programs(rows):
    """The means agree with those in gauge.csv, which come from Bonati's yang-mills and MILC."""
    run = make_run(**{name: rows[0][name] for name in ("gauge", "d", "L", "beta")})
    names = ["accept", *(row["observable"] for row in rows)]
    series = simulate(run, names, n=3000 if run.updates < 2000 else 600, seed=1, jobs=1)
    assert series["accept"].mean() > 0.99
    for row in rows:
        result = estimate(series[row["observable"]])
        assert mean_agrees(result, float(row["value"]), float(row["error"])), row


@pytest.mark.long
@pytest.mark.parametrize(
    ("group", "beta", "exact"),
    [
        ("u1", 1, (0.505196540, 0.446393912)),
        ("u1", 4, (0.900780377, 0.870697752)),
        ("su2", 4, (0.678662076, 0.658185075)),
        ("su3", 9, (0.595756107, 0.580398987)),
        ("u1", 0, (0, 0)),
        ("su3", 0, (0, 0)),
        ("free", 2, (1 - 3 / 16, 1 - 15 / 64)),
    ],
)
def test_the_exact_plaquette_in_two_dimensions(group, beta, exact):
    """The plaquette on 2² and 4² lattices agrees with its exact value.

    For a compact group that value comes from the character expansion.
    """
    for L, zeta, value in zip((2, 4), (1.6, 0.7), exact, strict=True):
        run = make_run(gauge=group, beta=beta, d=2, L=L, zeta=zeta)
        plaquette = simulate(run, n=40000, seed=1, jobs=1)["plaquette"]
        assert mean_agrees(estimate(plaquette), value)


@pytest.mark.long
@pytest.mark.parametrize(
    ("group", "beta", "exact"),
    [("su4", 16, 0.54968485), ("su6", 36, 0.52516414), ("su8", 64, 0.51549499)],
)
@pytest.mark.parametrize("update", [{"zeta": "2/1.3"}, {"scheme": "hmc"}], ids=str)
def test_the_exact_plaquette_of_a_large_group(group, beta, exact, update):
    """On 8² it is that of the infinite lattice, a ratio of determinants of Bessel functions."""
    run = make_run(gauge=group, beta=beta, d=2, L=8, **update)
    series = simulate(run, n=1500, seed=1, start="hot", discard=250)
    assert mean_agrees(estimate(series["plaquette"]), exact)


@pytest.mark.long
def test_su4_agrees_with_bonatis_program():
    run = make_run(gauge="su4", d=4, L=4, beta=11.5)
    assert mean_agrees(estimate(simulate(run, n=3000, seed=2)["plaquette"]), 0.60727, 0.00014)


@pytest.mark.parametrize(
    ("group", "generators"),
    [
        ("u1", 1),
        pytest.param("su2", 3, marks=pytest.mark.long),
        pytest.param("su3", 8, marks=pytest.mark.long),
    ],
)
def test_the_action_obeys_equipartition_at_weak_coupling(group, generators):
    """Each generator has (d − 1)(V − 1) = 430 modes, and each mode has a mean action of ½.

    The constant modes add less than 1%.
    """
    series = simulate(make_run(gauge=group, beta=1e6, d=3, L=6), "energy", n=500, seed=1)
    assert series["energy"].mean() == pytest.approx(generators * 215, rel=0.02)


def test_the_susceptibility_of_u1():
    """The topological charge Q in d = 2 is a whole number, and ⟨Q²⟩/V has its exact value."""
    run = make_run(gauge="u1", beta=1, d=2, L=8)
    charge = simulate(run, "charge:0", n=5000, seed=1, jobs=1)["charge:0"]
    assert np.array_equal(charge, charge.round())
    assert mean_agrees(estimate(charge**2 / 64), 0.040636236)


def test_lex_is_lexicographic_in_each_slice_from_its_corner():
    """A lex sweep takes each direction μ in turn, and the slice x_μ = k from the site (k, k, k)."""
    run = make_run(gauge="u1", beta=1, d=3, L=4)
    sites, directions = np.divmod(run.theory.layout(run).order(), 3)
    assert np.array_equal(directions, np.repeat(range(3), 64))
    for mu in range(3):
        x = np.array(np.unravel_index(sites[directions == mu], (4, 4, 4)))
        for k in range(4):
            in_slice = np.delete(x[:, x[mu] == k], mu, 0)
            from_corner = (in_slice - k) % 4
            assert np.ravel_multi_index(tuple(from_corner), (4, 4)).tolist() == list(range(16))


SU2_COMMAND = (
    "lhmc-simulate --gauge su2 --beta 2 -L 3x4 --seed 1 -o plaquette,wilson:1/2 --chains 2"
)


def test_a_stored_checkpoint_goes_on_to_the_same_bits():
    """A run that resumes from a stored checkpoint writes the series and field of a fresh run.

    Its stored Wilson loops were multiplied in another order, so those agree only to rounding.
    """
    shutil.copy(ROOT / "tests" / "formats" / "4" / "gauge.ckpt", "run.ckpt")
    resumed = call(f"{SU2_COMMAND} -n 30 --checkpoint run.ckpt --save-field a.npz")
    assert "resuming" in resumed.err
    fresh = call(f"{SU2_COMMAND} -n 30 --save-field b.npz")
    assert resumed.column("wilson:1/2") == pytest.approx(fresh.column("wilson:1/2"), abs=1e-15)
    for resumed_row, fresh_row in zip(resumed.rows, fresh.rows, strict=True):
        assert resumed_row | {"wilson:1/2": ""} == fresh_row | {"wilson:1/2": ""}
    assert Path("a.npz").read_bytes() == Path("b.npz").read_bytes()
    assert np.load("a.npz")["field"].shape == (2, 3, 4, 2, 2, 2)


def test_the_option_every_thins_the_same_chain():
    line = f"{SU2_COMMAND} --start hot"
    thinned = call(f"{line} -n 4 --every 3").column("plaquette")
    assert np.array_equal(thinned, call(f"{line} -n 12").column("plaquette")[2::3])


def test_a_first_order_transition_and_a_frozen_charge_are_warned_of():
    line = "lhmc-simulate --gauge u1 -n 2 --start cold"
    assert "first-order" in call(f"{line} -d 4 -L 8 --beta 1.01").err
    for d, beta, is_warned_of in [(4, 24.4, True), (4, 25, False), (3, 24.4, False)]:
        run = make_run(gauge="su6", d=d, L=4, beta=beta)
        assert ("bulk transition" in (run.theory.warning(run) or "")) == is_warned_of
    assert "freeze" in call(f"{line} -d 2 -L 32 --beta 8").err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("-m 1", "only --beta"),
        ("--clusters", "no cluster update"),
        ("--source 1", "gauge symmetry"),
        ("--boundary open", "torus"),
        ("-s random", "no order"),
        ("-z c", "no mass"),
        ("-o mag2", "no observable"),
        ("-o charge:1", "there is a charge"),
        ("-o wilson:5/1", "sides"),
        ("-o wilson:1/1/-1", "from 0 to 1000"),
        ("-o wilson:1//2", "must be a number"),
        ("-o wilson:1:400/1:400", "ask for fewer"),
        ("-o glueball:1.5", "whole number"),
        ("-o 'torelon1[4]'", "no time slice 4"),
        ("-o polyakov-corr:5", "shortest spatial extent"),
        ("-d 2 -o glueball:0", "d of at least 3"),
        ("-d 2 -o wilson:1/1/1", "d of at least 3"),
        ("--gauge free -o torelon:1", "not compact"),
        ("-d 5", "from 2 to 4"),
        ("--beta -1", "between 0"),
        ("-d 4 -L 90 --gauge su3", "smaller L"),
    ],
)
def test_options_that_a_gauge_field_cannot_take_are_refused(options, words):
    refuses(f"lhmc-simulate --gauge su2 --beta 2 -d 3 -L 4 {options}", words)


@pytest.mark.parametrize("group", [GROUPS["su3"], GROUPS["su4"]], ids=lambda group: group.name)
def test_a_hot_start_has_the_same_bits_wherever_its_arrays_lie(group):
    """The projection onto SU(N) does not depend on the memory addresses of its arrays."""
    numbers = np.random.default_rng(1).standard_normal((24, 4, group.packed_size))
    results = set()
    padding = []
    for size in np.random.default_rng(2).integers(10, 2000, 300):
        padding = [np.empty(size), *padding[:20]]  # this moves the next arrays about in memory
        results.add(group.project(numbers.copy()).tobytes())
    assert len(results) == 1
