"""These tests check the covariance of means, and the fits of masses that use it.

Statistical tests allow four errors, so that together they raise a false alarm in about one set of
seeds in 1000. `make verify` checks the widths of the pulls.
"""

import math

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import kstest

from lhmc_cli.analysis import fit
from lhmc_cli.analysis.fits.masses import effective_masses
from tests.helpers.tools import SHARED, call, needs_shared, refuses

T = 32
t = np.arange(T, dtype=float)
CORRELATION = 0.8 ** np.abs(t - t[:, None])


def cosh_correlator(mass):
    """Return the correlator of one state on a periodic lattice of T time slices."""
    return np.exp(-mass * t) + np.exp(-mass * (T - t))


def call_and_save(command, path):
    """Run one tool, write its output to a file, and return its result."""
    result = call(command)
    with open(path, "wb") as file:
        file.write(result.raw)
    return result


def value_and_error(result, name):
    """Return the value and the error of one parameter in the output of lhmc-fit."""
    [row] = [row for row in result.rows if row["parameter"] == name]
    return float(row["value"]), float(row["error"])


def test_the_covariance_holds_correlations_at_every_lag():
    """The covariance of two means includes the correlation between different rows.

    Column b is column a, delayed by five rows. The two are hardly correlated within a row, but
    their means are the same. Column c is independent, so a has the correlation √½ with d = a − c.
    """
    x = lfilter([1], [1, -0.5], np.random.default_rng(1).normal(size=(2, 40_005)))
    np.savez("in.npz", a=x[0, 5:], b=x[0, :-5], c=x[1, 5:])
    result = call("lhmc-acf in.npz --covariance --derive d=a-c")
    matrix = np.array([result.column(f"cov.{j}") for j in range(1, 5)])
    errors = result.column("mean_err")
    assert matrix.diagonal() == pytest.approx(errors**2, rel=1e-12)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-12 * matrix.max()
    correlation_with_a = matrix[0] / errors[0] / errors
    tolerance = 4 / math.sqrt(result.column("cov_dof")[0])
    assert correlation_with_a[1] > 0.98
    assert correlation_with_a[2:] == pytest.approx([0, math.sqrt(0.5)], abs=tolerance)


def test_a_known_covariance_gives_generalised_least_squares():
    C = 1e-4 * CORRELATION
    y = 1 + 0.1 * t + np.random.default_rng(2).multivariate_normal(0 * t, C)
    design, W = np.c_[np.ones(T), t], np.linalg.inv(C)
    parameter_covariance = np.linalg.inv(design.T @ W @ design)
    result = fit(t, y, model="linear", covariance=C)
    assert list(result.values.values()) == pytest.approx(parameter_covariance @ design.T @ W @ y)
    assert list(result.errors.values()) == pytest.approx(np.sqrt(parameter_covariance.diagonal()))


@pytest.mark.long
@pytest.mark.parametrize(("samples", "inverted"), [(25, False), (100, True)])
def test_an_estimated_covariance_gives_right_errors_and_p_values(samples, inverted):
    """The slope's pulls have unit width and the p-values are uniform, over 300 fits of a line.

    The covariance of the 32 points can be inverted if it comes from 100 samples, but not from 25.
    """
    rng = np.random.default_rng(3)
    pulls, p_values = [], []
    for _ in range(300):
        rows = rng.multivariate_normal(1 + 0.1 * t, CORRELATION, samples)
        C = np.cov(rows.T) / samples
        result = fit(t, rows.mean(axis=0), model="linear", covariance=C, covariance_dof=samples - 1)
        pulls.append((result.values["c1"] - 0.1) / result.errors["c1"])
        p_values.append(result.p_value)
    assert result.inverted == inverted and kstest(p_values, "uniform")[1] > 1e-4
    assert np.sqrt(np.mean(np.array(pulls) ** 2)) == pytest.approx(1, abs=4 / math.sqrt(600))


def test_the_effective_mass_of_one_state_is_its_mass():
    """A cosh, a sinh and a plain exponential each have a constant effective mass."""
    assert effective_masses(t, cosh_correlator(0.3), None, T)[0] == pytest.approx(0.3)
    odd = np.exp(-0.3 * t) - np.exp(-0.3 * (T - t))
    assert effective_masses(t, odd, None, T, parity=-1)[0][:14] == pytest.approx(0.3)
    assert effective_masses(t, np.exp(-0.3 * t), None, math.inf)[0] == pytest.approx(0.3)


def test_a_constant_under_the_correlator_is_allowed_for():
    """A source adds a constant to the correlator. The fit says so, and finds 2 asinh(m/2)."""
    call_and_save("lhmc-simulate -d 2 -L 16 -m 0.5 --source 0.3 -o slices --seed 1", "series.csv")
    call_and_save("lhmc-acf series.csv --covariance", "means.csv")
    result = call("lhmc-fit means.csv --model cosh")
    mass, error = value_and_error(result, "mass")
    assert "the data show a constant" in result.err
    assert abs(mass - 2 * math.asinh(0.25)) < 4 * error


def test_the_free_field_from_slices_to_its_mass():
    """The chain of tools gives the exact correlator of the free field, and its energy.

    The energy E = 2 asinh(m/2) is compared with the fitted mass and with every effective mass.
    """
    call_and_save("lhmc-exact -d 2 -L 6x16 -m 0.5 -z 1.5 -o slices", "exact.csv")
    call_and_save("lhmc-simulate exact.csv -n 20000 --seed 1", "series.csv")
    means = call_and_save("lhmc-acf series.csv --covariance", "means.csv")
    E = 2 * math.asinh(0.25)
    exact = np.cosh(E * (np.arange(9) - 8)) / (2 * math.sinh(E) * math.sinh(8 * E))
    assert np.all(np.abs(means.column("mean") - exact) < 4 * means.column("mean_err"))
    assert np.all(np.abs(means.column("pull")) < 4)
    result = call("lhmc-fit means.csv --model cosh")
    mass, error = value_and_error(result, "mass")
    assert abs(mass - E) < 4 * error and "took --range 0:8" in result.err
    masses = call("lhmc-fit means.csv --effective-mass")
    assert masses.column("fit") == pytest.approx(mass)
    assert np.nanmax(np.abs(masses.column("mass") - E) / masses.column("mass_err")) < 4


def test_a_point_that_is_exact_pins_the_amplitude():
    """A correlator whose first point has no error still gives the right mass.

    On a chain of spins slice:0 is s·s, which is constant. Each edge multiplies the correlator by
    Langevin's function coth β − 1/β, which gives the exact mass.
    """
    call_and_save(
        "lhmc-simulate --spins 3 -L 32 --beta 1.2 -o slices -n 20000 --seed 1", "series.csv"
    )
    call_and_save("lhmc-acf series.csv --covariance", "means.csv")
    exact_mass = -math.log(1 / math.tanh(1.2) - 1 / 1.2)
    result = call("lhmc-fit means.csv --model cosh --range 0:16")
    mass, error = value_and_error(result, "mass")
    assert abs(mass - exact_mass) < 4 * error < 0.02
    assert "warning" not in result.err
    mass, error = value_and_error(call("lhmc-fit means.csv --model cosh"), "mass")
    assert abs(mass - exact_mass) < 4 * error < 0.4


@pytest.mark.parametrize("options", ["-m 1", "-m 1 -s colour", "--m2 -1 --lambda 1 -z 1"])
def test_slices_against_the_field(options):
    """The measured slices match products of the saved field's sums over each time slice."""
    command = f"lhmc-simulate -L 3x6 {options} -o slices -n 1 --seed 1 --start hot"
    [row] = call(f"{command} --save-field f.npz").rows
    slice_sums = np.load("f.npz")["field"][0].sum(axis=0)
    for separation in range(4):
        expected = slice_sums @ np.roll(slice_sums, separation) / 18
        assert float(row[f"slice:{separation}"]) == pytest.approx(expected)


@needs_shared
def test_the_mass_of_the_eta_s_meson():
    """A correlated fit of corrfitter's η_s correlator gives the mass in fitting.md.

    Without the covariance the error is less than half as large, and lhmc-fit advises --covariance.
    """
    options = "--model cosh --period 64 --range 14:50"
    call_and_save(f"lhmc-acf {SHARED}/etas.data --covariance", "with.csv")
    call_and_save(f"lhmc-acf {SHARED}/etas.data", "without.csv")
    correlated = call(f"lhmc-fit with.csv {options}")
    naive = call(f"lhmc-fit without.csv {options}")
    mass, error = value_and_error(correlated, "mass")
    assert mass == pytest.approx(0.41625, abs=1e-5) and 1.1e-4 < error < 1.5e-4
    assert "inverse" in correlated.err and "--covariance" in naive.err
    assert value_and_error(naive, "mass")[1] < error / 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--exponents --fix c0=0", "fits no model"),
        ("--exponents --model z", "fits no model"),
        ("--period 8", "is for --model cosh"),
        ("--size L", "is for --model scaling"),
        ("--effective-mass --model linear", "exp or cosh"),
        ("--effective-mass --residuals", "one at a time"),
        ("--model cosh --x L --y A", "give --period"),
    ],
)
def test_an_option_is_used_or_refused(options, message):
    np.savez("A.npz", L=[1, 2, 3, 4], A=[4.0, 2, 1, 0.5])
    refuses(f"lhmc-fit A.npz {options}", message)
