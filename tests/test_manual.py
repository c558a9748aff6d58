"""The manual's commands run, and its pages agree with the tools."""

import importlib
import io
import re
import runpy
import shutil
from contextlib import redirect_stderr
from unittest.mock import patch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from docs import python_reference
from lhmc_cli.commands import TOOLS, vocabulary
from lhmc_cli.commands.terminal import Terminal
from tests.helpers.pages import (
    BLOCK,
    CASE_STUDIES,
    PAGES,
    merge_similar_messages,
    with_fresh_output,
)
from tests.helpers.tools import ROOT, run

MAN_PAGES = sorted((ROOT / "man").glob("man?/*"))
REFERENCE = ROOT / "docs" / "reference"


def file_name_of(path):
    return path.name


def path_in_repository(path):
    return str(path.relative_to(ROOT))


def anchors_of(page):
    """Return the anchors that GitHub gives to the headings of a page."""
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links_of(page):
    """Return the file and the anchor, which may be empty, of each link within the repository."""
    links = re.findall(
        r'(?:\]\(|src=")(?!http)([^)#"]*)#?([^)"]*)', BLOCK.sub("", page.read_text())
    )
    return [((page.parent / file).resolve() if file else page, anchor) for file, anchor in links]


@pytest.mark.long
@pytest.mark.parametrize(
    "page", [page for page in PAGES if page not in CASE_STUDIES], ids=path_in_repository
)
def test_the_examples_print_what_the_page_shows(page):
    text = page.read_text()
    assert with_fresh_output(text) == text, "run make docs"


def test_an_example_with_a_wrong_output_is_noticed():
    fresh = with_fresh_output("```console\n$ lhmc-exact -m 1 -z 1\n```")
    assert "0.8" in fresh and with_fresh_output(fresh.replace("0.8", "0.7")) == fresh
    with pytest.raises(AssertionError, match="mark this as console"):
        with_fresh_output("```sh\nlhmc-exact -m 1\n```")


@given(st.lists(st.sampled_from(["short", "drifts", "stuck", "pause"]), max_size=14))
def test_the_warnings_on_a_page_do_not_depend_on_the_speed_of_the_machine(events):
    def printed_lines(has_pauses):
        terminal = Terminal("lhmc-acf")
        with redirect_stderr(io.StringIO()) as stderr, patch("threading.Timer"):
            for column, event in enumerate(events):
                if event != "pause":
                    terminal.warn(f"x{column}: {event} after {100 + column} points")
                elif has_pauses:
                    terminal.flush()
            terminal.flush(is_final=True)
        return stderr.getvalue().splitlines()

    assert merge_similar_messages(printed_lines(has_pauses=True)) == printed_lines(has_pauses=False)


@pytest.mark.parametrize("page", PAGES, ids=path_in_repository)
def test_the_links_and_the_make_targets_exist(page):
    for file, anchor in links_of(page):
        assert file.exists(), file
        assert not anchor or anchor in anchors_of(file), f"{file}#{anchor}"
    rules = "".join((ROOT / name).read_text() for name in ("Makefile", "docs/figures.mk"))
    for target in re.findall(r"^make ([\w-]+)|`make ([\w-]+)", page.read_text(), re.MULTILINE):
        assert re.search(rf"^{''.join(target)}:", rules, re.MULTILINE), target


def test_the_index_lists_every_page_and_some_page_shows_every_picture():
    index = ROOT / "docs" / "README.md"
    assert set(PAGES) - {index} <= {file for file, _ in links_of(index)}
    linked_files = {file for page in PAGES for file, _ in links_of(page)}
    assert set((ROOT / "docs" / "pictures").iterdir()) <= linked_files


def test_the_python_reference_is_that_of_the_docstrings():
    assert python_reference.PAGE.read_text() == python_reference.page_text(), "run make docs"


def test_the_reference_defines_every_observable_scheme_and_tuning():
    def names_in(page_name):
        prose = BLOCK.sub("", (REFERENCE / page_name).read_text())
        return set(re.findall(r"`([^`]+)`", prose))

    for terms in vocabulary.observable_terms(lambda _: True, takes_functions=True).values():
        usages = {usage.replace("[/S]", "") for usage in terms}
        assert usages <= names_in("observables.md")
    assert {*vocabulary.SCHEMES, *vocabulary.TUNINGS} <= names_in("runs.md")


@pytest.mark.long
@pytest.mark.parametrize("path", MAN_PAGES, ids=file_name_of)
def test_the_examples_in_the_man_pages(path):
    text = path.read_text()
    assert {"EXAMPLES", "COLUMNS", "LIMITS", "EXIT STATUS"} <= set(re.findall(r"\.SH (.*)", text))
    [code] = re.findall(r"\.EX\n(.*?)\.EE", text, re.DOTALL)
    for escape, plain in [(r"\-", "-"), (r"\(aq", "'"), (r"\e", "\\")]:
        code = code.replace(escape, plain)
    assert run(f"set -e\n{code}").raw


@pytest.mark.skipif(not shutil.which("groff"), reason="groff is not installed")
def test_the_man_pages_are_clean():
    assert len(MAN_PAGES) == len(TOOLS) + 2
    for path in MAN_PAGES:
        assert run(f"groff -ww -man -Tutf8 -z {path}").err == ""


@pytest.mark.parametrize("tool", TOOLS)
def test_a_man_page_has_the_real_options(tool):
    writer = runpy.run_path(str(ROOT / "man" / "options.py"))
    text = writer["page"](tool).read_text()
    assert text == writer["refreshed"](tool), "run make man"
    listed = re.findall(r"\\fB(\\-.*?)\\fR", writer["SECTION"].search(text)[0])
    heads = re.findall(r"^  (-.*?)(?:  |$)", run(f"lhmc-{tool} --help").out, re.MULTILINE)
    assert {flag.replace("\\", "") for flag in listed} == set(
        re.findall(r"--?[\w-]+", " ".join(heads))
    )


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.long
def test_the_examples_in_the_help(tool):
    examples = importlib.import_module(f"lhmc_cli.commands.{tool}").EXAMPLES
    assert run("\n".join(["set -e", *examples])).raw
