"""These tests check what lhmc-plot chooses to draw for a table, and the files that it writes."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest

from lhmc_cli.commands.inputs import read_tables
from lhmc_cli.plot.from_tables import build_panels
from lhmc_cli.tables.sources import make_read_options
from tests.helpers.tools import fails, run

SERIES = "lhmc-exact -L 8,12,16 -m 1 | lhmc-simulate -n 2000 --seed 1"


@cache
def pipeline_output(command):
    """Return the bytes that a pipeline writes. Stages that begin several pipelines run once."""
    earlier_stages, _, last_stage = command.rpartition(" | ")
    stdin = pipeline_output(earlier_stages) if earlier_stages else b""
    return run(last_stage, stdin).raw


def first_panel(*commands, x=None):
    """Return the first panel of the plot of these pipelines' outputs.

    The outputs are left in files named 0, 1, and so on, which a test may then give to lhmc-plot.
    """
    paths = [str(i) for i in range(len(commands))]
    for path, command in zip(paths, commands, strict=True):
        Path(path).write_bytes(pipeline_output(command))
    tables = read_tables(paths, make_read_options(), "")
    panels, _ = build_panels(tables, x=x, y=None, by=None, labels=[])
    return panels[0]


@pytest.mark.parametrize(
    ("command", "axes", "styles"),
    [
        ("lhmc-exact -L 8,16,inf -m 1", "L A", "line level"),
        ("lhmc-exact -m 0.5,1 -s lex,random", "m A", "line line"),
        ("lhmc-exact -m 1 -z 0.5:1.5:0.5", "zeta A", "line"),
        ("lhmc-exact -m 1 -s local-lex:2,local-lex:4,local-lex:8", "B A", "line"),
        ("lhmc-exact -m 1 -s lex,random", "scheme A", "points"),
        ("lhmc-exact -m 1 -L 4 --poles", "b_re b_im", "points"),
        (SERIES, "sweep mag2", "trace trace trace"),
        (f"{SERIES} | lhmc-acf --lags 5", "t C", "band band band"),
        (f"{SERIES} | lhmc-acf", "L A", "points line"),
        (f"{SERIES} | lhmc-acf | lhmc-fit --residuals", "1/L A", "points dashed dotted"),
        ("lhmc-exact -L 8,12,16 -m 1 | lhmc-fit", "1/L A", "dashed dotted"),
        ("lhmc-exact -L 8,12,16 -m 1 | lhmc-fit --curve 9 --model 1/L2", "1/L2 fit", "dotted"),
        ("lhmc-exact -L 8,12,16 -m 1 | lhmc-fit --exponents", "L exponent", "line"),
        ("printf '1\\n3\\n2\\n'", "row col1", "trace"),
    ],
)
@pytest.mark.long
def test_the_natural_picture(command, axes, styles):
    """Each kind of table gets its default axes and styles, and fits an 80-column terminal."""
    panel = first_panel(command)
    assert f"{panel.xlabel} {panel.ylabel}" == axes
    assert " ".join(trace.style for trace in panel.traces) == styles
    drawn = run("lhmc-plot 0", COLUMNS="80").out
    assert "└" in drawn and max(map(len, drawn.splitlines())) <= 80


def test_an_overlay_keeps_one_colour_for_each_run():
    """A fit is drawn in the colour of its data, as a straight line that reaches 1/L = 0."""
    exact = "lhmc-exact -L 8,12,16 -m 0.5,1"
    traces = first_panel(exact, f"{exact} | lhmc-fit --model 1/L", x="1/L").traces
    assert [(trace.label, trace.colour) for trace in traces] == [
        ("m=0.5, exact", 0),
        ("m=1, exact", 1),
        ("m=0.5, fit 1/L", 0),
        ("m=1, fit 1/L", 1),
    ]
    line = np.polyfit(traces[0].x, traces[0].y, 1)
    assert traces[2].y == pytest.approx(np.polyval(line, traces[2].x)) and traces[2].x.min() == 0


@pytest.mark.parametrize("file_format", ["npz", "csv"])
def test_a_matrix_is_a_heat_map(file_format):
    command = "lhmc-matrix -L 6 -m 1"
    panel = first_panel(f"{command} -f {file_format}")
    assert np.array_equal(panel.image, run(command).arrays["M"])
    assert "6x6" in run("lhmc-plot 0 --y P").out
    fails("lhmc-plot 0 --y Z", "pick from M, P")


@pytest.mark.long
def test_files_for_a_paper():
    """PNG, PDF and SVG files are written, with column names as plain text and never as TeX.

    An unknown format is refused, and so is a logarithmic axis with nothing to show.
    """
    Path("odd.csv").write_text("$a$,$\\bad{$\n1,2\n3,1\n2,5\n")
    for suffix, signature in [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")]:
        run(f"lhmc-plot odd.csv --out a.{suffix}")
        assert Path(f"a.{suffix}").read_bytes().startswith(signature)
    assert ">$a$<" in Path("a.svg").read_text()
    fails("lhmc-plot odd.csv --out a.gif", ".png", status=2)
    fails("lhmc-exact -m 1,2 | lhmc-plot --logy", "above 0")


def test_typed_text_is_typeset():
    """TeX in a title is typeset, and bad TeX there is a usage error."""
    Path("a.csv").write_text("x,y\n1,2\n3,1\n")
    run(r"lhmc-plot a.csv --title '$\zeta_c$' --out a.svg")
    assert "ζ" in Path("a.svg").read_text()
    fails(r"lhmc-plot a.csv --title '$\bad{$' --out b.svg", "cannot typeset", status=2)


def test_a_fit_of_a_plain_table_is_drawn_against_1_over_L():
    panel = first_panel("printf 'L,A\\n8,1.5\\n16,1.25\\n32,1.13\\n' | lhmc-fit --model 1/L")
    assert panel.xlabel == "1/L" and panel.traces[0].x.min() == 0
