"""Check the simulation of φ⁴ theory against known answers.

A correct program misses by 4.5 standard errors once in 10⁵ checks. This file has about 140 such
checks, so it would fail with about one seed in 700.
"""

import csv
from pathlib import Path

import numpy as np
import pytest

from lhmc_cli.analysis import derive, estimate
from lhmc_cli.model import make_run
from lhmc_cli.simulate import pilot_best, pilots, simulate, warm_up
from tests.helpers.brute import random_graph
from tests.helpers.pulls import mean_agrees
from tests.helpers.tools import ROOT, call, refuses

REFERENCE_FILE = ROOT / "tests" / "simulate" / "phi4.csv"
REFERENCE_ROWS = list(csv.DictReader(REFERENCE_FILE.read_text().splitlines()))
# Schaich and Loinaz published values for this lattice and these couplings.
PUBLISHED_POINT = {"d": 2, "L": 32, "m2": -0.7, "lam": 0.5, "zeta": 1.9}


@pytest.mark.parametrize("clusters", [False, True])
@pytest.mark.parametrize("row", REFERENCE_ROWS, ids=lambda row: " ".join(list(row.values())[:3]))
def test_means_agree_with_the_transfer_matrix(row, clusters):
    """The means on a ring agree with those in phi4.csv, which come from the transfer matrix."""
    run = make_run(L=row["L"], m2=row["m2"], lam=row["lambda"], zeta=1.3, clusters=clusters)
    for name, series in simulate(run, "phi2,phi4,mag2,energy", n=20_000, chains=8, seed=1).items():
        assert mean_agrees(estimate(series), float(row[name])), name


@pytest.mark.parametrize(
    "scheme",
    [
        "even-odd",
        "random",
        pytest.param("random-lex", marks=pytest.mark.long),
        "local-lex:2",
        "symmetric",
        "colour",
    ],
)
def test_every_scheme_with_interleaving(scheme):
    """Every scheme gives the transfer matrix's means when sweeps at ζ_c and ζ = 1 alternate."""
    point = ("16", "0", "1")
    [row] = [row for row in REFERENCE_ROWS if (row["L"], row["m2"], row["lambda"]) == point]
    run = make_run(L=16, m2=0, lam=1, scheme=scheme, zeta="c/1")
    for name, series in simulate(run, "phi4,mag2,energy", n=30_000, seed=1).items():
        assert mean_agrees(estimate(series), float(row[name])), name


@pytest.mark.long
@pytest.mark.parametrize(
    ("geometry", "m2", "lam"),
    [
        ({"L": "16x16"}, 1, 1e-12),
        ({"L": "16x16"}, -1, 1e-4),
        ({"L": "16x16"}, -4, 4),
        ({"L": "16x16"}, -4e5, 1e6),
        ({"L": "6x6x6"}, -1, 1),
        ({"L": "4x4x4x4"}, 0, 3),
        ({"L": "12x9", "boundary": "open"}, -0.7, 0.5),
        ({"graph": random_graph(60, seed=1)}, -0.5, 1),
    ],
)
def test_the_mean_action(geometry, m2, lam):
    """The identity ⟨S⟩/V + λ⟨φ⁴⟩/4 = ½ holds from a nearly free field to the Ising limit."""
    run = make_run(m2=m2, lam=lam, zeta=1.5, **geometry)
    series = simulate(run, "energy,phi4,accept", n=8000, seed=1)
    left_side = series["energy"] / run.lattice.volume + lam / 4 * series["phi4"]
    assert mean_agrees(estimate(left_side), 0.5)
    assert series["accept"].mean() > 0.95


def test_the_values_of_schaich_and_loinaz():
    """The mean |M|, the action and the Binder cumulant U agree with the published values.

    Their U has no error. At the statistics of their |M| it would be 0.007.
    """
    series = simulate(
        make_run(**PUBLISHED_POINT), "abs-mag,mag2,mag4,energy,accept", n=100_000, seed=1
    )
    assert mean_agrees(estimate(series["abs-mag"] / 32), 0.4346, 0.0064)
    assert mean_agrees(estimate(series["energy"] / 1024), 0.3590, 0.0010)
    assert mean_agrees(derive("1 - mag4 / (3 * mag2**2)", series), 0.524, 0.007)
    assert series["accept"].mean() > 0.995


def test_the_first_measurement_is_in_equilibrium():
    """The first measurements of 160 chains have the same mean as one long chain."""
    run = make_run(**PUBLISHED_POINT | {"L": 16})
    first = simulate(run, "abs-mag", n=1, chains=160, seed=1)["abs-mag"]
    later = estimate(simulate(run, "abs-mag", n=50_000, seed=2)["abs-mag"])
    assert mean_agrees(later, first.mean(), first.std() / 160**0.5)


@pytest.mark.parametrize("lam", [1e-4, 1e-8])
@pytest.mark.parametrize("start", ["cold", "hot"])
def test_no_site_is_left_behind_when_the_field_rolls_into_a_distant_well(start, lam):
    """The field reaches the wells at φ² = 1/λ, although at small λ they are far from its start."""
    run = make_run(d=2, L=16, m2=-1, lam=lam, zeta=1.9)
    series = simulate(run, "phi2,accept", n=500, discard=2500, seed=1, start=start)
    assert series["accept"].mean() > 0.99
    assert series["phi2"].mean() > 0.6 / lam  # 1/λ in one domain, and 0.7/λ in two


def test_no_coupling_is_the_free_field():
    free = call("lhmc-simulate -L 12 -m 0.5 -n 50 --seed 1")
    uncoupled = call("lhmc-simulate -L 12 --m2 0.25 --lambda 0 -n 50 --seed 1")
    assert np.array_equal(free.column("mag2"), uncoupled.column("mag2"))


def test_threads_and_checkpoints_leave_the_series_alone():
    line = "lhmc-simulate -d 2 -L 8 --m2 -0.7 --lambda 0.5 --chains 9 --seed 4"
    whole = call(f"{line} -n 300 -j 1")
    assert "thermalising for" in whole.err
    call(f"{line} -n 100 -j 2 --checkpoint run.ckpt")
    assert call(f"{line} -n 300 -j 2 --checkpoint run.ckpt").raw == whole.raw
    refuses(f"{line.replace('0.5', '0.6')} --checkpoint run.ckpt", "run.ckpt")


def test_pilot_runs_find_a_good_zeta():
    """The ζ that the pilot runs choose has a τ_int within 15% of the best of four fixed values."""

    def measure_tau_int(run):
        """Return the τ_int of mag2 in a long chain."""
        return estimate(simulate(run, n=100_000, seed=1)["mag2"]).tau_int

    options = {"d": 2, "L": 8, "m2": -0.5, "lam": 0.5, "scheme": "even-odd"}
    tuned_tau = measure_tau_int(pilot_best(make_run(**options)))
    fixed_taus = [measure_tau_int(make_run(**options, zeta=zeta)) for zeta in (1.2, 1.5, 1.7, 1.9)]
    assert tuned_tau < 1.15 * min(fixed_taus)


def test_the_hartree_mass_solves_its_equation():
    """The mass obeys μ² = m² + 3λ⟨φ²⟩ with the free field's ⟨φ²⟩, and giving μ recovers m²."""
    run = make_run(L=64, m2=-0.3, lam=0.4)
    propagator = 1 / (run.mass**2 + 4 * np.sin(np.pi * np.arange(64) / 64) ** 2)
    assert run.mass**2 == pytest.approx(-0.3 + 3 * 0.4 * propagator.mean(), rel=1e-8)
    assert make_run(L=64, mu=run.mass, lam=0.4).m2 == pytest.approx(-0.3, rel=1e-8)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("lhmc-exact --m2 1 --lambda 1", "lhmc-simulate"),
        ("lhmc-exact -L 8 --m2 1 --lambda 1 -z best", "lhmc-simulate"),
        ("lhmc-matrix -L 8 --m2 1 --lambda 1", "lhmc-simulate"),
        ("lhmc-exact -L 8 -m 1 -o phi4", "lhmc-simulate"),
        ("lhmc-simulate -L 8 --m2 -1", "--lambda"),
        ("lhmc-simulate -L 8 -m 1 --lambda -1", "lambda must lie"),
        ("lhmc-simulate -L 8 -m 1 --m2 1", "--m2"),
        ("lhmc-simulate -L 8 --m2 -1 --lambda 1e-100", "lambda must be at least"),
    ],
)
def test_refusals(command, words):
    refuses(command, words)


def test_the_default_is_sound_in_the_ordered_phase():
    """Deep in the ordered phase the default ζ gives the right mean, while ζ_c freezes the chain.

    Both tools flag the frozen chain. Near the critical point the default is still ζ_c.
    """
    line = "lhmc-simulate -d 2 -L 16 --m2 -1 --lambda 0.01 -o abs-mag --seed 1"
    Path("auto.csv").write_bytes(call(line).raw)
    [row] = call("lhmc-acf auto.csv").rows
    assert abs(float(row["mean"]) - 159.538) < 4.5 * float(row["mean_err"]) < 0.05
    frozen = call(f"{line} -z c")
    Path("c.csv").write_bytes(frozen.raw)
    assert "to relax" in frozen.err
    assert "frozen" in call("lhmc-acf c.csv").rows[0]["flag"]
    assert make_run(**PUBLISHED_POINT | {"zeta": "auto"}) == make_run(
        **PUBLISHED_POINT | {"zeta": "c"}
    )


def test_a_warm_up_that_is_too_short_for_the_lattice_gets_clusters(monkeypatch):
    """Clusters are added to a short warm-up near the critical point, and not far from it.

    The warm-up is cut to 200 sweeps, as if the pilot runs on smaller lattices had missed that the
    run is critical.
    """
    monkeypatch.setattr(warm_up, "local_warm_up_sweeps", lambda run, pilots: (200, True))
    line = "lhmc-simulate -d 2 -L 128 --lambda 0.5 -s even-odd -n 1 --seed 1"
    critical = call(f"{line} --m2 -0.721")
    disordered = call(f"{line} --m2 -0.3")
    assert "steps with clusters and 200 sweeps" in critical.err and "--clusters" in critical.err
    assert "thermalising for 200 sweeps" in disordered.err and "clusters" not in disordered.err


def test_links_that_pull_harder_than_the_diagonal():
    """Two sites whose precision matrix is not positive definite have the ⟨φ²⟩ of a quadrature."""
    run = make_run(precision=[[1, -10], [-10, 1]], m2=0, lam=0.1, zeta=1.9)
    series = simulate(run, "phi2,accept", n=20_000, seed=1)
    x = np.linspace(8, 11, 600)  # the grid covers one of two wells, which are mirror images
    sum_of_squares = x[:, None] ** 2 + x**2
    action = sum_of_squares / 2 - 10 * np.outer(x, x) + 0.025 * (x[:, None] ** 4 + x**4)
    expected = np.average(sum_of_squares / 2, weights=np.exp(action.min() - action))
    assert mean_agrees(estimate(series["phi2"]), expected)
    assert series["accept"].mean() > 0.99


def test_a_checkpoint_keeps_the_pilots(monkeypatch):
    """A resumed run takes the results of its pilot runs from the checkpoint, and repeats none."""
    line = (
        "lhmc-simulate -d 2 -L 8 --m2 -0.7 --lambda 0.5 -z best --clusters --seed 1 --checkpoint a"
    )
    first = call(f"{line} -n 20")
    monkeypatch.setattr(pilots, "_answer_cache", {})
    monkeypatch.delattr(pilots.PilotRunner, "run_chain")
    assert call(f"{line} -n 40").rows[:20] == first.rows


def test_the_bare_mass_of_a_large_graph_is_exact():
    """A Hartree mass gives the same m² on a large grid and on that grid given as a graph."""
    grid = make_run(d=2, L=56, boundary="open", mu=0.05, lam=0.5)
    weights = grid.geometry.edges(grid.lattice).matrix()
    assert make_run(graph=weights, mu=0.05, lam=0.5).m2 == pytest.approx(grid.m2, rel=1e-8)
