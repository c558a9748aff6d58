"""Set up the test process, and define the fixtures that all tests may use."""

import gc
import os
import signal
import sys

# Tests run side by side, and BLAS threads that spin would starve each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from lhmc_cli import feedback  # noqa: E402
from lhmc_cli.model import groups, parameters  # noqa: E402
from lhmc_cli.model.moves import EXTRA_MOVES  # noqa: E402
from lhmc_cli.model.observables.base import DEFINITIONS  # noqa: E402
from lhmc_cli.model.theories import THEORIES  # noqa: E402
from lhmc_cli.streams import files  # noqa: E402

# A shell's background job ignores these signals, and so would the tools that the tests interrupt.
for name, handler in [
    ("INT", signal.default_int_handler),
    ("QUIT", signal.SIG_DFL),
    ("HUP", signal.SIG_DFL),
]:
    if signal.getsignal(getattr(signal, f"SIG{name}")) is signal.SIG_IGN:
        signal.signal(getattr(signal, f"SIG{name}"), handler)

gc.set_threshold(100_000)  # as the tools do; numba compiles faster
settings.register_profile("lhmc", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("lhmc")
pytest.register_assert_rewrite("tests.helpers.recordings", "tests.helpers.tools")


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    """Run every test in an empty folder, with no output file reserved by an earlier test."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(files, "reserved_outputs", {})
    # These change when a tool loads a file of the user's code.
    monkeypatch.setattr(files, "_diverted_stdout", None)
    monkeypatch.setattr("lhmc_cli.user_code.files._loaded_files", {})
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def said():
    """Yield a list that collects the notes and warnings which library code gives during a test."""

    class Recorder(feedback.Listener):
        def __init__(self):
            self.messages = []
            self.note = self.warn = self.messages.append

    recorder = Recorder()
    feedback.install(recorder)
    yield recorder.messages
    feedback.install(feedback.Listener())


@pytest.fixture
def temporary_declarations(monkeypatch):
    """Forget the theories, moves, observables and groups that a test registers."""
    lists = DEFINITIONS, EXTRA_MOVES, THEORIES
    lengths = [len(declarations) for declarations in lists]
    group_names = set(groups.GROUPS)
    monkeypatch.setattr(parameters, "_column_owners", dict(parameters._column_owners))
    yield
    for declarations, length in zip(lists, lengths, strict=True):
        del declarations[length:]
    for name in set(groups.GROUPS) - group_names:
        del groups.GROUPS[name]
