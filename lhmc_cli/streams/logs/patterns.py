"""Compile a pattern of ``--match``, such as ``plaq = {plaq}``, into a regular expression.

The expression is matched against masks and not against lines, so every number in it is the single
character 0. Its quantifiers are possessive, so that it never backtracks. The table under "State a
layout" in docs/reference/reading.md gives the syntax of patterns.
"""

import re
from functools import cached_property
from typing import NamedTuple

from lhmc_cli.errors import UsageError
from lhmc_cli.streams.logs.masks import NUMBER, mask_numbers

# The kinds of field. The first four are spelled as the user writes them after the colon.
VALUE = ""  # {name} takes a number that is a measurement.
KEY = "key"  # {name:key} takes a number that is a key.
WORD = "word"  # {name:word} and {name:thin|fat} take a word that is a key.
END = "end"  # {name:end} takes nothing, and makes that key stop holding.
SKIP = "skip"  # {} takes any number or word, and passes over it.
LITERAL = "literal"  # A number that the pattern spells out, which a line must have too.

LETTERS = re.compile(r"[^\W\d]+")
# A doubled brace, a field with its contents in group 1, or a lone brace.
_BRACES = re.compile(r"\{\{|\}\}|\{([^{}]*)\}|[{}]")
# A run of blanks, a rule of three or more of the mark in group 1, or any one character.
_LITERAL_UNIT = re.compile(r"\s+|([^\w\s])\1{2,}|.", re.S)
# A field takes no word of more characters than this, which bounds the search for the word's end.
_MAX_WORD_LENGTH = 256


class PatternField(NamedTuple):
    """One field of a pattern.

    Attributes
    ----------
    name
        The name of its column or key. For a LITERAL it is the number as the pattern spells it.
    kind
        One of VALUE, KEY, WORD, END, SKIP and LITERAL.
    choices
        The only words that a WORD takes. If there are none, it takes any word.
    """

    name: str
    kind: str
    choices: tuple[str, ...] = ()

    @property
    def takes_number(self) -> bool:
        """Whether the field reads a number from the line."""
        return self.kind in (VALUE, KEY)


def sign_group(field_index: int) -> int:
    """Return the group of a pattern's expression that holds a sign standing apart from a field."""
    return 2 * field_index + 1


def text_group(field_index: int) -> int:
    """Return the group of a pattern's expression that holds the masked text of a field."""
    return 2 * field_index + 2


class Pattern:
    """A pattern, compiled into a regular expression for masks.

    Parameters
    ----------
    text
        The pattern, as the user would give it to ``--match``.

    Attributes
    ----------
    text : str
        The pattern as it was given.
    fields : list of PatternField
        The fields in order, with a LITERAL for each number in the pattern's text, but without
        those of the kind END.
    expression : str
        The regular expression. It has two groups for each of ``fields``; see ``sign_group`` and
        ``text_group``.
    lead_expression : str or None
        The expression for the text before the first field, or None if there is no such text.
    ended_keys : list of str
        The names of the fields of the kind END.
    required_words : list of str
        Whole words that every line which fits the pattern must have.

    Raises
    ------
    UsageError
        If the pattern has a malformed field or a lone brace, or uses a name twice.
    """

    def __init__(self, text: str) -> None:
        """Split the pattern into text and fields, and join the expressions of those pieces."""
        self.text = text
        body = text.strip()
        at_line_start = body.startswith("^")
        at_line_end = body.endswith("$")
        pieces = _split_pattern(body[at_line_start : len(body) - at_line_end].strip())
        self.ended_keys = [
            piece.name for piece in pieces if isinstance(piece, PatternField) and piece.kind == END
        ]

        self.fields: list[PatternField] = []
        self.required_words: list[str] = []
        parts = []
        for index, piece in enumerate(pieces):
            following = pieces[index + 1 : index + 3]
            if isinstance(piece, str):
                parts.append(self._add_text(piece, following, is_first=index == 0))
            elif piece.kind != END:
                self.fields.append(piece)
                parts.append(_field_expression(piece, following))
        if len(set(self.column_names)) < len(self.column_names):
            raise UsageError(f"--match '{text}' has a name twice; give each number its own")

        start = r"\A\s*+" if at_line_start else _boundary_expression(pieces)
        end = r"\s*+\Z" if at_line_end else ""
        self.lead_expression = start + parts[0] if str(pieces[0]).strip() else None
        self.expression = start + "".join(parts) + end

    def _add_text(self, text: str, following: list[str | PatternField], is_first: bool) -> str:
        """Register the numbers and words of some text between fields, and return its expression."""
        mask, numbers = mask_numbers(text)
        self.fields += [PatternField(number, LITERAL) for number in numbers]
        for word in LETTERS.finditer(mask):
            # A word that touches a field, or ends the pattern, may be part of a longer word.
            if (word.start() > 0 or is_first) and word.end() < len(mask):
                self.required_words.append(word[0])
        if following and _is_number_field(following[0]):
            mask = mask.rstrip()  # the field's own expression allows for blanks
        return _literal_expression(mask)

    @cached_property
    def column_names(self) -> tuple[str, ...]:
        """The names of the fields that fill a column, whether with measurements or with a key."""
        return tuple(field.name for field in self.fields if field.kind in (VALUE, KEY, WORD))

    @cached_property
    def value_names(self) -> tuple[str, ...]:
        """The names of the fields that take measurements."""
        return tuple(field.name for field in self.fields if field.kind == VALUE)


def _split_pattern(pattern: str) -> list[str | PatternField]:
    """Split a pattern into text and fields in turn. It begins and ends with text, maybe empty."""
    pieces: list[str | PatternField] = []
    text = ""
    end = 0
    for match in _BRACES.finditer(pattern):
        text += pattern[end : match.start()]
        end = match.end()
        if match[1] is not None:
            pieces += [text, _parse_field(match[1], pattern)]
            text = ""
        elif len(match[0]) == 2:  # a doubled brace stands for one
            text += match[0][0]
        else:
            raise UsageError(f"--match '{pattern}' has a lone brace; write {match[0] * 2} for one")
    return [*pieces, text + pattern[end:]]


def _parse_field(contents: str, pattern: str) -> PatternField:
    """Return the field that has these contents between its braces. ``pattern`` is for an error."""
    name, _, kind = map(str.strip, contents.partition(":"))
    if not name and not kind:
        return PatternField("", SKIP)
    if name and "|" in kind:
        return PatternField(name, WORD, tuple(kind.split("|")))
    if not name or kind not in (VALUE, KEY, WORD, END):
        raise UsageError(
            f"--match '{pattern}' has {{{contents}}}; "
            "use {name}, {}, {name:key} or {name:word}"
        )
    return PatternField(name, kind)


def _is_number_field(piece: str | PatternField) -> bool:
    """Return whether a piece of a pattern is a field that reads a number."""
    return isinstance(piece, PatternField) and piece.takes_number


def _boundary_expression(pieces: list[str | PatternField]) -> str:
    """Return the assertion that keeps a pattern without ^ from starting in the middle of a word."""
    first = pieces[0]
    if not first and len(pieces) > 1:
        first = pieces[1]
    if isinstance(first, PatternField):
        return r"(?<!\w)" if first.takes_number else r"(?<!\S)"
    return r"(?<!\w)" if first[:1].isalnum() else ""


def _literal_expression(mask: str) -> str:
    """Return the expression for the masked text between two fields.

    Any run of blanks matches any other, and may be missing before a number. A rule of one mark
    matches a rule of any length. Each number gets the two groups of its LITERAL field.
    """
    parts = []
    for unit in _LITERAL_UNIT.finditer(mask):
        if unit[0].isspace():
            before_number = mask[unit.end() :].startswith(NUMBER)
            parts.append(r"\s*+" if before_number else r"\s++")
        elif unit[1]:
            parts.append(f"{re.escape(unit[1])}{{2,}}+")
        elif unit[0] == NUMBER:
            parts.append(f"()({NUMBER})")
        else:
            parts.append(re.escape(unit[0]))
    return "".join(parts)


def _field_expression(field: PatternField, following: list[str | PatternField]) -> str:
    """Return the expression for a field, given the text after it and the next field, if any."""
    if field.takes_number:
        return rf"\s*+([-+]?+)\s*+({NUMBER})"
    if field.choices:
        masks = dict.fromkeys(re.escape(mask_numbers(word)[0]) for word in field.choices)
        return rf"\s*+()((?>(?:{'|'.join(masks)})(?!\w)))"
    # A free word runs up to whatever the pattern has next.
    next_character = mask_numbers(str(following[0]))[0][:1]
    if next_character.strip():
        stop = re.escape(next_character)
    elif not next_character and len(following) > 1 and _is_number_field(following[1]):
        stop = NUMBER
    else:
        stop = r"\s|\Z"
    return rf"\s*+()((?>\S{{1,{_MAX_WORD_LENGTH}}}?(?={stop})))"


def escape_text(text: str) -> str:
    """Write some text of a log as part of a pattern: double its braces, and shorten its rules."""
    shortened = re.sub(r"([^\w\s])\1{3,}", r"\1\1\1", text)
    return shortened.replace("{", "{{").replace("}", "}}")
