"""`shrink`, `intensity`, `fit` and `held_out_variance`: one window or a stack of them."""

from typing import Any

import numpy as np

from lwfast._estimate.direct_estimate import DirectEstimate
from lwfast._fit import plain
from lwfast._fit.shrinkage import Shrinkage
from lwfast._fit.window_stack import WindowStack
from lwfast._input.mistakes import about_labels
from lwfast._input.options import Options, read_options
from lwfast._input.portfolio_arguments import check_arguments, read_bounds
from lwfast._input.table import read_one_each, read_table
from lwfast._lib.memory import check_out, is_plain_array
from lwfast._lib.typing import Array, Data
from lwfast._lib.warn import OneWarning, report
from lwfast._moments.numbers import as_array
from lwfast._moments.sample_sums import SampleSums
from lwfast._portfolio.held_out import held_out

#: A result up to this size is made apart, and then copied to the caller's `out`.
COPIED_BYTES = 1 << 28


def shrink(
    X: Data,
    variant: str = "u",
    *,
    target: str | Data = "identity",
    sample_weight: Data | None = None,
    halflife: float | None = None,
    intensity: float | None = None,
    assume_centered: bool = False,
    standardize: bool = False,
    nan_policy: str = "raise",
    min_observations: int | None = None,
    universe: Data | None = None,
    workers: int = 1,
    out: Array | None = None,
) -> Data:
    """The shrunk covariance matrix of the rows of `X`.

    It costs one symmetric product, n p^2 operations, and O(np + p^2) besides.

    Parameters
    ----------
    X, variant, and the options
        As for `fit`.
    out : ndarray of shape (..., p, p), optional
        Receives the result, and is returned. It must have the result's dtype. If the input is
        refused, `out` is left as it was.

    Returns
    -------
    ndarray of shape (..., p, p), or a DataFrame if `X` is one
        Exactly symmetric; float32 if `X` is, and otherwise float64.

    Examples
    --------
    >>> import lwfast
    >>> X = [[1, 2], [2, 5], [3, 5], [4, 9], [6, 9], [2, 0]]
    >>> lwfast.shrink(X).round(2)
    array([[ 4.75,  3.73],
           [ 3.73, 11.65]])
    """
    # fmt: off
    if plain.takes(
        variant, target, sample_weight, halflife, intensity, assume_centered, standardize,
        nan_policy, min_observations, universe, workers,
    ):
        matrix = plain.covariance(X, variant, halflife, out)
        if matrix is not None:
            return matrix
    # fmt: on
    windows = _read(X, read_options(locals()), copy=out is not None)
    if out is None:
        matrices, warning = windows.covariance()
        out = windows.names.labels.matrix(matrices)
    else:
        warning = _write_last(windows, out)
    _report(windows, warning)
    return out


def intensity(
    X: Data,
    variant: str = "u",
    *,
    target: str | Data = "identity",
    sample_weight: Data | None = None,
    halflife: float | None = None,
    assume_centered: bool = False,
    standardize: bool = False,
    nan_policy: str = "raise",
    min_observations: int | None = None,
    universe: Data | None = None,
    workers: int = 1,
) -> Data:
    """The weight on the target, in [0, 1]: a float, or an array of shape (...) for a stack.

    The parameters are those of `fit`. It costs n p min(n, p) operations, and with p > n it builds
    no p x p matrix unless the target is one.

    >>> import lwfast
    >>> round(lwfast.intensity([[1, 2], [2, 5], [3, 5], [4, 9], [6, 9], [2, 0]]), 3)
    0.31
    """
    # fmt: off
    if plain.takes(
        variant, target, sample_weight, halflife, None, assume_centered, standardize,
        nan_policy, min_observations, universe, workers,
    ):
        share = plain.intensity(X, variant, halflife)
        if share is not None:
            return share
    # fmt: on
    windows = _read(X, read_options(locals()), copy=False)
    found, warning = windows.map(lambda estimate, _: as_array(estimate.intensity, estimate.sums.k))
    _report(windows, warning)
    leading = windows.names.leading
    return np.concatenate([[], *found]).reshape(leading) if leading else float(found[0][0])


def fit(
    X: Data,
    variant: str = "u",
    *,
    target: str | Data = "identity",
    sample_weight: Data | None = None,
    halflife: float | None = None,
    intensity: float | None = None,
    assume_centered: bool = False,
    standardize: bool = False,
    nan_policy: str = "raise",
    min_observations: int | None = None,
    universe: Data | None = None,
    workers: int = 1,
) -> Shrinkage:
    """Estimate the covariance of the rows of `X`, in a form that solves without building it.

    Parameters
    ----------
    X : array-like or DataFrame of shape (n, p), or an array of shape (..., n, p)
        Rows are observations. It is never written to.
    variant : {"u", "r", "m", "s", "c", "oas", "likelihood"}
        The rule for the intensity: Oriol and Miot's unbiased "u", which needs four rows, or their
        "r", "m" and "s" (scikit-learn's); "c", as in Ledoit and Wolf's own code; OAS; or
        "likelihood", the best by leave-one-out likelihood, for a matrix that will be inverted.
    target : str or array-like of shape (p, p)
        "identity", "diagonal", "common_covariance", "constant_correlation", "single_factor", or a
        positive semi-definite matrix, whose scale is irrelevant.
    sample_weight : array-like of shape (n,), optional
        Non-negative weights, for "u" and "likelihood". A row of weight 0 is dropped.
    halflife : float, optional
        Weights that halve every so many rows back from the last. They multiply `sample_weight`.
    intensity : float in [0, 1], optional
        Used in place of the estimated intensity.
    assume_centered : bool
        The mean is known to be zero.
    standardize : bool
        Shrink the columns scaled to unit variance, then scale back.
    nan_policy : {"raise", "omit_rows", "omit_columns", "impute"}
        What to do about missing values. Infinity is always an error.
    min_observations : int, optional
        Under "impute", a column with fewer values is inactive. By default 20, or n if smaller.
    universe : boolean mask of shape (p,), or a list of column labels, optional
        The columns to estimate. The others are inactive, and may hold any value.
    workers : int
        Threads over the windows of a stack, or over one large matrix; -1 is every usable core.

    Returns
    -------
    Shrinkage
        With `covariance`, `intensity`, `min_variance`, `solve`, `factor_form` and more.

    Examples
    --------
    >>> import lwfast
    >>> X = [[1, 2, 0], [2, 5, 7], [3, 5, 1], [4, 9, 2], [6, 9, 3], [2, 0, 1]]
    >>> lwfast.fit(X, target="diagonal", universe=[True, False, True]).min_variance().round(2)
    array([0.66, 0.  , 0.34])
    """
    windows = _read(X, read_options(locals()))
    if not len(windows.values):
        raise ValueError("X is a stack of no windows, so there is nothing to fit")
    result, warning = windows.shrinkage()
    _report(windows, warning)
    return result


def held_out_variance(
    X: Data,
    w: Data,
    variant: str = "u",
    *,
    bounds: Any = None,
    target: str | Data = "identity",
    sample_weight: Data | None = None,
    halflife: float | None = None,
    intensity: float | None = None,
    assume_centered: bool = False,
    standardize: bool = False,
    nan_policy: str = "raise",
    min_observations: int | None = None,
    universe: Data | None = None,
    workers: int = 1,
) -> Data:
    """The variance to expect of weights that were optimised against `fit(X, variant, ...)`.

    `portfolio_variance` is far too low for those, since the optimiser has fitted the noise. Here
    each row in turn leaves S, the free weights are optimised again with their sum kept, and the row
    is scored. Some optimism remains: the target has seen the row, and no window foresees a crash.
    For weights that owe nothing to this estimate, use `portfolio_variance`.

    Parameters
    ----------
    X, variant, and the options
        As they were for `fit`.
    w : array-like of shape (p,), or (..., p) for a stack
        From `min_variance`, `mean_variance`, or any other optimiser of those objectives.
    bounds : (low, high), optional
        As they were for the optimiser. A weight on one, to a solver's tolerance, stays there.

    Returns
    -------
    float, or an array of shape (...) for a stack
        NaN if `w` holds an inactive column. Where a row cannot be left out, as with no shrinkage
        and too few rows, it raises ValueError.

    Examples
    --------
    >>> import numpy as np, lwfast
    >>> X = np.random.default_rng(0).normal(size=(60, 50))
    >>> estimate = lwfast.fit(X, intensity=0.1)
    >>> w = estimate.min_variance()
    >>> held_out = lwfast.held_out_variance(X, w, intensity=0.1)
    >>> [round(float(x), 3) for x in (estimate.portfolio_variance(w), held_out, w @ w)]  # the truth
    [0.007, 0.032, 0.037]
    """
    windows = _read(X, read_options(locals()), copy=False)
    labels = windows.names.labels
    leading = windows.names.leading
    shape = (*leading, windows.values.shape[2])
    inactive: list[str | None] = []

    def of_estimate(estimate: DirectEstimate, sample: SampleSums) -> Array:
        own = {name: vectors[estimate.at] for name, vectors in arguments.items()}
        check_arguments(own, estimate.active(), labels)
        inactive.append(estimate.about_inactive(own["w"][:, None]))
        return held_out(estimate, own, sample)

    with OneWarning():
        given = read_bounds(bounds) | {"w": w}
        arguments = {name: read_one_each(x, name, labels, shape) for name, x in given.items()}
        found, warning = windows.map(of_estimate)
        _report(windows, warning)
        report(next(filter(None, inactive), None))
    result = np.concatenate([[], *found]).astype(windows.values.dtype)
    return result.reshape(leading) if leading else result.item()


def _read(X: Data, options: Options, copy: bool = True) -> WindowStack:
    values, names = read_table(X)
    if options.has_arrays:
        options = options.bind(names.labels, (values.shape[1],), values.shape[2], copy)
    return WindowStack(values, options, names)


def _report(windows: WindowStack, warning: str | None) -> None:
    labels = windows.names.labels
    ordered = windows.options.halflife is not None
    if labels.library in ("pandas", "xarray"):
        report(*about_labels(windows.values[0], labels, ordered), warning)
    elif warning:
        report(warning)


def _write_last(windows: WindowStack, out: Array) -> str | None:
    """`out` is the caller's until nothing can be refused: the result is made in other memory, or
    if it is large, every estimate is first made and checked without writing it."""
    k, _, p = windows.values.shape
    out = check_out(out, (*windows.names.leading, p, p), windows.values)
    # Merging the leading dimensions of a strided array could copy it.
    if out.nbytes > COPIED_BYTES and (out.ndim <= 3 or is_plain_array(out)):
        windows.map(lambda estimate, _: estimate.check_range())
        return windows.write(out.reshape(k, p, p))
    out[...], warning = windows.covariance()
    return warning
