"""The parts that public docstrings have in common.

A line such as `%(target)s` in a docstring stands for that entry of SHARED. An entry may name
others in the same way.
"""

import re
from typing import TypeVar

Public = TypeVar("Public")

_PLACEHOLDER = re.compile(r"^( *)%\((\w+)\)s$", re.MULTILINE)

SHARED = {
    # The data
    "X": """
X : array-like or DataFrame of shape (n, p), or array of shape (..., n, p)
    The data, with a row for each observation and a column for each variable. For assets,
    pass returns and not prices. Leading dimensions make a stack of separate windows.
    `X` is never written to.""",
    "history": """
X : array-like or DataFrame of shape (n, p)
    The whole history, oldest row first, with a column for each variable. It is not copied,
    so do not change it while the result is in use.""",
    # The estimate
    "variant": """
variant : {"u", "r", "m", "s", "c", "oas", "likelihood"}, default "u"
    The rule that chooses the intensity, which is the target's share of the estimate.

    - "u" is Oriol and Miot's rule, which estimates the error of the sample covariance
      without bias when the mean is unknown.
    - "likelihood" maximises the leave-one-out Gaussian likelihood. Use it if you will
      invert the matrix and the rows are independent. It takes a few times as long.
    - "s" gives the numbers of scikit-learn's ``LedoitWolf``, and "oas" those of its ``OAS``.
      Both divide by n, where the others divide by n - 1. "oas" needs the identity target.
    - "r" and "m" are the paper's other rules, and "c" is that of Ledoit and Wolf's own code.

    With an unknown mean, "u" and "likelihood" need four rows. Otherwise two are enough.""",
    "target": """
target : str or array-like of shape (p, p), default "identity"
    The simple matrix towards which the sample covariance is pulled.

    - "identity" has equal variances and no correlation.
    - "diagonal" has the sample variances and no correlation.
    - "common_covariance" has one variance and one covariance.
    - "constant_correlation" has the sample variances and one correlation.
    - "single_factor" has the sample variances and one factor, the average of the columns.
    - A positive semi-definite matrix of any scale stands for the multiple of itself that is
      nearest to the sample covariance.""",
    "sample_weight": """
sample_weight : array-like of shape (n,), optional
    A non-negative weight for each row, of any scale, for variants "u" and "likelihood".
    A row of weight 0 is dropped, whatever it holds.""",
    "halflife": """
halflife : float, optional
    Weight the rows exponentially, so that a row this many before the last counts half as
    much. It is for variants "u" and "likelihood", and multiplies any sample weights.""",
    "intensity": """
intensity : float, optional
    A number in [0, 1] to use in place of the estimated intensity. Variants "oas" and
    "likelihood" refuse it.""",
    "assume_centered": """
assume_centered : bool, default False
    Take the mean to be zero, and do not estimate it.""",
    "scaling_and_gaps": """
standardize : bool, default False
    Scale the columns to unit variance, shrink, and scale back. The result then does not
    depend on the columns' units.
nan_policy : {"raise", "omit_rows", "omit_columns", "impute"}, default "raise"
    What to do with a missing value: refuse it, drop its row, leave out its column, or
    predict it from the other columns. Infinity is an error under every policy.
min_observations : int, optional
    For "impute" alone: a column with fewer values is left out. The default is 20, or the
    number of rows if that is less.""",
    "universe": """
universe : boolean mask of shape (p,), or list of column labels, optional
    The columns to estimate; for an array, the labels are positions. The other columns are
    inactive: they may hold any value, have NaN in a matrix, and get no weight in a portfolio.""",
    "workers": """
workers : int, default 1
    The number of threads that share out the windows of a stack or a backtest. -1 is every core
    that the process may use. One large estimate needs none, since it uses the threads that NumPy
    may use.""",
    "options": """
%(target)s
%(sample_weight)s
%(halflife)s
%(intensity)s
%(assume_centered)s
%(scaling_and_gaps)s
%(universe)s
%(workers)s""",
    "input_errors": """
ValueError
    If the data has too few rows, an infinity, or a missing value that `nan_policy` does not
    allow, or if an option is invalid. Also if a frame is a covariance already, has a row for each
    date and ticker, or has dates out of order where order matters. The message names the cause.
TypeError
    If the data is not numeric, as when a frame has a column of dates.""",
    "data_warning": """
DataWarning
    If the input is valid but very likely a mistake, such as a code for a missing value.""",
    "paper": """
Benoît Oriol and Alexandre Miot, "Ledoit-Wolf linear shrinkage with unknown mean", Journal of
Multivariate Analysis 208 (2025), article 105429. https://doi.org/10.1016/j.jmva.2025.105429""",
    # A history of windows
    "step": """
step : int, default 1
    The number of rows from one estimate to the next. With daily rows, 21 is about monthly.""",
    "at": """
at : sequence or str, optional
    The rows at which to estimate, in place of `step`: positions, labels of the index, or a
    boolean mask. Integer labels must come as a ``pandas.Index``. A pandas frequency, such as
    "ME" or "W-WED", gives the last row of each period, including an unfinished last one.
    A frequency begins at the first row that has an estimate, and an earlier position is an
    error. So is a partial date, such as "2020-04".""",
    "changing_universe": """
universe : boolean mask of shape (p,) or (n, p), or list of column labels, optional
    The columns that are members, and so are estimated and may be held. Row e of a mask
    serves the estimate at row e. A DataFrame needs a row only where the members change, since
    each estimate takes the last row at or before its date; so does a Series with a list of
    labels for each date. A member uses all its rows, including those from before it joined.""",
    "progress": """
progress : bool, default False
    Show a progress bar, which needs tqdm.""",
    "window_weights": """
sample_weight : array-like of shape (window,) or (n,), optional
    Non-negative weights by position in the window, or one for each row of `X`, for variants
    "u" and "likelihood". An array that fits both goes by position in the window.""",
    "forecast_model": """
variant : {"likelihood", "u"}, default "likelihood"
    The rule that chooses how far the residuals' correlations are shrunk.
halflife : float, default 84
    The pace, in rows, at which betas and volatilities change; the model's other paces are
    multiples of it. It is at least 1. The default is four months of daily rows, so lower it for
    weekly or monthly rows.""",
    "individual": """
individual : float, default 0.4
    How far each asset's volatility flares up and calms down on its own, from 0 to 1, and not with
    that of the others. At 0, a portfolio trades a little less, but a steady bond among a few stocks
    takes on their changes of volatility.""",
    "forecast_minimums": """
min_periods : int, optional
    The number of rows that the first forecast needs. It is at least 21, and by default three
    times `halflife`.
min_observations : int, optional
    The number of values that a column needs before it has a forecast and is optimised. It is at
    least 2, and by default 63, or `min_periods` if that is less.""",
    "failed_windows": """
RuntimeWarning
    If some windows could not be estimated and gave NaN. It names the first, and the reason.""",
    # Portfolios
    "bounds": """
bounds : (low, high), or dict, optional
    Limits on each weight: ``(0, None)`` is long-only, and ``(0, 0.05)`` adds a cap of 5%.
    Each of the two is None, a number, or one for each column; in a backtest it may also have
    a row for each window. A dict gives a pair for each column's label.""",
    "mandate": """
constraints : constraint or list of constraints, optional
    Limits that tie columns together, from `lwfast.constraints`: `Groups`, `Exposure` and `Gross`,
    and for `mean_variance` also `Turnover` and `Frozen`. They may repeat or imply one another.
benchmark : float or array-like of shape (p,), optional
    Weights b, whose risk does not count: the variance is then that of w - b, the squared tracking
    error. Each row must sum to 1 or to the budget, within 1%, and is scaled to that exactly; a
    long-short one may sum to 0. In a backtest it may have rows on any dates, each of which drifts
    with the returns until the next; a row of NaN is no row. Weight that the index cannot hold
    either is spread over its other columns: that in a column which has not yet had a price or, if
    it has no dates, has gone quiet and is not held. After `fit`, that in any inactive column is
    spread. Bounds, costs and turnover stay those of w.""",
    "relative": """
relative : bool, default False
    Limit the difference from the `benchmark`, and not the weights themselves.""",
    "optimal_weights": """
ndarray, Series or DataFrame
    The weights, of shape (p,), or (k, p) for the k windows of a backtest. After `fit`, an inactive
    column gets 0, whatever its bounds; `lwfast.Rolling` has the rules of a backtest. A weight at
    a bound equals it exactly, in the result's dtype.""",
    "portfolio_errors": """
ValueError
    If an argument is invalid, the data is prices or a covariance, or no portfolio meets the limits,
    which the message then names. In a backtest, a window that has no answer gives a row of NaN and
    a RuntimeWarning instead.
numpy.linalg.LinAlgError
    If the estimate is singular, unless the bounds or the budget still leave one optimum.""",
    "optimisers_bounds": """
bounds : (low, high), or dict, optional
    The bounds that the optimiser was given. A weight on one of them, to within a solver's
    tolerance, stays there. Only bounds and a budget are allowed for: under costs, constraints or a
    benchmark, use the `calibrated_variance` of a backtest.""",
    "weights_of_windows": """
w : array-like or DataFrame of shape (k, p), or (p,)
    The weights at each of the k windows, as fractions of wealth, or one set for them all.
    A DataFrame is matched to the windows by date, and to the columns by label.""",
    # A risk model that is given
    "given_covariance": """
covariance : array-like or DataFrame of shape (p, p)
    The covariance of one row of returns: daily for daily rows, and not annual. It must be symmetric
    and positive semi-definite, to the rounding of a published file. An asset whose variance is NaN
    is inactive.""",
    "given_factors": """
exposures : array-like or DataFrame of shape (p, f)
    A row for each asset and a column for each factor. An asset that has a NaN is inactive.
factor_covariance : array-like or DataFrame of shape (f, f)
    The covariance of the factors over one row of returns. It may be singular. If both have labels,
    it must have the same factors as `exposures`, in any order.
specific_variance : array-like or Series of shape (p,)
    Each asset's own variance over one row, which may be 0. An asset that has NaN is inactive.""",
    "given_returns": """
returns : array-like or DataFrame of shape (n, p)
    The assets' simple returns, oldest row first, by which weights drift and earn. Its columns are
    the assets. The risk model's other assets are ignored, and those that it lacks are inactive.
    No argument is copied, so do not change one while the result is in use.""",
    "given_options": """
%(step)s
%(at)s
%(changing_universe)s
%(workers)s
%(progress)s""",
    "given_rolling": """
Returns
-------
Rolling
    It has a date for each row from the first on which every argument has a value.

Raises
------
ValueError
    If a model is no covariance, or its labels do not fit. The message gives the date.

Warns
-----
DataWarning
    If the model's variances are 50 times those of the returns, or a fiftieth of them.

Notes
-----
Each argument of the model is one value for all dates, or is dated. A dated matrix is a frame
indexed by date and label, as `Rolling.covariance` and pandas' ``ewm().cov()`` give it. Dated
specific variances have a row for each date. An array with a leading axis has an entry for each row
of `returns`. Each value is what was known at its date's close, and stands until the next; one that
is all NaN is no value.""",
    # The paper's other estimators
    "complete_X": """
X : array-like or DataFrame of shape (n, p), or array of shape (..., n, p)
    The data, with a row for each observation and no missing values. Leading dimensions make a
    stack of separate windows. The work is done in float64.""",
    "stack_workers": """
workers : int, default 1
    The number of threads over the windows of a stack. -1 is every core that may be used.""",
    "sigma": """
sigma : array-like of shape (p, p), or (..., p, p)
    The true covariance, or a stack of them.""",
    "sigma_and_n": """
%(sigma)s
n : int
    The number of rows in a sample, which is at least 2.""",
    "oracle": """
Oracle
    The best intensity, its expected loss, and the estimate that it gives for a sample.""",
    # The adapters
    "block_size": """
block_size : int, default 1000
    It is accepted because scikit-learn has it, and has no effect.""",
    "estimator_parameters": """
%(variant)s
store_precision : bool, default True
    Compute the inverse when fitting, and keep it as `precision_`.
%(assume_centered)s
%(block_size)s
%(target)s
%(halflife)s
%(intensity)s
%(scaling_and_gaps)s
%(universe)s""",
    "estimator_attributes": """
covariance_ : ndarray of shape (p, p)
    The estimate.
location_ : ndarray of shape (p,)
    The mean of each column, or zero if that is assumed.
shrinkage_ : float
    The intensity, in [0, 1].
active_ : ndarray of shape (p,)
    True for the columns that were estimated. The others have NaN in `covariance_`.
n_features_in_ : int
    The number of columns.
feature_names_in_ : ndarray of shape (p,)
    The columns' names, if they were all text.""",
    "precision_attribute": """
precision_ : ndarray of shape (p, p), or None
    The inverse of the estimate, or its pseudo-inverse if it is singular.""",
    "rows_and_y": """
X : array-like or DataFrame of shape (n, p)
    The data, with a row for each observation, oldest first.
y : None
    It is ignored.""",
    "fitted": """
self
    The estimator. If the call raises an error, the estimator is left as it was.""",
    "skfolio_repair": """
nearest : bool, default True
    Let skfolio replace an estimate that is not positive definite with the nearest that is.
higham : bool, default False
    Make that repair by Higham's method, and not by clipping eigenvalues.
higham_max_iteration : int, default 100
    The most steps of Higham's method.""",
    "active_mask": """
active_mask : boolean array or DataFrame of shape (n, p), optional
    skfolio's record of when each asset is listed. Its last row says which are estimated.
    The entries of `X` where it is False count as missing, so in those columns they need a
    `nan_policy`.""",
}


def _entry(placeholder: re.Match[str]) -> str:
    indent, name = placeholder.groups()
    indented = SHARED[name].replace("\n", f"\n{indent}").removeprefix("\n")
    return _PLACEHOLDER.sub(_entry, indented)


def fill_shared(public: Public) -> Public:
    """A decorator that returns the same function or class, so a call costs no more."""
    if public.__doc__:  # `python -OO` drops docstrings
        public.__doc__ = _PLACEHOLDER.sub(_entry, public.__doc__)
    return public
