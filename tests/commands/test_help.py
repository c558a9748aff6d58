"""Each tool's --help lists what the tool can use, and the shell completes those names."""

import os
import pty
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from lhmc_cli.analysis.fits.models import NAMED_MODELS
from lhmc_cli.commands import TOOLS, vocabulary
from lhmc_cli.model import schemes, tunings
from lhmc_cli.model.diagonals import LINK_SCHEMES
from tests.helpers.tools import ENV, HANG_SECONDS, call, fails, run

EXECUTABLES = ["lhmc", *(f"lhmc-{tool}" for tool in TOOLS)]
# An argument that suits each name which takes one, on a lattice of d = 3.
ARGUMENTS = {"site:": "1", "mode:": "1/0/0", "corr:": "1/0/0", "wilson:": "1/1", "local-lex:": "2"}


def sections_of(tool):
    """Return the first words of the entries under each heading of a tool's --help."""
    sections = re.findall(r"^(\S.*):\n((?:  .*\n)+)", run(f"lhmc-{tool} --help").out, re.MULTILINE)
    return {
        heading: " ".join(re.findall(r"^  (\S.*?)(?:  |$)", body, re.MULTILINE))
        .replace(",", "")
        .split()
        for heading, body in sections
    }


def completions(line):
    """Return what bash is offered for the last word of a line, which may be empty."""
    words = line.split(" ")
    variable = f"_{words[0].replace('-', '_').upper()}_COMPLETE"
    settings = {"COMP_WORDS": line, "COMP_CWORD": str(len(words) - 1), variable: "complete_bash"}
    return run(words[0], **settings).out.split()


def with_argument(name):
    return name + ARGUMENTS.get(name, "1") if name.endswith(":") else name


def test_the_vocabulary_defines_every_name_and_no_other():
    all_schemes = {*schemes.NAMES, *schemes.SWEEPLESS, *LINK_SCHEMES, "local-lex:B"}
    assert set(vocabulary.SCHEMES) == all_schemes
    assert set(vocabulary.TUNINGS) == {*tunings.NAMES, "best", "auto"}
    assert set(vocabulary.MODELS) == {*NAMED_MODELS, "scaling"}


def test_a_tool_lists_only_what_it_can_use():
    exact, measure, fit = map(sections_of, ("exact", "measure", "fit"))
    assert "--gauge" in exact["The theory"] and "--spins" not in exact["The theory"]
    assert "mag2" in exact["Observables"] and not {"phi4", "dH"} & set(exact["Observables"])
    assert "phi4" in measure["Observables"] and "accept" not in measure["Observables"]
    assert "--size" in fit["Masses and critical points"] and "The lattice or graph" not in fit
    assert "c" in exact["Names for zeta"]


def test_an_option_that_is_not_listed_still_gets_its_own_answer():
    fails("lhmc-exact --spins 3 --beta 1 -L 8", "lhmc-simulate")
    assert call("lhmc-exact --lambda 0 -m 1 -L 8").raw == call("lhmc-exact -m 1 -L 8").raw


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("lhmc si", ["simulate"]),
        ("lhmc-exact --sch", ["--scheme", "--scheduler"]),
        ("lhmc-exact --sp", []),
        ("lhmc-exact -s lex,ra", ["lex,random-lex", "lex,random"]),
        ("lhmc simulate -z c", ["c", "c-stag"]),
        ("lhmc-simulate -o energy,mag2+sta", ["energy,mag2+stag", "energy,mag2+stag2"]),
        ("lhmc-measure -o wil", ["wilson:"]),
        ("lhmc-matrix --boundary ", ["periodic", "open", "fixed"]),
        ("lhmc-fit --model 1/L", ["1/L", "1/L2", "1/L+1/L2"]),
    ],
)
def test_completion(line, expected):
    assert completions(line) == expected


def test_lhmc_exact_accepts_every_value_that_it_completes():
    for flag in ("-s", "-z", "-o", "--boundary"):
        for name in set(completions(f"lhmc-exact {flag} ")) - {"spectrum:"}:
            is_of_links = name in ("parity-first", "plaquette", "wilson:", "flow:")
            theory = "--gauge free" if is_of_links else "-m 1"
            assert call(f"lhmc-exact -d 3 -L 4 {theory} {flag} {with_argument(name)}").rows, name


def test_one_installation_completes_all_the_tools():
    """The installed scripts are loaded into bash, and asked to complete a word of another tool."""
    home = {"HOME": os.getcwd(), "SHELL": "/bin/bash"}
    for _ in range(2):
        assert "all the lhmc tools" in run("lhmc-acf --install-completion; true", **home).out
    assert Path(".bashrc").read_text().count("source") == len(EXECUTABLES)
    ask = (
        "complete -p; COMP_WORDS=(lhmc-fit --model sc); COMP_CWORD=2;"
        "_lhmc_fit_completion lhmc-fit; echo $COMPREPLY"
    )
    for load in (". ./.bashrc", 'eval "$(lhmc-plot --show-completion; true)"'):
        *registered, reply = run(f"{load}; {ask}", **home).out.splitlines()
        assert sorted(line.split()[-1] for line in registered) == sorted(EXECUTABLES)
        assert reply == "scaling"


@pytest.mark.skipif(not shutil.which("zsh"), reason="zsh is not installed")
def test_zsh_completes_at_the_first_tab():
    """A line with one Tab is typed into zsh, which then runs the completed command."""
    home = os.getcwd()
    run("zsh -c 'lhmc --install-completion; true'", HOME=home)
    keyboard, terminal = pty.openpty()
    env = ENV | {"HOME": home, "ZDOTDIR": home, "TERM": "xterm"}
    streams = {"stdin": terminal, "stdout": terminal, "stderr": terminal}
    with subprocess.Popen(["zsh", "-i"], env=env, start_new_session=True, **streams) as zsh:
        os.write(keyboard, b"lhmc-exact -m 1 --out A.csv -s ev\t; exit\n")
        zsh.wait(HANG_SECONDS)
    os.close(keyboard)
    os.close(terminal)
    assert "even-odd" in Path("A.csv").read_text()


def test_lhmc_acf_takes_its_columns_after_o_too():
    run("lhmc-simulate -L 8 -m 1 -o mag,mag2,energy -n 200 --seed 1 --out series.csv")
    assert (
        call("lhmc-acf series.csv -o energy,mag").raw
        == call("lhmc-acf series.csv -c energy,mag").raw
    )
    assert len(call("lhmc-acf series.csv -o energy").rows) == 1


def test_the_warning_about_reflections_names_its_run():
    [warning] = call("lhmc-exact -m 1 -s random -z 1,2").err.splitlines()
    assert "random d=1 L=inf m=1 zeta=2" in warning and "not ergodic" in warning


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("-L 8 -m 1 -o dH", "dH has no exact route"),
        ("-L 8 --boundary fixed", "the options state no run"),
        ("-L 8 -m 1 -o mag4 --source 1", "mag4 and abs-mag have no exact route"),
        ("-m 1 -o mag2 --source 1", "give a finite -L"),
        ("-m 1 -d 2 -o corr:65/0", "this one reaches over 65"),
        ("--gauge free -L 4x4 -o plaquette+energy", "no sums"),
    ],
)
def test_a_refusal_names_the_real_fault(options, words):
    fails(f"lhmc-exact {options}", words)
