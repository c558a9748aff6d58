"""Comma lists and inclusive ranges, such as ``16:64:8`` and ``16:1024:x2``."""

import math
import re
from decimal import Decimal, DecimalException

from lhmc_cli.errors import LhmcError, UsageError

MAX_VALUES = 100_000
_RANGE = re.compile(r"[-+.\d][^:]*:.*")


def expand(text: str) -> list[str]:
    """The items of a comma list, with each numeric range written out."""
    items = [item.strip() for item in text.split(",")]
    if not all(items):
        raise LhmcError(f"'{text}' has an empty item; separate values with single commas")
    return [v for item in items for v in (_range(item) if _RANGE.fullmatch(item) else [item])]


def _range(text: str) -> list[str]:
    """Decimal arithmetic, so that 0.1:0.3:0.1 ends on exactly 0.3."""
    start, stop, *rest = text.split(":")
    stride = ":".join(rest) if rest else "1"
    geometric = stride.lower().startswith("x")
    try:
        value, last, step = Decimal(start), Decimal(stop), Decimal(stride[geometric:])
        if not all(abs(x) < Decimal("1e300") for x in (value, last, step)):
            raise DecimalException
    except DecimalException:
        raise LhmcError(
            f"'{text}' is not a range; write FIRST:LAST:STEP or FIRST:LAST:x2"
        ) from None
    direction = step - 1 if geometric else step
    if direction == 0 or (last - value) * direction < 0 or (geometric and min(value, step) <= 0):
        raise LhmcError(f"the range '{text}' never reaches its end; check the order and the step")
    values: list[str] = []
    while (last - value) * direction >= 0:
        if len(values) == MAX_VALUES:
            raise LhmcError(f"the range '{text}' has over {MAX_VALUES} values; take a larger step")
        values.append(f"{value.normalize():f}")
        value = value * step if geometric else value + step
    return values


def number(text: str, name: str) -> float:
    try:
        return float(text.replace("_", " "))
    except ValueError:
        raise LhmcError(f"{name} must be a number, not '{text}'") from None


def whole(text: str, name: str) -> int:
    """An integer, also as a spreadsheet or a hurried user writes it: 16.0 or 1e6."""
    value = number(text, name)
    if not value.is_integer() or abs(value) > 2**53:
        raise LhmcError(f"{name} must be a whole number below 2^53, not '{text}'")
    return int(value)


def count(value: str, flag: str, least: int) -> int:
    """A whole number, which may be written 1e6."""
    try:
        number = whole(value, flag)
    except LhmcError as error:
        raise UsageError(str(error)) from None
    if number < least:
        raise UsageError(f"{flag} must be at least {least}, not {value}")
    return number


def interval(value: str | None, flag: str) -> tuple[float, float]:
    """LO:HI, where either end may be left out."""
    try:
        low, high = (value or ":").split(":")
        ends = float(low or -math.inf), float(high or math.inf)
    except ValueError:
        raise UsageError(f"{flag} takes LO:HI, as in 16:64 or 16:, not '{value}'") from None
    if not ends[0] <= ends[1]:
        raise UsageError(f"{flag} needs LO no larger than HI, not {value}")
    return ends
