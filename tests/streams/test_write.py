"""Tables that lhmc writes read back exactly, and a failed write spoils no file."""

import csv
import io
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lhmc_cli import LhmcError
from lhmc_cli.streams.layout import format_with_error
from lhmc_cli.streams.options import ReadOptions
from lhmc_cli.streams.output import Output
from lhmc_cli.streams.read import read_table
from lhmc_cli.streams.write import prepare_destination


@pytest.mark.parametrize("form", ["csv", "npz", "json"])
@pytest.mark.parametrize("repeats", [1, pytest.param(700, marks=pytest.mark.long)])
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=3, max_size=5))
def test_floats_read_back_to_the_same_bits(form, repeats, values):
    x = np.tile(values, repeats)
    blocks = [{"run": name, "i": np.arange(len(x)), "x": x, "k": 0.1} for name in ('a,"b"', "c")]
    prepare_destination(None, f"out.{form}").write(Output(["run", "i", "x", "k"], blocks))
    table = read_table(f"out.{form}", ReadOptions())
    assert table.finite_floats("x").tobytes() == np.r_[x, x].tobytes()
    assert [
        table.cell_text("run", table.row_index(rows, 0)) for rows in table.group_rows(["run", "k"])
    ] == [
        'a,"b"',
        "c",
    ]


def test_whole_numbers_stay_whole_in_bulk():
    block = {"sweep": np.arange(10**12, 10**12 + 3000), "x": np.full(3000, 100.0)}
    prepare_destination(None, "out.csv").write(Output(["sweep", "x"], [block]))
    rows = list(csv.reader(io.StringIO(Path("out.csv").read_text())))
    assert rows[1] == ["1000000000000", "100.0"]


INTEGERS = st.lists(st.integers(-(2**63), 2**63 - 1), min_size=2, max_size=2)
FLOATS = st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=2)


# Columns of integers and of floats keep their values in bulk, in whatever order they come.
@given(st.lists(INTEGERS | FLOATS, min_size=1, max_size=4))
def test_bulk_rows_hold_the_numbers_in_any_order_of_kinds(columns):
    block = {f"c{i}": np.tile(column, 1000) for i, column in enumerate(columns)}
    prepare_destination(None, "out.csv").write(Output(list(block), [block]))
    _, *rows = csv.reader(io.StringIO(Path("out.csv").read_text()))
    for cells, column in zip(zip(*rows, strict=True), columns, strict=True):
        assert list(map(type(column[0]), cells)) == column * 1000


@pytest.mark.parametrize("has_o_tmpfile", [True, False])
def test_a_file_is_replaced_whole_or_not_at_all(has_o_tmpfile, monkeypatch):
    """A failed write leaves the old file and no other, with or without unnamed temporary files."""
    if not has_o_tmpfile:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)

    def failing_blocks():
        """Yield one block of output, and then fail."""
        yield {"x": 1}
        raise LhmcError("stopped")

    Path("out.csv").write_text("old")
    with pytest.raises(LhmcError):
        prepare_destination(None, "out.csv").write(Output(["x"], failing_blocks()))
    assert (os.listdir(), Path("out.csv").read_text()) == (["out.csv"], "old")
    prepare_destination(None, "out.csv").write(Output(["x"], [{"x": 1}]))
    assert (os.listdir(), Path("out.csv").read_text()) == (["out.csv"], "x\n1\n")


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.78332, 0.0123, "0.783(12)"),
        (208.44, 6.31, "208.4(6.3)"),
        (12345.6, 230.0, "12346(230)"),
        (-0.01, 0.5, "-0.01(50)"),
        (1.0, 0.0996, "1.00(10)"),
        (3.0592e-7, 2.1e-9, "3.059(21)e-07"),
        (1.5, 0.0, "1.5"),
        (float("nan"), float("nan"), ""),
    ],
)
def test_errors_in_the_last_digits(value, error, text):
    assert format_with_error(value, error) == text


# Names that a spreadsheet might take for a formula, or a terminal for an escape code.
NAMES = ["=1+1", "+x", "-x", "@SUM(A1)", "'=x", "'x", "a;=b", "a\x1b[2Jb\nc"]


def test_a_formula_stays_text_and_comes_back():
    """No cell begins as a spreadsheet's formula does, and the names still read back."""
    rows = [{"observable": name, name: -1.5} for name in NAMES]
    prepare_destination(None, "out.csv").write(Output(["observable", *NAMES], rows))
    text = Path("out.csv").read_text()
    cells = {cell for row in csv.reader(io.StringIO(text)) for cell in row} - {"-1.5"}
    assert not any(cell.startswith(tuple("=+-@")) for cell in cells) and "\x1b" not in text
    table = read_table("out.csv", ReadOptions())
    expected = [*NAMES[:-1], r"a\x1b[2Jb\nc"]
    observables = [table.cell_text("observable", i) for i in range(8)]
    assert list(table.columns)[1:] == observables == expected


# The bulk writer spells each float as Python's repr does.
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), max_size=5))
def test_a_number_has_one_spelling(values):
    values = [8.338e-05, 1e-4, 1.5e-7, 1e16, 9.9e15, -0.0, *values]
    prepare_destination(None, "out.csv").write(Output(["x"], [{"x": np.tile(values, 400)}]))
    assert Path("out.csv").read_text().split()[1:] == list(map(repr, values)) * 400


def test_our_own_tables_read_back():
    """The aligned table for reading can be read as input, with each error in its own column."""
    rows = [
        {"observable": "Cons Qty", "A": 0.78332, "A_err": 0.0123, "n": 12, "flag": "ok"},
        {"observable": "x", "A": None, "A_err": None, "n": 3, "flag": "undefined"},
        {"observable": "y", "A": 3.0592e-7, "A_err": 2.1e-9, "n": np.arange(20_000), "flag": "ok"},
    ]
    prepare_destination(None, "out.txt").write(Output(list(rows[0]), rows))
    table = read_table("out.txt", ReadOptions())
    assert table.finite_floats("n").tolist() == [12, 3, *range(20_000)]
    assert [[table.cell_text(name, i) for name in rows[0]] for i in range(3)] == [
        ["Cons Qty", "0.783", "0.012", "12", "ok"],
        ["x", "", "", "3", "undefined"],
        ["y", "3.059e-07", "0.021e-07", "0", "ok"],
    ]
