"""The failures a user can cause. Each message is one line: the cause, then the remedy."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

_P = ParamSpec("_P")
_R = TypeVar("_R")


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
    """For a function that users call: an argument of the wrong type is their error too."""

    @wraps(function)
    def checked(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        try:
            return function(*args, **kwargs)
        except LhmcError:
            raise
        except (TypeError, AttributeError, ValueError) as error:
            message = f"{function.__name__} cannot use these arguments ({error}); check their types"
            raise LhmcError(message) from error

    return checked
