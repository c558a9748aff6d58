"""What lhmc-acf and lhmc-fit read and write, as pandas objects. Keywords are their options."""

import os
import reprlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, fields, replace
from itertools import starmap
from typing import Any

import numpy as np
import pandas as pd

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError, public
from lhmc_cli.model import ranges
from lhmc_cli.streams.output import Output, records
from lhmc_cli.streams.read import read_all
from lhmc_cli.streams.table import (
    Coded,
    Column,
    Hints,
    Reprint,
    Table,
    as_real_columns,
    moved_reprints,
    to_number,
    unique_names,
)
from lhmc_cli.tables.points import asking as fitting
from lhmc_cli.tables.series.asking import Asked
from lhmc_cli.tables.series.chains import cast
from lhmc_cli.tables.series.decisions import Roles
from lhmc_cli.tables.sources import once_each, read_options

__all__ = ["fit", "read", "summary"]

_READING = ("max_size", "encoding", "decimal", "table", "binary", "match")
_OF_ROLES = ("by", "chain", "weights", "log_weights", "circular")  # summary inherits these
_REPEATED = ("derive", "where", "circular")
_PART = "_part"
_LONG = 8  # how many times longer than the other axis that of the draws must be, to be taken so


def _is_list(value: Any) -> bool:
    return np.iterable(value) and not isinstance(value, str)


def _text(value: Any) -> str:
    """As it would be typed. A slice is a range."""
    if isinstance(value, slice):
        return ":".join("" if end is None else str(end) for end in (value.start, value.stop))
    return ",".join(map(str, value)) if _is_list(value) else str(value)


def _flag(name: str, value: Any) -> bool:
    """Return the value of an option that is either on or off."""
    if not isinstance(value, int | float | np.bool_ | np.number | None):
        raise LhmcError(f"{name} takes True or False, not {reprlib.repr(value)}")
    return bool(value)


def _repeated(value: Any, mark: str) -> list[str]:
    """Return the texts of an option that may be repeated. ``mark`` joins a key to its value."""
    if isinstance(value, Mapping):
        return [f"{key}{mark}{_text(item)}" for key, item in value.items()]
    return list(map(str, value)) if _is_list(value) else [str(value)]


def _asked(options: Mapping[str, Any], known: Iterable[str]) -> Asked:
    if unknown := set(options) - set(known):
        raise LhmcError(f"there is no option {min(unknown)}; use {', '.join(known)}")
    given: dict[str, Any] = {}
    for name, value in options.items():
        if value is None:
            continue
        if name in _REPEATED:
            given[name] = _repeated(value, ":" if name == "circular" else "=")
        elif name in ("diagnose", "covariance", "explain"):
            given[name] = _flag(name, value)
        elif name == "tau_exp":
            given[name] = ranges.number(_text(value), name)
        else:
            given[name] = _text(value)
    asked = Asked(**given)
    asked.check()
    return asked


def _cells(table: Table, name: str, key: bool) -> Any:
    column = table.columns[name]
    if not isinstance(column, Coded):
        return column
    if not table.is_numeric(name) or (key and table.is_text(name)):
        return np.array(column.labels, object)[column.codes]
    values = table.floats(name)
    whole = all(label.lstrip("-").isdecimal() and len(label) < 16 for label in column.labels)
    return values.astype(int) if whole else values


def _described(own: Roles) -> dict:
    """In plain lists and numbers, since pandas may save ``attrs`` as JSON."""
    table = own.table
    keys = [name for name in own.having("key") if name not in table.hints.by]
    external = {name: shifts.tolist() for name, shifts in table.hints.external.items()}
    return {
        "source": table.source,
        "columns": list(table.columns),
        "breaks": list(map(int, table.breaks)),
        "reprints": list(map(list, table.reprints)),
        "flags": list(table.flags),
        "hints": asdict(replace(table.hints, by=(*table.hints.by, *keys), external=external)),
    }


@public
def read(*paths: str | os.PathLike, **options: Any) -> pd.DataFrame:
    """The rows of these files. ``attrs["roles"]`` says what each column was taken for.

    Several files, or the several records of a log, are numbered in the column ``_part``.
    """
    reading: dict[str, Any] = {}
    for name in _READING:
        value = options.pop(name, None)
        if value is not None and (text := _text(value)):
            reading[name] = _repeated(value, "=") if name == "match" else text
    asked = _asked(options, [*_READING, *_OF_ROLES, "columns", "axes", "where"])
    named = [own for path in paths for own in (path if isinstance(path, list) else [path])]
    if not named or not all(isinstance(path, str | os.PathLike) for path in named):
        raise LhmcError("read takes the names of files; give data in memory to summary")
    with feedback.collected_warnings() as warnings:
        tables = read_all([os.fspath(path) for path in named], read_options(**reading, series=True))
        found = cast(once_each(tables), asked.choices())
    parts = [
        pd.DataFrame({n: _cells(own.table, n, n in own.keys) for n in own.table.columns})
        for own in found
    ]
    frame = parts[0]
    if len(parts) > 1:
        frame = pd.concat(part.assign(**{_PART: i}) for i, part in enumerate(parts))
    frame.attrs = {
        "roles": {row["column"]: row["role"] for own in found for row in own.explained()},
        "parts": list(map(_described, found)),
        "options": {n: own for n in ("columns", *_OF_ROLES) if (own := getattr(asked, n))},
        "warnings": list(dict.fromkeys(warnings)),
    }
    return frame


def _table(frame: pd.DataFrame, source: str) -> Table:
    frame = frame.copy(deep=False)
    frame.attrs = {}  # pandas would copy them for each column
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    labels = [".".join(map(str, own)) if isinstance(own, tuple) else str(own) for own in frame]
    columns: dict[str, Column] = {}
    for name, (_, values) in zip(unique_names(labels), frame.items(), strict=True):
        nullable = values.dtype.kind in "iufb" and not isinstance(values.dtype, np.dtype)
        array = values.to_numpy(float, na_value=np.nan) if nullable else values.to_numpy()
        columns |= as_real_columns(array, name, source)
    return Table(source, columns)


def _as_read(frame: pd.DataFrame) -> list[Table]:
    """With what the files' formats said, for the rows and columns that are left."""
    parts, tables = frame.attrs["parts"], []
    known = {name for part in parts for name in part["columns"]} | {_PART}
    for i, part in enumerate(parts):
        rows = frame[frame[_PART].to_numpy() == i] if _PART in frame else frame
        own = set(part["columns"])
        rows = rows[[name for name in rows if name in own or name not in known]]
        hints = Hints(**part["hints"])
        hints = replace(
            hints,
            by=tuple(name for name in hints.by if name in rows),
            names=hints.names if hints.names in rows else None,
            weights=hints.weights if hints.weights in rows else None,
            external={name: np.array(shifts) for name, shifts in hints.external.items()},
        )
        breaks = np.searchsorted(rows.index, part["breaks"]).tolist() if part["breaks"] else []
        table = _table(rows, part["source"])
        reprints = moved_reprints(starmap(Reprint, part.get("reprints", [])), rows.index)
        table = replace(table, hints=hints, breaks=breaks, reprints=reprints)
        tables.append(replace(table, flags=tuple(part["flags"])))
    return [table for table in tables if len(table)]


def _arrays(data: Any, axes: str | None) -> Table:
    """Two axes are (chain, draw) as for ``estimate``, or (draw, column) as in a table."""
    try:
        arrays = {str(key): np.asanyarray(data[key]) for key in data.keys()}  # noqa: SIM118
    except ValueError:
        raise LhmcError("each array must have rows of one length") from None
    masked = {name: own for name, own in arrays.items() if isinstance(own, np.ma.MaskedArray)}
    arrays |= {name: np.ma.filled(own.astype(float), np.nan) for name, own in masked.items()}
    shape: tuple[int, ...] = max((array.shape for array in arrays.values()), key=len, default=())
    guess = "chain,draw,column" if len(shape) == 3 else None
    if len(shape) == 2 and max(shape) >= _LONG * min(shape):
        guess = "chain,draw" if shape[0] < shape[1] else "draw,column"
    return Table(
        "the data", {}, arrays=arrays, hints=Hints(axes=axes or guess, missing=bool(masked))
    )


@public
def summary(data: Any, **options: Any) -> pd.DataFrame:
    """The table of lhmc-acf, from a DataFrame, a Series, a mapping of arrays or an array.

    A list stands for a comma list, and ``derive`` and ``where`` may be mappings.
    """
    if isinstance(data, pd.Series):
        data = data.to_frame("col1" if data.name is None else data.name)
    if isinstance(data, str | os.PathLike):
        raise LhmcError("summary takes data in memory; write summary(read(path))")
    inherited = data.attrs.get("options", {}) if isinstance(data, pd.DataFrame) else {}
    asked = _asked(inherited | options, [own.name for own in fields(Asked)])
    if not isinstance(data, pd.DataFrame):
        tables = [_arrays(data if hasattr(data, "keys") else {"": data}, asked.axes)]
    elif data.empty:
        raise LhmcError("the DataFrame has no rows or no columns")
    elif "parts" in data.attrs and (_PART in data or len(data.attrs["parts"]) == 1):
        tables = _as_read(data)
    else:
        tables = [_table(data, "the DataFrame")]
    earlier = data.attrs.get("warnings", []) if isinstance(data, pd.DataFrame) else []
    return _frame(lambda: asked.answer(tables), earlier)


def _frame(compute: Callable[[], Output], earlier: Iterable[str]) -> pd.DataFrame:
    """Compute a table. ``attrs["warnings"]`` lists what the command would have warned of.

    That includes the ``earlier`` warnings, which were given while its input was read.
    """
    with feedback.collected_warnings() as warnings:
        output = compute()
        rows = [row for block in output.blocks for row in records(output.names, block)]
    frame = pd.DataFrame(rows, columns=output.names)
    frame.attrs["warnings"] = list(dict.fromkeys([*earlier, *warnings]))
    return frame


def _assignments(name: str, value: Any) -> list[str]:
    """Of an option that may be repeated. A prior may be a value and an error."""
    if not isinstance(value, Mapping):
        return [str(own) for own in value] if isinstance(value, list | tuple) else [str(value)]
    mark = "±" if name == "prior" else ","
    return [f"{key}={_text(own).replace(',', mark)}" for key, own in value.items()]


@public
def fit(*data: pd.DataFrame | str | os.PathLike, **options: Any) -> pd.DataFrame:
    """The table of lhmc-fit, from frames such as ``summary`` gives, or from files.

    ``terms`` is --with. ``fix``, ``guess``, ``prior`` and ``where`` may be mappings.
    """
    defaults = {own.name: own.default for own in fields(fitting.Asked)}
    if unknown := set(options) - set(defaults):
        raise LhmcError(f"there is no option {min(unknown)}; use {', '.join(defaults)}")
    given: dict[str, Any] = {}
    for name, value in options.items():
        if value is None:
            continue
        if defaults[name] is False:
            given[name] = _flag(name, value)
        elif defaults[name] == ():
            given[name] = _assignments(name, value)
        elif name == "range" and isinstance(value, tuple | list) and len(value) in (1, 2):
            given[name] = _text(slice(*value))
        else:
            given[name] = (to_number(str(value)) or 0) if name == "period" else _text(value)
    if not data or not all(isinstance(own, pd.DataFrame | str | os.PathLike) for own in data):
        raise LhmcError("fit takes DataFrames or files; give arrays to lhmc_cli.analysis.fit")
    tables, earlier = [], []
    for number, own in enumerate(data, 1):
        if not isinstance(own, pd.DataFrame):
            with feedback.collected_warnings() as warnings:
                tables += read_all([os.fspath(own)], read_options())
            earlier += warnings
        elif own.empty:
            raise LhmcError("the DataFrame has no rows or no columns")
        else:
            tables.append(_table(own, "the DataFrame" if len(data) == 1 else f"frame {number}"))
    return _frame(lambda: fitting.Asked(**given).answer(once_each(tables)), earlier)
