"""The failures a user can cause. Each message is one line: the cause, then the remedy."""

import inspect
import re
import reprlib
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from numbers import Integral, Real
from types import UnionType
from typing import Any, ParamSpec, TypeVar, Union, get_args, get_origin, get_type_hints

_P = ParamSpec("_P")
_R = TypeVar("_R")
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


class LhmcError(ValueError):
    """Bad input or a failed computation (exit status 1)."""


class Refused(LhmcError):
    """A valid request that has no exact route, or is past a stated limit."""


class UsageError(LhmcError):
    """Options that are missing, malformed or in conflict (exit status 2)."""


class WriteFailed(LhmcError):
    """The operating system refused a write, as it does when the disk is full."""


class ReaderGone(Exception):
    """The pipe was closed, as by ``| head``. That is no failure."""


def public(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Decorate a function that users call, so that an argument of the wrong type is an LhmcError.

    The arguments are compared with the annotations only after a failure. If they all fit, the
    failure is a fault in lhmc, and is raised as it is.
    """

    @wraps(function)
    def checked(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        try:
            return function(*args, **kwargs)
        except LhmcError:
            raise
        except (TypeError, AttributeError, ValueError) as error:
            if mistake := _wrong_argument(function, args, kwargs):
                raise LhmcError(f"{function.__name__} {mistake}") from error
            error.add_note(
                f"The arguments of {function.__name__} are valid; this is a bug in lhmc."
            )
            raise

    return checked


def _wrong_argument(function: Callable, args: tuple, kwargs: dict) -> str | None:
    """Describe an argument that does not fit the function's signature, if there is one."""
    signature, annotations = inspect.signature(function), get_type_hints(function)
    try:
        arguments = signature.bind(*args, **kwargs).arguments
    except TypeError as error:
        return f"cannot use these arguments: {error}"
    for name, value in arguments.items():
        is_variadic = signature.parameters[name].kind in _VARIADIC
        if not (is_variadic or _has_type(value, annotations[name])):
            wanted = re.sub(r"\b(\w+\.)+", "", inspect.formatannotation(annotations[name]))
            return f"cannot use {name}={reprlib.repr(value)}; it takes {wanted}"
    return None


def _has_type(value: Any, annotation: Any) -> bool:
    """Return whether a value fits an annotation. Any real numbers count as an array."""
    origin, parts = get_origin(annotation) or annotation, get_args(annotation)
    if origin is Any:
        return True
    if origin in (Union, UnionType):
        return any(_has_type(value, part) for part in parts)
    if origin is Mapping:
        item_type = parts[1] if parts else Sequence
        is_mapping = hasattr(value, "keys")
        return is_mapping and all(_has_type(item, item_type) for _, item in value.items())
    if origin in (Sequence, tuple) and parts:
        is_list = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1
        return is_list and all(_has_type(item, parts[0]) for item in value)
    if origin is Sequence and isinstance(value, list | tuple):  # chains may differ in length
        return _is_array(value) or all(map(_is_array, value))
    if origin is Sequence or origin.__name__ == "ndarray":
        return _is_array(value)
    if isinstance(value, bool):
        return origin is bool
    return isinstance(value, {int: Integral, float: Real}.get(origin, origin))


def _is_array(value: Any) -> bool:
    """Return whether a value is real numbers along one axis or more."""
    import numpy as np

    try:
        array = np.asarray(value)
    except ValueError:  # its rows differ in length
        return False
    return array.ndim > 0 and array.dtype.kind in "fiub"
