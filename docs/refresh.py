"""Rewrite the generated parts of the manual, for `make docs`.

    python -m docs.refresh [PAGE ...]

This runs the examples of each page, and writes their output beneath them. A picture that an example
draws replaces the one of that name in pictures/. It also writes the Python reference. By default it
takes every page but the case studies, which need some minutes each.
"""

import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

from docs import python_reference
from tests.helpers.pages import CASE_STUDIES, PAGES, with_fresh_output

PICTURES = Path(__file__).resolve().parent / "pictures"


def refresh(page: Path) -> None:
    """Run the examples of one page in an empty folder, and keep their output and their pictures."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        text = with_fresh_output(page.read_text())
        for picture in Path().glob("*.png"):
            if f"pictures/{picture.name}" in text:
                shutil.copy(picture, PICTURES)
    page.write_text(text)


if __name__ == "__main__":
    python_reference.PAGE.write_text(python_reference.page_text())
    given_pages = [Path(name).resolve() for name in sys.argv[1:]]
    for page in given_pages or [page for page in PAGES if page not in CASE_STUDIES]:
        print(page.name, flush=True)
        refresh(page)
