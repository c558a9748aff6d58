"""Turn a command whose options come in groups into the flat function that typer needs.

A parameter of a command is one of these:

- a plain option or argument, annotated as typer expects;
- a dataclass, whose fields are parameters again;
- a dataclass that is marked ``FieldOptions``, where the marker has the option of each field;
- a dict that is marked ``DeclaredOptions``, which has an option for each parameter of a theory or
  a move.
"""

import inspect
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from operator import itemgetter
from typing import Annotated, Any, NamedTuple, get_args

from typer import Option
from typer.models import OptionInfo

from lhmc_cli.commands.options import (
    DeclaredOptions,
    FieldOptions,
    Version,
    require_at_most_one,
)
from lhmc_cli.model.parameters import Parameter

Values = dict[str, Any]  # what typer has parsed, keyed by the names of the flat parameters
Adapter = Callable[[OptionInfo], OptionInfo]


class _Expansion(NamedTuple):
    """The flat parameters that stand for one, and a function that builds its value from theirs."""

    parameters: list[inspect.Parameter]
    build: Callable[[Values], Any]


def _keyword(name: str, annotation: Any, default: Any) -> inspect.Parameter:
    """Return a keyword-only parameter of the flat function."""
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )


def _expand(parameter: inspect.Parameter) -> _Expansion:
    """Expand one parameter of a command, or one field of a group."""
    name, annotation = parameter.name, parameter.annotation
    if isinstance(annotation, type) and is_dataclass(annotation):
        return _expand_call(annotation)
    [marker] = getattr(annotation, "__metadata__", [None])
    if isinstance(marker, FieldOptions):
        return _expand_fields(get_args(annotation)[0], marker)
    if isinstance(marker, DeclaredOptions):
        return _expand_declared(name, marker)
    return _Expansion([_keyword(name, annotation, parameter.default)], itemgetter(name))


def _expand_call(function: Callable[..., Any]) -> _Expansion:
    """Expand all parameters of a command or a dataclass. Its value is the result of the call."""
    parameters = inspect.signature(function).parameters
    expansions = {name: _expand(parameter) for name, parameter in parameters.items()}

    def call(values: Values) -> Any:
        return function(**{name: expansion.build(values) for name, expansion in expansions.items()})

    flat = [parameter for expansion in expansions.values() for parameter in expansion.parameters]
    return _Expansion(flat, call)


def _expand_fields(options_class: type, marker: FieldOptions) -> _Expansion:
    """Expand a dataclass whose options are in a marker. Its value is an instance of the class."""
    fields_by_name = {field.name: field for field in fields(options_class)}
    assert fields_by_name.keys() == marker.options.keys(), "each field needs exactly one option"
    parameters = []
    for name, option in marker.options.items():
        field = fields_by_name[name]
        if field.default == ():  # typer repeats an option only if its type is a list
            parameters.append(_keyword(name, Annotated[list[str] | None, option], None))
        else:
            parameters.append(_keyword(name, Annotated[field.type, option], field.default))

    def construct(values: Values) -> Any:
        given = {name: values[name] for name in marker.options if values[name] is not None}
        return options_class(**given)

    return _Expansion(parameters, construct)


def _declared_option(name: str, parameter: Parameter, heading: str) -> inspect.Parameter:
    """Return the option of a theory's or a move's parameter: a switch, or a list of values."""
    option = Option(
        *parameter.flags,
        metavar=None if parameter.switch else parameter.metavar,
        help=parameter.help_text,
        show_default=False,
        rich_help_panel=heading,
    )
    if parameter.switch:
        return _keyword(name, Annotated[bool, option], False)
    return _keyword(name, Annotated[str | None, option], None)


def _expand_declared(prefix: str, marker: DeclaredOptions) -> _Expansion:
    """Expand declared parameters. The value has the text of those that are given, by column."""
    parameters = {f"{prefix}_{index}": entry for index, entry in enumerate(marker.parameters())}

    def gather(values: Values) -> dict[str, str]:
        given = {
            parameter: parameter.switch or values[name]
            for name, parameter in parameters.items()
            if values[name] not in (None, False)
        }
        for column in {parameter.column for parameter in given}:
            rivals = [parameter.flag for parameter in given if parameter.column == column]
            require_at_most_one(**{flag.lstrip("-"): True for flag in rivals})
        return {parameter.column: text for parameter, text in given.items()}

    options = [_declared_option(name, entry, marker.heading) for name, entry in parameters.items()]
    return _Expansion(options, gather)


def _check_flags(parameters: list[inspect.Parameter]) -> None:
    """Raise ``TypeError`` if two options share a flag, since one would silently hide the other."""
    taken = {"-h", "--help"}
    for parameter in parameters:
        [declaration] = parameter.annotation.__metadata__
        # In an annotation, typer keeps the first flag in ``default``.
        for flag in (declaration.default, *(declaration.param_decls or ())):
            if isinstance(flag, str):
                if flag in taken:
                    raise TypeError(f"two options are both called {flag}")
                taken.add(flag)


def _adapted(parameter: inspect.Parameter, adapt: Adapter) -> inspect.Parameter:
    """Return a flat parameter with its option replaced by ``adapt`` of it."""
    value_type, declaration = get_args(parameter.annotation)
    if not isinstance(declaration, OptionInfo):
        return parameter
    return parameter.replace(annotation=Annotated[value_type, adapt(declaration)])


def flatten(command: Callable[..., None], adapt: Adapter) -> Callable[..., None]:
    """Return the command with every option as a parameter of its own, and with ``--version``.

    ``adapt`` returns the form that an option, which other tools may share, has in this one.
    """
    expansion = _expand_call(command)
    parameters = [*expansion.parameters, _keyword("version", Version, False)]
    _check_flags(parameters)
    parameters = [_adapted(parameter, adapt) for parameter in parameters]

    def flat_command(**values: Any) -> None:
        expansion.build(values)

    flat_command.__doc__ = command.__doc__
    flat_command.__annotations__ = {entry.name: entry.annotation for entry in parameters}
    vars(flat_command)["__signature__"] = inspect.Signature(parameters)
    return flat_command
