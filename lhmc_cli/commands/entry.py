"""The executables: start one tool, and turn every way it can end into an exit status.

The status is 0 for success, 2 for a mistake in the options, and 1 for any other failure. Only the
tool that is asked for is imported, which keeps a quick query quick.
"""

import gc
import importlib
import math
import os
import signal
import sys
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

from lhmc_cli import feedback
from lhmc_cli.commands import TOOLS
from lhmc_cli.commands.terminal import Terminal
from lhmc_cli.errors import LhmcError, ReaderGone, UsageError
from lhmc_cli.machine import limit_blas_to_one_thread, memory_ulimit
from lhmc_cli.streams import signals
from lhmc_cli.workers import allow_forks

# The signals on which the program tidies up before it ends. Some systems lack some of them.
_STOP_SIGNALS = ("INT", "TERM", "HUP", "QUIT", "USR1", "USR2", "ALRM", "XCPU")
# Under a ulimit of fewer bytes than this the libraries alone may not fit, whatever the problem.
_TIGHT_MEMORY_LIMIT = 1e9
# The number of new objects that sets off a garbage collection. It is far above Python's default,
# since lazy imports and numba's compiler make many objects.
_GC_THRESHOLD = 100_000

_EXAMPLE = "lhmc simulate -d 2 -L 32 -m 0.5 -o mag2,energy --seed 1 | lhmc acf"

_FAILURE_STATUS = 1
_USAGE_STATUS = 2


def build_command(tool: str | None, subcommand: str | None = None) -> Any:
    """Import one tool or all of them, and build the command that parses their arguments.

    Parameters
    ----------
    tool
        The NAME of the executable lhmc-NAME, or None for ``lhmc``, whose subcommands are the tools.
    subcommand
        For ``lhmc``, the only tool that is needed. With None it gets all of them.

    Returns
    -------
    typer.core.TyperCommand or typer.core.TyperGroup
        The command, whose method ``main`` parses a list of arguments and runs the tool.
    """
    import typer

    from lhmc_cli.commands.completion import serve_all_executables
    from lhmc_cli.commands.help import GroupedCommand
    from lhmc_cli.commands.options import Version
    from lhmc_cli.commands.signatures import flatten

    settings = {"help_option_names": ["-h", "--help"]}
    app = typer.Typer(rich_markup_mode=None, context_settings=settings)
    single_tool = tool or subcommand
    names = [single_tool] if single_tool else list(TOOLS)
    for name in names:
        module = importlib.import_module(f"lhmc_cli.commands.{name}")
        # The mark \b keeps typer from rewrapping the paragraph.
        examples = "\b\nExamples:\n" + "\n".join(f"  {line}" for line in module.EXAMPLES)
        register = app.command(
            name,
            cls=type(name, (GroupedCommand,), {"tool_help": module.HELP}),
            epilog=examples,
            short_help=TOOLS[name],
            context_settings=settings,
        )
        register(flatten(module.command, module.HELP.adapt))
    if tool is None:

        @app.callback(epilog=f"\b\nExample:\n  {_EXAMPLE}")
        def lhmc(version: Version = False) -> None:
            """Simulate lattice fields, compute exact autocorrelations, and analyse any series.

            The simulations use Local Hybrid Monte Carlo, which is Adler's overrelaxation, or global
            Hybrid Monte Carlo. Each command is also an executable lhmc-NAME. They read and write
            tables, so that they can be joined by pipes. Start at man lhmc.
            """

    command = typer.main.get_command(app)
    serve_all_executables(command)
    return command


def _run(tool: str | None) -> NoReturn:
    """Run the executable lhmc-``tool``, or ``lhmc`` if that is None, and exit with its status.

    If the environment variable LHMC_DEBUG is set, an error gives a traceback and not a message.
    """
    arguments = sys.argv[1:]
    subcommand = None
    if tool is None:
        arguments = arguments or ["--help"]
        if arguments[0] in TOOLS:
            subcommand = arguments[0]
    terminal = Terminal(f"lhmc-{tool or subcommand}" if tool or subcommand else "lhmc")
    _install_signal_handlers(terminal)
    limit_blas_to_one_thread()
    allow_forks()
    feedback.install(terminal)

    status, message = 0, ""
    try:
        program_name = terminal.name if tool else "lhmc"
        command = _load_command(tool, subcommand)
        status = command.main(arguments, program_name, standalone_mode=False) or 0
    except ReaderGone:
        pass
    except Exception as error:
        if os.environ.get("LHMC_DEBUG"):
            raise
        status, message = _status_and_message(error, terminal.name)

    terminal.flush(is_final=True)
    if message:
        terminal.print_message("error", message)
    _flush_stdout()
    gc.freeze()  # spares the collection at exit, which is slow once numba is loaded
    sys.exit(status)


def _load_command(tool: str | None, subcommand: str | None) -> Any:
    """Build the command, and keep the garbage collector from slowing the start."""
    gc.disable()  # imports make many objects and no garbage
    command = build_command(tool, subcommand)
    gc.freeze()
    gc.set_threshold(_GC_THRESHOLD)
    gc.enable()
    return command


def _install_signal_handlers(terminal: Terminal) -> None:
    """Handle each signal that ends the program, unless it is being ignored, as under nohup."""
    for name in _STOP_SIGNALS:
        signal_number = getattr(signal, f"SIG{name}", None)
        if signal_number and signal.getsignal(signal_number) is not signal.SIG_IGN:
            signal.signal(signal_number, partial(_stop, terminal))


def _stop(terminal: Terminal, signal_number: int, frame: object) -> None:
    """Die by the signal, as a shell expects, leaving no half-written file and no hidden cursor."""
    if not signals.prepare_to_stop(signal_number):
        return
    # If this module has not been imported yet, no file has been begun.
    files_module = sys.modules.get("lhmc_cli.streams.files")
    for path in list(getattr(files_module, "unfinished", ())):
        with suppress(OSError):
            os.remove(path)
    terminal.close_on_signal()
    signal.signal(signal_number, signal.SIG_DFL)
    os.kill(os.getpid(), signal_number)


def _flush_stdout() -> None:
    """Flush stdout, or redirect it to the null device if that fails.

    Such a failure has been reported already, and Python would report it again as it exits.
    """
    try:
        if sys.stdout is not None:
            sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def _status_and_message(error: Exception, tool_name: str) -> tuple[int, str]:
    """Return the exit status for an exception, and the line that tells the user of it."""
    if isinstance(error, UsageError):
        return _USAGE_STATUS, str(error)
    if isinstance(error, LhmcError):
        return _FAILURE_STATUS, str(error)
    if hasattr(error, "format_message"):  # one of typer's errors, whose classes are private
        return _USAGE_STATUS, f"{error.format_message().rstrip('.')}; see {tool_name} --help"
    return _FAILURE_STATUS, _describe_foreign_error(error)


def _describe_foreign_error(error: Exception) -> str:
    """Return the message for an exception from Python or a library, which is often about memory."""
    limit = memory_ulimit()
    is_tight = limit < _TIGHT_MEMORY_LIMIT
    raise_limit = f"this process may use only {limit / 1e6:.0f} MB, so raise ulimit -v or -d"
    if isinstance(error, MemoryError):
        return f"out of memory; {raise_limit if is_tight else 'try a smaller problem'}"
    # ctypes reports a library that does not load as an OSError with no number.
    if isinstance(error, ImportError) or (isinstance(error, OSError) and error.errno is None):
        last_line = str(error).strip().rpartition("\n")[2]
        first_sentence = last_line.partition(". ")[0]
        remedy = raise_limit if limit < math.inf else "install lhmc again"
        return f"cannot load a library ({first_sentence}); {remedy}"
    # A thread that has no room to start, for example, raises a RuntimeError.
    if isinstance(error, RuntimeError | SystemError) and is_tight:
        return f"out of memory ({error}); {raise_limit}"
    return f"unexpected {type(error).__name__}: {error}; set LHMC_DEBUG=1 for the details"


# The entry points that pyproject.toml names.
main = partial(_run, None)
matrix = partial(_run, "matrix")
exact = partial(_run, "exact")
simulate = partial(_run, "simulate")
measure = partial(_run, "measure")
acf = partial(_run, "acf")
fit = partial(_run, "fit")
plot = partial(_run, "plot")
