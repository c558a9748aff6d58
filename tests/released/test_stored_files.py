"""The checkpoints and fields that were once stored still open, and give the same numbers."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

import lhmc_cli as lhmc
from tests.helpers.kinds_of_run import WITH_ARRAYS
from tests.helpers.recordings import assert_same_rows
from tests.helpers.tools import ROOT, call
from tests.released import cases
from tests.released.record import SERIES

STORED = ROOT / "tests" / "formats" / "4"


@pytest.mark.parametrize("name", cases.CHECKPOINTS)
def test_a_checkpoint_goes_on_to_the_recorded_series(name):
    """A stored checkpoint of four measurements resumes to the eight that its release wrote."""
    case = f"{name}-checkpoint"
    cases.write_inputs(case)
    shutil.copy(STORED / f"{name}.ckpt", "run.ckpt")
    resumed = call(f"{cases.command(case)} --checkpoint run.ckpt")
    assert "resuming" in resumed.err
    assert_same_rows(resumed.rows, SERIES / f"{case}.csv")
    if "--save-field" in cases.command(case):  # the first two fields come from the checkpoint
        files = " ".join(f"cfg.{sweep:08}.nersc" for sweep in (10, 20, 30, 40))
        plaquettes = call(f"lhmc-measure {files}").column("plaquette")
        assert plaquettes == pytest.approx(resumed.column("plaquette")[1::2], abs=1e-12)


@pytest.mark.parametrize(
    ("name", "observable", "values"),
    [
        ("su3.00000005.nersc", "plaquette", [0.3384279058327476]),
        ("su3.00000010.nersc", "plaquette", [0.41925036149324824]),
        ("su3.ildg", "plaquette", [0.41925036149324824]),
        ("final.npz", "mag", [2.2615683330026903, -1.9898013625051434]),
        ("fields.npz", "energy", [11.450998546935, 8.998185703881, 11.15524688117, 6.817714238121]),
    ],
)
def test_a_stored_field_has_the_values_that_its_run_measured(name, observable, values):
    measured = call(f"lhmc-measure {STORED / name} -o {observable}")
    assert measured.column(observable) == pytest.approx(values, abs=1e-11)


@pytest.mark.parametrize(
    ("stored", "name", "observable", "values", "sweep"),
    [
        ("su3.00000010.nersc", "su3.nersc", "plaquette", [0.5683772147056272], 15),
        ("su3.00000010.ildg", "su3.ildg", "plaquette", [0.5683772147056272], 15),
        ("phi4.npz", "phi4.npz", "mag", [0.8918323680571418, -0.015528647529336132], 3),
    ],
)
def test_a_field_that_records_its_run_can_be_appended_to(stored, name, observable, values, sweep):
    """The stored field keeps its values, and ``--append`` takes its run and sweep count from it."""
    shutil.copy(STORED.with_name("with-provenance") / stored, stored)
    measured = call(f"lhmc-measure {stored} -o {observable}")
    assert measured.column(observable) == pytest.approx(values, abs=1e-11)
    appended = call(f"lhmc-simulate --append -n 1 --seed 2 --save-every 1 --save-field {name}")
    assert appended.column("sweep").tolist() == [sweep] * len(values)


def test_the_stored_fields_of_a_run_of_hmc_keep_their_values_and_their_integrator():
    shutil.copy(STORED.with_name("with-provenance") / "hmc.npz", "hmc.npz")
    measured = call("lhmc-measure hmc.npz -o mag")
    assert measured.column("mag") == pytest.approx([-1.202619025823672, 0.297640787014296])
    [row] = call("lhmc-simulate --append -n 1 --seed 2 --save-every 1 --save-field hmc.npz").rows
    assert [row[name] for name in ("scheme", "trajectory", "steps", "sweep")] == [
        "hmc",
        "2.0",
        "5",
        "3",
    ]


def test_a_stored_sampler_with_a_mixture_and_a_helper_has_its_exact_values():
    """Each step redraws one of two variables, so any correlation halves in a step, and A is 1."""
    result = call(f"lhmc-exact {STORED.with_name('samplers')}/mixture.npz -o mag,phi2")
    assert result.column("A") == pytest.approx([1, 1]) and result.rows[0]["m"] == "0.5"


def test_fields_from_python_keep_their_graph_source_order_and_move():
    run, fields = lhmc.read_field(STORED.with_name("from-python") / "graph.npz")
    expected = lhmc.make_run(**WITH_ARRAYS[0])
    assert replace(run, extra_moves=()) == expected and run.columns()["move"] == "keep"
    assert fields.tolist() == np.arange(14.0).reshape(2, 7).tolist()


@pytest.mark.parametrize(
    ("ending", "precision"), [("nersc", 1e-12), ("ildg", 1e-12), ("milc", 1e-7)]
)
def test_a_stored_field_of_su4_has_the_plaquette_that_its_run_measured(ending, precision):
    measured = call(f"lhmc-measure {STORED.with_name('su4')}/su4.{ending}")
    assert measured.column("plaquette") == pytest.approx([0.3005778983487052], abs=precision)
