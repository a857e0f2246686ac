"""`forecast`: the covariance of the next row of asset returns, at each row of a history.

One compiled pass (_kernels/forecast/volatilities.pyx) takes the market and the volatilities out of
X, which leaves z. The engine of `rolling` shrinks the covariance of each window of z, at the
intensity from intensities.py, and residuals.py says how to put the two back.
"""

import math
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from lwfast._forecast.intensities import Intensities
from lwfast._forecast.residuals import FORMAT, Residuals
from lwfast._input import mistakes, not_returns
from lwfast._input.arrays import is_number
from lwfast._input.labels import Labels, Names
from lwfast._input.missing import has_bad_values
from lwfast._input.options import UNBIASED, Options, check_choice, read_count
from lwfast._kernels.forecast.volatilities import split_history
from lwfast._lib.docstrings import fill_shared
from lwfast._lib.formats import check_format
from lwfast._lib.typing import Array, Data
from lwfast._lib.warn import OneWarning, report
from lwfast._rolling.arguments import read_history
from lwfast._rolling.result import Rolling
from lwfast._rolling.saving import MODELS, labels_and_options
from lwfast._rolling.schedule import Schedule, distinct_universes, each_rows_members, make_schedule

#: In half-lives: the length of the window of z, and the half-life of its weights.
WINDOW = 9
SLOW = 3
FEWEST_ROWS = 21
MIN_OBSERVATIONS = 63
#: The rows on each side of the market's largest move among which a bad tick must stand out.
TICK_ROWS = 126
#: So that the number of rows in a window is a machine integer.
LONGEST_HALFLIFE = 1e18


@fill_shared
def forecast(
    X: Data,
    variant: str = "likelihood",
    *,
    halflife: float = 84,
    individual: float = 0.4,
    step: int = 1,
    at: Any = None,
    min_periods: int | None = None,
    min_observations: int | None = None,
    universe: Data | None = None,
    workers: int = 1,
    progress: bool = False,
) -> Rolling:
    """Forecast the covariance of the next row of asset returns, at each row of a history.

    This is the risk model that we recommend for portfolios. It takes out the market and each
    asset's volatility, each at its own pace, and shrinks the correlations of what is left. Each
    forecast depends only on the rows up to its own, and ``forecast(X)[-1]`` is the latest.

    Parameters
    ----------
    X : array-like or DataFrame of shape (n, p)
        The returns of assets that share a market, oldest row first. Leave a missing return, as
        before a listing, as NaN. Do not change `X` while the result is in use.
    %(forecast_model)s
    %(individual)s
    %(step)s
    %(at)s
    %(forecast_minimums)s
    %(changing_universe)s
    %(workers)s
    %(progress)s

    Returns
    -------
    Rolling
        The forecasts, with `covariance`, `min_variance`, `mean_variance`, `realised` and more.

    Raises
    ------
    ValueError
        If `X` holds prices, has fewer than `min_periods` rows, or has dates that repeat or are out
        of order; if a member has an infinite value; or if an option is invalid.
    TypeError
        If `X` is not numeric, as when a frame has a column of dates.

    Warns
    -----
    %(data_warning)s

    See Also
    --------
    shrink : The estimator for data that is not returns.
    rolling : A plain estimate from each window.

    Notes
    -----
    The forecast is::

        v β βᵀ + D C D

    Here v is the market's recent variance, β holds each asset's beta to the average return, D is
    the diagonal matrix of the residuals' volatilities, and C is their shrunk correlation matrix.

    A column is active if it is a member, has `min_observations` values, and has a value in the last
    ten rows. Any other that has had a value gets a stand-in, which gives a risk to weights in it,
    but is in no matrix: its β, and a residual that is uncorrelated with the others. Until it has 20
    values, β is 1 and the residual's volatility is twice the median active column's.

    Ten or more zeros in a row count as missing once the column moves again, since they were a halt.
    No theorem covers the model.

    Examples
    --------
    >>> import numpy as np, lwfast
    >>> returns = np.random.default_rng(0).normal(0, 0.01, (300, 5))
    >>> returns[:200, 0] = np.nan  # a late listing
    >>> risk = lwfast.forecast(returns)
    >>> weights = risk.min_variance(bounds=(0, 0.4))
    >>> weights.shape, float(weights[0, 0]), risk[-1].covariance.shape
    ((49, 5), 0.0, (5, 5))
    """
    check_choice("variant", variant, UNBIASED)
    if not (is_number(halflife) and 1 <= halflife <= LONGEST_HALFLIFE):
        raise ValueError(
            f"halflife must be a number of rows, from 1 to {LONGEST_HALFLIFE:g}; got {halflife!r}"
        )
    if not (is_number(individual) and 0 <= individual <= 1):
        raise ValueError(f"individual must be a number in [0, 1], got {individual!r}")
    if min_periods is None:
        min_periods = max(math.ceil(SLOW * halflife), FEWEST_ROWS)
    min_periods = read_count("min_periods", min_periods, FEWEST_ROWS)
    if min_observations is None:
        min_observations = min(MIN_OBSERVATIONS, min_periods)
    min_observations = read_count("min_observations", min_observations, 2)
    if min_observations > sys.maxsize:
        raise ValueError(f"min_observations is {min_observations}, more rows than any X can have")
    options = Options(variant, halflife=SLOW * halflife, assume_centered=True, workers=workers)

    with OneWarning():
        values, labels = read_history(X, progress)
        n, p = values.shape
        if n < min_periods:
            raise ValueError(
                f"the first forecast needs {min_periods} rows, but X has {n}. For weekly or "
                "monthly rows, lower halflife, which counts rows. Otherwise see min_periods"
            )
        timing = {"window": None, "min_periods": min_periods, "step": step, "at": at}
        dates = make_schedule(n, labels, options, **timing)
        settings: dict[str, Any] = {
            "halflife": float(halflife),
            "individual": float(individual),
            "min_periods": min_periods,
            "min_observations": min_observations,
            "is_guarded": True,  # False in a forecast of format 4, which must keep its numbers
            **_read_members(universe, labels, n, p),
        }
        last_members = settings["universes"][settings["universe_rows"][-1]]
        report(not_returns.check_returns(values, values, last_members))
        history, schedule, intensities = _build(values, labels, options, settings, dates)
    return Rolling(history, schedule, intensities, progress)


def _read_members(universe: Data | None, labels: Labels, n: int, p: int) -> dict[str, Array]:
    """The universes that occur, and each row's place among them."""
    if universe is None:
        return {"universes": np.ones((1, p), dtype=bool), "universe_rows": np.zeros(n, np.intp)}
    every_row = each_rows_members(universe, labels, n, p)
    assert every_row.universes is not None and every_row.universe_rows is not None
    return {"universes": every_row.universes, "universe_rows": every_row.universe_rows}


def _build(
    values: Array, labels: Labels, options: Options, settings: dict[str, Any], dates: Schedule
) -> tuple[Residuals, Schedule, Intensities]:
    """For the forecasts at the ends of these windows, from a call or a pickle."""
    ends = dates.stops - 1
    halflife = settings["halflife"]
    universes = np.ascontiguousarray(settings["universes"])
    rows = np.array(settings["universe_rows"], np.intp)
    _refuse_infinity(values, labels, universes, rows)
    has_members = np.count_nonzero(universes, axis=1) > 0
    begins = int(has_members[rows].argmax())
    rows[:begins] = rows[begins]  # the first members stand in for the market

    kept = np.unique(ends).astype(np.intp)
    is_guarded = settings["is_guarded"]
    masks = universes.view(np.uint8)
    fewest = settings["min_observations"]
    parts = split_history(
        values, halflife, masks, rows, kept, fewest, settings["individual"], is_guarded
    )
    parts.active[:begins] = False
    report(_about_bad_value(values, labels, parts.totals, universes, rows))

    history = Residuals(
        parts.z,
        labels,
        options,
        X=values,
        settings=settings,
        ends=kept,
        scales=parts.scales,
        loadings=parts.loadings,
    )
    window = round(WINDOW * halflife)
    schedule = Schedule(np.maximum(ends + 1 - window, 0), ends + 1, before=dates.before)
    active, places = distinct_universes(parts.active)
    schedule = replace(schedule, universes=active, universe_rows=places[ends])
    first = settings["min_periods"] - 1
    return history, schedule, Intensities(parts.active, first, window, SLOW * halflife, is_guarded)


def _refuse_infinity(values: Array, labels: Labels, universes: Array, rows: Array) -> None:
    if not has_bad_values(values, missing_allowed=True):
        return
    if len(found := np.argwhere(np.isinf(values) & universes[rows])):
        row, column = found[0].tolist()
        raise ValueError(
            f"X has an infinite value at {labels.row(row)}, {labels.column(column)}, which is a "
            "member there: correct it, or replace it with NaN"
        )


def _about_bad_value(
    values: Array, labels: Labels, totals: Array, universes: Array, rows: Array
) -> str | None:
    """A code for a missing value, a value that is no return, or else a bad tick near the market's
    largest move."""

    def of_members(span: slice) -> Array:
        return np.where(universes[rows[span]] & ~np.isinf(values[span]), values[span], np.nan)

    if mistakes.may_hold_missing_code(values):
        warning = mistakes.about_code(of_members(slice(None)), Names(labels))
        if warning:
            return warning
    if warning := not_returns.about_impossible(values, labels, lambda t, j: universes[rows[t], j]):
        return warning
    row = int(np.nan_to_num(np.abs(totals)).argmax())
    first = max(row - TICK_ROWS, 0)
    nearby = of_members(slice(first, row + TICK_ROWS))
    return mistakes.about_outlier(nearby, Names(labels.from_row(first)), known_mean=True)


def _restore(state: dict[str, Any]) -> tuple[Residuals, Schedule, Intensities]:
    """A pickle holds X and the arguments, so the pass is made again. Its warnings are not."""
    check_format(state, FORMAT, "Rolling")
    with OneWarning(silent=True):
        dates = Schedule(**state["schedule"])
        return _build(state["values"], *labels_and_options(state), state["forecast"], dates)


MODELS["forecast"] = _restore
