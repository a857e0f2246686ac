"""`rolling`: the estimates of a backtest."""

from typing import Any

from lwfast._lib.docstrings import fill_shared
from lwfast._lib.typing import Data
from lwfast._lib.warn import OneWarning
from lwfast._rolling.arguments import read_backtest, read_history, read_refit, read_shared_options
from lwfast._rolling.result import Rolling


@fill_shared
def rolling(
    X: Data,
    window: Any,
    variant: str = "u",
    *,
    step: int = 1,
    at: Any = None,
    min_periods: int | None = None,
    refit: Any = None,
    progress: bool = False,
    target: str | Data = "identity",
    sample_weight: Data | None = None,
    halflife: float | None = None,
    intensity: float | Data | None = None,
    assume_centered: bool = False,
    standardize: bool = False,
    nan_policy: str = "raise",
    min_observations: int | None = None,
    universe: Data | None = None,
    workers: int = 1,
) -> Rolling:
    """Estimate a shrunk covariance on each window of a history.

    Each result equals `fit` on that window's rows, but overlapping windows share their work.
    Nothing is computed until a method of the result is called.

    Parameters
    ----------
    %(history)s
    window : int, duration or None
        The length of a window. The one that ends at row e holds rows e - window + 1 to e; with
        None, it holds all the rows up to e. A duration, such as "365D" or a Timedelta, needs an
        index of dates, and holds the rows in (end - window, end], as in pandas.
    %(variant)s
    %(step)s
    %(at)s
    min_periods : int, optional
        The fewest rows in a window, counting those with missing values. The first window has so
        many, and a later one with fewer gives NaN. By default the first window is a full one, or
        the shortest that the variant allows if `window` is None.
    refit : int or str, optional
        Choose the intensity only at some windows, and keep it between them, which makes
        "likelihood" much faster. An integer k chooses at the first window and every k-th after
        it. A pandas frequency, such as "ME", chooses at the first and at the last of each period.
    %(progress)s
    %(target)s
    %(window_weights)s
    %(halflife)s
    intensity : float, or one for each window, optional
        A number in [0, 1] to use in place of the estimated intensity. With a Series, each window
        takes the last entry at or before its end. NaN gives NaN for that window.
    %(assume_centered)s
    %(scaling_and_gaps)s
    %(changing_universe)s
    %(workers)s

    Returns
    -------
    Rolling
        The windows, with `covariance`, `min_variance`, `mean_variance`, `realised` and more.

    Raises
    ------
    %(input_errors)s

    Warns
    -----
    %(data_warning)s

    See Also
    --------
    forecast : The risk model that we recommend for portfolios of assets.
    Online : An estimate that follows rows as they arrive.

    Notes
    -----
    Bad values are found when a method reaches them, and only in the rows and columns that it uses.

    At a step of 1, with w rows in a window, an intensity usually costs O(wp) and a matrix
    O(wp + p²), where `fit` costs O(wp min(w, p)). A solve adds at most one Cholesky factor. Each
    matrix has a row for every column of `X`, so with a small universe most of it is NaN.

    Under `refit`, if a choice fails, or the sample covariance equals its target, the next window
    chooses again. Slices keep the whole backtest's intensities, and a fixed `intensity` is
    refused. So that a later row changes no earlier window, the very last window chooses only if
    the next would fall in another period: after the shortest step so far by the local clock, and on
    a weekday if `X` has no other days. A holiday cannot be foreseen, so data that ends on the day
    before one that closes a month does not choose there.

    Examples
    --------
    >>> import numpy as np, pandas as pd, lwfast
    >>> days = pd.bdate_range("2024-01-01", "2025-06-30")
    >>> returns = pd.DataFrame(np.random.default_rng(0).normal(0, 0.01, (len(days), 50)), days)
    >>> roll = lwfast.rolling(returns, "365D", at="ME", target="single_factor", halflife=126)
    >>> weights = roll.min_variance()
    >>> weights.shape, str(weights.index[0].date())
    ((7, 50), '2024-12-31')
    """
    arguments = locals()
    options = read_shared_options(arguments)
    with OneWarning():
        values, labels = read_history(X, progress)
        history, schedule = read_backtest(arguments, options, values, labels)
    return Rolling(history, schedule, read_refit(refit, history, schedule), progress)
