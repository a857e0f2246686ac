"""The public classes of `lwfast.constraints`. constraint.py says how to add one."""

import math
from typing import Any

import numpy as np

from lwfast._input.arrays import is_number
from lwfast._input.universe import is_list_of_labels, mask_of_labels
from lwfast._lib.docstrings import fill_shared
from lwfast._lib.memory import unrepeated
from lwfast._lib.typing import Data
from lwfast._lib.warn import report
from lwfast._problem.constraint import Constraint, float_if_one
from lwfast._problem.groups import read_group_limits, read_groups
from lwfast._problem.problem import Band, Freeze, Mandate
from lwfast._problem.windows import Windows


@fill_shared
class Groups(Constraint):
    """Limits on the sum of the weights in each group, such as a sector or a country.

    Parameters
    ----------
    labels : Series, dict or sequence of shape (p,)
        Each column's group, as text or a number. Every column that is active or has a weight needs
        one. In a backtest it may be a DataFrame with a row for each date on which the groups
        change, and a column that lacks a label there keeps its last.
    low, high : float, dict or Series, optional
        One number for all groups, or a number for each group's label. A group that is left out has
        no limit.
    %(relative)s

    Examples
    --------
    >>> import numpy as np, lwfast
    >>> from lwfast.constraints import Groups
    >>> estimate = lwfast.fit(np.random.default_rng(0).normal(0, [0.01, 0.01, 0.03], (252, 3)))
    >>> sectors = Groups(["utility", "utility", "tech"], high={"utility": 0.7})
    >>> estimate.min_variance(constraints=sectors).round(2)
    array([0.38, 0.32, 0.3 ])
    """

    __module__ = "lwfast.constraints"
    _fields = ("labels", "low", "high", "relative")
    labels: Data

    def __init__(
        self, labels: Data, low: Any = None, high: Any = None, *, relative: bool = False
    ) -> None:
        self._keep(labels=labels, low=low, high=high, relative=relative)

    def _rows(self, windows: Windows, name: str) -> Mandate:
        names, given, numbers = read_groups(self.labels, name, windows)
        low, high = read_group_limits(self.low, self.high, names, given, name)
        if len(names) == 1:
            report(
                f"{name} has every column in one group, so it limits only the sum of the weights: "
                "check its labels"
            )
        return Mandate(groups=(Band(name, low, high, numbers, bool(self.relative), names),))


@fill_shared
class Exposure(Constraint):
    """Limits on the sum of values times weights, such as a beta or an exposure to a factor.

    Parameters
    ----------
    values : array-like of shape (p,)
        A number for each column, in any units. It may be NaN for an inactive column that has no
        weight. In a backtest it may have a row for each window. A column that lacks a value there
        keeps its last, but a row that is all NaN gives NaN.
    low, high : float, optional
        The limits. In a backtest each may have a value for each window.
    %(relative)s

    Examples
    --------
    >>> import numpy as np, lwfast
    >>> from lwfast.constraints import Exposure
    >>> estimate = lwfast.fit(np.random.default_rng(0).normal(0, 0.01, (252, 3)))
    >>> duration = np.array([2, 5, 20])
    >>> weights = estimate.min_variance(constraints=Exposure(duration, high=6))
    >>> round(float(weights @ duration), 6)
    6.0
    """

    __module__ = "lwfast.constraints"
    _fields = ("values", "low", "high", "relative")
    values: Data

    def __init__(
        self, values: Data, low: Any = None, high: Any = None, *, relative: bool = False
    ) -> None:
        self._keep(values=values, low=low, high=high, relative=relative)

    def _rows(self, windows: Windows, name: str) -> Mandate:
        if is_number(self.values) and not math.isfinite(self.values):
            raise ValueError(f"the values of {name} must be finite, got {self.values}")
        values = windows.lasting(float_if_one(self.values), name)
        return Mandate(exposures=(self._band(windows, name, values),))


class Gross(Constraint):
    """A limit on the gross exposure, which is the sum of the weights' sizes.

    Parameters
    ----------
    high : float or None
        The limit: 1.6 allows a 130/30 portfolio. In a backtest it may have a value for each window.

    Examples
    --------
    >>> import numpy as np, lwfast
    >>> from lwfast.constraints import Gross
    >>> estimate = lwfast.fit(np.random.default_rng(0).normal(0, 0.01, (252, 3)))
    >>> estimate.mean_variance(expected=[0.001, 0, -0.001], budget=0, constraints=Gross(2)).round(2)
    array([ 1.,  0., -1.])
    """

    __module__ = "lwfast.constraints"
    _fields = ("high",)
    _limits_a_size = True

    def __init__(self, high: Any) -> None:
        self._keep(high=high)

    def _rows(self, windows: Windows, name: str) -> Mandate:
        return Mandate(gross=(self._band(windows, name),))


class Turnover(Constraint):
    """A limit on the sum of purchases and sales, as `lwfast.Rolling.realised` reports it.

    It is for `mean_variance`, and does not apply to a backtest's first trade unless `previous` is
    given. Where the other limits force more trading, the least that they force is traded, with a
    warning.

    Parameters
    ----------
    high : float or None
        The limit, as a fraction of wealth. In a backtest it may have a value for each window.

    Examples
    --------
    >>> import numpy as np, lwfast
    >>> from lwfast.constraints import Turnover
    >>> estimate = lwfast.fit(np.random.default_rng(0).normal(0, 0.01, (252, 2)))
    >>> estimate.mean_variance(0, previous=[1, 0], constraints=Turnover(0.2)).round(2)
    array([0.9, 0.1])
    """

    __module__ = "lwfast.constraints"
    _fields = ("high",)
    _limits_a_size = True

    def __init__(self, high: Any) -> None:
        self._keep(high=high)

    def _rows(self, windows: Windows, name: str) -> Mandate:
        return Mandate(turnover=(self._band(windows, name),))


class Frozen(Constraint):
    """Columns that cannot be traded, such as locked-up stock. It is for `mean_variance`.

    A frozen column keeps the weight to which it has drifted, even if it is inactive or beyond its
    bounds. It counts towards the budget and the other limits, which in a backtest are widened if it
    puts them out of reach. A backtest keeps a column through a short halt by itself, and orders its
    sale after ten rows; freeze one that you know will reopen. After `fit`, an inactive column adds
    no risk, and its NaN in an `Exposure` counts as 0.

    Parameters
    ----------
    where : boolean mask of shape (p,), column label, or list of labels
        The columns that are frozen. In a backtest a mask may have a row for each window, as
        ``returns.isna()`` has.

    Examples
    --------
    >>> import numpy as np, lwfast
    >>> from lwfast.constraints import Frozen
    >>> estimate = lwfast.fit(np.random.default_rng(0).normal(0, 0.01, (252, 3)))
    >>> halted = Frozen([True, False, False])
    >>> estimate.mean_variance(0, previous=[0.8, 0.2, 0], constraints=halted).round(2)
    array([0.8, 0.1, 0.1])
    """

    __module__ = "lwfast.constraints"
    _fields = ("where",)
    where: Data

    def __init__(self, where: Data) -> None:
        self._keep(where=where)

    def _rows(self, windows: Windows, name: str) -> Mandate:
        where = [self.where] if isinstance(self.where, str) else float_if_one(self.where)
        if is_list_of_labels(where, windows.labels, windows.p) and not _has_fractions(where):
            where = mask_of_labels(where, windows.labels, windows.p, name)
        mask = windows.vectors(where, name)
        rows = unrepeated(mask)
        if (is_number_given := (np.abs(rows) > 0) & (rows != 1)).any():
            at = divmod(int(is_number_given.argmax()), windows.p)
            raise ValueError(
                f"{name} takes True or False, but has a number for {windows.place(*at)}"
            )
        return Mandate(freezes=(Freeze(name, mask),))


def _has_fractions(where: Data) -> bool:
    """Whether a list that might be of labels is more likely a mistaken mask."""
    return len(where) > 0 and np.asarray(where).dtype.kind == "f"
