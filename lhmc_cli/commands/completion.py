"""Make --install-completion and --show-completion of any executable serve all of them.

typer writes the scripts, but by itself would set up only the executable that was called.
"""

import os
from pathlib import Path
from typing import Any

import typer

from lhmc_cli.commands import TOOLS
from lhmc_cli.errors import LhmcError

_EXECUTABLES = ("lhmc", *(f"lhmc-{tool}" for tool in TOOLS))
_SHELLS = ("bash", "zsh", "fish", "powershell", "pwsh")


def _current_shell() -> str:
    """Return the name of the shell from which the tool was started, or else of the login shell."""
    import shellingham

    try:
        shell, _ = shellingham.detect_shell()
    except (shellingham.ShellDetectionFailure, RuntimeError):
        shell = ""
    if shell not in _SHELLS:
        shell = os.path.basename(os.environ.get("SHELL", "")) or shell
    if shell not in _SHELLS:
        raise LhmcError(
            f"there is completion for bash, zsh, fish and PowerShell, but not '{shell}'"
        )
    return shell


def _answer_the_first_tab(script: Path, executable: str) -> None:
    """Make an installed script for zsh complete the word for which it was loaded.

    zsh runs the script at the first Tab after that executable's name. typer's script only sets up
    the completion for later, so that first Tab would do nothing.
    """
    with script.open("a") as file:
        file.write(f"\n_normal  # complete the current word, now that {executable} is set up\n")


def _install(context: Any, option: Any, is_given: bool) -> None:
    """Install the completion of every executable for the user's shell, and exit."""
    if is_given and not context.resilient_parsing:
        from typer.completion import install

        shell = _current_shell()
        try:
            paths = [install(shell=shell, prog_name=name)[1] for name in _EXECUTABLES]
            if shell == "zsh":
                for name, path in zip(_EXECUTABLES, paths, strict=True):
                    _answer_the_first_tab(path, name)
        except OSError as error:
            raise LhmcError(f"cannot write {error.filename}: {error.strerror}") from None
        typer.echo(
            f"Completion for all the lhmc tools is installed in {paths[0].parent}. "
            f"It takes effect when you next start {shell}."
        )
        raise typer.Exit


def _show(context: Any, option: Any, is_given: bool) -> None:
    """Print a script that sets up the completion of every executable, and exit."""
    if is_given and not context.resilient_parsing:
        from typer.completion import get_completion_script

        shell = _current_shell()
        for name in _EXECUTABLES:
            variable = f"_{name.replace('-', '_').upper()}_COMPLETE"
            typer.echo(get_completion_script(prog_name=name, complete_var=variable, shell=shell))
        raise typer.Exit


def serve_all_executables(command: Any) -> None:
    """Replace the actions and the help of the two options that typer has added to a command."""
    replacements = {
        "--install-completion": (_install, "Set up your shell to complete all the lhmc tools."),
        "--show-completion": (_show, "Print the script that does so, and install nothing."),
    }
    for parameter in command.params:
        if parameter.opts[0] in replacements:
            parameter.callback, parameter.help = replacements[parameter.opts[0]]
