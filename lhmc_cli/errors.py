"""The failures a user can cause. Each message is one line: the cause, then the remedy."""


class LhmcError(ValueError):
    """Bad input or a failed computation (exit status 1)."""


class Refused(LhmcError):
    """A valid request that has no exact route, or is past a stated limit."""


class UsageError(LhmcError):
    """Options that are missing, malformed or in conflict (exit status 2)."""


class ReaderGone(Exception):
    """The pipe was closed, as by ``| head``. That is no failure."""
