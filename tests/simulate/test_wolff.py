"""Check Wolff's single-cluster update against chains that have only local updates.

Some 20 statistical checks allow 4.5 standard errors each, so a correct program would fail with
about one seed in 7000.
"""

import pytest

from lhmc_cli.analysis import estimate
from lhmc_cli.model import make_run
from lhmc_cli.simulate import simulate
from tests.helpers.pulls import mean_agrees
from tests.helpers.tools import call, refuses


@pytest.mark.parametrize(
    ("action", "zeta"),
    [
        ({"spins": 3, "beta": 1.2}, 2),
        ({"spins": 2, "beta": 0.6, "source": 0.15}, 2),
        ({"spins": 5, "beta": 0}, 2),
        pytest.param({"m2": -0.9, "lam": 0.5, "source": 0.03}, 1.5, marks=pytest.mark.long),
        ({"m": 0.3}, 1),
    ],
)
def test_wolff_clusters_leave_every_mean_alone(action, zeta):
    """A chain with Wolff clusters has the means of a chain of reflections and heatbath sweeps.

    At ζ = 2 the sweeps are reflections, so only the clusters can change the energy.
    """
    names = ["energy", "mag2", "mag", "corr:1/2"]
    options = {"L": "5x6", **action}
    wolff_series = simulate(
        make_run(zeta=zeta, clusters="wolff", **options), names, n=40000, seed=1
    )
    local_series = simulate(make_run(zeta="2/1", **options), names, n=80000, seed=2)
    compared_names = names[1:] if action.get("beta") == 0 else names  # at β = 0 the energy is 0
    for name in compared_names:
        wolff, local = estimate(wolff_series[name]), estimate(local_series[name])
        assert mean_agrees(wolff, local.mean, local.mean_err), name


def test_a_wolff_run_is_labelled_and_resumes_from_a_checkpoint():
    line = "lhmc-simulate -L 6x6 --spins 3 --beta 1 --wolff -z best --seed 1"
    call(f"{line} -n 10 --checkpoint run.ckpt")
    resumed = call(f"{line} -n 30 --checkpoint run.ckpt")
    assert resumed.raw == call(f"{line} -n 30").raw
    assert resumed.rows[0]["clusters"] == "wolff"
    refuses(f"{line} --clusters", "--wolff")
