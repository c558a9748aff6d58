"""The commands with which algorithms are compared: HMC, --timing, the searches and their notes."""

import re
import time
from pathlib import Path

import numpy as np
import pytest

from lhmc_cli import best, best_spacing, integrated, make_run, simulate
from lhmc_cli.exact import optimum
from lhmc_cli.simulate.spacing import modelled_correlation
from lhmc_cli.tables.runs.advice import estimate_times
from tests.helpers.tools import call, refuses

SMALL = "-L 5x6 -m 0.5"


def saved(result, name):
    """Write the output of a tool to a file, and return its name."""
    Path(name).write_bytes(result.raw)
    return name


def cells(result, *columns):
    """Return the distinct rows of some columns, in order."""
    return list(dict.fromkeys(tuple(row[column] for column in columns) for row in result.rows))


class TestHmcInPipelines:
    def test_an_exact_value_is_passed_on_whatever_the_steps(self):
        exact = saved(call(f"lhmc-exact {SMALL} -s hmc --trajectory 2 -o mag,energy"), "exact.csv")
        series = call(f"lhmc-simulate {exact} --steps 50 -n 2e4 --seed 1")
        pulls = call(f"lhmc-acf {saved(series, 'series.csv')}").column("pull")
        assert len(pulls) == 2 and np.abs(pulls).max() < 4.5
        assert "limit of small steps" in call(f"lhmc-simulate {exact} -n 5 --seed 1").err

    @pytest.mark.parametrize("format_name", ["csv", "npz", "json"])
    def test_each_option_goes_to_the_schemes_that_use_it(self, format_name):
        options = f"{SMALL} -s lex,hmc -z 1.5 --trajectory 1,2 --steps 4 -o mag2,accept"
        series = saved(call(f"lhmc-simulate {options} -n 99 --seed 1 -f {format_name}"), "series")
        assert cells(call(f"lhmc-acf {series}"), "scheme", "zeta", "trajectory", "steps") == [
            ("lex", "1.5", "", ""),
            ("hmc", "none", "1.0", "4"),
            ("hmc", "none", "2.0", "4"),
        ]

    def test_a_table_can_change_between_sweeps_and_hmc(self):
        table = saved(call(f"lhmc-exact {SMALL} -s lex,hmc"), "runs.csv")
        columns = "scheme", "tuning", "trajectory"
        assert cells(call(f"lhmc-exact {table} -s fourier-hmc"), *columns) == [
            ("fourier-hmc", "auto", "1.2")
        ]
        assert cells(call(f"lhmc-exact {table} -s lex"), "scheme", "tuning") == [("lex", "c")]
        assert cells(call(f"lhmc-exact {table} --trajectory 3"), *columns) == [
            ("lex", "c", ""),
            ("hmc", "fixed", "3.0"),
        ]

    def test_the_columns_of_hmc_count_only_beside_it(self):
        Path("runs.csv").write_text("m,L,trajectory,steps\n0.5,8,3,7\n")
        assert "trajectory" not in call("lhmc-exact runs.csv").rows[0]
        assert cells(call("lhmc-exact runs.csv -s hmc"), "trajectory", "steps") == [("3.0", "7")]

    def test_tuned_steps_give_the_series_of_the_same_steps_when_they_are_given(self):
        tuned = call(f"lhmc-simulate {SMALL} -s hmc -o mag,dH -n 20 --seed 1")
        [(steps,)] = cells(tuned, "steps")
        assert f"taking --steps {steps}" in tuned.err
        given = f"lhmc-simulate {SMALL} -s hmc -o mag,dH -n 20 --seed 1 --steps"
        assert call(f"{given} {steps}").raw == call(f"{given} auto,{steps}").raw == tuned.raw
        assert cells(call(f"lhmc-acf {saved(tuned, 'series.csv')}"), "observable")[1] == ("dH",)

    @pytest.mark.parametrize("options", ["-s hmc --start cold", "-s fourier-hmc --chains 9"])
    def test_a_checkpoint_is_extended_with_the_same_bits(self, options):
        command = f"lhmc-simulate {SMALL} {options} -o mag,dH --seed 1"
        call(f"{command} -n 7 --checkpoint run.ckpt")
        assert call(f"{command} -n 250 --checkpoint run.ckpt").raw == call(f"{command} -n 250").raw
        refuses(f"{command} -n 250 --checkpoint run.ckpt --steps 99", "--steps")

    @pytest.mark.parametrize(
        ("options", "name"),
        [(SMALL, "fields.npz"), ("-L 3x2x2x2 --gauge su3 --beta 5", "cfg.nersc")],
    )
    def test_stored_fields_remember_the_trajectory_and_the_steps(self, options, name):
        saving = f"-n 2 --seed 1 --save-every 1 --save-field {name}"
        call(f"lhmc-simulate {options} -s hmc --trajectory 0.7 --steps 5 --start hot {saving}")
        more = call(f"lhmc-simulate --append {saving}")
        assert cells(more, "scheme", "trajectory", "steps", "sweep")[0] == ("hmc", "0.7", "5", "3")

    def test_a_move_of_the_users_can_follow_hmc(self):
        Path("mine.py").write_text("def flip(field, rng): return -field\n")
        command = f"lhmc-simulate {SMALL} -s hmc --trajectory 0.01 --move mine.py:flip --seed 1"
        result = call(f"{command} -n 6 -o mag,accept,dH")
        assert np.all(result.column("mag")[1:] * result.column("mag")[:-1] < 0)
        assert result.column("accept").all() and len(set(result.column("dH"))) == 6

    @pytest.mark.parametrize(
        ("command", "words"),
        [
            ("lhmc-simulate --trajectory 2", "give -s hmc too"),
            ("lhmc-simulate -s hmc -z best", "leave out -z"),
            ("lhmc-simulate -s lex,hmc -o dH", "only HMC has dH"),
            ("lhmc-exact -s hmc -o accept", "no exact route"),
            ("lhmc-exact --every best", "give it to lhmc-simulate"),
            ("lhmc-matrix -s hmc", "no update matrix"),
        ],
    )
    def test_what_has_no_meaning_is_refused(self, command, words):
        refuses(f"{command} {SMALL}", words)


class TestTiming:
    @pytest.mark.parametrize(
        "options",
        [SMALL, f"{SMALL} --chains 16 -s random-lex", f"{SMALL} -s hmc", f"{SMALL} --clusters"]
        + ["-L 4x4 --gauge u1 --beta 1 -o plaquette,flow:0.1 --discard 3"],
    )
    def test_it_adds_two_columns_and_leaves_the_series_as_it_is(self, options):
        command = f"lhmc-simulate {options} -n 40 --seed 1"
        timed = call(f"{command} --timing")
        assert timed.column("update_seconds").min() > 0
        assert timed.column("measure_seconds").min() > 0
        untimed = [{k: v for k, v in row.items() if "seconds" not in k} for row in timed.rows]
        assert untimed == call(command).rows

    def test_the_time_goes_to_the_part_that_used_it(self, monkeypatch):
        """The clock is one that only the move and the observable advance."""
        clock = [0.0]
        monkeypatch.setattr(time, "thread_time", lambda: clock[0])

        def move(field, rng):
            clock[0] += 3
            return field

        def probe(field):
            clock[0] += 5
            return 0

        run = make_run(L=4, m=1, scheme="none", move=move, every=2)
        series = simulate(run, [probe], n=5, seed=1, discard=4, timing=True)
        assert series["update_seconds"].tolist() == [[6] * 5]
        assert series["measure_seconds"].tolist() == [[5] * 5]

    def test_the_cost_is_the_time_of_2a_plus_1_rows(self):
        series = call(f"lhmc-simulate {SMALL} -s lex,hmc -o mag2,energy -n 600 --seed 1 --timing")
        seconds = series.column("update_seconds") + series.column("measure_seconds")
        seconds = np.repeat(seconds.reshape(2, -1).mean(axis=1), 2)
        result = call(f"lhmc-acf {saved(series, 'series.csv')}")
        assert [row["observable"] for row in result.rows] == ["mag2", "energy"] * 2
        np.testing.assert_allclose(result.column("cost"), (2 * result.column("A") + 1) * seconds)
        np.testing.assert_allclose(result.column("cost_err"), 2 * result.column("A_err") * seconds)
        thinned = call("lhmc-acf series.csv --thin 3").column("update_seconds")
        np.testing.assert_allclose(thinned, 3 * series.column("update_seconds")[::3])

    def test_a_fit_and_a_plot_take_the_cost_along_tuned_steps(self):
        rows = [
            f"{scheme},2,16,{m},none,auto,{1.2 / m},{round(5 / m)},mag2,1,0.1,9,{m**-z},0.01"
            for scheme, z in [("hmc", 1), ("fourier-hmc", 0.25)]
            for m in (0.1, 0.2, 0.4)
        ]
        header = "scheme,d,L,m,zeta,tuning,trajectory,steps,observable,A,A_err,n_eff,cost,cost_err"
        Path("costs.csv").write_text("\n".join([header, *rows]) + "\n")
        for option, expected in [("", [1, 0.25]), ("--y cost", [1, 0.25]), ("--y A", [0, 0])]:
            fit = call(f"lhmc-fit costs.csv --model z {option}")
            exponents = [float(row["value"]) for row in fit.rows if row["parameter"] == "z"]
            assert exponents == pytest.approx(expected, abs=1e-6)

        from lhmc_cli.plot.from_tables import build_panels
        from lhmc_cli.streams.options import ReadOptions
        from lhmc_cli.streams.read import read_all

        [panel], _ = build_panels(read_all(["costs.csv"], ReadOptions()), None, None, None, [])
        assert (panel.xlabel, panel.ylabel) == ("m", "cost")
        assert [(trace.label, len(trace.error)) for trace in panel.traces] == [
            ("hmc", 3),
            ("fourier-hmc", 3),
        ]

    def test_lattices_with_a_fixed_l_over_xi_make_one_curve(self):
        Path("line.csv").write_text("L,m\n32,0.25\n64,0.125\n128,0.0625\n")
        exact = saved(call("lhmc-exact line.csv -s even-odd,hmc -z best"), "exact.csv")
        fit = call(f"lhmc-fit {exact} --model z --y tau_int")
        exponents = [float(row["value"]) for row in fit.rows if row["parameter"] == "z"]
        assert exponents == pytest.approx([1, 0], abs=0.02)
        grid = saved(call("lhmc-exact -L 100,104 -m 0.1,0.101,0.102 -z 1"), "grid.csv")
        assert cells(call(f"lhmc-fit {grid} --model z"), "L") == [("100",), ("104",)]


class TestSearches:
    def test_a_model_of_the_correlation_recovers_an_oscillating_one(self):
        from scipy.signal import lfilter

        series = lfilter([1], [1, -1.2, 0.7], np.random.default_rng(1).standard_normal(10**5))
        exact = [1, 1.2 / 1.7]
        for _ in range(40):
            exact.append(1.2 * exact[-1] - 0.7 * exact[-2])
        np.testing.assert_allclose(modelled_correlation(series, 41), exact, atol=0.02)
        assert modelled_correlation(np.ones(50), 2).tolist() == [1, 0, 0]

    @pytest.mark.long
    def test_the_best_spacing_is_near_the_optimum_of_the_exact_cost(self, said):
        keywords = {"gauge": "free", "d": 3, "L": 6, "zeta": 1, "scheme": "even-odd"}
        chosen = best_spacing(make_run(**keywords), "flow:2").every
        measuring = float(re.search(r"costs about (\S+) steps", said[-1])[1])
        assert f"1 at {chosen} (chosen)" in said[-1]

        def cost(every):
            A = integrated(make_run(**keywords, every=every), "flow:2")
            return (2 * A + 1) * (every + measuring)

        assert cost(chosen) < 1.1 * min(map(cost, range(1, 30))) < 0.7 * cost(1)

    def test_a_seed_fixes_the_series_at_the_best_spacing(self):
        command = "lhmc-simulate -L 8x8 --gauge u1 --beta 2 -z 1 -o flow:1 -n 9 --seed 1"
        result = call(f"{command} --every best")
        [(every,)] = cells(result, "sweeps")
        assert int(every) > 1 and result.raw == call(f"{command} --every {every}").raw

    def test_the_search_for_zeta_shows_what_it_weighed(self):
        result = call("lhmc-exact -L 32 -m 0.1 -z best")
        weighed = dict(re.findall(r"(\S+) at (?:zeta=)?([\d.]+)", result.err))
        assert len(weighed) == 5 and f"{result.column('A')[0]:.3g} at" in result.err
        for A, zeta in weighed.items():
            exact = integrated(make_run(L=32, m=0.1, zeta=zeta))
            assert float(A) == pytest.approx(exact, rel=0.02)

    @pytest.mark.parametrize(
        ("keywords", "name"),
        [
            ({"L": 64, "m": 0.125}, "mag2"),
            ({"L": "8x8", "m": 0.3}, "energy"),
            ({"L": "8x8", "m": 0.3, "scheme": "snake"}, "phi2"),
            ({"L": "6x7", "m": 0.3, "boundary": "open"}, "mag2"),
            ({"L": 16, "m": 0.3}, "stag2"),
            ({"L": 16, "m": 0.3}, "mag"),
        ],
    )
    def test_the_downhill_search_gives_the_digits_of_the_scan(self, monkeypatch, keywords, name):
        scanned = best(make_run(**keywords), name)
        monkeypatch.setattr(optimum, "_is_dear", lambda *arguments: True)
        assert best(make_run(**keywords), name) == scanned

    @pytest.mark.parametrize("scheme", ["lex", "even-odd"])
    def test_the_note_on_the_default_zeta_is_right(self, scheme):
        run = make_run(L=96, m=1 / 24, scheme=scheme)
        default_tau, best_tau, best_gap = estimate_times(run)
        assert default_tau == pytest.approx(integrated(run) + 0.5, rel=0.1)
        assert best_tau == pytest.approx(integrated(best(run)) + 0.5, rel=0.1)
        assert best_gap == pytest.approx(best(run).zetas[0].gap, rel=0.1)
        command = f"lhmc-exact -m {1 / 24} -s {scheme}"
        assert "far from the best" in call(f"{command} -L 96").err
        for options in ("-L 96 -z c", "-L 96 -o energy", "-L inf"):
            assert call(f"{command} {options}").err == ""


class TestOrders:
    @pytest.mark.parametrize("shape", [(5,), (3, 4), (3, 3, 2), (2, 3, 2, 3)])
    def test_the_snake_visits_each_site_once_and_always_a_neighbour(self, shape):
        run = make_run(L=shape, m=1, scheme="snake")
        order = run.order()
        assert sorted(order) == list(range(run.size))
        assert list(order[: shape[-1]]) == list(range(shape[-1]))
        assert np.all(np.abs(np.diff(run.lattice.coordinates()[order], axis=0)).sum(axis=1) == 1)

    @pytest.mark.parametrize("keywords", [{}, {"boundary": "open"}])
    def test_the_snake_has_the_autocorrelation_of_its_list(self, keywords):
        from lhmc_cli import estimate

        snake = make_run(L="5x4", m=0.4, scheme="snake", **keywords)
        listed = make_run(L="5x4", m=0.4, order=snake.order(), **keywords)
        for name, series in simulate(snake, "mag2,phi2", n=10**5, seed=1).items():
            exact, result = integrated(listed, name), estimate(series)
            assert integrated(snake, name) == pytest.approx(exact)
            assert abs(result.A - exact) < 4.5 * result.A_err

    def test_the_snake_needs_a_finite_grid(self):
        refuses("lhmc-exact -s snake -d 2 -m 0.5", "give a finite -L")
        assert call("lhmc-exact -s snake -m 0.5").column("A") == pytest.approx(0)

    @pytest.mark.parametrize(
        ("text", "words"),
        [
            ("0\n1\n2\n", "lists 3 sites but the lattice has 4"),
            ("0 0\n0 1\n1 0\n", "has 3 rows of coordinates but the lattice has 4 sites"),
            ("0 0 0\n0 1 0\n1 0 0\n", "has 3 rows of 3 numbers but the lattice needs 4 site"),
            ("0 0\n0 1\n1 1\n1 1\n", "leaves out the site (1, 0)"),
        ],
    )
    def test_a_wrong_order_is_described_in_the_terms_of_its_file(self, text, words):
        Path("order.txt").write_text(text)
        refuses("lhmc-exact -L 2x2 -m 1 --order order.txt", words)
