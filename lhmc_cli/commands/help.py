"""--help, with the options under headings; and a note on an option that is given twice."""

from collections import Counter
from itertools import pairwise
from typing import Any

from typer.core import TyperCommand

from lhmc_cli import feedback

# By their long flags. What is not here is the tool's own, and comes first.
_HEADINGS = {
    "The field": "dim size boundary graph graph-format graph-weight precision "
    "mass m2 mu lambda spins gauge beta source",
    "The update, and what to measure": "scheme order zeta clusters wolff observable every",
    "Where to compute": "jobs scheduler checkpoint max-time",
    "Input": "match binary encoding decimal table max-size",
    "Output": "format out save-field save-every append",
    "General": "version install-completion show-completion help",
}
_HEADING_OF = {f"--{flag}": name for name, flags in _HEADINGS.items() for flag in flags.split()}


def _note_repeat(option: Any, times: int, args: list[str]) -> None:
    flag, advice = min(option.opts, key=len), ""
    if "LIST" in (option.metavar or ""):
        values = [value for word, value in pairwise(args) if word in option.opts]
        advice = f"; for all, write {flag} {','.join(values if len(values) == times else 'AB')}"
    feedback.note(f"{flag} is given {times} times, and only the last counts{advice}")


class GroupedCommand(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """An option that is given twice keeps its last value, which may surprise."""
        given: list[Any] = self.make_parser(ctx).parse_args(args=list(args))[2]
        for parameter, times in Counter(given).items():
            is_option = parameter.param_type_name == "option"
            if times > 1 and is_option and not (parameter.multiple or parameter.is_flag):
                _note_repeat(parameter, times, args)
        return super().parse_args(ctx, args)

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
