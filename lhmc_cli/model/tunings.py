"""The overrelaxation parameter ζ and its named tunings."""

import math
from typing import NamedTuple

from lhmc_cli.errors import LhmcError
from lhmc_cli.model.ranges import number

NAMES = ("c", "c-stag", "exp")
SMALLEST = 1e-15


class Zeta(NamedTuple):
    """ζ with 2 − ζ beside it: at m = 1e-6, ζ_c as a float fixes only four digits of the gap."""

    value: float
    gap: float

    @classmethod
    def of(cls, value: float) -> "Zeta":
        return cls(float(value), 2 - float(value))


def tuned(name: str, mass: float, d: int) -> Zeta:
    m2 = mass**2
    if name == "c":  # eq:x12
        return Zeta((m2 + 2 * d) / (m2 + d), m2 / (m2 + d))
    if name == "c-stag":
        return Zeta((m2 + 2 * d) / (m2 + 3 * d), (m2 + 4 * d) / (m2 + 3 * d))
    root = math.sqrt(m2 * (m2 + 4 * d)) / (m2 + 2 * d)  # √(1 − μ²)
    return Zeta(2 / (1 + root), 2 * root / (1 + root))


def parse_zetas(text: str, mass: float, d: int) -> tuple[tuple[Zeta, ...], str]:
    """The ζ of each sweep in a step, and the label for the ``tuning`` column."""
    parts = [part.strip().lower() for part in text.split("/")]
    zetas = tuple(tuned(p, mass, d) if p in NAMES else _fixed(p) for p in parts)
    labels = [part if part in NAMES else "fixed" for part in parts]
    return zetas, "fixed" if set(labels) == {"fixed"} else "/".join(labels)


def _fixed(text: str) -> Zeta:
    if text == "best":
        raise LhmcError("best cannot be interleaved; ask lhmc-exact -z best for its number first")
    try:
        value = number(text, "zeta")
    except LhmcError:
        known = ", ".join(NAMES)
        raise LhmcError(f"unknown zeta '{text}'; use a number in (0, 2], {known} or best") from None
    if not 0 < value <= 2:
        raise LhmcError(f"zeta must lie in (0, 2], not {text}")
    if value < SMALLEST:
        raise LhmcError(f"zeta must be at least {SMALLEST:g}, not {text}")
    return Zeta.of(value)
