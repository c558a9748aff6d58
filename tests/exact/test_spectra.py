"""These tests check the poles of C(t), the exponential times, and the search for the best ζ."""

import math

import numpy as np
import pytest

from lhmc_cli import Refused
from lhmc_cli.exact import autocorrelation, best, exponential_time, integrated, poles
from lhmc_cli.model import make_run
from tests.helpers.brute import Brute

SCHEMES = ["lex", "even-odd", "random-lex", "random", "local-lex:2"]


def C_from_poles(expansion, lags):
    """Return C(t) for t = 0…lags, by summing the terms a · binomial(t, k) · b^(t − k)."""
    terms = list(zip(expansion.a, expansion.b, expansion.power.tolist(), strict=True))
    return [
        sum(a * math.comb(t, k) * b ** max(t - k, 0) for a, b, k in terms) for t in range(lags + 1)
    ]


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("zeta", [1, 1.6, "exp", "1.8/1.2"])
@pytest.mark.parametrize("L", ["8", "4x4"])
def test_poles_give_back_C(scheme, zeta, L):
    """The sum over the poles matches C(t) as it is computed directly."""
    run = make_run(scheme=scheme, L=L, m=0.5, zeta=zeta)
    names = ["mag", "mag2+stag", "energy"]
    if scheme == "even-odd":
        names.append("mag4")
    for name in names:
        from_poles = C_from_poles(poles(run, name), 30)
        assert from_poles == pytest.approx(autocorrelation(run, name, lags=30), abs=1e-9)


def test_even_odd_poles_at_zeta_c():
    """The pole of mag and its amplitude match their closed forms.

    The amplitude is the paper's. The pole is the corrected one of docs/explanations/paper.md.
    """
    d, m = 2, 0.7
    expansion = poles(make_run(scheme="even-odd", d=d, m=m), "mag")
    assert expansion.b[1] == pytest.approx(d / (d**0.5 + 1j * m) ** 2)
    assert expansion.a[1] == pytest.approx(0.5 + 1j * m / (4 * d**0.5))
    assert C_from_poles(expansion, 1)[1] == pytest.approx(0.645151, abs=1e-6)


def test_the_double_root_at_exp_is_one_pole():
    """The two eigenvalues merge into ζ − 1 at ζ = exp, and give one pole of higher order."""
    run = make_run(scheme="even-odd", d=2, m=0.5, zeta="exp")
    for name, highest_power in [("mag", 1), ("mag2", 2)]:
        expansion = poles(run, name)
        assert expansion.power.tolist() == list(range(highest_power + 1))
        assert expansion.b == pytest.approx((run.zetas[0].value - 1) ** highest_power)


def test_continuous_spectra_have_no_poles():
    for name in ("energy", "abs-mag"):
        with pytest.raises(Refused, match="--lags"):
            poles(make_run(m=0.5, zeta=1.5), name)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("zetas", [[0.7], [1.3], [1.95], [1.9, 1.2]])
def test_exponential_times(scheme, zetas):
    """The chain's time matches brute force, and an observable's matches its slowest pole."""
    run = make_run(scheme=scheme, L="2x6", m=0.5, zeta="/".join(map(str, zetas)))
    brute = Brute(scheme, (2, 6), 0.5, zetas)
    radius = max(np.abs(np.linalg.eigvals(brute.mean(power))).max() for power in (1, 2))
    assert exponential_time(run) == pytest.approx(-1 / np.log(radius), rel=1e-8)
    for name in ("mag", "stag", "mag2", "mode:0/1"):
        slowest = np.abs(poles(run, name).b).max()
        assert exponential_time(run, name) == pytest.approx(-1 / np.log(slowest), rel=1e-8)


@pytest.mark.parametrize("scheme", ["even-odd", "random", "random-lex"])
@pytest.mark.parametrize("zeta", [1.2, "c", "1.9/1.5"])
def test_the_chains_time_at_infinite_volume(scheme, zeta):
    """The time at L = inf matches an extrapolation, since the correction is of order 1/L."""
    runs = [make_run(scheme=scheme, L=L, m=0.5, zeta=zeta) for L in ("inf", 512, 1024)]
    tau_inf, tau_512, tau_1024 = map(exponential_time, runs)
    assert tau_inf == pytest.approx(2 * tau_1024 - tau_512, rel=2e-3)


def test_the_secular_equation_against_eigenvalues():
    """A step of two equal random sweeps has half the exponential time of a step of one.

    The time comes from a secular equation for one sweep, and from eigenvalues for two.
    """
    tau_single = exponential_time(make_run(scheme="random", L=200, m=0.5, zeta=1.9), "energy")
    tau_double = exponential_time(make_run(scheme="random", L=200, m=0.5, zeta="1.9/1.9"), "energy")
    assert tau_single == pytest.approx(2 * tau_double, rel=1e-9)


def test_best_finds_the_known_minima():
    run = best(make_run(scheme="even-odd", d=2, m=0.01))
    assert run.zetas[0].gap == pytest.approx(0.007046, abs=5e-7)
    assert integrated(run) == pytest.approx(70.2116, abs=5e-5)
    assert best(make_run(m=0.001), "energy").zetas[0].value == pytest.approx(1.91441, abs=5e-6)
    assert integrated(best(make_run(m=1e-5, d=3))) == 0
    assert best(make_run(m=0.5, L=8), "mag").zetas[0].value == 2
    assert best(make_run(m=0.5, scheme="random")).zetas[0].value == 2


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("L", "m", "name"), [(8, 0.4, "mag2"), (6, 0.1, "stag2"), (16, 1.5, "mag+stag2")]
)
@pytest.mark.long
def test_best_beats_a_fine_grid(scheme, L, m, name):
    A_on_grid = [
        integrated(make_run(scheme=scheme, L=L, m=m, zeta=zeta), name)
        for zeta in np.arange(0.05, 2, 0.02)
    ]
    best_run = best(make_run(scheme=scheme, L=L, m=m), name)
    assert integrated(best_run, name) <= min(A_on_grid) + 1e-12


def test_best_takes_the_lower_of_two_minima():
    """The search finds the global minimum of an A(ζ) that has at least two local ones."""

    def run_at(zeta):
        """Return the run with this ζ, which is measured after every third sweep."""
        return make_run(scheme="even-odd", L=4, m=1, zeta=zeta, every=3)

    A = np.array([integrated(run_at(zeta)) for zeta in np.arange(1, 1.99, 0.005)])
    is_local_minimum = (A[1:-1] < A[:-2]) & (A[1:-1] < A[2:])
    assert np.sum(is_local_minimum) >= 2
    assert integrated(best(run_at(1))) <= A.min()
