"""The command-line tools, each of which parses its options, calls the library, and writes.

Each name in ``TOOLS`` has a file here, which defines the function ``command``, and ``HELP`` and
``EXAMPLES`` for --help. The parameters of ``command`` are the tool's options, and its docstring is
the description in --help. The other files serve the tools:

- ``entry.py`` starts a tool, and turns its errors into a message and an exit status.
- ``options.py`` declares the shared options, and ``signatures.py`` presents them to typer.
- ``help.py`` lays out --help, with the terms in ``vocabulary.py``.
- ``completion.py`` sets up the completion of options in a shell.
- ``inputs.py`` finds and reads the input.
- ``terminal.py`` shows messages and progress bars.
- ``start_modes.py`` has the three ways in which lhmc-simulate starts its chains.
"""

# Each tool, with its line in ``lhmc --help``.
TOOLS = {
    "matrix": "Write the matrices of a sweep of a free field.",
    "exact": "Compute the exact autocorrelation of a free field.",
    "simulate": "Simulate a free, phi^4, spin or gauge field, and write its series.",
    "measure": "Measure stored fields, from lhmc or from other programs.",
    "acf": "Find the means of any series, with errors that allow for autocorrelation.",
    "fit": "Fit a formula, a mass, a critical point or an exponent.",
    "plot": "Draw the table of any of these tools.",
}
