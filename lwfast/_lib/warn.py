"""Warnings, which point at the caller's line."""

import sys
import warnings
from contextvars import ContextVar


class DataWarning(UserWarning):
    """The input is valid, but very likely a mistake. No number is changed on its account.

    >>> import warnings, lwfast
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", lwfast.DataWarning)  # or "ignore"
    ...     lwfast.shrink([[0.01, 0.02], [0.03, -0.01]] * 30 + [[99.0, 0.0]])
    Traceback (most recent call last):
    lwfast.DataWarning: row 60 holds 98.4% of the total variance...
    """

    __module__ = "lwfast"


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside lwfast."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("lwfast."):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


_held: ContextVar[list[str | None] | None] = ContextVar("messages", default=None)


def report(*messages: str | None) -> None:
    """One warning for all that a call has found."""
    if not any(messages):
        return
    held = _held.get()
    if held is not None:
        held.extend(messages)
    else:
        warn(". Also, ".join(dict.fromkeys(filter(None, messages))), DataWarning)


class OneWarning:
    """For a call that is made of several: what they report is given together when it succeeds."""

    def __init__(self, silent: bool = False) -> None:
        self._silent = silent

    def __enter__(self) -> None:
        self._messages: list[str | None] = []
        self._token = _held.set(self._messages)

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        _held.reset(self._token)
        if error is None and not self._silent:
            report(*self._messages)
