"""Warnings, which point at the caller's line."""

import sys
import warnings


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
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("lwfast."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
