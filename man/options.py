"""Rewrite the OPTIONS section of each man page from the tool's real options, for `make man`."""

import re
import textwrap
from pathlib import Path

from lhmc_cli.commands import TOOLS
from lhmc_cli.commands.entry import build_command

# The body of the OPTIONS section, up to the next heading.
SECTION = re.compile(r"(?<=\.SH OPTIONS\n).*?(?=\.SH )", re.DOTALL)


def escape_roff(text: str) -> str:
    """Return text with its backslashes, hyphens and apostrophes escaped for roff."""
    return text.replace("\\", r"\e").replace("-", r"\-").replace("'", r"\(aq")


def format_entry(head: str, text: str) -> list[str]:
    """Return the lines of roff for one entry of a list. The head is roff already."""
    lines = [".TP", head]
    for line in textwrap.wrap(escape_roff(text), 78, break_on_hyphens=False):
        # Without the empty character \&, roff would take a leading full stop for a request.
        lines.append(r"\&" + line if line.startswith(".") else line)
    return lines


def format_option(option) -> list[str]:
    """Return the lines of roff for one option: its flags, any value, and its help."""
    flags = ", ".join(rf"\fB{escape_roff(flag)}\fR" for flag in sorted(option.opts, key=len))
    value = "" if option.is_flag else rf" \fI{escape_roff(option.metavar)}\fR"
    return format_entry(flags + value, option.help)


def format_options(tool: str) -> str:
    """Return the body of a tool's OPTIONS section in roff, with the headings of its --help."""
    command = build_command(tool)
    lines = ['.\\" Written by "make man" from the help texts; edit those instead.']
    for heading, options in command.tool_help.group_by_heading(command.params).items():
        if heading != "Arguments":
            lines.append(f".SS {heading}")
            lines += [line for option in options for line in format_option(option)]
    lines += format_entry(r"\fB\-h\fR, \fB\-\-help\fR", "Show a summary and exit.")
    for heading, terms in command.tool_help.terms().items():
        lines.append(f".SS {heading}")
        for name, text in terms.items():
            lines += format_entry(rf"\fB{escape_roff(name)}\fR", text)
    return "\n".join(lines) + "\n"


def page(tool: str) -> Path:
    """Return the path of a tool's man page."""
    return Path(__file__).parent / "man1" / f"lhmc-{tool}.1"


def refreshed(tool: str) -> str:
    """Return the text of a tool's man page, with its OPTIONS section brought up to date."""
    # The replacement is a function, since ``re`` would interpret the backslashes in a string.
    return SECTION.sub(lambda _: format_options(tool), page(tool).read_text(), count=1)


if __name__ == "__main__":
    for name in TOOLS:
        page(name).write_text(refreshed(name))
