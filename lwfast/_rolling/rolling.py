"""`rolling`: the estimates of a backtest."""

from typing import Any

from lwfast._lib.typing import Data
from lwfast._lib.warn import OneWarning
from lwfast._rolling.arguments import read_backtest, read_history, read_refit, read_shared_options
from lwfast._rolling.result import Rolling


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
    """The windows of a backtest, which share their work. Nothing is computed until it is asked for.

    `X` is not copied, so do not change it while the result is in use.

    Parameters
    ----------
    X : array-like or DataFrame of shape (n, p)
        The whole history, oldest row first.
    window : int, duration or None
        The window that ends at row e holds rows e - window + 1 to e. With None, it holds all the
        rows up to e. A duration, such as "365D" or a Timedelta, needs an index of dates, and gives
        the rows in (end - window, end].
    step : int
        The distance between the windows' ends.
    at : sequence or pandas frequency, optional
        The end rows, in place of `step`: positions, index labels, or a boolean mask. A frequency,
        such as "ME" or "W", gives the last row of each period.
    min_periods : int, optional
        The fewest rows in a window: the first has so many, and a later one with fewer gives NaN.
        By default the first is full, or the least that the variant allows if `window` is None.
    refit : int or pandas frequency, optional
        How often the intensity is chosen: at the first window and every so many after it, or at the
        first and the last of each period, such as "ME". Each other window takes the latest.
    progress : bool
        Show a progress bar, which needs tqdm.
    sample_weight : array-like of shape (window,) or (n,), optional
        Weights by position in the window, or for each row of `X`.
    universe : as for `fit`, or a boolean mask of shape (n, p), optional
        Row e serves the window that ends at row e. A DataFrame is aligned by column label, and
        each window takes its last row at or before the window's end. The same holds for a
        Series with a list of labels for each date.
    intensity : float, or one for each window, optional
        A Series is read as a DataFrame `universe` is. NaN gives NaN for that window.
    variant, and the other options
        As for `fit`. `workers` is the number of threads over the windows.

    Returns
    -------
    Rolling
        With `intensity`, `covariance`, `iter_covariance`, `min_variance`, `mean_variance`,
        `solve`, `portfolio_variance` and `held_out_variance`. Indexing and iteration give a
        Shrinkage for each window.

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
