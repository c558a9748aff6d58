"""Run the case studies in docs/cases, and check the output that they show. Part of `make verify`.

They run in build/cases, which then holds their data and their pictures.
"""

import difflib
import os
import sys

from tests.helpers.pages import CASE_STUDIES, with_fresh_output
from tests.helpers.tools import ROOT

if __name__ == "__main__":
    folder = ROOT / "build" / "cases"
    folder.mkdir(parents=True, exist_ok=True)
    os.chdir(folder)
    for page in CASE_STUDIES:
        text = page.read_text()
        fresh_text = with_fresh_output(text)
        if fresh_text != text:
            changes = difflib.unified_diff(text.splitlines(), fresh_text.splitlines(), lineterm="")
            sys.exit("\n".join([f"{page.name} does not show what its commands print:", *changes]))
        print(f"{page.name} is right")
