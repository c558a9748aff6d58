"""Finite-size scaling. Four errors are allowed; the widths of the pulls are in `make verify`."""

import re

import numpy as np
import pytest

from lhmc_cli.analysis import collapse
from tests.claims.fits import peak, ramp, scaling, step
from tests.tools import SHARED, call, needs_shared

FILES = " ".join(f"{SHARED}/orderParam_L{L}.dat" for L in (128, 256, 512))


@pytest.mark.parametrize("case", [(step, 1, 0), (peak, 1, 1.75), (ramp, 4 / 3, -0.104)])
def test_made_up_sets_of_several_shapes(case):
    *pulls, p = scaling(*case, seed=1)
    assert np.abs(pulls).max() < 4 and p > 1e-4


def test_data_that_do_not_collapse_are_said_not_to():
    L, x = (own.ravel() for own in np.meshgrid([8, 16, 32, 64], np.linspace(-0.1, 0.1, 9)))
    assert not collapse(x, L, step(x * L) + 1 / L, np.full(len(x), 1e-3), fix={"power": 0}).adequate


@needs_shared
def test_percolation_from_a_file_for_each_size():
    whole = call(f"lhmc-fit {FILES} --model scaling")
    advice = re.search(r"do not collapse.*they do with (.*)", whole.err)[1]
    assert "do not collapse" not in call(f"lhmc-fit {FILES} --model scaling {advice}").err
    found = call(f"lhmc-fit {FILES} --model scaling --range 0.57:0.615")
    truth = np.array([0.592746, 4 / 3, -5 / 48])
    assert np.all(np.abs(found.column("value")[:3] - truth) < 4 * found.column("error")[:3])
    points = call(f"lhmc-fit {FILES} --model scaling --range 0.57:0.615 --residuals")
    xc, nu, power = found.column("value")[:3]
    x, L = points.column(list(points.rows[0])[2]), points.column("L")
    assert points.column("x_scaled") == pytest.approx((x - xc) * L ** (1 / nu))
