"""lhmc-acf guesses the role of each column, and checks each guess against the numbers."""

import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lhmc_cli.analysis import estimate
from lhmc_cli.analysis.weights import pareto_k
from lhmc_cli.tables.series.cycles import hidden_period
from tests.helpers.known_series import ar1, oscillating
from tests.helpers.tools import INPUTS, call, refuses, run


def make_correlator(configurations, slices, channels=1, mass=0.3):
    """Return a cosh correlator with the axes (configuration, channel, t).

    Part of its noise is autocorrelated and is shared by all the time slices.
    """
    rng = np.random.default_rng(slices)
    t = np.arange(slices)
    mean = np.cosh(mass * (t - slices / 2)) * np.array([1, -0.4, 0.1])[:channels, None]
    shared_noise = ar1(0.5).draw(configurations, 1)[:, None, None]
    independent_noise = rng.normal(size=(configurations, channels, slices))
    return mean * (1 + 0.05 * shared_noise + 0.02 * independent_noise)


@pytest.mark.parametrize(("configurations", "slices"), [(100, 8), (50, 64), (12, 96), (300, 3)])
@pytest.mark.parametrize(
    "layout", ["t C", "cfg t C", "t C cfg", "C t", "cfg C", "C", "ch t C", "cfg ch t C"]
)
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.long
def test_stacked_slices(configurations, slices, layout, header):
    """Time slices that are stacked in one column are separated, whichever index columns exist."""
    C = make_correlator(configurations, slices, 3 if "ch" in layout else 1)
    cfg, ch, t = np.indices(C.shape).reshape(3, -1)
    columns = {"cfg": 100 + 4 * cfg, "ch": ch, "t": t, "C": C.ravel()}
    rows = np.transpose([columns[name] for name in layout.split()])
    np.savetxt("c", rows, "%.12g", header=layout if header else "")
    result = call("lhmc-acf c")
    assert set(result.column("n")) == {configurations}
    assert result.column("mean") == pytest.approx(C.mean(axis=0).ravel())


@pytest.mark.parametrize("order", [(2, 1, 0), (1, 0, 2)])
def test_stacked_in_another_order(order):
    C = make_correlator(40, 24, 2)
    columns = [array.transpose(order).ravel() for array in (*np.indices(C.shape), C)]
    np.savetxt("c", np.transpose(columns), "%.12g")
    means = call("lhmc-acf c").column("mean")
    assert np.sort(means) == pytest.approx(np.sort(C.mean(axis=0).ravel()))


@pytest.mark.parametrize("has_t_column", [True, False])
def test_a_file_for_each_configuration(has_t_column):
    """Files of one configuration each are put in numerical order, with or without a t column."""
    C = make_correlator(40, 16)[:, 0]
    for i, values in enumerate(C):
        rows = np.c_[np.arange(16), values]
        np.savetxt(f"meas.{5 * i}", rows if has_t_column else rows[:, 1:])
    result = run("lhmc-acf meas.*")
    assert result.column("mean") == pytest.approx(C.mean(axis=0))
    assert result.column("A")[3] == pytest.approx(estimate(C[:, 3]).A)  # 10 comes after 5
    assert len(result.err.splitlines()) < 6 and "(and 15 more like this)" in result.err
    Path("meas.50").write_text(Path("meas.50").read_text()[:-1] + "x\n")
    refuses("lhmc-acf " + " ".join(map(str, Path().glob("meas.*"))), "meas.50, line 16")


def test_many_short_chains_stay_chains():
    for i in range(30):
        np.savetxt(f"chain{i}", np.c_[np.arange(120), ar1(0.5).draw(120, i)])
    assert run("lhmc-acf chain*").column("n").tolist() == [3600]


def test_complex_cells():
    z = ar1(0.5).draw(200, 1) + 1j * ar1(0.5).draw(200, 2)
    np.savetxt("a", z)
    pd.DataFrame({"P": z}).to_csv("b")
    Path("c").write_text("".join(f"{i} ({x.real},{x.imag})\n" for i, x in enumerate(z)))
    for name in "abc":
        assert call(f"lhmc-acf {name}").column("mean") == pytest.approx(
            [z.mean().real, z.mean().imag]
        )


def test_an_oscillation_is_no_mixture():
    """An oscillating series is rarely mistaken for several interleaved ones.

    `make bench` measures 8 false alarms in 5000, so more than 4 in 400 come once in 2000 seeds.
    """
    assert sum(hidden_period(oscillating(seed)) > 1 for seed in range(400)) <= 4


def test_only_the_column_with_a_period_is_mixed():
    x, y, z = (ar1(0.5).draw(1000, seed) for seed in range(3))
    np.savetxt("a", np.c_[x, y, z + 5 * (np.arange(1000) % 10 == 0)], header="x y seconds")
    assert [row["flag"] for row in call("lhmc-acf a").rows] == ["ok", "ok", "mixed"]
    np.savetxt("b", np.c_[np.arange(1000), np.arange(1000) % 4, x], header="step phase x")
    assert call("lhmc-acf b -c x").column("n").tolist() == [1000]
    assert set(call("lhmc-acf b").column("n")) == {1000}


@pytest.mark.parametrize(
    ("arguments", "n", "mean", "flag"),
    [
        ("corr_nt8.dat", 100, 1.0710, "short"),
        ("corr_nt16.dat", 150, 5.5433, "ok"),
        ("corr_cfg_last.dat", 150, 5.5433, "ok"),
        ("log_weight.csv", 1000, 1.0098, "ok"),
        ("collapsed.csv --weights w", 2000, 2.937, "weights"),
        ("sign.txt --weights sign", 2000, 1.0185, "ok"),
        ("packed.nc", 2000, 4.9524, "ok"),
        ("fill.nc", 1990, 4.9503, "ok"),
        ("plain4.nc", 2000, 5.0144, "ok"),
        ("one_shuffled.csv", 1500, 5.053, "ok"),
        ("zero_tail.npy", 2000, 0.2420, "stuck"),
        ("complex.npy", 300, 0.10257, "ok"),
        ("series.json", 300, 3.00262, "ok"),
        ("accept_label.txt", 300, 0.59022, "ok"),
    ],
)
def test_sample_files_give_their_known_means(arguments, n, mean, flag):
    row = call(f"lhmc-acf {INPUTS}/{arguments}").rows[0]
    assert (int(row["n"]), row["flag"]) == (n, flag)
    assert float(row["mean"]) == pytest.approx(mean, rel=2e-3 if abs(mean) < 0.3 else 2e-4)


def test_a_shuffled_counter_gives_the_order():
    assert call(f"lhmc-acf {INPUTS}/one_shuffled.csv").column("A") == pytest.approx([3.3], abs=0.1)


def test_rejections_are_not_stuck():
    """A chain that repeats its value at each rejection is not flagged, even at 2% acceptance."""
    rng = np.random.default_rng(1)
    for acceptance in (0.02, 0.3, 0.9):
        proposals = rng.normal(size=20_000)
        accepted = rng.random(20_000) < acceptance
        last_accepted = np.maximum.accumulate(np.arange(20_000) * accepted)
        assert "stuck" not in estimate(proposals[last_accepted]).flags


def test_degrees_are_not_taken_for_radians():
    np.savetxt("a", -60 + 10 * ar1(0.5).draw(500, 1), header="phi")
    wrong = call("lhmc-acf a --circular phi")
    assert "angle" in wrong.rows[0]["flag"] and "--circular phi:360" in wrong.err
    assert call("lhmc-acf a --circular phi:360").rows[0]["flag"] == "ok"


@pytest.mark.parametrize("period", [2 * np.pi, 360])
def test_a_square_whose_largest_value_is_near_a_period_is_no_angle(period):
    squares = np.random.default_rng(1).normal(size=5000) ** 2
    np.savetxt("a", squares * 0.99 * period / squares.max(), header="x")
    assert call("lhmc-acf a").rows[0]["flag"] == "ok"


@pytest.mark.parametrize(("centre", "width"), [(0, 40), (10, 4), (55, 25), (305, 25)])
def test_an_angle_is_noticed_even_if_few_of_its_values_wrap(centre, width):
    np.savetxt("a", np.random.default_rng(1).normal(centre, width, 5000) % 360, header="phi")
    assert "angle" in call("lhmc-acf a").rows[0]["flag"]


def test_explain():
    rows = call(f"lhmc-acf {INPUTS}/corr_cfg_last.dat --explain").rows
    assert [(row["role"], row["values"]) for row in rows] == [
        ("key", "16"),
        ("data", "2400"),
        ("counter", "2400"),
    ]
    assert all(row["why"] and row["option"] for row in rows)


def test_the_effective_size_under_weights():
    """Weights give Kish's effective size, and their scale in each chain does not raise R-hat."""
    rng = np.random.default_rng(1)
    x, log_weights = rng.normal(size=(2, 20_000))
    w = np.exp(log_weights)
    np.savetxt("a", np.c_[x, log_weights + 1e4], header="x logw")
    assert "--log-weights logw" in call("lhmc-acf a").err
    result = call("lhmc-acf a --log-weights logw")
    assert result.column("mean") == pytest.approx([np.average(x, weights=w)])
    assert result.column("n_eff") == pytest.approx([w.sum() ** 2 / (w @ w)], rel=0.15)
    chain = np.arange(20_000) // 10_000
    np.savetxt("b", np.c_[chain, x, (1 + 2 * chain) * w**0.2], header="chain x w")
    [row] = call("lhmc-acf b --weights w --diagnose").rows
    assert float(row["rhat"]) < 1.01 and row["flag"] == "ok"


@pytest.mark.parametrize("k", [0.3, 0.9])
def test_the_pareto_tail(k):
    """The tail index of Pareto samples is recovered. Its error from 950 points is under 0.07."""
    assert pareto_k(np.random.default_rng(1).pareto(1 / k, 100_000)) == pytest.approx(k, abs=0.2)


def test_the_other_inputs_of_pyerrors():
    """Two copies of an observable with an external error add in a sum, and cancel in a ratio."""
    document = json.loads(gzip.decompress((INPUTS / "covobs.json.gz").read_bytes()))
    first = document["obsdata"][0]
    document["obsdata"] = [first | {"tag": ["fpi"]}, first | {"tag": ["fK"]}]
    Path("a.json").write_text(json.dumps(document))
    result = call("lhmc-acf a.json --derive s=fpi+fK --derive r=fpi/fK")
    assert [row["observable"] for row in result.rows] == ["fpi", "fK", "s", "r"]
    assert result.column("mean_err") == pytest.approx([0.503, 0.503, 1.006, 0], abs=0.002)


@pytest.mark.parametrize("orient", ["split", "records", "index", "columns", "values", "table"])
@pytest.mark.parametrize("index", [None, pd.date_range("2026-01-01", periods=200)])
def test_each_orientation_of_pandas(orient, index):
    x, y = ar1(0.5).draw(200, 1), ar1(0.5).draw(200, 2)
    frame = pd.DataFrame({"x": x, "y": y}, index)
    options = {"double_precision": 15, "date_format": "iso"}
    frame.to_json("a.json", orient=orient, **options)
    assert call("lhmc-acf a.json").column("mean") == pytest.approx([x.mean(), y.mean()])
    frame["x"].to_json("a.json", orient=orient.replace("columns", "index"), **options)
    assert call("lhmc-acf a.json").column("mean") == pytest.approx([x.mean()])


def test_one_name_over_a_value_and_its_error():
    result = call(f"lhmc-fit {INPUTS}/plus_minus.txt --y chi --model power --fix c0=0")
    assert (result.column("value")[2], result.column("error")[2]) == pytest.approx(
        (-1.75, 0.0046), abs=1e-4
    )
