"""Each failure is reported as what it is: the user's mistake, a limit, or a bug in lhmc."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lhmc_cli import LhmcError, Refused, feedback, frames
from lhmc_cli.analysis import derive, estimate, fit
from lhmc_cli.api import series
from lhmc_cli.exact import integrated
from lhmc_cli.model import make_run
from lhmc_cli.simulate import pilots, simulate, warm_up
from tests.helpers.tools import call, refuses

RUN = make_run(L=4, m=1)
VALUES = np.sin(np.arange(50.0) ** 2)
RAGGED = [[1, 2], [3]]


@pytest.mark.parametrize(
    ("wrong_call", "message"),
    [
        (lambda: simulate("lex", n=5, seed=1), "run='lex'; it takes Run"),
        (lambda: simulate(RUN, n=1e3, seed=1), "n=1000.0; it takes int"),
        (lambda: simulate(RUN, n=5, seed=1, steps=2), "'steps'"),
        (lambda: simulate(RUN, [], n=5, seed=1), "no observable"),
        (lambda: integrated(RUN, RAGGED), "observable="),
        (lambda: make_run(precision=RAGGED), "differ in length"),
        (lambda: estimate(VALUES, tau_exp="long"), "tau_exp='long'"),
        (lambda: fit(VALUES, VALUES, model="exp", terms=3), "terms=3"),
        (lambda: frames.summary(pd.Series(VALUES), covariance="yes"), "True or False"),
        (lambda: frames.summary(pd.Series(VALUES), where=3), "NAME=VALUE"),
    ],
)
def test_a_wrong_argument_is_named(wrong_call, message):
    with pytest.raises(LhmcError, match=message):
        wrong_call()


@pytest.mark.parametrize("error_type", [TypeError, AttributeError, ValueError])
def test_a_bug_is_not_blamed_on_the_arguments(error_type, monkeypatch):
    """An exception from inside lhmc keeps its type, and gains a note that calls it a bug."""

    def raise_from_inside(*_, **__):
        """Stand in for a function of lhmc that has a bug."""
        raise error_type("inside")

    monkeypatch.setattr(series, "make_jobs", raise_from_inside)
    with pytest.raises(error_type, match="inside") as caught:
        simulate(RUN, ["mag", np.ones(4)], n=np.int64(5), seed=1, jobs=None)
    assert type(caught.value) is error_type and "bug in lhmc" in caught.value.__notes__[0]


def test_a_series_that_cannot_fit_in_memory_is_refused():
    with pytest.raises(Refused, match="8 TB"):
        simulate(RUN, n=10**12, seed=1)


@pytest.mark.parametrize("formula", ["+".join("x" * 1500), "(" * 300 + "x" + ")" * 300])
def test_a_formula_that_is_too_long_is_called_so(formula):
    with pytest.raises(Refused, match="too long"):
        derive(formula, {"x": VALUES})
    Path("points.csv").write_text("x,y\n1,1\n2,2\n3,4\n")
    for options in (f"--model a*{formula}", f"--model linear --x {formula}"):
        refuses(f"lhmc-fit points.csv {options}", "too long")


def test_a_derived_row_can_be_picked_from_among_indexed_ones():
    """The rows of X can be fitted against b, but they do not inherit the t of the flow rows."""
    rows = [
        f"{beta},{name},{beta * slope},0.1,0,0.1,100"
        for beta in (1, 2, 3)
        for name, slope in [("flow:0.5", 5), ("flow:1", 3), ("flow:1.5", 1), ("X", 2)]
    ]
    Path("means.csv").write_text("\n".join(["b,observable,mean,mean_err,A,A_err,n_eff", *rows, ""]))
    command = "lhmc-fit means.csv --where observable=X --model"
    assert call(f"{command} slope*b").column("value") == pytest.approx([2])
    assert call(f"{command} c --by none").column("value") == pytest.approx([4])
    for model in ("exp", "a*t+c"):
        with pytest.raises(LhmcError):
            call(f"{command} {model} --where b=1")


def test_a_long_pilot_run_says_how_long_it_may_take(monkeypatch):
    command = "lhmc-simulate -L 6x6 --m2 -0.5 --lambda 0.6 -n 1 --seed 1"
    assert "pilot" not in call(command).err
    monkeypatch.setattr(pilots, "_answer_cache", {})
    monkeypatch.setattr(warm_up, "_LONG_STRETCH_SECONDS", 2e-4)
    assert "at worst will take roughly 0.57 s more" in call(command).err


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.2341, 0.0562, "1.234(56)"),
        (-0.2, 0.0996, "-0.20(10)"),
        (12.34, 0.998, "12.3(1.0)"),
        (103.7, 9.97, "104(10)"),
        (-1e-9, 0.015, "0.000(15)"),
    ],
)
def test_an_error_has_two_digits_even_if_it_rounds_up(value, error, text):
    assert feedback.format_bracketed(value, error) == text


def test_independent_draws_get_no_warning_about_a_short_series():
    command = "lhmc-simulate -L 8 -m 0.1 --chains 20 --seed 1"
    assert "to relax" in call(f"{command} -n 2").err
    assert not call(f"{command} -n 1").err
