"""Write the Python reference from the docstrings of the public names. `make docs` calls this."""

import dataclasses
import inspect
import re
import textwrap
from functools import cached_property
from pathlib import Path

import lhmc_cli
from lhmc_cli import analysis

PAGE = Path(__file__).resolve().parent / "reference" / "python.md"

INTRODUCTION = """\
<!-- Written by `make docs` from the docstrings; edit those instead. -->
# Python reference

This page lists every public name, as `import lhmc_cli as lhmc` gives it. The
[Python tutorial](../tutorials/python.md) shows them in use. Each is loaded when it is first used,
and has type annotations. `lhmc.__version__` is the version. The names in the `__all__` of
`lhmc_cli.analysis`, `.exact`, `.frames`, `.model` and `.simulate` can also be imported from there.

No function prints anything, so look for warnings in its result: in `flags` for an estimate or a
fit, in `attrs["warnings"]` for a data frame, in `warnings` for a chain or for what `simulate`
returns, and in `notes` for a `LinearSampler`.
"""

NAMES_BY_HEADING = {
    "Runs": "make_run Run best pilot_best best_spacing",
    "Simulating": "Chain simulate",
    "Fields": "measure action force flow smear read_field write_field",
    "Exact results": "integrated autocorrelation exponential_time poles Poles LinearSampler",
    "Series as arrays": "estimate derive Estimate correlation Correlation",
    "Fits to arrays": "analysis.fit Fit collapse Collapse",
    "Data frames": "read summary fit",
    "Errors": "LhmcError Refused",
}
# These classes have members that serve only the package. Listed here are those that users rely on.
PUBLIC_MEMBERS = {
    "Run": ("shape", "field_shape", "m2", "lam", "beta", "sweeps"),
    "LinearSampler": ("mean", "target_mean"),
}
RUN_ATTRIBUTES = (
    "Its attribute `zetas` has the ζ of each sweep in a step, `tuning` says how those were chosen, "
    "and `every` is the number of steps between two measurements."
)

_SECTION = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)
_TABLE = re.compile(r"^=+ +=+\n(.*?)\n=+ +=+$", re.MULTILINE | re.DOTALL)
_NESTED_ENTRY = re.compile(r"^([\w\"`].*)\n((?:    .*\n)+)", re.MULTILINE)
_ENTRY = re.compile(r"^(\S.*)\n?((?:(?: .*)?\n)*)", re.MULTILINE)


def public_object(name: str) -> object:
    """Return what a name stands for. ``lhmc.simulate`` is a package that acts as its function."""
    if name == "analysis.fit":
        return analysis.fit
    return lhmc_cli.simulate.simulate if name == "simulate" else getattr(lhmc_cli, name)


def format_description(text: str) -> str:
    """Convert any table or list of options in an entry's description to a Markdown list."""

    def table_as_list(table: re.Match) -> str:
        rows = (row.split(maxsplit=1) for row in table[1].splitlines())
        return "\n".join(f"- `{name}`: `{formula}`" for name, formula in rows)

    def option_as_item(option: re.Match) -> str:
        return f"- `{option[1].replace(' : ', ': ').replace('`', '')}`:\n" + textwrap.indent(
            textwrap.dedent(option[2]), "  "
        )

    return _NESTED_ENTRY.sub(option_as_item, _TABLE.sub(table_as_list, text) + "\n").strip()


def format_section(title: str, body: str) -> str:
    """Convert a section of a docstring in NumPy's format to Markdown."""
    if title == "Examples":
        return f"```py\n{body.strip()}\n```"
    if title == "Notes":
        return body.strip()
    items = []
    for head, description in _ENTRY.findall(body.strip() + "\n"):
        name = head.replace("`", "").replace(" : ", ": ")
        text = textwrap.indent(format_description(textwrap.dedent(description)), "  ").lstrip()
        items.append(f"- `{name}`: {text}" if text else f"- `{name}`")
    return f"**{title}**\n\n" + "\n".join(items)


def format_docstring(documented: object) -> str:
    """Convert the whole docstring of a function, a class or a property to Markdown."""
    summary, *sections = _SECTION.split((inspect.getdoc(documented) or "").replace("``", "`"))
    titles_and_bodies = zip(sections[::2], sections[1::2], strict=True)
    return "\n\n".join([summary.strip(), *(format_section(*pair) for pair in titles_and_bodies)])


def format_signature(name: str, function: object) -> str:
    """Return how a function is called, without its annotations and without ``self``."""
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    call = re.sub(r"<function (\w+) at \w+>", r"\1", f"{name}{inspect.Signature(parameters)}")
    return "```py\n" + textwrap.fill(call, 100, subsequent_indent="    ") + "\n```"


def format_members(name: str, documented_class: type) -> list[str]:
    """Return a paragraph for each public method and property that a class defines."""
    paragraphs = []
    for member_name in PUBLIC_MEMBERS.get(name, vars(documented_class)):
        member = inspect.getattr_static(documented_class, member_name)
        if member_name.startswith("_"):
            continue
        if isinstance(member, property | cached_property):
            paragraphs += [f"#### {name}.{member_name}", format_docstring(member)]
        elif inspect.isfunction(member):
            paragraphs += [f"#### {name}.{member_name}", format_signature(member_name, member)]
            paragraphs.append(format_docstring(member))
    return paragraphs


def format_name(name: str) -> list[str]:
    """Return the paragraphs for one public name. A class that is only returned has no signature."""
    documented = public_object(name)
    paragraphs = [f"### {name}"]
    is_class = inspect.isclass(documented)
    is_result = is_class and (
        dataclasses.is_dataclass(documented) or issubclass(documented, tuple | Exception)
    )
    if not is_result:
        paragraphs.append(format_signature(f"lhmc.{name}", documented))
    docstring = format_docstring(documented)
    if name == "Run":  # The rest of its docstring is about internal attributes.
        paragraphs += [docstring.partition("\n\n")[0], RUN_ATTRIBUTES]
    else:
        paragraphs.append(docstring)
    return paragraphs + format_members(name, documented) if is_class else paragraphs


def page_text() -> str:
    """Return the whole page."""
    contents = ["| For | Names |", "|---|---|"]
    paragraphs = []
    for heading, names in NAMES_BY_HEADING.items():
        contents.append(
            f"| [{heading}](#{heading.lower().replace(' ', '-')}) | "
            + ", ".join(f"`{name}`" for name in names.split())
            + " |"
        )
        paragraphs.append(f"## {heading}")
        for name in names.split():
            paragraphs += format_name(name)
    return "\n\n".join([INTRODUCTION.strip(), "\n".join(contents), *paragraphs]) + "\n"
