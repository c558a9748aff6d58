"""Check cluster updates and external sources against exact results.

Some 60 statistical checks allow 4.5 standard errors each, so a correct program would fail with
about one seed in 2500.
"""

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from lhmc_cli.analysis import estimate
from lhmc_cli.exact import integrated
from lhmc_cli.model import make_run
from lhmc_cli.simulate import simulate
from lhmc_cli.simulate.start import first_state
from lhmc_cli.simulate.state import State
from lhmc_cli.simulate.stepper import step
from tests.helpers.brute import box, random_graph
from tests.helpers.jobs import first_job
from tests.helpers.pulls import mean_agrees
from tests.helpers.tools import call, refuses


@pytest.mark.parametrize(
    "geometry",
    [{"L": (24, 21)}, {"L": (5, 6, 7)}, {"graph": random_graph(200, seed=1)}],
    ids=["sheet", "solid", "graph"],
)
def test_clusters_are_the_components_of_like_signs(geometry):
    """Two sites flip together in 40 trials just if a path of sites with their sign connects them.

    The field is so large that all neighbours of like sign are bonded, and ζ is so small that the
    sweep changes no sign. Every trial starts from the same field, with new noise.
    """
    run = make_run(m=1, zeta=1e-12, clusters=True, **geometry)
    job = first_job(run, ["mag"], 1, start="hot")
    weights = run.geometry.edges(run.lattice).matrix().toarray()
    start = first_state(job)
    signs = np.sign(start.fields[0])
    _, component = connected_components(weights * (np.outer(signs, signs) > 0))

    state = State(0, 1e4 * signs[None], start.generators)
    flips = []
    for _ in range(40):
        after, _ = step(job, state, 1)
        flips.append(np.sign(after.fields[0]) * signs)
        state = State(0, state.fields, after.generators)
    always_together = np.transpose(flips) @ np.array(flips) == 40
    assert np.array_equal(always_together, component[:, None] == component)


@pytest.mark.parametrize("clusters", [False, True])
@pytest.mark.parametrize("scheme", ["lex", pytest.param("random", marks=pytest.mark.long)])
def test_a_frustrated_triangle_with_a_source(scheme, clusters):
    """Three sites of φ⁴ theory with couplings of both signs have the means of a quadrature."""
    Q = np.array([[1, -1, 0.5], [-1, 2, -0.7], [0.5, -0.7, 1]])
    h = np.array([0.6, 0, -0.3])
    phi = np.array(np.meshgrid(*[np.linspace(-5, 5, 61)] * 3)).reshape(3, -1)
    action = np.sum(phi * (Q @ phi - 1.5 * phi), 0) / 2 + np.sum(phi**4, 0) / 4 - h @ phi
    run = make_run(precision=Q, m2=-1.5, lam=1, source=h, clusters=clusters, scheme=scheme)
    series = simulate(run, "site:0,site:2,energy", n=50_000, seed=1)
    for simulated, on_grid in zip(series.values(), (phi[0], phi[2], action), strict=True):
        assert mean_agrees(estimate(simulated), np.average(on_grid, weights=np.exp(-action)))


@pytest.mark.parametrize(
    "options", [{}, {"scheme": "symmetric"}, {"scheme": "random"}, {"boundary": "fixed"}], ids=str
)
def test_a_gaussian_field_with_a_mean(options):
    """A free field with a source h has the mean Q⁻¹h, and the exact action and autocorrelations."""
    h = np.random.default_rng(1).normal(0.3, 0.5, 12)
    run = make_run(L="3x4", m=0.6, zeta=1.4, source=h, **options)
    mean = np.linalg.solve(box((3, 4), run.geometry.kind) + 0.36 * np.eye(12), h)
    series = simulate(run, "site:5,energy,mag2,phi2+mag", n=200_000, seed=1)
    assert mean_agrees(estimate(series["site:5"]), mean[5])
    assert mean_agrees(estimate(series["energy"]), 6 - h @ mean / 2)
    for name, values in series.items():
        result = estimate(values)
        assert abs(result.A - integrated(run, name)) < 4.5 * result.A_err, name


@pytest.mark.long
def test_a_source_moves_with_the_origin_under_random_lex():
    """An uneven source gives the mean Q⁻¹h, although each sweep starts from a random origin."""
    h = np.arange(16.0) % 3
    run = make_run(L=16, m=1, source=h, scheme="random-lex")
    series = simulate(run, "site:2", n=50_000, seed=1)
    mean = np.linalg.solve(box((16,), "periodic") + np.eye(16), h)
    assert mean_agrees(estimate(series["site:2"]), mean[2])


def test_the_options_pass_through_tables_threads_and_checkpoints():
    """The output records the source and the clusters, and survives threads and a checkpoint.

    A checkpoint of another source is refused, and so is the exact abs-mag of a run with a source.
    """
    line = (
        "lhmc-simulate -d 2 -L 8 --m2 -0.7 --lambda 0.5 --source 0.1 --clusters --chains 9 --seed 4"
    )
    whole = call(f"{line} -n 60 -j 1")
    assert [whole.rows[0][name] for name in ("source", "clusters")] == ["0.1", "true"]
    call(f"{line} -n 20 -j 2 --checkpoint run.ckpt")
    assert call(f"{line} -n 60 -j 2 --checkpoint run.ckpt").raw == whole.raw
    refuses(f"{line.replace('0.1', '0.2')} --checkpoint run.ckpt", "the source is 0.1 there")
    refuses("lhmc-exact -L 8 -m 1 --source 1 -o abs-mag", "lhmc-simulate")
