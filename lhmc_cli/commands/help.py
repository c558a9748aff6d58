"""--help, with the options under headings."""

from typing import Any

from typer.core import TyperCommand

# By their long flags. What is not here is the tool's own, and comes first.
_HEADINGS = {
    "The field": "dim size boundary graph graph-format graph-weight precision "
    "mass m2 mu lambda source",
    "The update, and what to measure": "scheme order zeta clusters observable every",
    "Where to compute": "jobs scheduler checkpoint max-time",
    "Input": "encoding decimal table max-size",
    "Output": "format out save-field save-every",
    "General": "version install-completion show-completion help",
}
_HEADING_OF = {f"--{flag}": name for name, flags in _HEADINGS.items() for flag in flags.split()}


class GroupedCommand(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list] = {name: [] for name in ("Arguments", "Options", *_HEADINGS)}
        for parameter in self.get_params(ctx):
            own = "Arguments" if parameter.param_type_name == "argument" else "Options"
            if record := parameter.get_help_record(ctx):
                sections[_HEADING_OF.get(max(parameter.opts, key=len), own)].append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)
