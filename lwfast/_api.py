"""`shrink`, `intensity` and `fit`: one window or a stack of them."""

import numpy as np
from numpy import empty  # a lookup in NumPy's namespace is slow enough to show

from lwfast._input.options import Options
from lwfast._input.table import read_table
from lwfast._linear import plain
from lwfast._linear.pipeline import Pipeline
from lwfast._linear.shrinkage import Shrinkage, make_shrinkage
from lwfast._memory import allocate, check_out, is_direct
from lwfast._typing import Array, Data

# The short path tests these by identity, which is quick and safe for arrays. An equal value that
# is another object takes the general path, to the same result.
_IDENTITY, _RAISE, _ONE = "identity", "raise", 1
_ALIGNED_COLUMNS = 64  # below this, `allocate` costs more than it gives


def _pipeline(X: Data, options: Options, borrowed: bool = False) -> Pipeline:
    table = read_table(X)
    _, n, p = table.values.shape
    return Pipeline(table, options.bind(table.labels, (n,), p, borrowed))


def _covariances(pipeline: Pipeline, out: Array | None) -> Data:
    table = pipeline.table
    k, _, p = table.values.shape
    shape = (*table.leading, p, p)
    if out is None:
        result = allocate(shape, table.values.dtype)
    else:
        result = check_out(out, shape, table.values)
        given = pipeline.options.target
        if not isinstance(given, str) and np.may_share_memory(result, given):
            pipeline.options = pipeline.options.having(target=given.copy())
        pipeline.map(pipeline.rehearse)
    # Merging the leading dimensions of a strided array could copy it.
    direct = result if result.ndim <= 3 or is_direct(result) else allocate(shape, result.dtype)
    matrices = direct.reshape(k, p, p)
    pipeline.map(lambda batch: pipeline.write(batch, matrices[batch]))
    if direct is not result:
        result[...] = direct
    return table.labels.matrix(result) if out is None else out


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
    """
    if (
        sample_weight is halflife is intensity is min_observations is None
        and assume_centered is standardize is False
        and target is _IDENTITY
        and nan_policy is _RAISE
        and workers is _ONE
        and plain.suits(X, variant)
    ):
        p = X.shape[1]
        if out is None:
            result = (empty if p < _ALIGNED_COLUMNS else allocate)((p, p), X.dtype)
        else:
            result = check_out(out, (p, p), X)
        if (out is None or is_direct(result)) and plain.window(X, variant, result) is not None:
            return result if out is None else out
        del result

    pipeline = _pipeline(
        X,
        Options(
            variant,
            target,
            sample_weight,
            halflife,
            intensity,
            assume_centered,
            standardize,
            nan_policy,
            min_observations,
            workers,
        ),
        borrowed=True,
    )
    return _covariances(pipeline, out)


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
    workers: int = 1,
) -> Data:
    """The weight on the target, in [0, 1]: a float, or an array of shape (...) for a stack.

    The parameters are those of `fit`. It costs n p min(n, p) operations, and with p > n it builds
    no p x p matrix unless the target is one.
    """
    if (
        sample_weight is halflife is min_observations is None
        and assume_centered is standardize is False
        and target is _IDENTITY
        and nan_policy is _RAISE
        and workers is _ONE
        and plain.suits(X, variant)
        and (quick := plain.window(X, variant, None)) is not None
    ):
        return quick

    pipeline = _pipeline(
        X,
        Options(
            variant,
            target,
            sample_weight,
            halflife,
            None,
            assume_centered,
            standardize,
            nan_policy,
            min_observations,
            workers,
        ),
        borrowed=True,
    )
    found = pipeline.map(pipeline.intensities)
    leading = pipeline.table.leading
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
    workers: int = 1,
) -> Shrinkage:
    """Estimate the covariance of the rows of `X`, in a form that solves without building it.

    Parameters
    ----------
    X : array-like or DataFrame of shape (n, p), or an array of shape (..., n, p)
        Rows are observations. It is never written to.
    variant : {"u", "r", "m", "s", "c", "oas"}
        The rule for the intensity: Oriol and Miot's unbiased "u", which needs four rows, or their
        "r", "m" and "s" (scikit-learn's); "c", as in Ledoit and Wolf's own code; or OAS.
    target : str or array-like of shape (p, p)
        "identity", "diagonal", "common_covariance", "constant_correlation", "single_factor", or a
        positive semi-definite matrix, whose scale is irrelevant.
    sample_weight : array-like of shape (n,), optional
        Non-negative weights, for variant "u". A row of weight 0 is dropped.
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
    workers : int
        Threads over the windows of a stack; -1 is every usable core.
    """
    pipeline = _pipeline(
        X,
        Options(
            variant,
            target,
            sample_weight,
            halflife,
            intensity,
            assume_centered,
            standardize,
            nan_policy,
            min_observations,
            workers,
        ),
    )
    table = pipeline.table
    if not len(table.values):
        raise ValueError("X is a stack of no windows, so there is nothing to fit")
    estimates = [estimate for batch in pipeline.map(pipeline.estimates) for estimate in batch]
    return make_shrinkage(estimates, table.leading, table.labels, variant)
