"""Matrix Market, through SciPy, whose reader takes the start of a number for all of it."""

import io
import re
import warnings
from typing import Any

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.source import Source

_HEAD = re.compile(r"(\s*(%.*\n\s*)*).*\n")  # up to the line of counts
_FORTRAN = str.maketrans("dD", "ee")
_NUMBERS = {"pattern": 0, "complex": 2}  # in an entry, beside its place; otherwise 1


def matches(source: Source) -> bool:
    return b"%%matrixmarket" in source.head[:64].replace(b"\0", b"").lower()


def read(source: Source) -> Any:
    from scipy.io import mminfo, mmread

    text = source.text(4).lstrip() + "\n"
    cut = head.end() if (head := _HEAD.match(text)) else len(text)
    body = text[cut:].translate(_FORTRAN)
    data = (text[:cut] + body).encode(errors="replace")
    try:
        rows, columns, count, layout, field, symmetry = mminfo(io.BytesIO(data))
        source.check_size(16.0 * count + 32.0 * max(rows, columns))
        with warnings.catch_warnings(action="ignore"):
            entries = np.loadtxt(io.StringIO(body), comments="%", ndmin=2)
        width = 2 * (layout == "coordinate") + _NUMBERS.get(field, 1)
        whole = entries[:, : width if "integer" in field else 2 * (layout == "coordinate")]
        if entries.size and (entries.shape[1] != width or np.any(whole != whole.round())):
            raise ValueError(f"its entries are not {width} numbers, as for {layout} {field}")
        if (layout, symmetry) == ("coordinate", "symmetric") and _has_mirrors(entries, rows):
            feedback.warn(
                f"{source} is called symmetric but lists both triangles; each counts once"
            )
            data = re.sub(rb"(?i)symmetric", b"general", data, count=1)
        return mmread(io.BytesIO(data))
    except LhmcError:
        raise
    except (ValueError, OverflowError, RuntimeError, IndexError) as error:
        cause = str(error).partition(";")[0].rstrip(".")
        raise LhmcError(f"{source} is not sound Matrix Market ({cause}); mend it") from None


def _has_mirrors(entries: np.ndarray, size: int) -> bool:
    if not entries.size:
        return False
    i, j = entries[entries[:, 0] != entries[:, 1], :2].T
    return bool(np.isin(i * (size + 1) + j, j * (size + 1) + i).any())
