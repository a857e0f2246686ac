"""Checks on a backtest whose weights are carried from one window to the next."""

import numpy as np

from lwfast._input.labels import Labels
from lwfast._input.table import read_one_each
from lwfast._lib.typing import Array, Data
from lwfast._lib.warn import report


def check_in_order(ends: Array, labels: Labels, asker: str) -> None:
    for k in np.flatnonzero(np.diff(ends) < 0)[:1].tolist():
        raise ValueError(
            f"{asker} needs the windows in order of time, but the one that ends at "
            f"{labels.row(ends[k + 1])} follows the one at {labels.row(ends[k])}: sort at=, or "
            "slice with a positive step"
        )


def read_first_holdings(previous: Data, labels: Labels, p: int) -> Array:
    """(p,). They drift until the first trade, so inactive columns count too."""
    weights = read_one_each(previous, "previous", labels, (p,))[0]
    for column in np.flatnonzero(~np.isfinite(weights))[:1].tolist():
        raise ValueError(
            f"previous has a missing or infinite value for {labels.column(column)}: give 0 where "
            "nothing is held"
        )
    return weights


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
    if ((costs >= 1) & (costs < np.inf)).any():
        report(
            "costs is 1 or more, which is all that is traded. It is a fraction: 10 basis points "
            "are 0.001"
        )
