"""Check the simulation of O(N) spins against a slow update, exact results and another program.

The statistical checks allow four standard errors, so a correct program would fail with about one
set of seeds in 200.
"""

import csv
import math
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.special import ive
from scipy.stats import ncx2

from lhmc_cli.analysis import estimate
from lhmc_cli.model import make_run
from lhmc_cli.simulate import pilot_best, simulate
from lhmc_cli.simulate.engines.edge_list import EdgeListEngine
from lhmc_cli.simulate.engines.spin_maps import tabulate_spin_maps
from lhmc_cli.simulate.jobs import Job
from lhmc_cli.simulate.kernels.spins import MAP_ROWS, MAP_SEGMENTS
from lhmc_cli.simulate.start import first_state
from tests.helpers import noise_kernels as noise
from tests.helpers.pulls import mean_agrees
from tests.helpers.tools import call, refuses

REFERENCE_FILE = Path(__file__).with_name("spins.csv")
REFERENCE_ROWS = list(csv.DictReader(REFERENCE_FILE.read_text().splitlines()))
agrees_within_4_errors = partial(mean_agrees, max_pull=4)


def mean_cosine(N, kappa):
    """Return ⟨cos θ⟩ for a spin of N components with the weight exp(κ cos θ)."""
    return ive(N / 2, kappa) / ive(N / 2 - 1, kappa)


class SlowSpinUpdate:
    """This class updates one spin in a local field h of size κ, without the kernel.

    The spin's angle θ to h is mapped to the length r of a vector u that is perpendicular to h.
    That vector is updated as a unit Gaussian and mapped back, and a Metropolis test follows. Only
    the table of the map comes from the package.
    """

    def __init__(self, N, kappa):
        """Take the map for this κ from the table, as tan(θ/2) at evenly spaced radii."""
        table, _, spacing = tabulate_spin_maps(N)
        S2 = 1 + 2 * kappa / N
        row = int(MAP_ROWS - MAP_ROWS / S2)
        self.N, self.kappa = N, kappa
        self.radii = spacing * np.arange(MAP_SEGMENTS + 1)
        self.tangents = table.reshape(MAP_ROWS, -1)[row] / math.sqrt(S2)

    def radius(self, theta):
        """Return the radius r to which the angle θ is mapped."""
        return np.interp(np.tan(theta / 2), self.tangents, self.radii)

    def angle(self, r):
        """Return the angle θ that is mapped to the radius r."""
        return 2 * np.arctan(np.interp(r, self.radii, self.tangents))

    def jacobian(self, r):
        """Return the area on the sphere that corresponds to a unit volume of u at the radius r."""
        slope = (self.angle(r + 1e-7) - self.angle(r - 1e-7)) / 2e-7
        return (np.sin(self.angle(r)) / r) ** (self.N - 2) * slope

    def acceptance(self, r, new_r):
        """Return the probability that a move from the radius r to ``new_r`` is accepted."""

        def weight(r):
            """Return the true density of u, divided by that of a unit Gaussian."""
            return np.exp(self.kappa * np.cos(self.angle(r)) + r * r / 2) * self.jacobian(r)

        return np.minimum(1, weight(new_r) / weight(r))

    def update(self, spin, axis, zeta, normals, uniform):
        """Return the new spin, given the direction of h, N normal numbers and a uniform one."""

        def perpendicular(x):
            """Return the part of a vector that is perpendicular to h."""
            return x - (x @ axis) * axis

        r = self.radius(math.acos(spin @ axis))
        u = r * perpendicular(spin) / np.linalg.norm(perpendicular(spin))
        u = (1 - zeta) * u + math.sqrt(zeta * (2 - zeta)) * perpendicular(normals)
        new_r = np.linalg.norm(u)
        theta = self.angle(new_r)
        proposed = math.cos(theta) * axis + math.sin(theta) * u / new_r
        return proposed if uniform < self.acceptance(r, new_r) else spin


@pytest.mark.parametrize(("N", "kappa"), [(2, 0), (2, 1.5), (3, 0.4), (3, 5), (8, 12)])
def test_the_slow_update_is_in_detailed_balance(N, kappa):
    """The probability that flows out of a polar cap equals that which flows in, by quadrature.

    The sphere is cut into shells of r. The density of a proposal comes from those shells, and not
    from ``jacobian``, which is therefore checked too.
    """
    slow = SlowSpinUpdate(N, kappa)
    zeta = 1.6
    r_edges = np.linspace(1e-9, slow.radii[200], 801)
    r = (r_edges[1:] + r_edges[:-1]) / 2
    theta_edges = slow.angle(r_edges)
    theta = (theta_edges[1:] + theta_edges[:-1]) / 2
    shell_weight = np.exp(kappa * np.cos(theta)) * np.sin(theta) ** (N - 2) * np.diff(theta_edges)

    # The proposed r², in units of the noise's variance, has a noncentral χ² distribution.
    variance = zeta * (2 - zeta)
    noncentrality = (1 - zeta) ** 2 * r[:, None] ** 2 / variance
    proposal = np.diff(ncx2.cdf(r_edges**2 / variance, N - 1, noncentrality))
    flow = shell_weight[:, None] * proposal * slow.acceptance(r[:, None], r)
    for cap in (100, 250, 400):
        assert flow[:cap, cap:].sum() == pytest.approx(flow[cap:, :cap].sum(), rel=1e-3)


@pytest.mark.parametrize(
    ("N", "options"),
    [
        (3, {"L": (8, 12), "scheme": "even-odd", "source": 0.3}),
        (2, {"L": (3, 5), "boundary": "open"}),
        (7, {"graph": 1.5 * (1 - np.eye(5))}),
    ],
)
@pytest.mark.parametrize("zeta", [0.7, 1.9, 2])
def test_the_kernel_against_the_slow_update(N, options, zeta):
    """One sweep of the kernel equals the slow update of every spin, fed with the same noise."""
    run = make_run(spins=N, beta=0.8, zeta=zeta, **options)
    before = first_state(Job(run, (), range(1), 1, "hot", 0, 1))
    engine = EdgeListEngine(run, 1, ())
    after, _ = engine.advance(run, before, 1)

    # The kernel draws normal numbers for each component in turn, and then the uniform ones.
    spins = before.fields.reshape(-1, N).copy()
    generators = before.generators.copy()
    random_numbers = np.zeros((N + 1, 128))
    for row in random_numbers[:N]:
        noise.normals(generators, row, len(spins))
    noise.uniforms(generators, random_numbers[N], len(spins))

    weights = run.geometry.edges(run.lattice).matrix().toarray()
    for x in run.order():
        h = 0.8 * weights[x] @ spins + options.get("source", 0) * np.eye(N)[0]
        kappa = np.linalg.norm(h)
        *normals, uniform = random_numbers[:, engine.position_of_site[x]]
        slow = SlowSpinUpdate(N, kappa)
        spins[x] = slow.update(spins[x], h / kappa, zeta, np.array(normals), uniform)
    assert after.fields.reshape(-1, N) == pytest.approx(spins, abs=1e-7)


@pytest.mark.parametrize("row", REFERENCE_ROWS, ids=lambda row: f"{row['spins']}-{row['L']}")
@pytest.mark.parametrize("moves", [{}, {"zeta": "3x2", "clusters": True}], ids=["auto", "clusters"])
def test_means_agree_with_an_independent_program(row, moves):
    """The means of M², M⁴ and the product of neighbouring spins agree with those in spins.csv."""
    N, d, L, beta = int(row["spins"]), int(row["d"]), int(row["L"]), float(row["beta"])
    run = make_run(spins=N, d=d, L=L, beta=beta, scheme="even-odd", **moves)
    n = 8000 if L < 64 else 2000
    series = simulate(run, "mag2,mag4,energy", n=n, seed=1, start="cold", discard=200)
    series["link"] = -series.pop("energy") / (beta * d * L**d)
    for name, values in series.items():
        expected, error = float(row[name]), float(row[f"{name}_err"])
        assert agrees_within_4_errors(estimate(values), expected, error), name


@pytest.mark.parametrize(
    ("N", "beta", "moves"),
    [
        (2, 1.0, {"zeta": 1.5}),
        (3, 2.0, {"zeta": 0.6, "scheme": "random"}),
        (5, 30.0, {"zeta": "2/1.2", "scheme": "symmetric"}),
        (16, 9.0, {"zeta": 1.7, "clusters": True}),
    ],
)
@pytest.mark.long
def test_the_open_chain(N, beta, moves):
    """An open chain has the exact ⟨s_x·s_y⟩ = u^|x − y|, where u is the ⟨cos θ⟩ of one link."""
    run = make_run(spins=N, beta=beta, L=6, boundary="open", **moves)
    u = mean_cosine(N, beta)
    series = simulate(run, "mag2,energy", n=40_000, seed=2, start="hot", discard=500)
    distances = np.abs(np.arange(6) - np.arange(6)[:, None])
    assert agrees_within_4_errors(estimate(series["energy"]), -5 * beta * u)
    assert agrees_within_4_errors(estimate(series["mag2"]), np.sum(u**distances) / 6)


@pytest.mark.parametrize("moves", [{}, {"zeta": 2, "clusters": True}])
@pytest.mark.parametrize("h", [0, -1.5])
def test_spins_without_neighbours_feel_the_source_alone(h, moves):
    """The magnetisation at β = 0 is √V = 2 times the mean of one spin in the field h."""
    run = make_run(spins=3, beta=0, L=4, source=h, **moves)
    series = simulate(run, "mag,energy", n=20_000, seed=3, start="cold", discard=10)
    mean_spin = mean_cosine(3, abs(h)) * np.sign(h) if h else 0
    assert agrees_within_4_errors(estimate(series["mag"]), 2 * mean_spin)
    assert series["energy"] == pytest.approx(-2 * h * series["mag"])


def test_frustrated_links_with_and_without_clusters():
    """Three spins with couplings of both signs have the mean action of reweighted random spins."""
    Q = sparse.csr_array([[0, 1, -1.0], [1, 0, -0.5], [-1, -0.5, 0]])
    spins = np.random.default_rng(4).normal(size=(400_000, 3, 3))
    spins /= np.linalg.norm(spins, axis=2, keepdims=True)
    S = np.einsum("nxc,xy,nyc->n", spins, Q.toarray(), spins) / 2
    expected = np.average(S, weights=np.exp(-S))
    for moves in ({"zeta": 1.3}, {"zeta": 2, "clusters": True}):
        run = make_run(spins=3, beta=1, precision=Q, **moves)
        energy = simulate(run, "energy", n=30_000, seed=4, start="hot")["energy"]
        assert agrees_within_4_errors(estimate(energy), expected, error=0.004)


@pytest.mark.parametrize(("N", "beta"), [(2, 0.65), (3, 1.05), (8, 2.8), (16, 6), (3, 1e6)])
def test_nearly_all_is_accepted_even_after_a_hot_start(N, beta):
    run = make_run(spins=N, beta=beta, d=2, L=16, zeta="0.5/1/1.9", scheme="even-odd")
    assert simulate(run, "accept", n=200, seed=1, start="hot", discard=20)["accept"].mean() > 0.99


@pytest.mark.long
def test_observables_against_the_saved_field():
    """The observables after 3000 reflections equal those that NumPy finds in the saved field."""
    names = "mag,abs-mag,stag2,site:5,corr:1/2,mode:1/0,slice:1,energy"
    line = "lhmc-simulate --spins 4 --beta 1 -L 8x12 -s random-lex -z 2 --start hot --seed 1"
    [row] = call(f"{line} -o {names} -n 1 --every 3000 --save-field f.npz").rows
    spins = np.load("f.npz")["field"][0]
    assert np.linalg.norm(spins, axis=2) == pytest.approx(1, abs=1e-15)

    V = 96
    modes = np.fft.fft2(spins, axes=(0, 1)) / math.sqrt(V)
    power = np.sum(np.abs(modes) ** 2, axis=2)
    slices = spins.sum(axis=0)
    expected = {
        "mag": modes[0, 0, 0].real,
        "abs-mag": math.sqrt(power[0, 0]),
        "stag2": power[4, 6],
        "site:5": spins[0, 5, 0],
        "corr:1/2": np.sum(spins * np.roll(spins, (1, 2), (0, 1))) / V,
        "mode:1/0": power[1, 0],
        "slice:1": np.sum(slices * np.roll(slices, 1, 0)) / V,
        "energy": -np.sum(spins * (np.roll(spins, 1, 0) + np.roll(spins, 1, 1))),
    }
    assert {name: float(row[name]) for name in names.split(",")} == pytest.approx(expected)

    # Reflections keep the energy, so it is the same after 3000 more of them.
    [later_row] = call(f"{line} -o energy -n 1 --every 3000 --discard 1").rows
    assert float(later_row["energy"]) == pytest.approx(expected["energy"])


def test_a_table_of_runs_threads_and_checkpoints_give_one_series():
    """The output is the same after a checkpoint, and when the runs come from lhmc-acf's table."""
    line = "lhmc-simulate --spins 3 -d 2 -L 8 --beta 0,1 -s even-odd --chains 2 --seed 1"
    whole = call(f"{line} -n 40 -j 2")
    assert list(whole.rows[0])[3:6] == ["spins", "beta", "mu"] and whole.rows[0]["mu"] == "inf"
    call(f"{line} -n 15 -j 1 --checkpoint run.ckpt")
    assert call(f"{line} -n 40 --checkpoint run.ckpt").raw == whole.raw
    Path("series.csv").write_bytes(whole.raw)
    Path("runs.csv").write_bytes(call("lhmc-acf series.csv").raw)
    assert call("lhmc-simulate runs.csv --chains 2 --seed 1 -n 40").raw == whole.raw


def test_mu_is_the_mass_at_infinite_N():
    """The mass μ and the coupling β are related by the gap equation β/N = ⟨1/(p̂² + μ²)⟩."""
    run = make_run(spins=5, d=2, L=6, mu=0.4)
    assert run.spins.beta / 5 == pytest.approx(np.mean(1 / run.lattice.eigenvalues(0.4)))
    assert make_run(spins=5, d=2, L=6, beta=run.spins.beta).mass == pytest.approx(0.4)


@pytest.mark.long
def test_best_takes_more_reflections_at_a_longer_correlation_length():
    hot, cold = (make_run(spins=3, d=2, L=48, beta=beta, scheme="even-odd") for beta in (0.2, 1.5))
    assert pilot_best(hot).sweeps <= 3 < pilot_best(cold).sweeps


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("exact --spins 3 --beta 1", "lhmc-simulate"),
        ("exact --spins 3 --beta 1 -L 4 -z best", "lhmc-simulate"),
        ("matrix --spins 3 --beta 1 -L 4", "lhmc-simulate"),
        ("simulate --spins 1 --beta 1 -L 4", "between 2 and"),
        ("simulate --spins 3 --beta -1 -L 4", "between 0 and"),
        ("simulate --spins 3 -L 4", "--beta or --mu"),
        ("simulate --beta 1 -L 4", "--spins N"),
        ("simulate --spins 3 --beta 1 -m 1 -L 4", "leave out -m"),
        ("simulate --spins 3 --beta 1 --mu 1 -L 4", "one of them"),
        ("simulate --spins 3 --beta 1 -L 4 -o phi2", "length 1"),
    ],
)
def test_refusals(line, words):
    refuses(f"lhmc-{line}", words)
