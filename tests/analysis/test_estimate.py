"""The estimators on series with a known A. The comparison with the peers is in the benchmark."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lhmc_cli import LhmcError
from lhmc_cli.analysis import correlation, estimate
from lhmc_cli.analysis.diagnostics import burn_in
from lhmc_cli.analysis.series import lag_products
from tests.cases import OTHERS, TWELVE, ar1

# The RMS relative error of 2A + 1 that the best unclamped peer has at 100,000 points.
PEERS = [0.011, 0.041, 0.80, 0.101, 0.30, 0.077, 0.033, 0.032, 0.19, 0.015, 0.020, 0.16]


def trial(case, n, repeats):
    found = [estimate(case.draw(n, seed)) for seed in range(repeats)]
    A, errors = np.array([(one.A, one.A_err) for one in found]).T
    return np.sqrt(np.mean((A - case.A) ** 2)) / (case.A + 0.5), np.abs(A - case.A) / errors, found


@pytest.mark.parametrize(("name", "peer"), list(zip(TWELVE, PEERS, strict=True)))
def test_the_twelve_cases(name, peer):
    """An RMS from 16 series passes 1.75 times its true value, and over 5 of 16 lie outside two
    errors at 95% coverage, each with a chance below 1e-4. The target is 1.25 times the peer's.
    """
    rms, pulls, found = trial(TWELVE[name], 100_000, 16)
    assert rms < 1.75 * 1.25 * peer
    assert np.sum(pulls > 2) <= 5
    assert np.median(pulls) > 0.1  # the errors are not absurdly large
    assert sum(bool(one.flags) for one in found) <= 1


@pytest.mark.parametrize("name", OTHERS)
def test_coverage_on_short_series(name):
    """At 85% coverage, 14 of 40 outside has a chance of 1e-3."""
    assert np.sum(trial(OTHERS[name], 5000, 40)[1] > 2) < 14


def test_the_error_allows_for_a_further_time_scale_and_is_still_of_use():
    """At 95% coverage, 9 of 50 outside has a chance of 8e-4. An AR(1) has no such scale."""
    assert np.sum(trial(OTHERS["three time scales"], 20_000, 50)[1] > 2) < 9
    case = ar1(0.8)
    rms, _, found = trial(case, 20_000, 50)
    assert np.median([one.A_err for one in found]) < 2.5 * rms * (case.A + 0.5)


@given(st.floats(-250, 250), st.floats(-1e6, 1e6), st.sampled_from(["ar", "gamma", "binning"]))
def test_scale_and_offset_do_not_matter(exponent, offset, method):
    x, scale = ar1(0.7).draw(500, 1), -(10.0**exponent)
    plain, moved = estimate(x, method=method), estimate(scale * (x + offset), method=method)
    assert (moved.A, moved.A_err) == pytest.approx((plain.A, plain.A_err), rel=1e-6)
    assert moved.mean_err == pytest.approx(-scale * plain.mean_err, rel=1e-6)


@pytest.mark.parametrize("lengths", [[5], [40, 7, 1], [600_001, 1000]])
def test_lag_products_against_plain_sums(lengths):
    chains = [np.random.default_rng(n).normal(size=n) for n in lengths]
    plain = [sum(x[t:] @ x[: max(len(x) - t, 0)] for x in chains) for t in range(31)]
    assert lag_products(chains, 30) == pytest.approx(plain, abs=1e-7)


def test_C_has_the_divisor_n_and_honest_errors():
    case, t = ar1(0.8, "square"), np.arange(11)
    x = case.draw(20_000, 0)
    d = x - x.mean()
    assert pytest.approx([d[k:] @ d[: len(d) - k] / (d @ d) for k in t]) == correlation(x, 10).C
    for binning in (False, True):
        found = [correlation(case.draw(20_000, seed), 10, binning=binning) for seed in range(100)]
        for name in (
            "C",
            "cumulative",
        ):  # a spread from 100 series is good to 7%; allow 4.5 of those
            spread = np.std([getattr(one, name)[1:] for one in found], axis=0)
            errors = np.mean([getattr(one, f"{name}_err")[1:] for one in found], axis=0)
            assert errors == pytest.approx(spread, rel=0.32)


def test_gamma_agrees_with_pyerrors():
    """pyerrors 2.17 gives these for the same series; the benchmark repeats the comparison live."""
    found = estimate(ar1(0.9).draw(50_000, 1), method="gamma")
    assert (found.tau_int, found.A_err) == pytest.approx(
        (8.977144417542613, 0.7001498856457858), rel=1e-9
    )


def test_binning_is_the_papers():
    x = ar1(0.5).draw(10_000, 1)
    wanted = 100 * x.reshape(100, 100).mean(axis=1).var(ddof=1) / x.var()
    assert 2 * estimate(x, method="binning").tau_int == pytest.approx(wanted)


@pytest.mark.parametrize("method", ["ar", "gamma", "binning"])
def test_nothing_is_clamped(method):
    assert estimate(ar1(-0.3).draw(50_000, 1), method=method).A < -0.15


@pytest.mark.parametrize("lengths", [[30_000, 500, 9000], [200] * 300])
def test_chains_pool(lengths):
    found = estimate([ar1(0.8).draw(n, seed) for seed, n in enumerate(lengths)])
    assert found.n == sum(lengths) and not found.flags
    assert abs(found.A - 4) < 4 * found.A_err < 1.5


def test_flags():
    x, t = ar1(0.8).draw(20_000, 2), np.arange(20_000)
    spiked = np.where(t == 777, 60, x)
    assert estimate(x).flags == {}
    assert "at least" in estimate(ar1(0.99).draw(1000, 1)).flags["short"]
    assert "drift" in estimate(x + t / 20_000).flags
    assert "drift" in estimate(x + 0.7 * (t > 15_000)).flags
    assert "thermalised" in estimate(x + 20 * 0.9**t).flags["drift"]
    assert "point 778" in estimate(spiked).flags["outlier"]
    assert "disagree" in estimate([x, x[::-1] + 0.3]).flags
    assert "disagree" in estimate([np.zeros(100), np.ones(100)]).flags
    constant = estimate(np.full(100, 0.1))
    assert np.isnan(constant.A) and constant.mean == 0.1 and "undefined" in constant.flags


def test_burn_in_removes_a_transient_and_little_else():
    x = ar1(0.8).draw(20_000, 2)
    disturbed = x + 30 * 0.99 ** np.arange(len(x))
    assert 400 < burn_in(disturbed) < 3000
    assert not estimate(disturbed[burn_in(disturbed) :]).flags
    assert burn_in(x) < 3000


@given(
    st.lists(st.floats(-1e300, 1e300) | st.sampled_from([0.0, 1.0]), min_size=1, max_size=40),
    st.integers(1, 60),
)
def test_any_finite_series_gets_an_answer_or_a_flag(values, repeats):
    for data in (values * repeats, np.repeat(values, repeats), [values] * repeats):
        found = estimate(data)
        assert found.flags or (found.A > -0.5 and np.isfinite(found.A_err))


@pytest.mark.parametrize("data", [[], [1.0, np.nan] * 9, np.zeros((2, 2, 2))])
def test_bad_data(data):
    with pytest.raises(LhmcError):
        estimate(data)
