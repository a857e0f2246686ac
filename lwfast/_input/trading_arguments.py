"""Checks on a backtest whose weights are carried from one window to the next."""

import numpy as np

from lwfast._input.arrays import FLOAT64
from lwfast._input.labels import Labels
from lwfast._input.table import read_one_each
from lwfast._lib.typing import Array, Data
from lwfast._lib.warn import report

#: No market charges so much on most trades.
HIGH_COST = 0.03
#: Holdings of so many times the new weights, and the wealth, are in other units.
MOST_HELD = 20


def check_in_order(ends: Array, labels: Labels, asker: str) -> None:
    for k in np.flatnonzero(np.diff(ends) < 0)[:1].tolist():
        raise ValueError(
            f"{asker} needs the windows in order of time, but the one that ends at "
            f"{labels.row(ends[k + 1])} follows the one at {labels.row(ends[k])}: sort at=, or "
            "slice with a positive step"
        )


def check_first_holdings(weights: Array, labels: Labels) -> None:
    """For (k, p). They may drift, be sold or be frozen, so inactive columns count too."""
    for _, column in np.argwhere(~np.isfinite(weights))[:1].tolist():
        raise ValueError(
            f"previous has a missing or infinite value for {labels.column(column)}: give 0 where "
            "nothing is held"
        )


def read_first_holdings(previous: Data, labels: Labels, p: int) -> Array:
    weights = read_one_each(previous, "previous", labels, (p,))
    check_first_holdings(weights, labels)
    return np.asarray(weights[0])


def _distinct_rows(table: Array) -> Array:
    return table if table.strides[0] else table[:1]


def check_trades(weights: Array, costs: Array, labels: Labels, ends: Array) -> None:
    """For the arguments of `realised`, each (k, p)."""

    def place(k: int, column: int) -> str:
        return f"{labels.column(column)} at {labels.row(ends[k])}"

    is_finite = np.isfinite(weights)
    for k in np.flatnonzero(~is_finite.all(axis=1)).tolist():
        if not np.isnan(weights[k]).all():
            raise ValueError(
                f"w has a missing or infinite value for {place(k, int(is_finite[k].argmin()))}: "
                "give 0 where nothing is held. Only a row that is all NaN means no trade"
            )
    costs = _distinct_rows(costs)
    for k, column in np.argwhere(costs < 0)[:1].tolist():
        raise ValueError(
            f"costs must not be negative, but is {costs[k, column]:g} for {place(k, column)}"
        )
    report(_about_costs(costs))


def _about_costs(costs: Array) -> str | None:
    """For costs (k, p) that are fractions of what is traded."""
    is_high = (costs >= HIGH_COST) & (costs < np.inf)
    if 2 * np.count_nonzero(is_high) <= np.count_nonzero(costs > 0) and (costs[is_high] < 1).all():
        return None
    return (
        f"costs reaches {costs[is_high].max():g}. It is a fraction of what is traded, and not in "
        "per cent: 10 basis points are 0.001"
    )


def about_missing_costs(costs: Array, expected: Array, labels: Labels, ends: Array) -> str | None:
    """For the arguments of a backtest, each (k, p)."""
    missing = np.flatnonzero(np.isnan(costs[:, 0]))
    missing = missing[
        np.isnan(costs[missing]).all(axis=1) & ~np.isnan(expected[missing]).all(axis=1)
    ]
    if not len(missing):
        return None
    return (
        f"costs is all NaN for {len(missing)} windows, so they have no weights and make no trade. "
        f"The first ends at {labels.row(ends[missing[0]])}. Fill those rows, as by ffill()"
    )


def first_trade(weights: Array) -> Array:
    """(1, p): the first row of a backtest's weights that is not NaN; or NaN."""
    traded = weights[np.flatnonzero(~np.isnan(weights[:, 0]))[:1]]
    return traded if len(traded) else np.full((1, weights.shape[1]), np.nan)


def about_previous(previous: Array, weights: Array) -> str | None:
    """For what is held and the weights that follow it, each (k, p). Those may be NaN."""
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


def dtype_of_weights(dtype: np.dtype, previous: Array) -> np.dtype:
    """That of X, unless it would round a weight that does not trade."""
    with np.errstate(over="ignore"):
        is_exact = np.array_equal(previous.astype(dtype), previous, equal_nan=True)
    return dtype if is_exact else FLOAT64
