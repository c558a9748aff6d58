"""Fit the shared options to one tool, and lay out its --help with the options under headings.

A tool accepts some options that it does not list, such as --spins in lhmc-exact. It can then say
why it refuses such a run, where typer would say only that there is no such option.
"""

import copy
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, ClassVar

from typer.core import TyperCommand
from typer.models import OptionInfo

from lhmc_cli import feedback
from lhmc_cli.commands.vocabulary import Terms, completions_for
from lhmc_cli.model.geometry import BOUNDARIES

# The shared options under each heading, by their long flags. Those of theories and moves bring
# their heading with them.
_SHARED_HEADINGS = {
    "The lattice or graph": "--dim --size --boundary --graph --graph-format --graph-weight "
    "--precision",
    "The theory": "--source",
    "The update": "--scheme --order",
    "What to measure": "--observable --every",
    "Where to compute": "--jobs --scheduler --checkpoint --max-time",
    "Input": "--match --binary --encoding --decimal --table --max-size",
    "Output": "--format --out --save-field --save-every --append",
    "General": "--version --install-completion --show-completion --help",
}
_SHARED_CHOICES = {"--boundary": BOUNDARIES, "--format": ("csv", "npz", "table", "json")}
# The option whose values are defined under each heading of terms.
_FLAG_BY_TERMS = {
    "Schemes": "--scheme",
    "Names for zeta": "--zeta",
    "Observables": "--observable",
    "Observables of a gauge field": "--observable",
    "Named models": "--model",
}


@dataclass(eq=False, repr=False)
class ToolHelp:
    """How one tool presents its options, each of which is named here by its long flag.

    Attributes
    ----------
    headings
        The flags under each of the tool's own headings, with spaces between them. These come
        before the shared headings.
    hidden
        The shared options that the tool has no use for.
    texts
        The help of each shared option that has a narrower or a wider meaning in this tool.
    single_valued
        The options that take a list elsewhere, but only one value here.
    choices
        The words that a shell may complete, for options whose values are not among the ``terms``.
    terms
        A function that returns the names that --help defines after the options, by heading.
    """

    headings: Mapping[str, str] = field(default_factory=dict)
    hidden: Sequence[str] = ()
    texts: Mapping[str, str] = field(default_factory=dict)
    single_valued: Sequence[str] = ()
    choices: Mapping[str, Sequence[str]] = field(default_factory=dict)
    terms: Callable[[], dict[str, Terms]] = dict

    def adapt(self, shared_option: OptionInfo) -> OptionInfo:
        """Return a copy of an option with the help and the completion that it has in this tool."""
        option = copy.copy(shared_option)
        # In an annotation, typer keeps the first flag in ``default``.
        flag = max([str(option.default), *(option.param_decls or ())], key=len)
        option.hidden = flag in self.hidden
        if flag in self.texts:
            option.help = self.texts[flag]
        if flag in self.single_valued:
            option.metavar = "VALUE"
        if flag in (*_SHARED_CHOICES, *self.choices, *_FLAG_BY_TERMS.values()):

            def complete(incomplete: str) -> list[str]:
                return self._complete(flag, incomplete)

            option.autocompletion = complete
        return option

    def _complete(self, flag: str, typed: str) -> list[str]:
        """Return the ways in which the last item of a list, or of a sum, may end."""
        names = [*{**_SHARED_CHOICES, **self.choices}.get(flag, ())]
        for heading, terms in self.terms().items():
            if _FLAG_BY_TERMS.get(heading) == flag:
                names += completions_for(terms)
        separators = ",+" if flag == "--observable" else ","
        finished = typed[: max(map(typed.rfind, separators)) + 1]
        return [finished + name for name in names if (finished + name).startswith(typed)]

    def group_by_heading(self, parameters: Sequence[Any]) -> dict[str, list]:
        """Return the arguments and the listed options of a command, by heading and in order."""
        heading_by_flag = {
            flag: heading
            for headings in (_SHARED_HEADINGS, self.headings)
            for heading, flags in headings.items()
            for flag in flags.split()
        }
        order = ("Arguments", *self.headings, *_SHARED_HEADINGS)
        groups: dict[str, list] = {heading: [] for heading in order}
        for parameter in parameters:
            if parameter.param_type_name == "argument":
                groups["Arguments"].append(parameter)
            elif not parameter.hidden:
                declared_heading = getattr(parameter, "rich_help_panel", None)
                long_flag = max(parameter.opts, key=len)
                groups[declared_heading or heading_by_flag[long_flag]].append(parameter)
        return {heading: group for heading, group in groups.items() if group}


def _note_repeated_option(option: Any, times: int, args: list[str]) -> None:
    """Say that only an option's last value counts, and how to give them all if it takes a list."""
    flag = min(option.opts, key=len)
    advice = ""
    if "LIST" in (option.metavar or ""):
        values = [value for word, value in pairwise(args) if word in option.opts]
        if len(values) != times:  # some were joined to the flag, as in -L8 or --size=8
            values = ["A", "B"]
        advice = f"; for all, write {flag} {','.join(values)}"
    feedback.note(f"{flag} is given {times} times, and only the last counts{advice}")


class GroupedCommand(TyperCommand):
    """A typer command that lists its options under headings, and notes those that are repeated.

    Each tool has a subclass, which sets ``tool_help``.
    """

    tool_help: ClassVar[ToolHelp]

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse the arguments, with a note for each repeated option that keeps only one value."""
        _, _, given_parameters = self.make_parser(ctx).parse_args(args=list(args))
        counts: Counter[Any] = Counter(given_parameters)
        for parameter, times in counts.items():
            is_option = parameter.param_type_name == "option"
            if times > 1 and is_option and not (parameter.multiple or parameter.is_flag):
                _note_repeated_option(parameter, times, args)
        return super().parse_args(ctx, args)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Write the options under their headings, and then the terms that they mention."""
        for heading, parameters in self.tool_help.group_by_heading(self.get_params(ctx)).items():
            with formatter.section(heading):
                formatter.write_dl([parameter.get_help_record(ctx) for parameter in parameters])
        for heading, terms in self.tool_help.terms().items():
            with formatter.section(heading):
                formatter.write_dl(list(terms.items()))
