"""Arguments that are valid, but very likely a mistake. Each check returns its message, or None."""

import math
from collections.abc import Callable

import numpy as np

from lwfast._input.dates import is_dated
from lwfast._lib.filling import rows_of_nan
from lwfast._lib.memory import unrepeated
from lwfast._lib.typing import Array, Numbers
from lwfast._problem.bounds import HIGH
from lwfast._problem.problem import PerColumn, Problem
from lwfast._problem.windows import Windows

#: No asset is expected to earn so many times its usual move on every row.
MOST_EXPECTED = 1.5
#: Rows without dates are taken for returns if their usual move is smaller than this.
LARGEST_RETURN = 0.2
#: The most rows of a backtest's `expected`, and of its X, that are compared.
SAMPLED_ROWS = 128
#: No market charges so much on most trades.
HIGH_COST = 0.03
#: Nor is the fee for borrowing most stocks for one row this share of their usual move.
HIGH_FEE = 0.1
#: Holdings of so many times the new weights, and the wealth, are in other units.
MOST_HELD = 20


def sampled(rows: Array) -> Array:
    return rows[:: 1 + len(rows) // SAMPLED_ROWS]


def usual_moves(returns: Array) -> Array:
    """The root mean square of each column's finite values, on evenly spaced rows."""
    rows = sampled(returns)
    seen = np.isfinite(rows)
    sizes = np.abs(np.where(seen, rows, 0), dtype=np.float64)
    largest = sizes.max(axis=0, initial=np.finfo(np.float64).tiny)
    sizes /= largest  # so that no square overflows
    length = largest * np.sqrt(np.einsum("tj,tj->j", sizes, sizes))
    return np.asarray(length / np.sqrt(np.maximum(seen.sum(axis=0), 1)))


def _about_expected(expected: PerColumn | None, windows: Windows) -> str | None:
    if expected is None or (type(expected) is float and not expected):
        return None
    moves = windows.moves
    sizes = np.abs(sampled(expected) if moves.ndim < np.ndim(expected) else expected)
    compared = np.count_nonzero((sizes > 0) & (moves > 0))
    too_large = np.count_nonzero((sizes > MOST_EXPECTED * moves) & (moves > 0))
    if 2 * too_large <= compared:
        return None
    if np.nanmedian(moves) > LARGEST_RETURN and not is_dated(windows.labels.index):
        return None
    return (
        "expected is larger than the usual move of a row of X, for most columns. It must be a "
        "return over one row, in the units of X: beside daily rows, divide an annual one by 252. "
        "Multiply a z-score by the column's volatility, and by its correlation with the next return"
    )


def _about_missing_costs(problem: Problem, windows: Windows) -> str | None:
    if problem.is_absent is None or not isinstance(problem.costs, np.ndarray):
        return None
    absent = np.flatnonzero(problem.is_absent)
    lacks_costs = rows_of_nan(problem.costs[absent])
    missing = absent[lacks_costs & ~rows_of_nan(windows.broadcast(problem.expected)[absent])]
    if not len(missing):
        return None
    return (
        f"costs is all NaN for {len(missing)} windows, so they have no weights and make no trade. "
        f"The first ends{windows.where(missing[0])}. Fill those rows, as by ffill()"
    )


def _largest_sum(side: PerColumn, sign: float, p: int) -> float:
    """The most that the weights of this sign can add up to, given the bound on their side."""
    if type(side) is float:
        return p * max(sign * side, 0)
    return float(np.fmax(sign * unrepeated(side), 0).sum(axis=1).max(initial=0))


def _largest_gross(problem: Problem, p: int) -> float:
    """A limit on the gross exposure of any portfolio between the bounds, or infinity."""
    longs, shorts = _largest_sum(problem.high, 1, p), _largest_sum(problem.low, -1, p)
    if problem.budget is None:
        return longs + shorts
    return min(problem.budget + 2 * shorts, 2 * longs - problem.budget)


def _about_per_cent(what: str, limits: Numbers, reach: float, least: float = 0) -> str | None:
    """Warn of limits whose size is beyond `reach`, and in per cent would be above `least`."""
    if type(limits) is float and not 1 < limits < math.inf:
        return None
    sizes = np.abs(unrepeated(np.atleast_1d(limits)))
    is_idle = (sizes > max(reach * (1 + 1e-9), 1)) & (least <= sizes / 100) & (sizes / 100 <= reach)
    if not is_idle.any():
        return None
    return (
        f"{what} of {sizes[is_idle][0]:g} can never bind, since no portfolio here reaches beyond "
        f"{reach:.3g}. Limits are fractions of wealth: if it is in per cent, divide it by 100"
    )


def _about_idle_limits(problem: Problem, p: int) -> list[str | None]:
    mandate, budget = problem.mandate, problem.budget
    gross = _largest_gross(problem, p)
    found = []
    for band in mandate.gross:
        least = max(abs(budget or 0), 0.5)
        found.append(_about_per_cent(f"the high limit of {band.name}", band.high, gross, least))
        gross = min(gross, band.high.max(initial=0))
    if gross == math.inf:
        return found
    if budget == gross:  # long-only, where a high bound may be idle too
        found.append(_about_per_cent(HIGH, problem.high, gross))
    reaches = [(band, 2 * gross) for band in mandate.turnover]
    reaches += [(band, gross) for band in mandate.groups]
    for band in mandate.exposures:  # its units are the caller's, so it gets a margin
        largest = np.fmax.reduce(np.abs(unrepeated(np.atleast_1d(band.values))), None, initial=0)
        reaches.append((band, 2 * largest * gross))
    for band, reach in reaches:
        found += [
            _about_per_cent(f"a limit of {band.name}", x, reach) for x in (band.low, band.high)
        ]
    return found


def about_problem(problem: Problem, windows: Windows) -> list[str | None]:
    return [
        _about_expected(problem.expected, windows),
        _about_missing_costs(problem, windows),
        about_borrow(problem.borrow, lambda: windows.moves),
        *_about_idle_limits(problem, windows.p),
    ]


def about_borrow(fees: PerColumn | None, find_moves: Callable[[], Array]) -> str | None:
    """For fees (k, p) on short positions."""
    if fees is None:
        return None
    given = sampled(unrepeated(np.atleast_2d(fees)))
    if not (given > 0).any():
        return None
    fee, moves = np.median(given[given >= 0]), find_moves()
    if not (moves > 0).any() or fee <= HIGH_FEE * np.median(moves[moves > 0]):
        return None
    return (
        f"borrow is typically {fee:g}, which is large beside the usual move of a row of X. It must "
        "be the fee for one row: beside daily rows, divide an annual one by 252"
    )


def about_true_costs(costs: Array) -> str | None:
    """For costs (k, p) that should be fractions of what is traded."""
    is_high = (costs >= HIGH_COST) & (costs < np.inf)
    if 2 * np.count_nonzero(is_high) <= np.count_nonzero(costs > 0) and (costs[is_high] < 1).all():
        return None
    return (
        f"costs reaches {costs[is_high].max():g}. It is a fraction of what is traded, and not in "
        "per cent: 10 basis points are 0.001"
    )


def about_previous(previous: Array, weights: Array) -> str | None:
    """For what is held and the weights that follow it, each (k, p). The weights may be NaN."""
    held = np.abs(previous).sum(axis=1)
    if not held.max(initial=0) > MOST_HELD:
        return None
    gross = np.abs(weights).sum(axis=1)
    net = np.abs(weights.sum(axis=1))
    is_large = held > MOST_HELD * np.maximum(gross, 1)
    is_large |= np.abs(previous.sum(axis=1)) > MOST_HELD * np.maximum(net, 1)
    if not is_large.any():
        return None
    return (
        f"the sizes in previous sum to {held[is_large][0]:.4g}, far more than the weights that "
        "follow. It holds fractions of wealth: divide money by the value of the account, and per "
        "cent by 100"
    )
